"""The string library's `format`."""

import math
import re
from decimal import Decimal
from typing import Any

from filters.cel import times
from filters.cel.budget import BYTES_PER_UNIT, Budget
from filters.cel.errors import EvaluationError
from filters.cel.values import Duration, Timestamp, UInt, kind_of, quote, type_of

MAX_PRECISION = 1000

_CLAUSE = re.compile(rb"%(?:\.(\d{1,9}))?(.?)", re.DOTALL)
_UNITS_PER_VALUE = 10
_NUMBERS = (int, UInt, float)


def format_string(budget: Budget, template: bytes, arguments: Any) -> bytes:
    remaining = iter(budget.scanned(arguments))

    def fill(clause: re.Match[bytes]) -> bytes:
        budget.spend(_UNITS_PER_VALUE)
        if clause[0] == b"%%":
            return b"%"
        precision = int(clause[1] or 6)
        if precision > MAX_PRECISION:
            raise EvaluationError(f"a precision can be at most {MAX_PRECISION}")
        for value in remaining:
            text = _formatted(budget, clause[2], precision, value)
            budget.spend(len(text) // BYTES_PER_UNIT)
            return text
        raise EvaluationError("the format has more clauses than the list has values")

    return _CLAUSE.sub(fill, budget.scanned(template))


def _formatted(budget: Budget, verb: bytes, precision: int, value: Any) -> bytes:
    kind = type(value)
    if verb == b"s" or (verb == b"d" and kind in _NUMBERS):
        return _as_text(budget, value)
    if verb in (b"e", b"f") and kind in _NUMBERS:
        return (b"%.*" + verb) % (precision, value) if math.isfinite(value) else _double(value)
    if (verb in (b"b", b"o", b"x", b"X") and kind in (int, UInt)) or (verb == b"b" and kind is bool):
        return format(int(value), verb.decode()).encode()
    if verb in (b"x", b"X") and isinstance(value, bytes):
        return (value.hex() if verb == b"x" else value.hex().upper()).encode()
    raise EvaluationError(f"the clause {quote(b'%' + verb)} cannot format a value of type {type_of(value)}")


def _as_text(budget: Budget, value: Any) -> bytes:
    budget.spend(_UNITS_PER_VALUE)
    kind = kind_of(value)
    if isinstance(value, bytes):
        return bytes(value)
    if kind == "list":
        return b"[%s]" % b", ".join([_as_text(budget, element) for element in value])
    if kind == "map":
        entries = sorted((_as_text(budget, key), _as_text(budget, value.find(key))) for key in value)
        return b"{%s}" % b", ".join(map(b": ".join, entries))
    if isinstance(value, Timestamp | Duration):
        return (times.format_timestamp if isinstance(value, Timestamp) else times.format_duration)(value)
    if kind == "double":
        return _double(value)
    if kind in ("bool", "null_type"):
        return b"null" if value is None else str(value).lower().encode()
    if kind in ("int", "uint", "type"):
        return str(value).encode()
    raise EvaluationError(f"the clause '%s' cannot format a value of type {type_of(value)}")


def _double(value: float) -> bytes:
    """The fewest digits that tell it apart, and no exponent."""
    return f"{Decimal(repr(value)):f}".removesuffix(".0").encode()
