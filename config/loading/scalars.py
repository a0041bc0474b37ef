"""The text of a scalar to the value that its field calls for."""

import base64
import math
import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

from envoy.type.v3.percent_pb2 import Percent
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.duration_pb2 import Duration
from google.protobuf.field_mask_pb2 import FieldMask
from google.protobuf.timestamp_pb2 import Timestamp

from config.loading.tree import NULL, NUMBER, PLAIN, QUOTED, shown
from filters.core.reading.errors import did_you_mean

# Takes a scalar's text and its kind of node.
Converter = Callable[[str, int], Any]

NULL_VALUE = "google.protobuf.NullValue"


class ScalarError(Exception):
    """Its text is the cause."""


_INTEGER_RANGES = {
    FieldDescriptor.CPPTYPE_INT32: (-(2**31), 2**31 - 1),
    FieldDescriptor.CPPTYPE_UINT32: (0, 2**32 - 1),
    FieldDescriptor.CPPTYPE_INT64: (-(2**63), 2**63 - 1),
    FieldDescriptor.CPPTYPE_UINT64: (0, 2**64 - 1),
}
_FLOAT_LIMITS = {FieldDescriptor.CPPTYPE_FLOAT: 3.4028235e38, FieldDescriptor.CPPTYPE_DOUBLE: math.inf}
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "y", "on"), True),
    **dict.fromkeys(("false", "no", "n", "off"), False),
}
_TEXT_FORMAT_BOOLEANS = {"t": "true", "1": "true", "f": "false", "0": "false"}
_CORE_BOOLEANS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}

_DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?")
_OTHER_BASE = re.compile(r"[-+]?0(?:[xX][0-9a-fA-F]{1,32}|o[0-7]{1,32})")
_OCTAL = re.compile(r"[-+]?0[0-7]{1,32}")
_NOT_FINITE = re.compile(r"[-+]?\.?(?:inf|infinity|nan)", re.IGNORECASE | re.ASCII)
# As in a phone number, a postcode or a version.
_SPELLING_MATTERS = re.compile(r"\+.*|-?0[0-9].*|.*\.[0-9]+0")
_DURATION = re.compile(r"([-+]?(?:[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})) ?(ns|us|ms|s|m|h|d|)")
_SECONDS_PER_UNIT = {
    "ns": "1e-9",
    "us": "1e-6",
    "ms": "1e-3",
    "": "1",
    "s": "1",
    "m": "60",
    "h": "3600",
    "d": "86400",
}
_MAX_DURATION_SECONDS = 315_576_000_000
_TIMES = (Duration, Timestamp)
MAX_EXACT_INTEGER = 2**53
_MAX_CHOICES_SHOWN = 8


def converter(field: Any, text_format: bool) -> Converter:
    """The two dialects differ in how they spell bytes, octal numbers, floats and booleans."""
    if field.type == FieldDescriptor.TYPE_STRING:
        return _utf8 if text_format else _as_written
    if field.type == FieldDescriptor.TYPE_BYTES:
        return _raw_bytes if text_format else _base64
    if field.type == FieldDescriptor.TYPE_ENUM:
        if field.enum_type.full_name == NULL_VALUE:
            return null_value
        return partial(_enum, {value.name: value.number for value in field.enum_type.values})
    convert: Converter = _boolean
    if field.cpp_type in _INTEGER_RANGES:
        convert = partial(_integer, *_INTEGER_RANGES[field.cpp_type])
    elif field.cpp_type in _FLOAT_LIMITS:
        convert = partial(_float, _FLOAT_LIMITS[field.cpp_type])
    if text_format:
        return lambda text, kind: convert(_respell("0" if kind == NULL else text, field.cpp_type), kind)
    return convert


def null_value(text: str, kind: int) -> int:
    """The one scalar type that a null sets, as in a CEL constant."""
    return 0 if kind == NULL else _enum({"NULL_VALUE": 0}, text, kind)


def untyped(text: str, kind: int) -> str | bool | float:
    """A scalar in a `Struct`, by YAML 1.2's core schema. It stays text if a number would lose some of it."""
    if kind == QUOTED:
        return text
    if text in _CORE_BOOLEANS:
        return _CORE_BOOLEANS[text]
    number = _number(text)
    if number is None or (kind != NUMBER and _SPELLING_MATTERS.fullmatch(text)):
        return text
    value = float(number)
    is_long_integer = not -MAX_EXACT_INTEGER <= number <= MAX_EXACT_INTEGER and (
        text.lstrip("-").isdigit() or _OTHER_BASE.fullmatch(text)
    )
    return text if math.isinf(value) or is_long_integer else value


def seconds_in(text: str) -> Decimal | None:
    """Reads a number with any unit of time, or none."""
    match = _DURATION.fullmatch(text.strip())
    return None if match is None else Decimal(match[1]) * Decimal(_SECONDS_PER_UNIT[match[2]])


def set_duration(message: Duration, text: str) -> None:
    seconds = seconds_in(text)
    if seconds is None:
        raise ScalarError(f"expected a duration in seconds, such as '0.25s', found {shown(text)}")
    if text.strip().lstrip("+-.0123456789 ") != "s":
        fixed = f"{seconds.normalize():f}s"
        raise ScalarError(
            f"a duration is in seconds and ends in 's', unlike {shown(text)}; did you mean {fixed!r}?"
        )
    if abs(seconds) > _MAX_DURATION_SECONDS:
        raise ScalarError(f"{shown(text)} is out of range: a duration is at most {_MAX_DURATION_SECONDS}s")
    if seconds.scaleb(9) != int(seconds.scaleb(9)):
        raise ScalarError(f"{shown(text)} is finer than a nanosecond")
    message.seconds, message.nanos = int(seconds), int(seconds % 1 * 10**9)


def set_timestamp(message: Timestamp, text: str) -> None:
    try:
        message.FromJsonString(text)
    except (ValueError, OverflowError):
        raise ScalarError(f"expected a time such as '2026-01-02T03:04:05Z', found {shown(text)}") from None


def time_mistake(message: object) -> str | None:
    """What is wrong with a `Duration` or `Timestamp` that was given by its fields."""
    if isinstance(message, _TIMES):
        try:
            message.ToJsonString()
        except ValueError:
            return f"{message.seconds} seconds and {message.nanos} nanos are out of range, or differ in sign"
    return None


def set_field_mask(message: FieldMask, text: str) -> None:
    paths = (path.strip() for path in text.split(","))
    message.paths.extend(
        re.sub("[A-Z]", lambda upper: f"_{upper[0].lower()}", path) for path in paths if path
    )


def set_percent(message: Percent, text: str) -> None:
    message.value = _float(math.inf, text.removesuffix("%"), PLAIN)


def _as_written(text: str, kind: int) -> str:
    return text


def _utf8(text: str, kind: int) -> str:
    try:
        return _raw_bytes(text, kind).decode()
    except UnicodeDecodeError:
        raise ScalarError("the text is not valid UTF-8") from None


def _raw_bytes(text: str, kind: int) -> bytes:
    if kind == PLAIN:
        raise ScalarError(f"expected text in quotes, found {shown(text)}")
    return text.encode(errors="surrogateescape")


def _base64(text: str, kind: int) -> bytes:
    digits = "".join(text.split()).rstrip("=")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), altchars=b"-_", validate=True)
    except ValueError:
        # Such a field is often a key, so its text stays out of the message.
        raise ScalarError("expected bytes in base64") from None


def _boolean(text: str, kind: int) -> bool:
    value = _BOOLEANS.get(text.strip().lower())
    if value is None:
        hint = did_you_mean(text.lower(), ("true", "false"))
        raise ScalarError(f"expected true or false, found {shown(text)}{hint}")
    return value


def _enum(numbers: dict[str, int], text: str, kind: int) -> int:
    if text in numbers:
        return numbers[text]
    wanted = text.strip().upper()
    by_upper = {name.upper(): name for name in numbers}
    for name, number in numbers.items():
        if wanted in (name.upper(), str(number)):
            return number
    hint = did_you_mean(wanted, by_upper)
    if not hint and len(numbers) <= _MAX_CHOICES_SHOWN:
        hint = f"; expected one of {', '.join(numbers)}"
    raise ScalarError(f"unknown value {shown(text)}{hint}")


def _integer(lowest: int, highest: int, text: str, kind: int) -> int:
    number = _number(text.strip())
    if number is None or number != number.to_integral_value():
        raise ScalarError(f"expected a whole number, found {shown(text)}")
    if kind == PLAIN and _OCTAL.fullmatch(text) and int(text, 8) != number:
        raise ScalarError(f"{text} is ambiguous; write {number}, or {int(text, 8)} if it is octal")
    if not lowest <= number <= highest:
        raise ScalarError(f"{shown(text)} is out of range: it must be from {lowest} to {highest}")
    return int(number)


def _float(limit: float, text: str, kind: int) -> float:
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    number = _number(text.strip())
    if number is None:
        raise ScalarError(f"expected a number, found {shown(text)}")
    value = float(number)
    if math.isinf(value) or abs(value) > limit:
        raise ScalarError(f"{shown(text)} is out of range")
    return value


def _number(text: str) -> Decimal | None:
    if _DECIMAL.fullmatch(text):
        return Decimal(text)
    return Decimal(int(text, 0)) if _OTHER_BASE.fullmatch(text) else None


def _respell(text: str, cpp_type: int) -> str:
    """A number or boolean of the text format, as YAML would have it."""
    if cpp_type == FieldDescriptor.CPPTYPE_BOOL:
        return _TEXT_FORMAT_BOOLEANS.get(text, text)
    if cpp_type in _FLOAT_LIMITS:
        return text[:-1] if text.endswith(("f", "F")) and _DECIMAL.fullmatch(text[:-1]) else text
    return str(int(text, 8)) if _OCTAL.fullmatch(text) else text
