"""A `Cluster`."""

import contextlib
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment
from envoy.extensions.clusters.dns.v3.dns_cluster_pb2 import DnsCluster
from envoy.extensions.upstreams.http.v3.http_protocol_options_pb2 import HttpProtocolOptions
from google.protobuf.struct_pb2 import Struct

from config.loading.kinds import Key, Kind, Reference
from config.resources import http1_options, http2_options
from config.resources.clusters import (
    balancing,
    connecting,
    dns,
    health_checks,
    outliers,
    protection,
    transport_sockets,
)
from config.resources.clusters.balancing import Balancing, read_balancing
from config.resources.clusters.connecting import Connecting, read_connecting
from config.resources.clusters.dns import Dns, read_dns
from config.resources.clusters.endpoints import Assignment, Endpoint, Zone, read_assignment
from config.resources.clusters.health_checks import HealthChecks, read_health_checks
from config.resources.clusters.outliers import Outliers, read_outliers
from config.resources.clusters.protection import Breakers
from config.resources.clusters.transport_sockets import (
    NameFromCall,
    Socket,
    first_match,
    labels_of,
    read_name_from_call,
    read_sockets,
    with_own_tlvs,
)
from config.resources.http1_options import Http1Options, read_http1_options
from config.resources.http2_options import Http2Options, read_http2_options
from config.resources.proxy_protocol import SentHeader
from config.resources.tls.contexts import Tls, TlsPlan
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import ConfigError, Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import enum_name, own_metadata, positive_seconds, required, wrapped
from filters.routing import cluster_policies
from filters.routing.cluster_policies import ClusterPolicies, read_cluster_policies

FIELDS = Fields(
    {
        Cluster: "name type cluster_type eds_cluster_config load_assignment connect_timeout "
        "health_checks outlier_detection circuit_breakers max_requests_per_connection "
        "http_protocol_options typed_extension_protocol_options http2_protocol_options "
        "common_http_protocol_options "
        "ignore_health_on_host_removal wait_for_warm_on_init metadata alt_stat_name",
        Metadata: "filter_metadata typed_filter_metadata",
        Cluster.CustomClusterType: "name typed_config",
        Cluster.EdsClusterConfig: "eds_config service_name",
        HttpProtocolOptions: "common_http_protocol_options explicit_http_config "
        "use_downstream_protocol_config auto_config",
        HttpProtocolOptions.ExplicitHttpConfig: "http_protocol_options http2_protocol_options",
        HttpProtocolOptions.UseDownstreamHttpConfig: "http_protocol_options http2_protocol_options",
        HttpProtocolOptions.AutoHttpConfig: "http_protocol_options http2_protocol_options",
        ClusterLoadAssignment: CHECKED_BY_READER,
    },
    balancing.FIELDS,
    cluster_policies.FIELDS,
    connecting.FIELDS,
    dns.FIELDS,
    health_checks.FIELDS,
    outliers.FIELDS,
    protection.FIELDS,
    http1_options.FIELDS,
    http2_options.FIELDS,
    transport_sockets.FIELDS,
)

_BY_NAME = {f"envoy.cluster.{kind.lower()}": kind for kind in ("STATIC", "STRICT_DNS", "LOGICAL_DNS", "EDS")}


class Choice(Enum):
    """How a cluster chooses the protocol of a request that is not gRPC."""

    HTTP1 = auto()
    HTTP2 = auto()
    AS_CLIENT = auto()
    BY_ALPN = auto()


_CHOICES = {"use_downstream_protocol_config": Choice.AS_CLIENT, "auto_config": Choice.BY_ALPN}


@dataclass(frozen=True, slots=True)
class Transport:
    """How connections are made. While this stays equal, a host's pool outlasts a swap."""

    connect_timeout: float = 5.0
    http2: Http2Options = field(default_factory=Http2Options)
    tls: Tls | None = None
    sockets: Connecting = field(default_factory=Connecting)
    header: SentHeader | None = None
    naming: NameFromCall | None = None
    matches: tuple[Socket, ...] = ()
    http1: Http1Options = field(default_factory=Http1Options, kw_only=True)
    choice: Choice = field(default=Choice.HTTP2, kw_only=True)

    @property
    def has_tls(self) -> bool:
        return self.tls is not None or any(match.tls for match in self.matches)

    @property
    def differs_by_endpoint(self) -> bool:
        return bool(self.matches) or self.header is not None

    def for_endpoint(self, endpoint: Endpoint, labels: Struct | None = None) -> "Transport":
        """With the socket that fits the endpoint's metadata, or else `labels`."""
        if not self.differs_by_endpoint:
            return self
        own = labels_of(endpoint.metadata) if labels is None else labels
        socket = first_match(self.matches, own, labels_of(endpoint.locality_metadata))
        tls, header = (self.tls, self.header) if socket is None else (socket.tls, socket.header)
        return replace(self, tls=tls, header=with_own_tlvs(header, endpoint.metadata), matches=())


@dataclass(frozen=True, slots=True)
class ClusterSpec:
    name: str
    assignment: Assignment = field(default_factory=Assignment)
    dns: Dns | None = None
    transport: Transport = field(default_factory=Transport)
    balancing: Balancing = field(default_factory=Balancing)
    breakers: Breakers = field(default_factory=Breakers)
    health_checks: HealthChecks | None = None
    outliers: Outliers | None = None
    eds_name: str = ""  # of its endpoints, if they come by EDS
    removes_hosts_at_once: bool = False  # even one that still passes its health checks
    waits_until_warm: bool = True
    alt_stat_name: str = ""
    metadata: Metadata | None = field(default=None, kw_only=True)
    policies: ClusterPolicies | None = None
    # For zone-aware routing, from the bootstrap.
    local_cluster: str = ""
    own_zone: Zone = ("", "", "")


@dataclass(frozen=True, slots=True)
class ClusterPlan:
    """A cluster without what other resources give it: its endpoints, if by EDS, and its secrets."""

    spec: ClusterSpec
    endpoints: Reference | None
    tls: TlsPlan | None
    says_http2: bool
    files: dict[str, bytes] = field(default_factory=dict, kw_only=True)  # kept for a `google_grpc` target

    @property
    def references(self) -> list[Reference]:
        plans = (self.tls, *(match.plan for match in self.spec.transport.matches))
        secrets = [reference for plan in plans if plan for reference in plan.references]
        return ([self.endpoints] if self.endpoints else []) + secrets


def read_cluster(cluster: Cluster, where: Where, stamps: Stamps) -> ClusterPlan:
    problems = Problems()
    with problems:
        FIELDS.check(cluster, where)
    with problems:
        name = required(cluster, "name", where)
    with problems:
        names, assignment, endpoints = _read_discovery(cluster, where)
    with problems:
        http1, http2, choice, policies = _read_protocol(cluster, where)
    naming = None
    with contextlib.suppress(ConfigError):  # `_read_protocol` has reported it
        naming = read_name_from_call(cluster, where)
    with problems:
        socket, matches = read_sockets(cluster, where, stamps, naming)
    with problems:
        connect_timeout = positive_seconds(cluster, "connect_timeout", where, 5.0)
    with problems:
        sockets = read_connecting(cluster, where)
    with problems:
        policy = read_balancing(cluster, where)
    with problems:
        breakers = protection.read_breakers(cluster, where)
    with problems:
        checks = read_health_checks(cluster, where)
    with problems:
        detection = read_outliers(cluster, where)
    problems.raise_if_any()
    transport = Transport(
        connect_timeout, http2, None, sockets, socket.header, naming, matches, http1=http1, choice=choice
    )
    spec = ClusterSpec(
        name,
        assignment,
        names,
        transport,
        policy,
        breakers,
        checks,
        detection,
        eds_name=endpoints.key.name if endpoints else "",
        removes_hosts_at_once=cluster.ignore_health_on_host_removal,
        waits_until_warm=wrapped(cluster, "wait_for_warm_on_init", True),
        alt_stat_name=cluster.alt_stat_name,
        metadata=own_metadata(cluster),
        policies=policies,
    )
    return ClusterPlan(spec, endpoints, socket.plan, choice is not Choice.HTTP1)


def _read_discovery(cluster: Cluster, where: Where) -> tuple[Dns | None, Assignment, Reference | None]:
    settings: Cluster | DnsCluster
    if cluster.cluster_type.name in _BY_NAME and not cluster.cluster_type.HasField("typed_config"):
        settings, at_dns, kind = cluster, where, _BY_NAME[cluster.cluster_type.name]
    elif cluster.HasField("cluster_type"):
        at_dns = where / "cluster_type" / "typed_config"
        typed: DnsCluster = unpack(cluster.cluster_type.typed_config, at_dns, [DnsCluster])
        FIELDS.check(typed, at_dns)
        settings, kind = typed, "LOGICAL_DNS" if typed.all_addresses_in_single_endpoint else "STRICT_DNS"
    else:
        settings, at_dns = cluster, where
        kind = enum_name(cluster, "type", where, "STATIC STRICT_DNS LOGICAL_DNS EDS")
    if kind == "EDS":
        if cluster.HasField("load_assignment"):
            (where / "load_assignment").warn("an EDS cluster takes its endpoints from EDS, not from here")
        eds, at_eds = required(cluster, "eds_cluster_config", where), where / "eds_cluster_config"
        key = Key(Kind.ENDPOINTS, cluster.eds_cluster_config.service_name or cluster.name)
        return None, Assignment(), Reference(key, required(eds, "eds_config", at_eds), at_eds / "eds_config")
    if cluster.HasField("eds_cluster_config"):
        raise (where / "eds_cluster_config").error("this needs `type: EDS`")
    assignment = read_assignment(
        cluster.load_assignment, where / "load_assignment", allow_names=kind != "STATIC"
    )
    if kind == "STATIC":
        return None, assignment, None
    if kind == "LOGICAL_DNS" and len(assignment.endpoints) > 1:
        (where / "load_assignment").warn("Envoy takes only one endpoint in a logical DNS cluster")
    return read_dns(settings, at_dns, logical=kind == "LOGICAL_DNS"), assignment, None


def _read_protocol(
    cluster: Cluster, where: Where
) -> tuple[Http1Options, Http2Options, Choice, ClusterPolicies | None]:
    http1 = cluster.http_protocol_options
    http2, common = cluster.http2_protocol_options, cluster.common_http_protocol_options
    at_holder = at_common = where
    policies = None
    chosen = Choice.HTTP2 if cluster.HasField("http2_protocol_options") else Choice.HTTP1
    for name, packed in cluster.typed_extension_protocol_options.items():
        at_common = (where / "typed_extension_protocol_options").key(name)
        typed: HttpProtocolOptions = unpack(packed, at_common, [HttpProtocolOptions])
        FIELDS.check(typed, at_common)
        policies = read_cluster_policies(typed, at_common)
        choice = typed.WhichOneof("upstream_protocol_options")
        if choice is None:
            raise at_common.error(
                "one of explicit_http_config, use_downstream_protocol_config and auto_config is required"
            )
        http2, at_holder = getattr(typed, choice).http2_protocol_options, at_common / choice
        common, explicit = typed.common_http_protocol_options, typed.explicit_http_config
        http1 = getattr(typed, choice).http_protocol_options
        stated = Choice.HTTP2 if explicit.HasField("http2_protocol_options") else Choice.HTTP1
        chosen = _CHOICES.get(choice, stated)
    at_common /= "common_http_protocol_options"
    options = read_http2_options(http2, at_holder / "http2_protocol_options", common, at_common)
    calls = wrapped(cluster, "max_requests_per_connection", options.max_calls_per_connection)
    own = read_http1_options(http1, at_holder / "http_protocol_options")
    return own, replace(options, max_calls_per_connection=calls), chosen, policies
