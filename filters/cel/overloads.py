"""The standard functions: for each overload its signature, its id in checked expressions, and its code."""

import ast
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

from filters.cel import conversions, operators, times, tree, types
from filters.cel.conversions import checked_int, checked_uint
from filters.cel.errors import EvaluationError
from filters.cel.types import BOOL, BYTES, DOUBLE, DURATION, INT, STRING, TIMESTAMP, UINT, Type
from filters.cel.values import MAX_INT, MIN_INT, Blob, kind_of, no_overload, type_of


class Overload(NamedTuple):
    function: str
    id: str
    parameters: tuple[Type, ...]
    result: Type
    run: Callable[..., Any]
    is_method: bool = False
    restriction: str = ""  # the feature, if gRFC A106 switches it off
    comparison: type[ast.cmpop] | None = None  # Python's operator, where that does the same as `run`
    # A library's function has a price (see `budget.py`), or else takes the budget first and pays by itself.
    price: tuple[int, int] | None = None
    pays: bool = False
    takes_any: bool = False  # it looks at its operands' types itself
    is_lazy: bool = False  # its last operand comes as a function to call

    @property
    def is_of_library(self) -> bool:
        return self.pays or self.price is not None


# By name and by whether it is called on a receiver.
Functions = Mapping[tuple[str, bool], Sequence[Overload]]

# Their code takes operands of any type and looks at them itself.
GENERIC = frozenset({"_==_", "_!=_", tree.IN, tree.INDEX, "type", "dyn"})

_A, _B = types.type_parameter("A"), types.type_parameter("B")
_LIST, _MAP = types.list_of(_A), types.map_of(_A, _B)
_IDS = {
    BOOL: "bool",
    INT: "int64",
    UINT: "uint64",
    DOUBLE: "double",
    STRING: "string",
    BYTES: "bytes",
    TIMESTAMP: "timestamp",
    DURATION: "duration",
}


def restricted(feature: str) -> str:
    return f"{feature} is not allowed without --cel-unrestricted (gRFC A106)"


def function_table(overloads: Iterable[Overload]) -> Functions:
    table: dict[tuple[str, bool], list[Overload]] = {}
    for overload in overloads:
        table.setdefault((overload.function, overload.is_method), []).append(overload)
    return table


def dispatcher(name: str, overloads: Iterable[Overload], unrestricted: bool) -> Callable[..., Any]:
    """Chooses the overload at run time, for operands whose types were not known at load."""
    by_kinds = {tuple(parameter.kind for parameter in o.parameters): o for o in overloads}

    def dispatch(*arguments: Any) -> Any:
        overload = by_kinds.get(tuple(map(kind_of, arguments)))
        if overload is None:
            no_overload(name, *arguments)
        if overload.restriction and not unrestricted:
            raise EvaluationError(restricted(overload.restriction))
        return overload.run(*arguments)

    return dispatch


def _same(value: Any) -> Any:
    return value


def _then(operation: Callable[[Any, Any], Any], finish: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: finish(operation(left, right))


def _general() -> Iterator[Overload]:
    yield Overload(tree.NOT, "logical_not", (BOOL,), BOOL, operator.not_)
    yield Overload("_==_", "equals", (_A, _A), BOOL, operators.equals, comparison=ast.Eq)
    yield Overload("_!=_", "not_equals", (_A, _A), BOOL, operators.differs, comparison=ast.NotEq)
    yield Overload(tree.IN, "in_list", (_A, _LIST), BOOL, operators.is_in)
    yield Overload(tree.IN, "in_map", (_A, _MAP), BOOL, operators.is_in)
    yield Overload(tree.INDEX, "index_list", (_LIST, INT), _A, operators.index)
    yield Overload(tree.INDEX, "index_map", (_MAP, _A), _B, operators.index)
    yield Overload("type", "type", (_A,), types.TYPE, type_of)
    yield Overload("dyn", "to_dyn", (_A,), types.DYN, _same)
    for sized in (STRING, BYTES, _LIST, _MAP):
        size = operators.string_size if sized == STRING else len
        yield Overload("size", f"size_{sized.kind}", (sized,), INT, size)
        yield Overload("size", f"{sized.kind}_size", (sized,), INT, size, is_method=True)
    pair = (STRING, STRING)
    yield Overload("contains", "contains_string", pair, BOOL, operator.contains, is_method=True)
    yield Overload("startsWith", "starts_with_string", pair, BOOL, bytes.startswith, is_method=True)
    yield Overload("endsWith", "ends_with_string", pair, BOOL, bytes.endswith, is_method=True)
    yield Overload("matches", "matches_string", pair, BOOL, operators.matches, is_method=True)
    yield Overload("matches", "matches", pair, BOOL, operators.matches)


def _ordering() -> Iterator[Overload]:
    for function, name, run, comparison in (
        ("_<_", "less", operator.lt, ast.Lt),
        ("_<=_", "less_equals", operator.le, ast.LtE),
        ("_>_", "greater", operator.gt, ast.Gt),
        ("_>=_", "greater_equals", operator.ge, ast.GtE),
    ):
        for type_, suffix in _IDS.items():
            yield Overload(function, f"{name}_{suffix}", (type_, type_), BOOL, run, comparison=comparison)
        for left, right in permutations(types.NUMBERS, 2):
            mixed = Overload(function, f"{name}_{_IDS[left]}_{_IDS[right]}", (left, right), BOOL, run)
            if DOUBLE in (left, right):
                yield mixed._replace(run=operators.as_doubles(run))
            else:
                yield mixed._replace(comparison=comparison)


def _arithmetic() -> Iterator[Overload]:
    for function, name, on_integers, on_doubles in (
        ("_+_", "add", operator.add, operator.add),
        ("_-_", "subtract", operator.sub, operator.sub),
        ("_*_", "multiply", operator.mul, operator.mul),
        ("_/_", "divide", operators.divide, operators.divide_doubles),
        ("_%_", "modulo", operators.remainder, None),
    ):
        yield Overload(function, f"{name}_int64", (INT, INT), INT, _then(on_integers, checked_int))
        yield Overload(function, f"{name}_uint64", (UINT, UINT), UINT, _then(on_integers, checked_uint))
        if on_doubles is not None:
            yield Overload(function, f"{name}_double", (DOUBLE, DOUBLE), DOUBLE, on_doubles)
    yield Overload(tree.NEGATE, "negate_int64", (INT,), INT, lambda value: checked_int(-value))
    yield Overload(tree.NEGATE, "negate_double", (DOUBLE,), DOUBLE, operator.neg)
    for function, name, run, left, right, result in (
        ("_+_", "add", operator.add, TIMESTAMP, DURATION, TIMESTAMP),
        ("_+_", "add", operator.add, DURATION, TIMESTAMP, TIMESTAMP),
        ("_+_", "add", operator.add, DURATION, DURATION, DURATION),
        ("_-_", "subtract", operator.sub, TIMESTAMP, TIMESTAMP, DURATION),
        ("_-_", "subtract", operator.sub, TIMESTAMP, DURATION, TIMESTAMP),
        ("_-_", "subtract", operator.sub, DURATION, DURATION, DURATION),
    ):
        checked = _then(run, times.timestamp if result == TIMESTAMP else times.duration)
        yield Overload(function, f"{name}_{_IDS[left]}_{_IDS[right]}", (left, right), result, checked)
    joiners: list[tuple[Type, Callable[[Any, Any], Any]]] = [
        (STRING, operator.add),
        (BYTES, _then(operator.add, Blob)),
        (_LIST, lambda left, right: (*left, *right)),
    ]
    for joined, join in joiners:
        feature = f"{joined.kind} concatenation"
        yield Overload("_+_", f"add_{joined.kind}", (joined, joined), joined, join, restriction=feature)


def _conversions() -> Iterator[Overload]:
    table: dict[Type, dict[Type, Callable[[Any], Any]]] = {
        BOOL: {STRING: conversions.string_to_bool},
        BYTES: {STRING: Blob},
        DOUBLE: {INT: float, UINT: float, STRING: conversions.string_to_double},
        INT: {
            UINT: checked_int,
            DOUBLE: conversions.double_to_int,
            STRING: conversions.string_to_int,
            TIMESTAMP: lambda value: value // times.SECOND,
        },
        UINT: {INT: checked_uint, DOUBLE: conversions.double_to_uint, STRING: conversions.string_to_uint},
        STRING: {
            BOOL: conversions.bool_to_string,
            INT: conversions.integer_to_string,
            UINT: conversions.integer_to_string,
            DOUBLE: conversions.double_to_string,
            BYTES: conversions.bytes_to_string,
            TIMESTAMP: times.format_timestamp,
            DURATION: times.format_duration,
        },
        TIMESTAMP: {STRING: times.parse_timestamp, INT: lambda value: times.timestamp(value * times.SECOND)},
        DURATION: {STRING: times.parse_duration},
    }
    for result, sources in table.items():
        function = _IDS[result].removesuffix("64")
        restriction = "string()" if result == STRING else ""
        for source, run in {result: _same, **sources}.items():
            name = f"{_IDS[source]}_to_{_IDS[result]}"
            yield Overload(function, name, (source,), result, run, restriction=restriction)


def _time_accessors() -> Iterator[Overload]:
    for function, name in (
        ("getFullYear", "year"),
        ("getMonth", "month"),
        ("getDayOfYear", "day_of_year"),
        ("getDayOfMonth", "day_of_month"),
        ("getDate", "day_of_month_1_based"),
        ("getDayOfWeek", "day_of_week"),
        ("getHours", "hours"),
        ("getMinutes", "minutes"),
        ("getSeconds", "seconds"),
        ("getMilliseconds", "milliseconds"),
    ):
        run = partial(times.calendar_field, function)
        zoned = f"timestamp_to_{name}_tz" if name.endswith("seconds") else f"timestamp_to_{name}_with_tz"
        yield Overload(function, f"timestamp_to_{name}", (TIMESTAMP,), INT, run, is_method=True)
        yield Overload(function, zoned, (TIMESTAMP, STRING), INT, run, is_method=True)
    for function, name, of_duration in (
        ("getHours", "hours", partial(times.whole_units, b"h")),
        ("getMinutes", "minutes", partial(times.whole_units, b"m")),
        ("getSeconds", "seconds", partial(times.whole_units, b"s")),
        ("getMilliseconds", "milliseconds", times.milliseconds_part),
    ):
        yield Overload(function, f"duration_to_{name}", (DURATION,), INT, of_duration, is_method=True)


def _within_64_bits(overload: Overload) -> Overload:
    def run(*arguments: Any) -> Any:
        if not MIN_INT <= (nanos := overload.run(*arguments)) <= MAX_INT:
            raise EvaluationError("duration out of range")
        return nanos

    return overload._replace(run=run) if overload.result == DURATION else overload


_ALL = [*_general(), *_ordering(), *_arithmetic(), *_conversions(), *_time_accessors()]
STANDARD = function_table(_ALL)
# The language definition ends durations at about 292 years, and Envoy does not.
TO_THE_LETTER = function_table(map(_within_64_bits, _ALL))
