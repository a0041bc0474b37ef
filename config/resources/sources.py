"""Reading a `ConfigSource`: where resources come from, and how long to wait for them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.backoff_pb2 import BackoffStrategy
from envoy.config.core.v3.base_pb2 import RetryPolicy, WatchedDirectory
from envoy.config.core.v3.config_source_pb2 import (
    AggregatedConfigSource,
    ApiConfigSource,
    ApiVersion,
    ConfigSource,
    PathConfigSource,
    RateLimitSettings,
    SelfConfigSource,
)
from envoy.config.core.v3.grpc_service_pb2 import GrpcService

from config.loading.kinds import Key, Kind, Reference, Resource, Resources
from filters.core.base.channel import GrpcTarget
from filters.core.chain.grpc_service import GRPC_SERVICE, read_grpc_service
from filters.core.reading.errors import ConfigError, Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import decode
from filters.core.reading.values import positive_seconds, seconds, wrapped

MAX_RESPONSE_BYTES = 128 << 20
DEFAULT_FETCH_TIMEOUT = 15.0
_ONCE_A_YEAR = 1 / (365 * 24 * 3600)

FIELDS = Fields(
    {
        ConfigSource: "path path_config_source api_config_source ads self initial_fetch_timeout "
        "resource_api_version",
        ApiConfigSource: "api_type transport_api_version cluster_names grpc_services refresh_delay "
        "request_timeout rate_limit_settings set_node_on_first_message_only",
        AggregatedConfigSource: "",
        SelfConfigSource: "transport_api_version",
        PathConfigSource: "path watched_directory",
        WatchedDirectory: "path",
        RetryPolicy: "retry_back_off",
        BackoffStrategy: "base_interval max_interval",
        RateLimitSettings: "max_tokens fill_rate",
    },
    GRPC_SERVICE,
)

_DELTA = (ApiConfigSource.DELTA_GRPC, ApiConfigSource.AGGREGATED_DELTA_GRPC)
_AGGREGATED = (ApiConfigSource.AGGREGATED_GRPC, ApiConfigSource.AGGREGATED_DELTA_GRPC)
_GRPC = (ApiConfigSource.GRPC, *_DELTA, *_AGGREGATED)


@dataclass(frozen=True, slots=True)
class GrpcServer:
    kind: Kind | None  # None for a stream that carries every type
    targets: tuple[GrpcTarget, ...]
    delta: bool = False
    node_once: bool = False
    rate_limit: tuple[int, float] | None = None  # requests: a burst, and a rate per second
    own_clusters: tuple[Resource, ...] = field(default=(), compare=False)  # stand for `google_grpc` targets
    back_off: tuple[float, float] | None = None  # between streams: the first delay, and the longest

    @property
    def name(self) -> str:
        return ",".join(target.cluster for target in self.targets)


@dataclass(frozen=True, slots=True)
class RestServer:
    kind: Kind
    clusters: tuple[str, ...]
    refresh_delay: float
    request_timeout: float

    @property
    def name(self) -> str:
        return ",".join(self.clusters)


@dataclass(frozen=True, slots=True)
class FileServer:
    kind: Kind
    path: Path
    watched_directory: Path | None = None

    @property
    def name(self) -> str:
        return str(self.path)


# Equal servers share one stream, poll or watch.
Server = GrpcServer | RestServer | FileServer


@dataclass(frozen=True, slots=True)
class Source:
    server: Server
    timeout: float | None = DEFAULT_FETCH_TIMEOUT  # None waits for ever


class Sources:
    """The sources that a bootstrap names, and the reader of those that its resources name."""

    def __init__(self, bootstrap: Bootstrap, static: Resources) -> None:
        self._static = static
        dynamic, where = bootstrap.dynamic_resources, Where("dynamic_resources")
        self.warnings = where.warnings
        self.ads: Server | None = None
        if dynamic.HasField("ads_config"):
            FIELDS.check(dynamic.ads_config, where / "ads_config")
            self.ads = self._read_api(dynamic.ads_config, where / "ads_config", None)
        self.wildcards: dict[Kind, Source] = {}
        if dynamic.HasField("cds_config"):
            self.wildcards[Kind.CLUSTER] = self.read(dynamic.cds_config, where / "cds_config", Kind.CLUSTER)
        if dynamic.HasField("lds_config"):
            self.wildcards[Kind.LISTENER] = self.read(dynamic.lds_config, where / "lds_config", Kind.LISTENER)

    def read(self, source: ConfigSource, where: Where, kind: Kind, parent: Server | None = None) -> Source:
        """`parent` sent the resource that names this source; it is None for the bootstrap."""
        FIELDS.check(source, where)
        _check_version(source.resource_api_version, where / "resource_api_version")
        timeout = seconds(source, "initial_fetch_timeout", where, DEFAULT_FETCH_TIMEOUT) or None
        return Source(self._read_server(source, where, kind, parent), timeout)

    def _read_server(self, source: ConfigSource, where: Where, kind: Kind, parent: Server | None) -> Server:
        match source.WhichOneof("config_source_specifier"):
            case "ads":
                if self.ads is None:
                    raise (where / "ads").error("the bootstrap has no dynamic_resources.ads_config")
                return self.ads
            case "self":
                _check_version(source.self.transport_api_version, where / "self" / "transport_api_version")
                if parent is None or isinstance(parent, FileServer):
                    raise (where / "self").error("only a resource that came from a server can name it")
                return parent if parent.kind is None else replace(parent, kind=kind)
            case "api_config_source":
                return self._read_api(source.api_config_source, where / "api_config_source", kind)
            case "path":
                return FileServer(kind, _existing_file(source.path, where / "path"))
            case "path_config_source":
                config, where = source.path_config_source, where / "path_config_source"
                directory = config.watched_directory.path
                if config.HasField("watched_directory") and not directory:
                    raise (where / "watched_directory" / "path").error("a path is required")
                path = _existing_file(config.path, where / "path")
                return FileServer(kind, path, Path(directory) if directory else None)
        raise where.error("one of ads, self, api_config_source and path_config_source is required")

    def _read_api(self, api: ApiConfigSource, where: Where, kind: Kind | None) -> Server:
        _check_version(api.transport_api_version, where / "transport_api_version")
        if api.api_type in _GRPC:
            return self._read_grpc(api, where, kind)
        if kind is None:
            raise (where / "api_type").error("must be GRPC or DELTA_GRPC")
        if api.api_type != ApiConfigSource.REST:
            raise (where / "api_type").error("must be GRPC, DELTA_GRPC or REST")
        return self._read_rest(api, where, kind)

    def _read_grpc(self, api: ApiConfigSource, where: Where, kind: Kind | None) -> GrpcServer:
        if api.cluster_names:
            raise (where / "cluster_names").error("this is for REST; gRPC takes grpc_services")
        if not api.grpc_services:
            raise (where / "grpc_services").error("at least one service is required")
        for name in ("refresh_delay", "request_timeout"):
            if api.HasField(name):
                (where / name).warn("this field has no effect on a gRPC source")
        targets, own_clusters = [], []
        for at, service in enumerate(api.grpc_services):
            place = where / "grpc_services" / at
            target, own_cluster = read_grpc_service(_without_back_off(service), place)
            if own_cluster is None:
                self._check_cluster(target.cluster, place / "envoy_grpc" / "cluster_name", kind)
            else:
                data = own_cluster.SerializeToString(deterministic=True)
                own_clusters.append(Resource(Key(Kind.CLUSTER, target.cluster), data, place.path, True))
            if not service.envoy_grpc.max_receive_message_length.value:
                target = replace(target, max_message_bytes=MAX_RESPONSE_BYTES)
            targets.append(replace(target, is_control_plane=True))
        return GrpcServer(
            None if api.api_type in _AGGREGATED else kind,
            tuple(targets),
            api.api_type in _DELTA,
            api.set_node_on_first_message_only,
            _read_rate_limit(api, where / "rate_limit_settings"),
            tuple(own_clusters),
            _read_back_off(api.grpc_services[0].envoy_grpc, where / "grpc_services" / 0 / "envoy_grpc"),
        )

    def _read_rest(self, api: ApiConfigSource, where: Where, kind: Kind) -> RestServer:
        if api.grpc_services:
            raise (where / "grpc_services").error("this is for gRPC; REST takes cluster_names")
        if not api.cluster_names:
            raise (where / "cluster_names").error("at least one cluster is required")
        if api.HasField("rate_limit_settings"):
            (where / "rate_limit_settings").warn("this field has no effect on a REST source")
        for at, name in enumerate(api.cluster_names):
            self._check_cluster(name, where / "cluster_names" / at, kind)
        refresh_delay = seconds(api, "refresh_delay", where)
        request_timeout = seconds(api, "request_timeout", where, 1.0)
        for name, value in (("refresh_delay", refresh_delay), ("request_timeout", request_timeout)):
            if not value:
                raise (where / name).error("a REST source needs a duration above zero here")
        return RestServer(kind, tuple(api.cluster_names), refresh_delay, request_timeout)

    def _check_cluster(self, name: str, where: Where, kind: Kind | None) -> None:
        # No cluster or listener is fetched through a secret's server, so that one may come from CDS.
        from_cds = kind is Kind.SECRET and Kind.CLUSTER in self.wildcards
        if Key(Kind.CLUSTER, name) not in self._static and not from_cds:
            raise where.error(f"an xDS server must be a static cluster, and there is none named {name!r}")
        resource = self._static.get(Key(Kind.CLUSTER, name))
        if resource and decode(Cluster, resource.data, where).type == Cluster.EDS:
            where.warn(f"the cluster {name!r} is of type EDS, so it may wait for its own answer")


def check_sources(
    bootstrap: Bootstrap, static: Resources, references: Callable[[Resource], list[Reference]]
) -> None:
    """Raises ConfigError for the sources in a bootstrap. Other mistakes in its resources are passed over."""
    sources = Sources(bootstrap, static)
    problems = Problems()
    for resource in static.values():
        try:
            found = references(resource)
        except ConfigError:
            continue
        for reference in found:
            if reference.source is not None:
                with problems:
                    sources.read(reference.source, reference.where, reference.key.kind)
    problems.raise_if_any()


def _read_rate_limit(api: ApiConfigSource, where: Where) -> tuple[int, float] | None:
    if not api.HasField("rate_limit_settings"):
        return None
    burst = wrapped(api.rate_limit_settings, "max_tokens", 100)
    rate = wrapped(api.rate_limit_settings, "fill_rate", 10.0)
    if burst < 1:
        raise (where / "max_tokens").error("must be at least 1")
    if not 0 < rate < float("inf"):
        raise (where / "fill_rate").error("must be above zero")
    return burst, max(rate, _ONCE_A_YEAR)


def _without_back_off(service: GrpcService) -> GrpcService:
    """Only an xDS server can have this field."""
    rest = GrpcService()
    rest.CopyFrom(service)
    if service.envoy_grpc.HasField("retry_policy"):
        rest.envoy_grpc.ClearField("retry_policy")
    return rest


def _read_back_off(service: GrpcService.EnvoyGrpc, where: Where) -> tuple[float, float] | None:
    where = where / "retry_policy"
    FIELDS.check(service.retry_policy, where)
    if not service.retry_policy.HasField("retry_back_off"):
        return None
    back_off, where = service.retry_policy.retry_back_off, where / "retry_back_off"
    base = positive_seconds(back_off, "base_interval", where)
    longest = positive_seconds(back_off, "max_interval", where, 10 * base)
    if longest < base:
        raise (where / "max_interval").error("this cannot be below base_interval")
    return base, longest


def _check_version(version: int, where: Where) -> None:
    if version not in (ApiVersion.AUTO, ApiVersion.V3):
        raise where.error("only V3 is supported")


def _existing_file(name: str, where: Where) -> Path:
    try:
        if Path(name).is_file():
            return Path(name)
    except OSError as error:
        raise where.error(f"cannot read {name!r}: {error.strerror}") from None
    raise where.error(f"there is no file {name!r}")
