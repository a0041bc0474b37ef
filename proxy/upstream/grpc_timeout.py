"""The `grpc-timeout` header."""

from math import ceil
from typing import Final

_SECONDS_PER_UNIT: Final = {
    ord("H"): 3600.0,
    ord("M"): 60.0,
    ord("S"): 1.0,
    ord("m"): 1e-3,
    ord("u"): 1e-6,
    ord("n"): 1e-9,
}
_LARGEST: Final = 99_999_999
_ROUNDING_ERROR: Final = 0.0005  # of a unit


def parse_timeout(value: bytes) -> float | None:
    """In seconds, or None if it is not a timeout."""
    if not 2 <= len(value) <= 9 or (unit := _SECONDS_PER_UNIT.get(value[-1])) is None:
        return None
    count = 0
    for at in range(len(value) - 1):
        if not 0x30 <= value[at] <= 0x39:
            return None
        count = count * 10 + value[at] - 0x30
    return count * unit


def format_timeout(seconds: float) -> bytes:
    """Rounds up, so that the proxy's own deadline comes no later than the backend's."""
    for unit in b"umSM":
        count = max(1, ceil(seconds / _SECONDS_PER_UNIT[unit] - _ROUNDING_ERROR))
        if count <= _LARGEST:
            return b"%d%c" % (count, unit)
    return b"%dH" % min(_LARGEST, ceil(seconds / 3600))
