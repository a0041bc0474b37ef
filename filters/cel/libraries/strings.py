"""The string library. Positions count characters, and a byte outside UTF-8 is one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from filters.cel import operators, types
from filters.cel.budget import BYTES_PER_UNIT, Budget
from filters.cel.errors import EvaluationError
from filters.cel.libraries.formatting import format_string
from filters.cel.overloads import Overload
from filters.cel.types import DYN, INT, STRING, Type
from filters.core.base.headers import to_bytes, to_text

_STRINGS = types.list_of(STRING)
# Unicode's White_Space. Python's own list has four control characters more.
_SPACES = "\t\n\v\f\r \x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_ESCAPES = {ord(plain): f"\\{name}" for plain, name in zip('\a\b\f\n\r\t\v\\"', 'abfnrtv\\"', strict=True)}
_BY_BYTE, _BY_CHARACTER, _BY_LOOK_UP = (1, BYTES_PER_UNIT), (2, 16), (2, 4)


def _position(text: str, position: int) -> int:
    if not 0 <= position <= len(text):
        raise EvaluationError(f"index out of range: {position}")
    return position


def _character_at(value: bytes, position: int) -> bytes:
    text = to_text(value)
    return to_bytes(text[_position(text, position) : position + 1])


def _index_of(budget: Budget, value: bytes, part: bytes, start: int = 0) -> int:
    budget.pay_for_finding(budget.size(value), budget.size(part))
    text = to_text(value)
    return text.find(to_text(part), _position(text, start))


def _last_index_of(budget: Budget, value: bytes, part: bytes, start: int | None = None) -> int:
    # Backwards, Python has only the search whose time grows with both lengths.
    budget.spend(len(budget.size(value)) * len(budget.size(part)) // 1024)
    text, wanted = to_text(value), to_text(part)
    return text.rfind(wanted, 0, None if start is None else _position(text, start) + len(wanted))


def _substring(value: bytes, start: int, end: int | None = None) -> bytes:
    text = to_text(value)
    start, end = _position(text, start), len(text) if end is None else _position(text, end)
    if start > end:
        raise EvaluationError(f"a substring cannot start at {start} and end at {end}")
    return to_bytes(text[start:end])


def _replace(budget: Budget, value: bytes, old: bytes, new: bytes, limit: int = -1) -> bytes:
    budget.pay_for_finding(budget.size(value), budget.size(old))
    count = value.count(old) if limit < 0 else min(limit, value.count(old))
    budget.spend(count // 8 + count * len(budget.size(new)) // BYTES_PER_UNIT)
    if old:
        return value.replace(old, new, count)
    return to_bytes(to_text(value).replace("", to_text(new), count))


def _split(budget: Budget, value: bytes, separator: bytes, limit: int = -1) -> tuple[bytes, ...]:
    budget.pay_for_finding(budget.size(value), budget.size(separator))
    cuts = value.count(separator) if limit < 0 else min(limit - 1, value.count(separator))
    if cuts < 0:
        return ()
    budget.spend(cuts)
    if separator:
        return tuple(value.split(separator, cuts))
    text = to_text(value)
    return tuple(to_bytes(piece) for piece in (*text[:cuts], text[cuts:]) if piece)


def _join(budget: Budget, pieces: Any, separator: bytes = b"") -> bytes:
    budget.spend(len(budget.scanned(pieces)) * len(separator) // BYTES_PER_UNIT)
    return separator.join(map(operators.as_string, pieces))


def _quote(value: bytes) -> bytes:
    return f'"{value.decode(errors="replace").translate(_ESCAPES)}"'.encode()


def _method(name: str, result: Type, run: Callable[..., Any], *given: Type, **cost: Any) -> Overload:
    """Without a `price`, the function pays for itself."""
    identifier = "_".join([given[0].kind, name, *(each.kind for each in given[1:])])
    return Overload(name, identifier, given, result, run, is_method=True, pays=not cost, **cost)


def _overloads() -> Iterator[Overload]:
    by_character = partial(_method, price=_BY_CHARACTER)
    yield _method("lowerAscii", STRING, bytes.lower, STRING, price=_BY_BYTE)
    yield _method("upperAscii", STRING, bytes.upper, STRING, price=_BY_BYTE)
    yield by_character("charAt", STRING, _character_at, STRING, INT)
    yield by_character("reverse", STRING, lambda value: to_bytes(to_text(value)[::-1]), STRING)
    yield _method(
        "trim", STRING, lambda value: to_bytes(to_text(value).strip(_SPACES)), STRING, price=_BY_LOOK_UP
    )
    for number in ((), (INT,)):
        yield _method("indexOf", INT, _index_of, STRING, STRING, *number)
        yield _method("lastIndexOf", INT, _last_index_of, STRING, STRING, *number)
        yield by_character("substring", STRING, _substring, STRING, INT, *number)
        yield _method("replace", STRING, _replace, STRING, STRING, STRING, *number)
        yield _method("split", _STRINGS, _split, STRING, STRING, *number)
    yield _method("join", STRING, _join, _STRINGS)
    yield _method("join", STRING, _join, _STRINGS, STRING)
    yield _method("format", STRING, format_string, STRING, types.list_of(DYN))
    yield Overload("strings.quote", "strings_quote", (STRING,), STRING, _quote, price=_BY_LOOK_UP)


OVERLOADS = list(_overloads())
