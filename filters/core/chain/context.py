"""What the process lends to a filter while it is built, and what the filter asks of it in return."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal, Protocol

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import SdsSecretConfig

from filters.core.base.channel import Channel, GrpcTarget, HttpClient
from filters.core.base.export import Destination
from filters.core.reading.errors import Where

Profile = Literal["envoy", "grpc"]


@dataclass(frozen=True, slots=True)
class Options:
    """What the command line says about reading config."""

    profile: Profile = "envoy"
    cel_unrestricted: bool = False
    # Of fields from xDS that our protos lack, outside policy filters and TLS contexts.
    ignore_newer_fields: bool = field(default=False, kw_only=True)
    cel_engine: str = field(default="compiled", kw_only=True)


_options: ContextVar[Options] = ContextVar("options")


@contextmanager
def reading_under(options: Options) -> Iterator[None]:
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


def options_in_force() -> Options:
    """For format strings, which are read in too many places to be handed a context."""
    return _options.get(Options())


@dataclass(slots=True)
class Health:
    """How the process is, for use on the event loop."""

    # It awaits its first config, is draining, or was told to fail its health checks.
    is_failing: bool = False
    # A cluster's healthy or degraded hosts, and all of them. None if there is no such cluster.
    count_hosts: Callable[[str], tuple[int, int] | None] = field(default=lambda cluster: None)


class Services(Protocol):
    """What the process lends to filters. The methods do no I/O and may run in any thread."""

    @property
    def shared_memory_fd(self) -> int | None:
        """An initially empty file that all workers share, for local rate limits. None with one process."""

    @property
    def health(self) -> Health: ...

    def channel(self, target: GrpcTarget) -> Channel: ...

    def http_client(self, cluster: str) -> HttpClient: ...

    def exporter(self, destination: Destination) -> "Exporter": ...


class Shared:
    """State that outlasts swaps: buckets, caches, side streams. Its constructor must not touch the loop."""

    def start(self) -> None:
        """Runs on the event loop, when a snapshot that uses this goes live. It may follow a `close`."""

    def close(self) -> None:
        """Runs on the event loop, after the last call of the last snapshot that used this."""

    def on_config_change(self) -> None:
        """Runs on the event loop, in each swap that changes more than endpoints by EDS."""

    async def flush(self) -> None:
        """Runs before the process exits, for a bounded time: the last chance to report to a server."""


class Exporter(Shared):
    """Takes spans or log entries to a collector. This base sends nothing."""

    def add(self, entry: bytes) -> None:
        """Takes one that is encoded. It never waits and never raises."""


@dataclass(slots=True)
class Reloads:
    """How often the config has been reloaded."""

    count: int = 0


@dataclass(slots=True)
class Needs:
    """What building one resource asked for. Whoever assembles the snapshot has to provide it."""

    # Clusters that must exist, each with one place that names it.
    clusters: dict[str, Where] = field(default_factory=dict)
    # The same, for those that are sent HTTP/1.1.
    http1_clusters: dict[str, Where] = field(default_factory=dict)
    # Those of a tracer's collector, whose absence is only a warning.
    collectors: dict[str, Where] = field(default_factory=dict)
    # Clusters that stand for `google_grpc` targets.
    own_clusters: dict[str, tuple[Cluster, Where]] = field(default_factory=dict)
    shared: dict[Hashable, Shared] = field(default_factory=dict)
    # To call with a file's path before reading it. The resource is then built again when that file changes.
    watch_file: Callable[[str], None] = field(default=lambda path: None)
    # The generic secrets that a filter names while it is built. In `for_route` it can ask for their values,
    # which are empty until they have arrived.
    secrets: list[tuple[SdsSecretConfig, Where]] = field(default_factory=list)
    find_secret: Callable[[SdsSecretConfig, Where], bytes] = field(default=lambda config, where: b"")
    # Set where building ran a user's code, which may read anything. Each reload then builds it again.
    built_at_reload: int | None = None
    reloads: Reloads = field(default_factory=Reloads)

    @property
    def missed_a_reload(self) -> bool:
        return self.built_at_reload not in (None, self.reloads.count)

    def renew_at(self, reloads: Reloads) -> None:
        self.reloads, self.built_at_reload = reloads, reloads.count
