"""The variables of each profile. An attribute is read on demand."""

import re
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any
from urllib.parse import quote

from filters.cel import surroundings, types
from filters.cel.attribute import Attribute, Attributes, HeaderMap, JsonMap
from filters.cel.surroundings import live, size_of
from filters.cel.values import Timestamp, UInt, to_python
from filters.core.base.call import Call, Certificate, Connection
from filters.core.base.headers import to_bytes
from filters.core.chain.exchange import Exchange
from filters.core.chain.surroundings import upstream_details

HEADERS = "request.headers"
# gRFC A41. Of the hop-by-hop headers, HTTP/2 can carry only `te`.
HIDDEN_FROM_GRPC = frozenset({b"te", b":scheme"})

# Enough to tell an IP from a socket's path.
_IP = re.compile(r"[0-9.]+|[0-9a-fA-F]*:[^/]*")


def hidden_header_warning(name: bytes) -> str:
    return f"gRPC does not show the header {name.decode()!r} to a matcher, so it is always absent"


def never_set(call: Call) -> None:
    """Reads an attribute that the profile declares and gives no value."""


def _header(name: bytes) -> Attribute:
    return Attribute(types.STRING, lambda call: call.request_headers.index.get(name), name)


def _url_path(call: Call) -> bytes:
    return call.request_headers.index.get(b":path", b"").partition(b"?")[0]


def _query(call: Call) -> bytes:
    return call.request_headers.index.get(b":path", b"").partition(b"?")[2].partition(b"#")[0]


def _source(call: Call) -> tuple[str, int]:
    """As in Envoy, an address from a trusted `x-forwarded-for` counts, and has port 0."""
    return call.remote_address, call.remote_port


def _destination(call: Call) -> tuple[str, int]:
    return call.connection.destination_address, call.connection.destination_port


def _endpoint(find: Callable[[Call], tuple[str, int]]) -> dict[str, Attribute]:
    def address(call: Call) -> bytes:
        host, port = find(call)
        if _IP.fullmatch(host) is None:
            return to_bytes(host)
        return to_bytes(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")

    def port(call: Call) -> int | None:
        host, port = find(call)
        return None if _IP.fullmatch(host) is None else port

    return {"address": Attribute(types.STRING, address), "port": Attribute(types.INT, port)}


def _tls_attributes(find: Callable[[Call], Connection | None]) -> dict[str, Attribute]:
    """They are not set in plaintext."""

    def attribute(side: str, read: Callable[[Certificate], str | None]) -> Attribute:
        def read_if_tls(call: Call) -> bytes | None:
            connection = find(call)
            if connection is None or not connection.tls_version:
                return None
            value = read(getattr(connection, f"{side}_certificate") or _NOBODY)
            return None if value is None else to_bytes(value)

        return Attribute(types.STRING, read_if_tls)

    def version(call: Call) -> bytes | None:
        return None if (connection := find(call)) is None else connection.tls_version.encode() or None

    return {
        "tls_version": Attribute(types.STRING, version),
        **{
            f"{name}_{side}_certificate": attribute(side, read)
            for side in ("local", "peer")
            for name, read in _CERTIFICATE_NAMES.items()
        },
        "sha256_peer_certificate_digest": attribute("peer", lambda peer: peer.sha256 or None),
        "peer_certificate": attribute(
            "peer", lambda peer: None if peer is _NOBODY else quote(peer.pem, safe="")
        ),
    }


def _backend_connection(call: Call) -> Connection | None:
    found = upstream_details(call) if isinstance(call, Exchange) else None
    return None if found is None else found.tls


def _is_verified(call: Call) -> bool:
    """A certificate keeps its names only if it was."""
    peer = call.connection.peer_certificate
    return peer is not None and bool(peer.principal)


def _bytes_received(call: Call) -> int:
    return call.record.bytes_received if isinstance(call, Exchange) else 0


def _request_size(call: Call) -> int | None:
    declared = call.request_headers.index.get(b"content-length")
    if declared is None:
        return _bytes_received(call)
    return int(declared) if declared.isdigit() and len(declared) < 19 else None


_NOBODY = Certificate()
_CERTIFICATE_NAMES: dict[str, Callable[[Certificate], str | None]] = {
    "subject": lambda holder: holder.subject,
    "dns_san": lambda holder: next(iter(holder.dns_sans), None),
    "uri_san": lambda holder: next(iter(holder.uri_sans), None),
}
_REQUEST = {
    "path": _header(b":path"),
    "url_path": Attribute(types.STRING, _url_path),
    "host": _header(b":authority"),
    "scheme": _header(b":scheme"),
    "method": _header(b":method"),
    "headers": Attribute(
        types.map_of(types.STRING, types.STRING), lambda call: HeaderMap(call.request_headers.index)
    ),
    "referer": _header(b"referer"),
    "useragent": _header(b"user-agent"),
    "time": Attribute(types.TIMESTAMP, lambda call: Timestamp(round(call.start_time * 1e6) * 1000)),
    "id": _header(b"x-request-id"),
    "protocol": Attribute(types.STRING, lambda call: call.protocol.encode()),
    "query": Attribute(types.STRING, _query),
}
_CONNECTION = {
    "id": Attribute(types.UINT, lambda call: UInt(call.connection.id)),
    "mtls": Attribute(types.BOOL, lambda call: call.connection.peer_certificate is not None),
    "peer_certificate_valid": Attribute(types.BOOL, _is_verified),
    "requested_server_name": Attribute(types.STRING, lambda call: to_bytes(call.connection.server_name)),
    **_tls_attributes(lambda call: call.connection),
    "transport_failure_reason": live(types.STRING, lambda call: call.record.tls_failure or None),
    # As for %CONNECTION_TERMINATION_DETAILS%, no connection ends here in a way that has one in Envoy.
    "termination_details": Attribute(types.STRING, lambda call: None),
}
_REQUEST_SO_FAR = {
    "size": Attribute(types.INT, _request_size),
    "headers_bytes": Attribute(types.INT, lambda call: size_of(call.request_headers)),
    "total_size": Attribute(types.INT, lambda call: size_of(call.request_headers) + _bytes_received(call)),
    "duration": live(
        types.DURATION,
        lambda call: monotonic() - call.record.started if call.finished else None,
        is_late=True,
    ),
}
_OBJECTS = types.map_of(types.STRING, types.DYN)
_METADATA = {
    "filter_metadata": Attribute(
        _OBJECTS, lambda call: JsonMap(call.metadata), is_set=lambda call: bool(call.metadata)
    ),
    "typed_filter_metadata": Attribute(_OBJECTS, lambda call: JsonMap({}), is_set=lambda call: False),
}

BY_PROFILE: Mapping[str, Attributes] = {
    "envoy": {
        "request": _REQUEST | _REQUEST_SO_FAR,
        "source": _endpoint(_source),
        "destination": _endpoint(_destination),
        "connection": _CONNECTION,
        "metadata": _METADATA,
        "xds": surroundings.XDS,
        "response": surroundings.RESPONSE,
        "upstream": surroundings.UPSTREAM
        | {name: tls._replace(is_late=True) for name, tls in _tls_attributes(_backend_connection).items()},
        # Nothing that Matchgate runs keeps filter state.
        "filter_state": {},
        "upstream_filter_state": {},
    },
    "grpc": {
        "request": {
            **_REQUEST,
            **{n: Attribute(_REQUEST[n].type, never_set) for n in ("scheme", "protocol", "time")},
            "headers": _REQUEST["headers"]._replace(
                read=lambda call: HeaderMap(call.request_headers.index, HIDDEN_FROM_GRPC),
                hides=HIDDEN_FROM_GRPC,
            ),
            "url_path": _REQUEST["path"],
            "query": Attribute(types.STRING, lambda call: b""),
        }
    },
}

_BY_NAME = {
    f"{variable}.{field}": attribute
    for variable, fields in BY_PROFILE["envoy"].items()
    for field, attribute in fields.items()
}
ATTRIBUTE_NAMES = tuple(_BY_NAME)


def resolve(name: str, call: Call) -> Any:
    """The value of one of `ATTRIBUTE_NAMES`, or None if it is not set.

    That is a `str`, a `dict` of them, a `bool` or an `int`; `request.time` is a `values.Timestamp`.
    """
    return to_python(_BY_NAME[name].read(call))
