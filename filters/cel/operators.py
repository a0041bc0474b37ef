"""Operators and functions that Python has no exact equal of."""

import math
from collections.abc import Callable
from typing import Any

from filters.cel import messages
from filters.cel.errors import EvaluationError
from filters.cel.values import (
    MIN_INT,
    NONE,
    ListView,
    Map,
    Maybe,
    UInt,
    kind_of,
    no_overload,
    no_such_key,
    quote,
)
from filters.core.base.headers import to_text
from filters.core.reading.regex import RegexError, compile_regex

_NUMBERS = (int, UInt, float)


def divide(dividend: int, divisor: int) -> int:
    """Rounds toward zero. The caller checks the range."""
    if divisor == 0:
        raise EvaluationError("division by zero")
    quotient = abs(dividend) // abs(divisor)
    return quotient if (dividend < 0) == (divisor < 0) else -quotient


def remainder(dividend: int, divisor: int) -> int:
    if divisor == 0:
        raise EvaluationError("modulus by zero")
    if dividend == MIN_INT and divisor == -1:
        raise EvaluationError("int overflow")
    return dividend - divisor * divide(dividend, divisor)


def divide_doubles(dividend: float, divisor: float) -> float:
    return dividend / divisor if divisor else dividend * math.copysign(math.inf, divisor)


def as_doubles(compare: Callable[[float, float], bool]) -> Callable[[float, float], bool]:
    """An integer that meets a double is rounded to one first."""
    return lambda left, right: compare(float(left), float(right))


def equals(left: Any, right: Any) -> bool:
    if type(left) in _NUMBERS and type(right) in _NUMBERS:
        return bool(float(left) == float(right) if float in (type(left), type(right)) else left == right)
    kind = kind_of(left)
    if kind != kind_of(right):
        return False
    if kind == "list":
        return len(left) == len(right) and all(map(equals, left, right))
    if kind == "map":
        return len(left) == len(right) and all(
            (other := right.find(key)) is not Map.ABSENT and equals(left.find(key), other) for key in left
        )
    if type(left) is Maybe:
        return equals(left.held, right.held)
    return messages.are_equal(left, right) if kind == "message" else bool(left == right)


def differs(left: Any, right: Any) -> bool:
    return not equals(left, right)


def is_in(value: Any, container: Any) -> bool:
    kind = kind_of(container)
    if kind == "map":
        return container.find(value) is not Map.ABSENT
    if kind != "list":
        no_overload("in", value, container)
    found = container.search(value) if type(container) is ListView else None
    return any(equals(value, element) for element in container) if found is None else found


def index(container: Any, key: Any) -> Any:
    kind = kind_of(container)
    if kind == "map":
        value = container.find(key)
        return no_such_key(key) if value is Map.ABSENT else value
    if type(container) is Maybe:
        return index_if_present(container, key)
    if kind != "list" or type(key) not in _NUMBERS:
        no_overload("[]", container, key)
    if not 0 <= key < len(container) or key != int(key):
        raise EvaluationError(f"a list of {len(container)} has no index {quote(key)}")
    return container[int(key)]


def select(operand: Any, name: str) -> Any:
    kind = kind_of(operand)
    if kind == "map":
        return index(operand, name.encode())
    if type(operand) is Maybe:
        return select_if_present(operand, name)
    if kind != "message":
        no_overload(f".{name}", operand)
    return messages.reader(messages.require_field(operand.DESCRIPTOR, name))(operand)


def has(operand: Any, name: str) -> bool:
    kind = kind_of(operand)
    if kind == "map":
        return bool(operand.has(name))
    if type(operand) is Maybe:
        return bool(operand.held) and has(operand.held[0], name)
    if kind != "message":
        no_overload("has", operand)
    return messages.is_set(operand, messages.require_field(operand.DESCRIPTOR, name))


def select_if_present(operand: Any, name: str) -> Maybe:
    if type(operand) is Maybe:
        return select_if_present(operand.held[0], name) if operand.held else NONE
    return Maybe((select(operand, name),)) if has(operand, name) else NONE


def index_if_present(container: Any, key: Any) -> Maybe:
    if type(container) is Maybe:
        return index_if_present(container.held[0], key) if container.held else NONE
    kind = kind_of(container)
    if kind == "map":
        return NONE if (value := container.find(key)) is Map.ABSENT else Maybe((value,))
    if kind == "list" and type(key) in _NUMBERS and not 0 <= key < len(container):
        return NONE
    return Maybe((index(container, key),))


def as_bool(value: Any) -> bool:
    if type(value) is not bool:
        raise EvaluationError(f"no matching overload: expected bool, found {kind_of(value)}")
    return value


def as_string(value: Any) -> bytes:
    if type(value) is not bytes:
        raise EvaluationError(f"no matching overload: expected string, found {kind_of(value)}")
    return value


def string_size(text: bytes) -> int:
    """A byte outside UTF-8 counts as one character."""
    return len(text) if text.isascii() else len(to_text(text))


def searchable(text: bytes) -> bytes:
    """RE2's `.` skips no invalid byte, so one such byte would take a value past `^admin.*$`."""
    return text if text.isascii() else text.decode(errors="replace").encode()


def passes(search: Callable[[bytes], bool], text: bytes) -> bool:
    return search(searchable(text))


def computed_regex(pattern: bytes, groups: bool = False) -> Any:
    try:
        return compile_regex(pattern.decode(errors="replace"), groups=groups)
    except RegexError as error:
        raise EvaluationError(str(error)[:200]) from None


def matches(text: bytes, pattern: bytes) -> bool:
    return computed_regex(pattern).search(searchable(text)) is not None
