"""What makes a request, a response or trailers well formed (RFC 9113, section 8).

Each `read_` function raises StreamFault. A reason never quotes the peer, so it is safe in logs and replies.
"""

import re
from typing import Final

from filters.core.base.headers import (
    CONNECTION_HEADERS,
    Field,
    Headers,
    is_valid_name,
    is_valid_value,
    size_of,
)
from proxy.http2.limits import Settings
from proxy.http2.wire import ErrorCode, StreamFault

UNKNOWN_LENGTH: Final = -1
MAX_LENGTH_DIGITS: Final = 18

_REQUEST_PSEUDO_HEADERS = frozenset({b":method", b":scheme", b":authority", b":path"})
_WITH_PROTOCOL = _REQUEST_PSEUDO_HEADERS | {b":protocol"}
_RESPONSE_PSEUDO_HEADERS = frozenset({b":status"})
_METHOD = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_SCHEME = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*")
_STATUS = re.compile(rb"[1-9][0-9][0-9]")
_BLANK = re.compile(rb"[ \t]")


def read_request(fields: list[Field], settings: Settings) -> Headers:
    headers = _read(fields, _WITH_PROTOCOL if settings.allows_connect else _REQUEST_PSEUDO_HEADERS, settings)
    if b":protocol" in headers.index:
        headers = _as_upgrade(headers)
    index = headers.index
    method = index.get(b":method", b"")
    if not _METHOD.fullmatch(method):
        raise StreamFault(":method is missing or invalid")
    if _BLANK.search(index.get(b":authority", b"")):
        raise StreamFault(":authority holds a space")
    if method == b"CONNECT":
        if b":scheme" in index or b":path" in index or not index.get(b":authority"):
            raise StreamFault("CONNECT takes :authority, and neither :scheme nor :path")
        return headers
    if not _SCHEME.fullmatch(index.get(b":scheme", b"")):
        raise StreamFault(":scheme is missing or invalid")
    path = index.get(b":path", b"")
    if _BLANK.search(path) or not (path.startswith(b"/") or (path == b"*" and method == b"OPTIONS")):
        raise StreamFault(":path is missing or invalid")
    return headers


def _as_upgrade(headers: Headers) -> Headers:
    """An extended CONNECT (RFC 8441) in HTTP/1.1's form, so that one rule matches both."""
    kind = headers.index[b":protocol"]
    if headers.index.get(b":method") != b"CONNECT" or not _METHOD.fullmatch(kind):
        raise StreamFault(":protocol is invalid, or comes without CONNECT")
    headers.set(b":method", b"GET")
    headers.remove(b":protocol")
    headers.remove(b"content-length")
    return Headers([*headers.fields, (b"connection", b"upgrade", False), (b"upgrade", kind, False)])


def as_extended_connect(fields: list[Field]) -> list[Field]:
    first: list[Field] = [(b":method", b"CONNECT", False)]
    first += [(b":protocol", field[1], False) for field in fields if field[0] == b"upgrade"]
    left_out = CONNECTION_HEADERS | {b":method", b"content-length"}
    return first + [field for field in fields if field[0] not in left_out]


def read_response(fields: list[Field], settings: Settings) -> Headers:
    headers = _read(fields, _RESPONSE_PSEUDO_HEADERS, settings)
    status = headers.index.get(b":status", b"")
    if not _STATUS.fullmatch(status) or status == b"101":
        raise StreamFault(":status is missing or invalid")
    return headers


def read_trailers(fields: list[Field], settings: Settings) -> Headers:
    return _read(fields, frozenset(), settings)


def declared_length(index: dict[bytes, bytes]) -> int:
    text = index.get(b"content-length")
    if text is None:
        return UNKNOWN_LENGTH
    if not text.isdigit() or len(text) > MAX_LENGTH_DIGITS:
        raise StreamFault("content-length is not one number")
    return int(text)


def response_length(headers: Headers, method: bytes) -> int:
    """How much DATA must follow a final response."""
    declared = declared_length(headers.index)
    status = headers.index[b":status"]
    if method == b"CONNECT" and status.startswith(b"2"):
        return UNKNOWN_LENGTH
    return 0 if method == b"HEAD" or status in (b"204", b"304") else declared


def _read(fields: list[Field], pseudo_headers: frozenset[bytes], settings: Settings) -> Headers:
    if len(fields) > settings.max_header_count:
        raise StreamFault(f"more than {settings.max_header_count} headers", ErrorCode.ENHANCE_YOUR_CALM)
    if size_of(fields) > settings.max_header_bytes:
        raise StreamFault(f"headers of over {settings.max_header_bytes} bytes", ErrorCode.ENHANCE_YOUR_CALM)
    allowed = set(pseudo_headers)
    accepted = []
    for name, padded, never_index in fields:
        # gRPC peers do send values with outer spaces, and gRPC lets them be stripped.
        value = padded.strip(b" \t")
        if not is_valid_name(name):
            raise StreamFault("a header name is empty or holds a forbidden character")
        if not is_valid_value(value):
            raise StreamFault("a header value holds a control character")
        if name.startswith(b":"):
            if name not in allowed:
                raise StreamFault("a pseudo-header is unknown, repeated or out of place")
            allowed.remove(name)
        else:
            allowed.clear()
            if name in CONNECTION_HEADERS:
                raise StreamFault("a header is specific to HTTP/1 connections")
            if name == b"te" and value.lower() != b"trailers":
                raise StreamFault("te is not 'trailers'")
        accepted.append((name, value, never_index))
    return Headers(accepted)
