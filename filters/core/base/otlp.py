"""Writing OTLP's protobuf by hand, so that the parts that many entries share are encoded once.

Text must be UTF-8: a collector refuses a whole batch for one string that is not.
"""

from typing import Final

_ONE_BYTE: Final = tuple(bytes([number]) for number in range(256))


def varint(number: int) -> bytes:
    if number < 0x80:
        return _ONE_BYTE[number]
    return _ONE_BYTE[number & 0x7F | 0x80] + varint(number >> 7)


def delimited(number: int, payload: bytes) -> bytes:
    """A field of bytes, or one that holds a message."""
    return b"".join([varint(number << 3 | 2), varint(len(payload)), payload])


def well_formed(text: bytes) -> bytes:
    return text if text.isascii() else text.decode("utf-8", "replace").encode()


def text_value(text: bytes) -> bytes:
    """An `AnyValue`."""
    return delimited(1, well_formed(text))


def int_value(number: int) -> bytes:
    """An `AnyValue`, which is not negative."""
    return b"\x18" + varint(number)


def attribute(number: int, key: bytes, value: bytes) -> bytes:
    """A field that holds a `KeyValue`. `value` is an `AnyValue`."""
    return delimited(number, delimited(1, well_formed(key)) + delimited(2, value))
