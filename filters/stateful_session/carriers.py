"""The header or cookie that carries a session's host, in Envoy's formats."""

import base64
import re
import time
from typing import Any

from envoy.extensions.http.stateful_session.cookie.v3.cookie_pb2 import CookieBasedSessionState
from envoy.extensions.http.stateful_session.header.v3.header_pb2 import HeaderBasedSessionState
from envoy.type.http.v3.cookie_pb2 import Cookie, CookieAttribute
from google.protobuf import any_pb2
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from filters.core.base.cookies import cookie_value
from filters.core.base.headers import CONNECTION_HEADERS, Headers, to_bytes, to_text
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.typed import unpack
from filters.core.reading.values import seconds
from filters.routing.hashing import COOKIE_NAME
from filters.routing.substitutions import header_text

FIELDS = Fields(
    {
        CookieBasedSessionState: "cookie",
        HeaderBasedSessionState: "name",
        Cookie: "name ttl path attributes",
        CookieAttribute: "name value",
    }
)

MAX_SESSION_BYTES = 512
# A cookie holds a protobuf message with these fields. Older Envoys wrote the bare address.
_ADDRESS, _EXPIRES = 1, 2


class HeaderCarrier:
    def __init__(self, config: HeaderBasedSessionState, where: Where) -> None:
        self._name = read_header_name(config.name, where / "name")
        if self._name.startswith(b":") or self._name in CONNECTION_HEADERS:
            raise (where / "name").error("a response cannot carry this header")

    def read(self, headers: Headers) -> str | None:
        return to_text(_decoded(headers.index.get(self._name, b"").partition(b",")[0]))

    def write(self, address: str, headers: Headers) -> None:
        headers.set(self._name, base64.b64encode(to_bytes(address)))


class CookieCarrier:
    def __init__(self, cookie: Cookie, where: Where) -> None:
        if not COOKIE_NAME.fullmatch(cookie.name):
            raise (where / "name").error("a name with no space, ; or = is required")
        self._name, self._ttl = cookie.name.encode(), int(seconds(cookie, "ttl", where))
        attributes = [f"Max-Age={self._ttl}"] if self._ttl else []
        attributes += [f"Path={cookie.path}"] if cookie.path else []
        attributes += [f"{each.name}={each.value}" if each.value else each.name for each in cookie.attributes]
        self._tail = header_text("; ".join([*attributes, "HttpOnly"]), where)
        boundary = b"" if cookie.path[-1:] in "/" else rb"(?:[/?#]|\Z)"
        self._covers = re.compile(re.escape(cookie.path.encode()) + boundary).match

    def read(self, headers: Headers) -> str | None:
        """None outside the cookie's path."""
        if not self._covers(headers.index.get(b":path", b"")):
            return None
        raw = _decoded(cookie_value(headers, self._name) or b"")
        try:
            unknown: Any = UnknownFieldSet(Empty.FromString(raw))
        except DecodeError:
            return to_text(raw)
        fields = {each.field_number: each.data for each in unknown}
        address, expires = fields.get(_ADDRESS, raw), fields.get(_EXPIRES)
        has_expired = isinstance(expires, int) and 0 < expires < time.time()
        return to_text(address) if isinstance(address, bytes) and not has_expired else ""

    def write(self, address: str, headers: Headers) -> None:
        raw = to_bytes(address)
        message = _varint(_ADDRESS << 3 | 2) + _varint(len(raw)) + raw
        if self._ttl:
            message += _varint(_EXPIRES << 3) + _varint(int(time.time()) + self._ttl)
        headers.add(b"set-cookie", b'%s="%s"; %s' % (self._name, base64.b64encode(message), self._tail))


def read_carrier(packed: any_pb2.Any, where: Where) -> HeaderCarrier | CookieCarrier:
    where = where / "typed_config"
    config = unpack(packed, where, (CookieBasedSessionState, HeaderBasedSessionState))
    FIELDS.check(config, where)
    if isinstance(config, HeaderBasedSessionState):
        return HeaderCarrier(config, where)
    return CookieCarrier(config.cookie, where / "cookie")


def _decoded(value: bytes) -> bytes:
    try:
        return base64.b64decode(value, validate=True) if len(value) <= MAX_SESSION_BYTES else b""
    except ValueError:
        return b""


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
