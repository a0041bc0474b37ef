"""Headers in protobuf's wire format, for side calls. protobuf takes several times as long to add them."""

from collections.abc import Callable

from filters.core.base.headers import Field
from filters.core.base.otlp import delimited, varint


def header_map(fields: list[Field], is_wanted: Callable[[bytes], bool] | None) -> bytes:
    """A `HeaderMap`, with `key` and `raw_value`."""
    parts: list[bytes] = []
    for name, value, _ in fields:
        if is_wanted is None or is_wanted(name):
            _add_pair(parts, b"\x0a", name, b"\x1a", value)
    return b"".join(parts)


def checked_request(
    index: dict[bytes, bytes], shown: dict[bytes, str], request_id: bytes, protocol: bytes, milliseconds: int
) -> bytes | None:
    """An `AttributeContext` with `request` alone, from headers in ASCII. None if `shown` lacks a name."""
    parts: list[bytes] = []
    _add(parts, b"\x0a", request_id)
    _add(parts, b"\x12", index.get(b":method", b""))
    for name, value in index.items():
        shown_name = shown.get(name)
        if shown_name is None:
            return None
        if shown_name:
            _add_pair(parts, b"\x1a", name, b"\x12", value)
    _add(parts, b"\x22", index.get(b":path", b""))
    _add(parts, b"\x2a", index.get(b":authority", b""))
    _add(parts, b"\x32", index.get(b":scheme", b""))
    _add(parts, b"\x52", protocol)
    time = b"".join([b"\x08", varint(milliseconds // 1000), b"\x10", varint(milliseconds % 1000 * 1_000_000)])
    return delimited(4, delimited(1, time) + delimited(2, b"".join(parts)))


def _add(parts: list[bytes], tag: bytes, payload: bytes) -> None:
    parts.append(tag)
    parts.append(varint(len(payload)))
    parts.append(payload)


def _add_pair(parts: list[bytes], tag: bytes, name: bytes, value_tag: bytes, value: bytes) -> None:
    parts.append(tag)
    parts.append(varint(_field_size(len(name)) + _field_size(len(value))))
    _add(parts, b"\x0a", name)
    _add(parts, value_tag, value)


def _field_size(payload_size: int) -> int:
    return 1 + len(varint(payload_size)) + payload_size
