"""What a filter is given while it is built."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeVar, cast
from weakref import WeakValueDictionary

from google.protobuf import any_pb2

from filters.core.base.channel import Channel, GrpcTarget, HttpClient
from filters.core.base.metrics import Metrics
from filters.core.chain.api import Filter, FilterType, Override
from filters.core.chain.grpc_service import read_grpc_service
from filters.core.reading.errors import Where
from filters.core.reading.typed import type_name, unpack
from filters.registry import Registry

Profile = Literal["envoy", "grpc"]


@dataclass(frozen=True, slots=True)
class Options:
    """What the command line says about reading config."""

    profile: Profile = "envoy"
    cel_unrestricted: bool = False


class Services(Protocol):
    """What the process lends to filters. The methods do no I/O and may run in any thread."""

    @property
    def shared_memory_fd(self) -> int | None:
        """An initially empty file that all workers share, for local rate limits. None with one process."""

    def channel(self, target: GrpcTarget) -> Channel: ...

    def http_client(self, cluster: str) -> HttpClient: ...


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


@dataclass(slots=True)
class Needs:
    """What building one resource asked for. Whoever assembles the snapshot has to provide it."""

    # Clusters that must exist, each with one place that names it.
    clusters: dict[str, Where] = field(default_factory=dict)
    # The same, for those that are sent HTTP/1.1.
    http1_clusters: dict[str, Where] = field(default_factory=dict)
    # `envoy.config.cluster.v3.Cluster` messages that stand for `google_grpc` targets.
    own_clusters: dict[str, tuple[Any, Where]] = field(default_factory=dict)
    shared: dict[Hashable, Shared] = field(default_factory=dict)
    # To call with a file's path before reading it. The resource is then built again when that file changes.
    watch_file: Callable[[str], None] = field(default=lambda path: None)


_Shared = TypeVar("_Shared", bound=Shared)
_Compiled = TypeVar("_Compiled")


@dataclass(frozen=True, slots=True)
class Environment:
    """The part of a build that lasts as long as the process. Its tables hold only what is in use."""

    services: Services
    options: Options = Options()
    metrics: Metrics = field(default_factory=Metrics)
    registry: Registry = field(default_factory=Registry)
    shared: WeakValueDictionary[Hashable, Shared] = field(default_factory=WeakValueDictionary)
    compiled: WeakValueDictionary[Hashable, Any] = field(default_factory=WeakValueDictionary)
    node_cluster: str = ""  # the bootstrap's `node.cluster`


@dataclass(frozen=True, slots=True)
class BuildContext:
    environment: Environment
    listener: str = ""
    filter: str = ""  # the name that config gave to the filter being built
    needs: Needs = field(default_factory=Needs)

    @property
    def options(self) -> Options:
        return self.environment.options

    @property
    def metrics(self) -> Metrics:
        return self.environment.metrics

    @property
    def labels(self) -> Mapping[str, str]:
        """The labels that every metric of a filter carries."""
        return {"listener": self.listener, "filter": self.filter}

    def named(self, name: str) -> "BuildContext":
        return replace(self, filter=name)

    def shared(self, key: Hashable, create: Callable[[], _Shared]) -> _Shared:
        """The state that a live snapshot keeps under `key`, or else new state."""
        state = self.environment.shared.get(key)
        if state is None:
            state = self.environment.shared[key] = create()
        self.needs.shared[key] = state
        return cast(_Shared, state)

    def compiled(self, key: Hashable, create: Callable[[], _Compiled]) -> _Compiled:
        """A pure result of `key`, reused while anything holds it. `create` must not add to `needs`."""
        result = self.environment.compiled.get(key)
        if result is None:
            result = self.environment.compiled[key] = create()
        return cast(_Compiled, result)

    def channel(self, grpc_service: Any, where: Where) -> Channel:
        """A channel to an `envoy.config.core.v3.GrpcService`, whose fields this checks."""
        target, own_cluster = read_grpc_service(grpc_service, where)
        if own_cluster is None:
            self.needs.clusters.setdefault(target.cluster, where / "envoy_grpc" / "cluster_name")
        else:
            self.needs.own_clusters.setdefault(target.cluster, (own_cluster, where / "google_grpc"))
        return self.environment.services.channel(target)

    def http_client(self, cluster: str, where: Where) -> HttpClient:
        self.needs.http1_clusters.setdefault(cluster, where)
        return self.environment.services.http_client(cluster)

    def build_filter(self, typed_config: any_pb2.Any, where: Where) -> tuple[FilterType, Filter]:
        """Builds the filter named `self.filter`. `where` is the place of `typed_config`."""
        filter_type = self.environment.registry.find(typed_config, where)
        config = unpack(typed_config, where, [filter_type.config])
        if isinstance(config, dict):
            return filter_type, filter_type.build(config, where / "value", self)
        filter_type.fields.check(config, where)
        return filter_type, filter_type.build(config, where, self)

    def read_override(self, typed_config: any_pb2.Any, where: Where, scope: str) -> Override:
        """Unpacks and checks a per-route config of any known filter."""
        filter_type = self.environment.registry.find_for_route(typed_config, where)
        config = unpack(typed_config, where, filter_type.route_configs)
        if isinstance(config, dict):
            return Override(config, where / "value", scope, type_name(typed_config, where))
        filter_type.fields.check(config, where)
        return Override(config, where, scope, type_name(typed_config, where))
