"""Reading one resource on its own: the first step of a build, and the whole check of an xDS update."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.route.v3.route_pb2 import RouteConfiguration
from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import Secret
from envoy.service.runtime.v3.rtds_pb2 import Runtime

from config.loading.concealing import conceal
from config.loading.kinds import Key, Kind, Reference, Resource
from config.resources.clusters.cluster import ClusterPlan, read_cluster
from config.resources.clusters.endpoints import read_assignment
from config.resources.listeners.listener import read_listener
from config.resources.process.runtime import read_runtime
from config.resources.process.settings import read_settings
from config.resources.routes.reader import read_routes
from config.resources.tls.contexts import secret_reference
from config.resources.tls.secrets import read_secret
from filters.core.chain.api import BuildContext, Environment
from filters.core.chain.context import Needs, reading_under
from filters.core.reading import file_copies, runtime
from filters.core.reading.data_source import Stamps, stamp_of
from filters.core.reading.errors import MAX_PROBLEMS, ConfigError, Problem, Problems, Where, did_you_mean
from filters.core.reading.typed import decode

SILENT_ON_HTTP2 = (
    "this cluster does not say that it speaks HTTP/2; Matchgate sends it gRPC over HTTP/2 "
    "anyway, where Envoy would use HTTP/1.1"
)


@dataclass(slots=True, eq=False)
class Parsed:
    """`plan` is what the reader of the resource's kind gave. It is None if there is an `error`."""

    resource: Resource
    where: Where
    plan: Any = None
    error: ConfigError | None = None
    needs: Needs = field(default_factory=Needs)
    own_clusters: dict[str, ClusterPlan] = field(default_factory=dict)
    stamps: Stamps = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict, kw_only=True)
    runtime_reads: runtime.Reads = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        stamps = self.stamps
        self.needs.watch_file = lambda path: stamps.update({path: stamps.get(path, stamp_of(path))})

    @property
    def references(self) -> list[Reference]:
        clusters = self.needs.http1_clusters | self.needs.clusters
        named = [Reference(Key(Kind.CLUSTER, name), None, at, True) for name, at in clusters.items()]
        named += [secret_reference(*each) for each in self.needs.secrets]
        return [*getattr(self.plan, "references", ()), *named]

    @property
    def is_stale(self) -> bool:
        if self.runtime_reads and runtime.changes(self.runtime_reads):
            return True
        return self.needs.missed_a_reload or any(
            stamp_of(path) != stamp for path, stamp in self.stamps.items()
        )

    def stay_despite(self, failed: "Parsed") -> "Parsed":
        """For when only a file changed, perhaps half of a key pair. That must not block other updates."""
        self.stamps.update({path: failed.stamps.get(path, stamp) for path, stamp in self.stamps.items()})
        if self.needs.missed_a_reload:
            self.needs.renew_at(self.needs.reloads)
        self.runtime_reads |= runtime.changes(self.runtime_reads)
        self.warn_that_it_stays(failed.error.problems if failed.error else ())
        return self

    def warn_that_it_stays(self, problems: Iterable[Problem]) -> None:
        del self.where.warnings[MAX_PROBLEMS:]
        for problem in problems:
            self.where.warnings.append(Problem(problem.path, f"{problem.cause}; the last good one stays"))


def parse(
    resource: Resource, environment: Environment, live_targets: Mapping[str, ClusterPlan], listener: str = ""
) -> Parsed:
    """`listener` is the one that a filter's config is read for, which its metrics and state belong to."""
    parsed = Parsed(resource, Where(resource.path))
    if resource.key.kind is Kind.LISTENER:
        listener = resource.key.name
    try:
        with (
            runtime.noting(parsed.runtime_reads),
            file_copies.using(resource.files, parsed.files),
            reading_under(environment.options),
        ):
            plan = _read(parsed, BuildContext(environment, listener, "", parsed.needs))
        parsed.own_clusters = read_own_clusters(parsed, live_targets)
        parsed.plan = plan
    except ConfigError as error:
        # Without the traceback, which would keep all that was half built.
        parsed.error = ConfigError(*conceal(error.problems, resource))
    return parsed


def read_own_clusters(parsed: Parsed, live_targets: Mapping[str, ClusterPlan]) -> dict[str, ClusterPlan]:
    """The clusters that stand for `google_grpc` targets. Errors are reported at the target.

    A name holds a digest of the settings, so for one of `live_targets` only a file can be at fault.
    """
    plans = {}
    problems = Problems()
    for name, (message, where) in parsed.needs.own_clusters.items():
        files: dict[str, bytes] = {}
        try:
            with file_copies.using(parsed.resource.files, files):
                plans[name] = replace(read_cluster(message, Where(), parsed.stamps), files=files)
        except ConfigError as error:
            found = [Problem(where.path, problem.cause) for problem in error.problems]
            if name in live_targets:
                plans[name] = live_targets[name]
                parsed.warn_that_it_stays(found)
            else:
                problems.add(ConfigError(*found))
    problems.raise_if_any()
    for plan in plans.values():
        parsed.files |= plan.files
    return plans


def absent_collectors(parts: list[Parsed], clusters: Collection[str]) -> list[Problem]:
    return [
        Problem(
            where.path,
            f"spans are not sent: there is no cluster named {name!r}{did_you_mean(name, clusters)}",
        )
        for part in parts
        for name, where in part.needs.collectors.items()
        if name not in clusters
    ]


def protocol_warnings(parts: Sequence[Parsed]) -> list[Problem]:
    """For the clusters that a route or a filter sends HTTP/2, and that Envoy would send HTTP/1.1."""
    silent = [part for part in parts if isinstance(part.plan, ClusterPlan) and not part.plan.says_http2]
    if not silent:
        return []
    used = {reference.key for part in parts for reference in getattr(part.plan, "references", ())}
    used.update(Key(Kind.CLUSTER, name) for part in parts for name in part.needs.clusters)
    return [Problem(part.where.path, SILENT_ON_HTTP2) for part in silent if part.resource.key in used]


def _read(parsed: Parsed, context: BuildContext) -> Any:
    data, where, stamps = parsed.resource.data, parsed.where, parsed.stamps
    match parsed.resource.key.kind:
        case Kind.LISTENER:
            return read_listener(decode(Listener, data, where), where, context, stamps)
        case Kind.ROUTES:
            return read_routes(decode(RouteConfiguration, data, where), where, context, stamps, inline=False)
        case Kind.CLUSTER:
            return read_cluster(decode(Cluster, data, where), where, stamps)
        case Kind.ENDPOINTS:
            return read_assignment(decode(ClusterLoadAssignment, data, where), where)
        case Kind.SECRET:
            return read_secret(decode(Secret, data, where), where, stamps)
        case Kind.RUNTIME:
            return read_runtime(decode(Runtime, data, where), where)
        case Kind.SETTINGS:
            return read_settings(decode(Bootstrap, data, where), where)
        case Kind.EXTENSION:
            message = decode(TypedExtensionConfig, data, where)
            return context.named(message.name).build_filter(message.typed_config, where / "typed_config")
