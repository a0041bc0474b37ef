"""Readers for the small messages that config uses everywhere."""

import random
from collections.abc import Callable
from typing import Any, TypeVar

from envoy.config.core.v3.base_pb2 import Metadata, RuntimeFractionalPercent
from envoy.type.v3.percent_pb2 import FractionalPercent
from google.protobuf.message import Message

from filters.core.reading import runtime
from filters.core.reading.errors import ConfigError, Problem, Where
from filters.core.reading.fields import Fields
from filters.core.reading.out_of_scope import scope_note

FRACTION_FIELDS = Fields(
    {RuntimeFractionalPercent: "default_value runtime_key", FractionalPercent: "numerator denominator"}
)

_DENOMINATORS = {
    FractionalPercent.HUNDRED: 100,
    FractionalPercent.TEN_THOUSAND: 10_000,
    FractionalPercent.MILLION: 1_000_000,
}

# Protobuf's own limit: 10,000 years.
_LONGEST_SECONDS = 315_576_000_000

_Default = TypeVar("_Default")


def seconds(message: Message, field: str, where: Where, default: float = 0.0) -> float:
    """A `Duration` field of `message`, which is at `where`."""
    if not message.HasField(field):
        return default
    duration = getattr(message, field)
    if duration.seconds < 0 or duration.nanos < 0:
        raise (where / field).error("a duration cannot be negative")
    if duration.seconds > _LONGEST_SECONDS or duration.nanos >= 10**9:
        raise (where / field).error("this duration is out of range")
    return float(duration.seconds + duration.nanos / 1e9)


def or_default(read: Callable[[], _Default], default: _Default, where: Where) -> _Default:
    """For a setting that has loaded with any value: a bad one only warns."""
    try:
        return read()
    except ConfigError as error:
        for problem in error.problems:
            where.warnings.append(Problem(problem.path, f"{problem.cause}; the default is used"))
        return default


def lenient_seconds(message: Message, field: str, where: Where, default: float = 0.0) -> float:
    return or_default(lambda: seconds(message, field, where, default), default, where)


def wrapped(message: Message, field: str, default: _Default) -> _Default:
    """A wrapper field, such as a `UInt32Value`."""
    value: _Default = getattr(message, field).value if message.HasField(field) else default
    return value


def positive_seconds(message: Message, field: str, where: Where, default: float | None = None) -> float:
    """As `seconds`, for a field that cannot be zero. Without a default it is required."""
    value = seconds(message, field, where, default or 0.0)
    if not value:
        raise (where / field).error("a duration above zero is required")
    return value


def bounded(message: Message, field: str, where: Where, default: int, low: int, high: int = 2**32 - 1) -> int:
    """An integer wrapper field that has a range."""
    value = wrapped(message, field, default)
    if not low <= value <= high:
        raise (where / field).error(f"this must be from {low} to {high}")
    return value


def enum_name(message: Message, field: str, where: Where, supported: str = "") -> str:
    """The name of an enum field's value, which must be one of the `supported` names if any are given."""
    number = getattr(message, field)
    enum = message.DESCRIPTOR.fields_by_name[field].enum_type
    value = enum.values_by_number.get(number) if enum else None
    if value is None:
        raise (where / field).error(f"{number} is not a known value")
    if supported and value.name not in supported.split():
        advice = f"use {' or '.join(supported.split())}{scope_note(f'{value.type.full_name}.{value.name}')}"
        raise (where / field).error(f"{value.name} is not supported; {advice}")
    return str(value.name)


def required(message: Message, field: str, where: Where) -> Any:
    """A field that must be set, or not empty."""
    value = getattr(message, field)
    if not (message.HasField(field) if message.DESCRIPTOR.fields_by_name[field].has_presence else value):
        raise (where / field).error("this field is required")
    return value


def fraction(message: Message, field: str, where: Where, default: float) -> float:
    """A `FractionalPercent` or `RuntimeFractionalPercent` field, from 0 to 1."""
    if not message.HasField(field):
        return default
    percent = getattr(message, field)
    key = ""
    if isinstance(percent, RuntimeFractionalPercent):
        key, percent = percent.runtime_key, required(percent, "default_value", where / field)
    if percent.denominator not in _DENOMINATORS:
        raise (where / field).error("the denominator must be HUNDRED, TEN_THOUSAND or MILLION")
    return runtime.share(key, min(1.0, percent.numerator / _DENOMINATORS[percent.denominator]))


def sampled(share: float) -> bool:
    return share >= 1.0 or random.random() < share


def own_metadata(holder: Message) -> Metadata | None:
    """A copy of its `metadata`, because a part of a message keeps all of that message in memory."""
    found = next((value for field, value in holder.ListFields() if field.name == "metadata"), None)
    return None if found is None else Metadata.FromString(found.SerializeToString())
