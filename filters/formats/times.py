"""`%START_TIME(layout)%`. Envoy's layouts are Abseil's: `strftime`'s, with a few more codes."""

import re
from datetime import UTC, datetime

from filters.core.base.call import Call
from filters.core.reading.format_strings import Getter

_OWN_CODES = re.compile(r"%%|%s|%E(?:4Y|T|\*?z)|%(?:E(\*|\d{1,2})([Sf])|([1-9]?)f)")
_IN_UTC = {"%%": "%%", "%E4Y": "%Y", "%ET": "T", "%Ez": "+00:00", "%E*z": "+00:00:00"}


def start_time(argument: str) -> Getter:
    layout = argument or "%Y-%m-%dT%H:%M:%S.%3fZ"
    if not layout.isprintable() or not format_time(layout, 0.0).isprintable():
        raise ValueError("a time cannot hold a control character")
    fractions = [code for code in _OWN_CODES.finditer(layout) if code[0][-1] in "Sf"]
    if len(fractions) > 1 or (fractions and fractions[0][1] and not fractions[0][1].strip("*0")):
        return lambda call: format_time(layout, call.start_time)
    if not fractions:
        return _by_the_second(layout, 0, "")
    code = fractions[0]
    before = layout[: code.start()] + ("%S." if code[2] == "S" else "")
    return _by_the_second(before, int(code[1] or code[3] or 9), layout[code.end() :])


def _by_the_second(before: str, width: int, after: str) -> Getter:
    """What stands around the `width` digits of the fraction is worked out once for each second."""
    second, start, end = -1, "", ""
    zeros = "0" * (width - 6)

    def get(call: Call) -> str:
        nonlocal second, start, end
        microseconds = round((call.start_time - second) * 1e6)
        if not 0 <= microseconds < 1_000_000:
            # A long call leaves the present second in place. A clock that was set far back does not.
            if not second - 3600 < call.start_time < second:
                second = int(call.start_time)
                start, end = format_time(before, second), zeros + format_time(after, second)
            return format_time(before + (f"%E{width}f" if width else "") + after, call.start_time)
        return f"{start}{str(1_000_000 + microseconds)[1 : width + 1]}{end}"

    return get


def format_time(layout: str, seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    fraction = f"{moment.microsecond:06}"

    def expand(code: re.Match[str]) -> str:
        if code[0] == "%s":
            return str(int(moment.timestamp()))
        if code[0] in _IN_UTC:
            return _IN_UTC[code[0]]
        width = code[1] or code[3] or "9"
        digits = fraction.rstrip("0") if width == "*" else fraction.ljust(int(width), "0")[: int(width)]
        if code[2] == "S":
            return f"%S.{digits}" if digits else "%S"
        return digits or ("0" if width == "*" else "")

    return moment.strftime(_OWN_CODES.sub(expand, layout))
