"""What a cluster puts around its connections: TLS and the PROXY header, perhaps by endpoint and by call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.core.v3.protocol_pb2 import UpstreamHttpProtocolOptions
from envoy.config.core.v3.proxy_protocol_pb2 import PerHostConfig
from envoy.extensions.transport_sockets.proxy_protocol.v3.upstream_proxy_protocol_pb2 import (
    ProxyProtocolUpstreamTransport,
)
from envoy.extensions.upstreams.http.v3.http_protocol_options_pb2 import HttpProtocolOptions
from google.protobuf.struct_pb2 import Struct, Value

from config.resources import proxy_protocol
from config.resources.proxy_protocol import SentHeader, read_sent_header, read_tlvs
from config.resources.tls import contexts
from config.resources.tls.contexts import Tls, TlsPlan, read_transport_socket
from filters.core.base.headers import to_bytes
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import ConfigError, Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import required

FIELDS = Fields(
    {
        Cluster: "transport_socket transport_socket_matches upstream_http_protocol_options",
        Cluster.TransportSocketMatch: "name match transport_socket",
        ProxyProtocolUpstreamTransport: "config transport_socket",
        HttpProtocolOptions: "upstream_http_protocol_options",
        UpstreamHttpProtocolOptions: "auto_sni auto_san_validation override_auto_sni_header",
    },
    contexts.FIELDS,
    proxy_protocol.FIELDS,
)

_NAMESPACE = "envoy.transport_socket_match"
_OWN_TLVS = "envoy.transport_sockets.proxy_protocol"


@dataclass(frozen=True, slots=True)
class NameFromCall:
    """A call's authority, or another header, names the backend."""

    is_sent: bool
    is_checked: bool
    header: bytes


@dataclass(frozen=True, slots=True)
class Socket:
    criteria: Mapping[str, Value] = field(default_factory=dict)
    header: SentHeader | None = None
    plan: TlsPlan | None = field(default=None, compare=False)
    tls: Tls | None = None  # the plan, once it is joined with its secrets


def labels_of(metadata: Metadata | None) -> Struct:
    return Struct() if metadata is None else metadata.filter_metadata.get(_NAMESPACE, Struct())


def with_own_tlvs(header: SentHeader | None, metadata: Metadata | None) -> SentHeader | None:
    """An endpoint's TLVs replace the socket's of the same types. As in Envoy, unreadable ones are skipped."""
    if header is None or metadata is None or _OWN_TLVS not in metadata.typed_filter_metadata:
        return header
    try:
        config = unpack(metadata.typed_filter_metadata[_OWN_TLVS], Where(), (PerHostConfig,))
        own = read_tlvs(config.added_tlvs, Where())
    except ConfigError:
        return header
    return replace(header, added=own + tuple(tlv for tlv in header.added if tlv[0] not in dict(own)))


def first_match(matches: Sequence[Socket], *labels: Struct) -> Socket | None:
    """Each set of labels is tried against all the matches before the next."""
    for each in labels:
        for match in matches:
            if all(each.fields.get(key) == value for key, value in match.criteria.items()):
                return match
    return None


def read_name_from_call(cluster: Cluster, where: Where) -> NameFromCall | None:
    options = cluster.upstream_http_protocol_options
    for name, packed in cluster.typed_extension_protocol_options.items():
        place = (where / "typed_extension_protocol_options").key(name)
        options = unpack(packed, place, (HttpProtocolOptions,)).upstream_http_protocol_options
    if not (options.auto_sni or options.auto_san_validation):
        return None
    header = to_bytes(options.override_auto_sni_header.lower())
    return NameFromCall(options.auto_sni, options.auto_san_validation, header)


def read_sockets(
    cluster: Cluster, where: Where, stamps: Stamps, naming: NameFromCall | None
) -> tuple[Socket, tuple[Socket, ...]]:
    """The cluster's own, and those of `transport_socket_matches`."""
    problems = Problems()
    calls_give_name = naming is not None and naming.is_sent
    with problems:
        default = _read_socket(cluster, where, stamps, {}, calls_give_name)
    matches = []
    for at, match in enumerate(cluster.transport_socket_matches):
        with problems:
            place = where / "transport_socket_matches" / at
            required(match, "name", place)
            required(match, "transport_socket", place)
            matches.append(_read_socket(match, place, stamps, dict(match.match.fields), calls_give_name))
    problems.raise_if_any()
    return default, tuple(matches)


def _read_socket(
    owner: Cluster | Cluster.TransportSocketMatch,
    where: Where,
    stamps: Stamps,
    criteria: Mapping[str, Value],
    calls_give_name: bool,
) -> Socket:
    header, packed, place = (
        None,
        owner.transport_socket.typed_config,
        where / "transport_socket" / "typed_config",
    )
    socket = owner.transport_socket if owner.HasField("transport_socket") else None
    if type_name(packed, place) == name_of(ProxyProtocolUpstreamTransport):
        wrapper, where = unpack(packed, place, (ProxyProtocolUpstreamTransport,)), place
        FIELDS.check(wrapper, where)
        socket = required(wrapper, "transport_socket", where)
        header = read_sent_header(wrapper.config, where / "config")
    plan = read_transport_socket(socket, where, stamps, server_side=False, calls_give_name=calls_give_name)
    return Socket(criteria, header, plan)
