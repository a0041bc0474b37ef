"""Readers for the small messages that config uses everywhere."""

import random
from typing import Any, TypeVar

from envoy.config.core.v3.base_pb2 import RuntimeFractionalPercent
from envoy.type.v3.percent_pb2 import FractionalPercent

from filters.errors import Where
from filters.fields import Fields

# Matchgate has no runtime layer, so a runtime_key always resolves to its default_value.
FRACTION_FIELDS = Fields(
    {RuntimeFractionalPercent: "default_value runtime_key", FractionalPercent: "numerator denominator"}
)

_DENOMINATORS = {
    FractionalPercent.HUNDRED: 100,
    FractionalPercent.TEN_THOUSAND: 10_000,
    FractionalPercent.MILLION: 1_000_000,
}

_Default = TypeVar("_Default")


def seconds(message: Any, field: str, where: Where, default: float = 0.0) -> float:
    """A `Duration` field of `message`, which is at `where`."""
    if not message.HasField(field):
        return default
    duration = getattr(message, field)
    if duration.seconds < 0 or duration.nanos < 0:
        raise (where / field).error("a duration cannot be negative")
    return float(duration.seconds + duration.nanos / 1e9)


def wrapped(message: Any, field: str, default: _Default) -> _Default:
    """A wrapper field, such as a `UInt32Value`."""
    value: _Default = getattr(message, field).value if message.HasField(field) else default
    return value


def fraction(message: Any, field: str, where: Where, default: float) -> float:
    """A `FractionalPercent` or `RuntimeFractionalPercent` field, from 0 to 1."""
    if not message.HasField(field):
        return default
    percent = getattr(message, field)
    if isinstance(percent, RuntimeFractionalPercent):
        if not percent.HasField("default_value"):
            raise (where / field / "default_value").error("this field is required")
        percent = percent.default_value
    if percent.denominator not in _DENOMINATORS:
        raise (where / field).error("the denominator must be HUNDRED, TEN_THOUSAND or MILLION")
    return float(min(1.0, percent.numerator / _DENOMINATORS[percent.denominator]))


def sampled(share: float) -> bool:
    return share >= 1.0 or random.random() < share
