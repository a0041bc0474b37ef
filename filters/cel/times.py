"""Timestamps and durations, to the nanosecond."""

import functools
import re
import zoneinfo
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from filters.cel.errors import EvaluationError
from filters.cel.values import Duration, Timestamp, quote

SECOND = 10**9
MAX_CACHED_ZONES = 64
# The range of protobuf's Duration, 10,000 years, which Envoy has too.
LONGEST_DURATION = 315_576_000_001 * SECOND - 1
_MAX_DURATION_TEXT = 200

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST, _LAST = -62135596800 * SECOND, 253402300800 * SECOND - 1
_DAY = 86400
_CALENDAR_CYCLE = 146097 * _DAY  # 400 years, after which dates and weekdays repeat
_UNITS = {b"h": 3600 * SECOND, b"m": 60 * SECOND, b"s": SECOND, b"ms": 10**6, b"us": 1000, b"ns": 1}

_RFC_3339 = re.compile(
    rb"(\d{4})-(\d\d)-(\d\d)[Tt](\d\d):(\d\d):(\d\d)(?:\.(\d+))?(?:[Zz]|([+-](?:[01]\d|2[0-3]):[0-5]\d))"
)
_OFFSET = re.compile(rb"([+-]?)([01]\d|2[0-3]):([0-5]\d)")
_ZONE_NAME = re.compile(rb"[A-Za-z][\w+-]{0,30}(?:/[A-Za-z][\w+-]{0,30}){0,2}")
_DURATION = re.compile(rb"[+-]?(?:0|(?:(?:\d+\.?\d*|\.\d+)(?:ms|us|ns|[hms]))++)")
_DURATION_PART = re.compile(rb"(\d*)\.?(\d*)(ms|us|ns|[hms])")

# What each accessor gives, from the local time and its nanoseconds.
CALENDAR_FIELDS: dict[str, Callable[[datetime, int], int]] = {
    "getMonth": lambda local, _: local.month - 1,
    "getDayOfYear": lambda local, _: local.timetuple().tm_yday - 1,
    "getDayOfMonth": lambda local, _: local.day - 1,
    "getDate": lambda local, _: local.day,
    "getDayOfWeek": lambda local, _: local.isoweekday() % 7,
    "getHours": lambda local, _: local.hour,
    "getMinutes": lambda local, _: local.minute,
    "getSeconds": lambda local, _: local.second,
    "getMilliseconds": lambda _, nanos: nanos // 10**6,
}


def timestamp(nanos: int) -> Timestamp:
    if not _FIRST <= nanos <= _LAST:
        raise EvaluationError("timestamp out of range")
    return Timestamp(nanos)


def duration(nanos: int) -> Duration:
    if abs(nanos) > LONGEST_DURATION:
        raise EvaluationError("duration out of range")
    return Duration(nanos)


def parse_timestamp(text: bytes) -> Timestamp:
    match = _RFC_3339.fullmatch(text)
    try:
        if match is None:
            raise ValueError
        year, month, day, hour, minute, second = map(int, match.groups()[:6])
        local = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        raise EvaluationError(f"{quote(text)} is not an RFC 3339 timestamp") from None
    seconds = (local - _EPOCH) // timedelta(seconds=1) - (_fixed_offset(match[8] or b"") or 0)
    return timestamp(seconds * SECOND + int((match[7] or b"")[:9].ljust(9, b"0")))


def parse_duration(text: bytes) -> Duration:
    if len(text) > _MAX_DURATION_TEXT or _DURATION.fullmatch(text) is None:
        raise EvaluationError(f"{quote(text)} is not a duration, such as '1h30m' or '0.5s'")
    nanos = sum(
        int(whole + fraction) * _UNITS[unit] // 10 ** len(fraction)
        for whole, fraction, unit in _DURATION_PART.findall(text)
    )
    return duration(-nanos if text.startswith(b"-") else nanos)


def format_timestamp(value: int) -> bytes:
    seconds, nanos = divmod(value, SECOND)
    whole = (_EPOCH + timedelta(seconds=seconds)).isoformat().removesuffix("+00:00")
    return whole.encode() + _fraction(nanos) + b"Z"


def format_duration(value: int) -> bytes:
    seconds, nanos = divmod(abs(value), SECOND)
    return b"%s%d%ss" % (b"-" if value < 0 else b"", seconds, _fraction(nanos))


def calendar_field(accessor: str, value: int, zone: bytes = b"UTC") -> int:
    seconds, nanos = divmod(value, SECOND)
    # In some zones the first and last days fall outside the years that `datetime` has.
    cycles = (seconds < _FIRST // SECOND + 2 * _DAY) - (seconds > _LAST // SECOND - 2 * _DAY)
    moment = _EPOCH + timedelta(seconds=seconds + cycles * _CALENDAR_CYCLE)
    offset = 0 if zone == b"UTC" else _fixed_offset(zone)
    if offset is not None:
        local = moment + timedelta(seconds=offset)
    elif _ZONE_NAME.fullmatch(zone) and (named := _named_zone(zone)) is not None:
        local = moment.astimezone(named)
    else:
        raise EvaluationError(f"unknown time zone {quote(zone)}")
    return local.year - 400 * cycles if accessor == "getFullYear" else CALENDAR_FIELDS[accessor](local, nanos)


def whole_units(unit: bytes, value: int) -> int:
    """Rounds toward zero."""
    return -(-value // _UNITS[unit]) if value < 0 else value // _UNITS[unit]


def milliseconds_part(value: int) -> int:
    return whole_units(b"ms", value) - 1000 * whole_units(b"s", value)


def _fraction(nanos: int) -> bytes:
    """Three, six or nine digits, as in protobuf's JSON."""
    digits = b".%09d" % nanos
    while digits.endswith(b"000"):
        digits = digits[:-3]
    return digits.removesuffix(b".")


def _fixed_offset(zone: bytes) -> int | None:
    match = _OFFSET.fullmatch(zone)
    if match is None:
        return None
    seconds = int(match[2]) * 3600 + int(match[3]) * 60
    return -seconds if match[1] == b"-" else seconds


@functools.lru_cache(MAX_CACHED_ZONES)
def _named_zone(name: bytes) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name.decode())
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None
