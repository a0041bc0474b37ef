"""The conversion functions: int(), uint(), double(), bool() and string()."""

import math
import re

from filters.cel.errors import EvaluationError
from filters.cel.values import MAX_INT, MAX_UINT, MIN_INT, UInt, quote

# Stricter than Python's own readers, which take underscores and other scripts' digits.
_INTEGER = re.compile(rb"\s*+([+-]?)(?=\d)0*+(\d{0,20})\s*")
_DOUBLE = re.compile(
    rb"\s*+[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|inf|infinity|nan)\s*", re.IGNORECASE
)
_BOOLS = {
    **dict.fromkeys((b"1", b"t", b"true", b"TRUE", b"True"), True),
    **dict.fromkeys((b"0", b"f", b"false", b"FALSE", b"False"), False),
}


def checked_int(value: int) -> int:
    if MIN_INT <= value <= MAX_INT:
        return int(value)
    raise EvaluationError("int overflow")


def checked_uint(value: int) -> UInt:
    if 0 <= value <= MAX_UINT:
        return UInt(value)
    raise EvaluationError("uint overflow")


def double_to_int(value: float) -> int:
    if MIN_INT < value < MAX_INT:
        return int(value)
    raise EvaluationError(f"{value} is out of the range of int")


def double_to_uint(value: float) -> UInt:
    if 0 <= value <= MAX_UINT:
        return UInt(value)
    raise EvaluationError(f"{value} is out of the range of uint")


def string_to_int(text: bytes) -> int:
    match = _INTEGER.fullmatch(text)
    if match is None:
        raise EvaluationError(f"cannot convert {quote(text)} to int")
    return checked_int(int(match[1] + (match[2] or b"0")))


def string_to_uint(text: bytes) -> UInt:
    match = _INTEGER.fullmatch(text)
    if match is None or match[1] == b"-":
        raise EvaluationError(f"cannot convert {quote(text)} to uint")
    return checked_uint(int(match[2] or b"0"))


def string_to_double(text: bytes) -> float:
    if _DOUBLE.fullmatch(text) is None:
        raise EvaluationError(f"cannot convert {quote(text)} to double")
    return float(text)


def string_to_bool(text: bytes) -> bool:
    if text not in _BOOLS:
        raise EvaluationError(f"cannot convert {quote(text)} to bool")
    return _BOOLS[text]


def bool_to_string(value: bool) -> bytes:
    return b"true" if value else b"false"


def integer_to_string(value: int) -> bytes:
    return b"%d" % value


def double_to_string(value: float) -> bytes:
    if math.isnan(value):
        return b"nan"
    return repr(value).removesuffix(".0").encode()


def bytes_to_string(value: bytes) -> bytes:
    try:
        value.decode()
    except UnicodeDecodeError:
        raise EvaluationError("the bytes are not valid UTF-8") from None
    return bytes(value)
