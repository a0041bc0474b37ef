"""The `grpc-timeout` header."""

from math import ceil

_SECONDS_PER_UNIT = {
    ord("H"): 3600.0,
    ord("M"): 60.0,
    ord("S"): 1.0,
    ord("m"): 1e-3,
    ord("u"): 1e-6,
    ord("n"): 1e-9,
}
_LARGEST = 99_999_999


def parse_timeout(value: bytes) -> float | None:
    """In seconds, or None if it is not a timeout."""
    digits = value[:-1]
    if digits.isdigit() and len(digits) <= 8 and value[-1] in _SECONDS_PER_UNIT:
        return int(digits) * _SECONDS_PER_UNIT[value[-1]]
    return None


def format_timeout(seconds: float) -> bytes:
    """Rounds up, so that the proxy's own deadline comes no later than the backend's."""
    for unit in b"umSM":
        count = max(1, ceil(round(seconds / _SECONDS_PER_UNIT[unit], 3)))
        if count <= _LARGEST:
            return b"%d%c" % (count, unit)
    return b"%dH" % min(_LARGEST, ceil(seconds / 3600))
