"""The variables `request`, `source`, `destination` and `connection`. Each attribute is read on demand."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote

from filters.cel import types
from filters.cel.types import Type
from filters.cel.values import Map, Timestamp, UInt, to_python
from filters.core.base.call import Call, Connection
from filters.core.base.headers import lookup_name, to_bytes

HEADERS = "request.headers"
# gRFC A41. Of the hop-by-hop headers, HTTP/2 can carry only `te`.
HIDDEN_FROM_GRPC = frozenset({b"te", b":scheme"})

# Enough to tell an IP from a socket's path.
_IP = re.compile(r"[0-9.]+|[0-9a-fA-F]*:[^/]*")


class Attribute(NamedTuple):
    type: Type
    read: Callable[[Call], Any]  # gives None when it is not set
    header: bytes | None = None  # the header that it is, if it is nothing more
    hides: frozenset[bytes] = frozenset()  # of the map of headers: those that it leaves out


# By variable, then by field.
Attributes = Mapping[str, Mapping[str, Attribute]]


class HeaderMap(Map):
    __slots__ = ("_index",)

    def __init__(self, call: Call, hides: frozenset[bytes] = frozenset()) -> None:
        index = call.request_headers.index
        self._index = {name: value for name, value in index.items() if name not in hides} if hides else index

    def find(self, key: Any) -> Any:
        return self._index.get(lookup_name(key), self.ABSENT) if type(key) is bytes else self.ABSENT

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


class AttributeMap(Map):
    """A whole variable, for an expression that does more with it than select a field."""

    __slots__ = ("_call", "_fields")

    def __init__(self, fields: Mapping[str, Attribute], call: Call) -> None:
        self._fields = fields
        self._call = call

    def find(self, key: Any) -> Any:
        attribute = self._fields.get(key.decode("latin-1")) if type(key) is bytes else None
        value = None if attribute is None else attribute.read(self._call)
        return self.ABSENT if value is None else value

    def __iter__(self) -> Iterator[bytes]:
        return (name.encode() for name, field in self._fields.items() if field.read(self._call) is not None)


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
    address, connection = call.remote_address, call.connection
    return address, connection.source_port if address == connection.source_address else 0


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


def _tls(read: Callable[[Connection], str | None]) -> Attribute:
    """Not set in plaintext."""

    def read_if_tls(call: Call) -> bytes | None:
        value = read(call.connection) if call.connection.tls_version else None
        return None if value is None else to_bytes(value)

    return Attribute(types.STRING, read_if_tls)


def _certificate(side: str) -> dict[str, Attribute]:
    field = f"{side}_certificate"

    def first(connection: Connection, names: str) -> str | None:
        return next(iter(getattr(getattr(connection, field), names, ())), None)

    return {
        f"subject_{field}": _tls(lambda connection: getattr(getattr(connection, field), "subject", "")),
        f"dns_san_{field}": _tls(lambda connection: first(connection, "dns_sans")),
        f"uri_san_{field}": _tls(lambda connection: first(connection, "uri_sans")),
    }


_REQUEST = {
    "path": _header(b":path"),
    "url_path": Attribute(types.STRING, _url_path),
    "host": _header(b":authority"),
    "scheme": _header(b":scheme"),
    "method": _header(b":method"),
    "headers": Attribute(types.map_of(types.STRING, types.STRING), HeaderMap),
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
    "requested_server_name": Attribute(types.STRING, lambda call: to_bytes(call.connection.server_name)),
    "tls_version": _tls(lambda connection: connection.tls_version),
    **_certificate("local"),
    **_certificate("peer"),
    "sha256_peer_certificate_digest": _tls(lambda c: peer.sha256 if (peer := c.peer_certificate) else None),
    "peer_certificate": _tls(lambda c: quote(peer.pem, safe="") if (peer := c.peer_certificate) else None),
}

BY_PROFILE: Mapping[str, Attributes] = {
    "envoy": {
        "request": _REQUEST,
        "source": _endpoint(_source),
        "destination": _endpoint(_destination),
        "connection": _CONNECTION,
    },
    "grpc": {
        "request": {
            **_REQUEST,
            **{n: Attribute(_REQUEST[n].type, never_set) for n in ("scheme", "protocol", "time")},
            "headers": _REQUEST["headers"]._replace(
                read=lambda call: HeaderMap(call, HIDDEN_FROM_GRPC), hides=HIDDEN_FROM_GRPC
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
