"""The budget that bounds one evaluation of an unrestricted expression, and what work costs in its units."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from filters.cel import operators, times
from filters.cel.errors import EvaluationError, OverBudgetError
from filters.cel.values import Maybe, kind_of, no_overload
from filters.core.reading.regex import compile_work

COST_BUDGET = 100_000
BYTES_PER_UNIT = 64
MAX_VALUE_DEPTH = 100
_OVER = f"the evaluation went over its cost budget of {COST_BUDGET}"

# RE2's worst case grows fast with a program's size, until its table of states is of no use at all. At that
# price for a KiB of text, one search of the largest header still fits.
_MOST_SEARCH_UNITS_PER_KIB = 800
# Python looks for a part up to this long in a time that grows with its length.
_LONGEST_NAIVE_PART = 100
_SEARCH_UNITS, _COMPILE_UNITS, _REFUSED_REGEX_UNITS = 10, 300, 5000
_ZONE_FILE_UNITS = 300
ATTRIBUTE_UNITS, MESSAGE_UNITS = 2, 30

# By function: the units for a call, and how many bytes of its strings one more unit pays for.
Price = tuple[int, int]
_PRICES: dict[str, Price] = {
    **dict.fromkeys(["getFullYear", *times.CALENDAR_FIELDS], (10, BYTES_PER_UNIT)),
    **dict.fromkeys(["int", "uint", "double", "string"], (2, 32)),
    "timestamp": (15, 32),
    "duration": (10, 1),
}


def price_of(function: str, has_computed_argument: bool) -> Price | None:
    """For a function that is dearer than a node and a pass over its operands."""
    if has_computed_argument and function.startswith("get"):
        return _ZONE_FILE_UNITS, BYTES_PER_UNIT
    return _PRICES.get(function)


class Budget:
    """A unit pays for one node of a loop's body, one element of a list or map, or `BYTES_PER_UNIT` bytes."""

    __slots__ = ("_left", "_regexes")

    def __init__(self, units: int = COST_BUDGET) -> None:
        self._left = units
        self._regexes: dict[tuple[bytes, bool], Any] = {}

    @property
    def is_spent(self) -> bool:
        return self._left < 0

    def spend(self, units: int) -> None:
        self._left -= units
        if self._left < 0:
            raise OverBudgetError(_OVER)

    def explain(self, error: EvaluationError) -> EvaluationError:
        """The error of a whole evaluation. Of several, `&&` and its like keep only one, and only its text."""
        return OverBudgetError(_OVER) if self.is_spent else EvaluationError(*error.args)

    def run(self, price: Price, function: Callable[..., Any], *arguments: Any) -> Any:
        self.spend(price[0] + _string_bytes(arguments) // price[1])
        return function(*arguments)

    def attribute(self, value: Any) -> Any:
        """Pays for an attribute that had to be worked out."""
        self.spend(ATTRIBUTE_UNITS + _string_bytes([value]) // BYTES_PER_UNIT)
        return value

    def size(self, value: Any) -> Any:
        """Pays for counting characters, which is slow where bytes are not ASCII."""
        if type(value) is bytes:
            self.spend(len(value) // (BYTES_PER_UNIT if value.isascii() else 16))
        return value

    def pay_for_finding(self, text: bytes, part: bytes) -> None:
        self.spend(len(text) * min(len(part), _LONGEST_NAIVE_PART) // 1024)

    def pay_for_search(self, regex: Any, text: bytes, groups: int = 0) -> None:
        # To tell where groups are, RE2 has to run its slowest machine, however small the program.
        per_kib = min(regex.programsize ** (3 if groups else 2), _MOST_SEARCH_UNITS_PER_KIB)
        self.spend(_SEARCH_UNITS * (1 + groups) + len(text) * per_kib // 1024)

    def contains(self, text: bytes, part: bytes) -> bool:
        self.pay_for_finding(text, part)
        return text.find(part) >= 0

    def search(self, regex: Any, text: bytes) -> bool:
        text = operators.searchable(text)
        self.pay_for_search(regex, text)
        return regex.search(text) is not None

    def matches(self, text: bytes, pattern: bytes) -> bool:
        return self.search(self.regex(pattern), text)

    def regex(self, pattern: bytes, groups: bool = False) -> Any:
        """A computed pattern is paid for, and compiled, once."""
        regex = self._regexes.get((pattern, groups))
        if regex is None:
            self.spend(_COMPILE_UNITS + compile_work(pattern))
            try:
                regex = self._regexes[pattern, groups] = operators.computed_regex(pattern, groups)
            except EvaluationError:
                self.spend(_REFUSED_REGEX_UNITS)
                raise
        return regex

    def copied(self, value: Any) -> Any:
        """Pays for a value that was just read out of a message. Lists and maps are only views."""
        if type(value) is Maybe and value.held:
            self.copied(value.held[0])
            return value
        return value if kind_of(value) in ("list", "map") else self.scanned(value)

    def scanned(self, value: Any, depth: int = 0) -> Any:
        """Pays for an operation that may visit all of `value`."""
        kind = kind_of(value)
        if kind in ("string", "bytes"):
            self.spend(len(value) // BYTES_PER_UNIT)
        elif type(value) is Maybe:
            self.scanned(value.held, depth)
        elif kind == "message":
            # Comparing two takes a step for each field, and a field can be as short as two bytes.
            self.spend(len(value.SerializePartialToString()) // 2)
        elif kind in ("list", "map"):
            if depth >= MAX_VALUE_DEPTH:
                raise EvaluationError(f"a value is nested more than {MAX_VALUE_DEPTH} deep")
            self.spend(len(value))
            for element in value:
                self.scanned(element, depth + 1)
                if kind == "map":
                    self.scanned(value.find(element), depth + 1)
        return value

    def elements(self, source: Any, units_each: int) -> Iterator[Any]:
        if kind_of(source) not in ("list", "map"):
            no_overload("a comprehension", source)
        for element in source:
            self.spend(units_each + (len(element) // BYTES_PER_UNIT if isinstance(element, bytes) else 0))
            yield element


# While this is set, evaluations draw on it, and get no budget of their own.
shared_budget: ContextVar[Budget | None] = ContextVar("shared_budget", default=None)


def open_budget() -> Budget:
    return shared_budget.get() or Budget()


def _string_bytes(values: Sequence[Any]) -> int:
    return sum([len(value) for value in values if isinstance(value, bytes)])
