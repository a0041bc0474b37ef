"""`%START_TIME(layout)%`. Envoy's layouts are Abseil's: `strftime`'s, with a few more codes."""

import re
from datetime import UTC, datetime

from filters.core.reading.format_strings import Getter

_OWN_CODES = re.compile(r"%%|%s|%E(?:4Y|T|\*?z)|%(?:E(\*|\d{1,2})([Sf])|([1-9]?)f)")
_IN_UTC = {"%%": "%%", "%E4Y": "%Y", "%ET": "T", "%Ez": "+00:00", "%E*z": "+00:00:00"}


def start_time(argument: str) -> Getter:
    layout = argument or "%Y-%m-%dT%H:%M:%S.%3fZ"
    if not layout.isprintable() or not format_time(layout, 0.0).isprintable():
        raise ValueError("a time cannot hold a control character")
    return lambda call: format_time(layout, call.start_time)


def format_time(layout: str, seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    fraction = f"{moment.microsecond:06}"

    def expand(code: re.Match[str]) -> str:
        if code[0] == "%s":
            return str(int(seconds))
        if code[0] in _IN_UTC:
            return _IN_UTC[code[0]]
        width = code[1] or code[3] or "9"
        digits = fraction.rstrip("0") if width == "*" else fraction.ljust(int(width), "0")[: int(width)]
        if code[2] == "S":
            return f"%S.{digits}" if digits else "%S"
        return digits or ("0" if width == "*" else "")

    return moment.strftime(_OWN_CODES.sub(expand, layout))
