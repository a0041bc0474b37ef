"""Percentages and periods, as clusters' settings have them."""

from google.protobuf.message import Message

from filters.core.reading.errors import Where
from filters.core.reading.values import positive_seconds, wrapped

# Envoy's clock has no finer step, and a shorter period would be a busy loop.
MIN_PERIOD_SECONDS = 0.001


def read_percent(message: Message, field: str, where: Where, default: float) -> float:
    """A `Percent` field, from 0 to 1."""
    value = wrapped(message, field, default * 100)
    if not 0 <= value <= 100:
        raise (where / field).error("a percentage is from 0 to 100")
    return value / 100


def read_period(message: Message, field: str, where: Where, default: float | None = None) -> float:
    period = positive_seconds(message, field, where, default)
    if period < MIN_PERIOD_SECONDS:
        raise (where / field).error("this must be at least 0.001s")
    return period
