"""The attributes that a call gets from config and from its backend: `xds`, `upstream` and `response`."""

from collections.abc import Callable
from time import monotonic
from typing import Any

from envoy.config.core.v3.base_pb2 import Locality, Metadata, Node

from filters.cel import messages, types
from filters.cel.attribute import Attribute, HeaderMap
from filters.cel.types import DURATION, INT, STRING, UINT, Type
from filters.cel.values import Duration, UInt
from filters.core.base.call import Call, UpstreamDetails
from filters.core.base.headers import Headers, to_bytes
from filters.core.base.phase import Phase
from filters.core.base.status import status_from_http
from filters.core.chain import outcome
from filters.core.chain.exchange import Exchange
from filters.core.chain.surroundings import METADATA_SOURCES, cluster_of, upstream_details
from filters.core.reading.addresses import split_host_and_port

# Each response flag's bit is its place here.
_FLAG_ORDER = (
    "LH UH UT LR UR UF UC UO NR DI FI RL UAEX RLSE DC URX SI IH DPE UMSDR RFCF NFCF DT UPE NC OM DF DO DR"
)
_FLAG_BITS = {flag: 1 << at for at, flag in enumerate(_FLAG_ORDER.split())}
_HEADERS = types.map_of(STRING, STRING)
_METADATA = messages.message_type(Metadata.DESCRIPTOR)
_CONVERTERS: dict[Type, Callable[[Any], Any]] = {
    STRING: to_bytes,
    UINT: UInt,
    DURATION: lambda seconds: Duration(round(seconds * 1e9)),
}


def live(type_: Type, read: Callable[[Exchange], Any], is_late: bool = False) -> Attribute:
    """`read` gives text as `str`, and a duration in seconds. Only a call that a listener took has these."""
    convert = _CONVERTERS.get(type_)

    def read_if_live(call: Call) -> Any:
        value = read(call) if isinstance(call, Exchange) else None
        return value if value is None or convert is None else convert(value)

    return Attribute(type_, read_if_live, is_late=is_late)


def size_of(headers: Headers | None) -> int:
    return 0 if headers is None else sum(len(field[0]) + len(field[1]) for field in headers.fields)


def _late(type_: Type, read: Callable[[Exchange], Any]) -> Attribute:
    return live(type_, read, is_late=True)


def _detail(type_: Type, read: Callable[[UpstreamDetails], Any]) -> Attribute:
    return _late(type_, lambda call: None if (found := upstream_details(call)) is None else read(found))


def _grpc_status(call: Exchange) -> int | None:
    text = outcome.status_text(call)
    if text is not None and text.isdigit() and len(text) < 10 and int(text) <= 16:
        return int(text)
    if text:
        return -1  # Envoy's InvalidCode
    return int(status_from_http(code)) if (code := outcome.response_code(call)) else None


def _backend_latency(call: Exchange) -> float | None:
    found = upstream_details(call) if call.phase is Phase.ENDED and call.local_reply is None else None
    return monotonic() - found.sent_at if found and found.sent_at else None


def _address(call: Exchange) -> str | None:
    return None if call.record.upstream is None else call.record.upstream.host_address


def _port(call: Exchange) -> int | None:
    return found.port if (address := _address(call)) and (found := split_host_and_port(address)) else None


def _response_size(call: Exchange) -> int:
    return call.record.bytes_sent + size_of(call.response_headers) + size_of(call.response_trailers)


def _map_of(headers: Headers | None) -> HeaderMap:
    return HeaderMap({} if headers is None else headers.index)


RESPONSE = {
    "code": _late(INT, lambda call: outcome.response_code(call) or None),
    "code_details": _late(STRING, outcome.code_details),
    "flags": _late(INT, lambda call: sum({_FLAG_BITS.get(flag, 0) for flag in outcome.response_flags(call)})),
    "grpc_status": _late(INT, _grpc_status),
    "headers": _late(_HEADERS, lambda call: _map_of(call.response_headers)),
    "trailers": _late(_HEADERS, lambda call: _map_of(call.response_trailers)),
    "headers_bytes": _late(INT, lambda call: size_of(call.response_headers)),
    "size": _late(INT, lambda call: call.record.bytes_sent),
    "total_size": _late(INT, _response_size),
    "backend_latency": _late(DURATION, _backend_latency),
}
UPSTREAM = {
    "address": _late(STRING, _address),
    "port": _late(INT, _port),
    "local_address": _late(STRING, lambda call: call.record.upstream and call.record.upstream.local_address),
    "server_name": _detail(STRING, lambda found: (found.tls and found.tls.server_name) or None),
    "locality": _detail(
        messages.message_type(Locality.DESCRIPTOR),
        lambda found: Locality(region=found.zone[0], zone=found.zone[1], sub_zone=found.zone[2]),
    ),
    "transport_failure_reason": _late(
        STRING, lambda call: call.record.upstream and call.record.upstream_detail
    ),
    "request_attempt_count": _late(UINT, outcome.attempt_count),
    "cx_pool_ready_duration": _detail(DURATION, lambda found: found.waited if found.sent_at else None),
    "num_endpoints": live(
        UINT, lambda call: None if (found := cluster_of(call)) is None else len(found.hosts)
    ),
}
XDS = {
    "node": live(messages.message_type(Node.DESCRIPTOR), lambda call: call.site.node),
    "cluster_name": live(STRING, lambda call: (call.route and call.route.cluster) or None),
    "cluster_metadata": live(_METADATA, METADATA_SOURCES["CLUSTER"]),
    "route_name": live(STRING, lambda call: call.route and call.route.name),
    "route_metadata": live(_METADATA, METADATA_SOURCES["ROUTE"]),
    "virtual_host_name": live(STRING, lambda call: call.route and call.route.virtual_host),
    "virtual_host_metadata": live(_METADATA, METADATA_SOURCES["VIRTUAL_HOST"]),
    "upstream_host_metadata": _late(_METADATA, METADATA_SOURCES["UPSTREAM_HOST"]),
    "upstream_host_locality_metadata": _detail(_METADATA, lambda found: found.locality_metadata),
    "filter_chain_name": live(STRING, lambda call: call.site.chain_name),
    "listener_metadata": live(_METADATA, METADATA_SOURCES["LISTENER"]),
    "listener_direction": live(INT, lambda call: call.site.direction),
}
