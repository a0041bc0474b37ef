"""Optional values. `operators` has what `.`, `[]` and `has` do with one."""

from collections.abc import Callable
from typing import Any

from filters.cel import types
from filters.cel.errors import EvaluationError
from filters.cel.overloads import Overload
from filters.cel.values import NONE, Maybe, kind_of, no_overload

_A = types.type_parameter("A")
_OPTIONAL = types.optional_of(_A)
_PRICE = (1, 1 << 30)


def _checked(value: Any) -> Maybe:
    return value if isinstance(value, Maybe) else no_overload("an optional's function", value)


def _unless_zero(value: Any) -> Maybe:
    kind = kind_of(value)
    if kind == "message":
        return Maybe((value,)) if value.ListFields() else NONE
    if kind == "map":
        return Maybe((value,)) if any(True for _ in value) else NONE
    return Maybe((value,)) if value else NONE


def _value(optional: Any) -> Any:
    if not _checked(optional).held:
        raise EvaluationError("the optional has no value")
    return optional.held[0]


def _or(optional: Any, other: Callable[[], Any]) -> Maybe:
    return _checked(optional if _checked(optional).held else other())


def _or_value(optional: Any, other: Callable[[], Any]) -> Any:
    return optional.held[0] if _checked(optional).held else other()


def _flat_map(optional: Any, body: Callable[[Any], Any]) -> Maybe:
    return _checked(body(optional.held[0])) if _checked(optional).held else NONE


def _map(optional: Any, body: Callable[[Any], Any]) -> Maybe:
    return Maybe(tuple(map(body, _checked(optional).held)))


def present(is_optional: tuple[bool, ...], *values: Any) -> list[tuple[int, Any]]:
    """The positions and values of a literal's entries, without those marked `?` that have no value."""
    return [
        (at, held)
        for at, value in enumerate(values)
        for held in (_checked(value).held if is_optional[at] else (value,))
    ]


MACROS = {"optMap": _map, "optFlatMap": _flat_map}


def _overload(name: str, result: types.Type, run: Callable[..., Any], *given: types.Type) -> Overload:
    identifier = name.replace(".", "_") if "." in name else f"optional_{name}"
    return Overload(name, identifier, given, result, run, "." not in name, price=_PRICE, takes_any=True)


OVERLOADS = [
    _overload("optional.of", _OPTIONAL, lambda value: Maybe((value,)), _A),
    _overload("optional.ofNonZeroValue", _OPTIONAL, _unless_zero, _A),
    _overload("optional.none", types.optional_of(types.UNDECIDED), lambda: NONE),
    _overload("hasValue", types.BOOL, lambda optional: bool(_checked(optional).held), _OPTIONAL),
    _overload("value", _A, _value, _OPTIONAL),
    _overload("or", _OPTIONAL, _or, _OPTIONAL, _OPTIONAL)._replace(is_lazy=True),
    _overload("orValue", _A, _or_value, _OPTIONAL, _A)._replace(is_lazy=True),
]
