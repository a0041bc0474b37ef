"""Comprehensions, and the budget that bounds one evaluation of an unrestricted expression."""

from collections.abc import Callable, Iterator
from typing import Any

from filters.cel.errors import EvaluationError
from filters.cel.values import kind_of, no_overload

COST_BUDGET = 100_000
BYTES_PER_UNIT = 64
MAX_VALUE_DEPTH = 100

Body = Callable[[Any], Any]


class Budget:
    """A unit pays for one node of a loop's body, one element of a list or map, or `BYTES_PER_UNIT` bytes."""

    __slots__ = ("_left",)

    def __init__(self) -> None:
        self._left = COST_BUDGET

    def spend(self, units: int) -> None:
        self._left -= units
        if self._left < 0:
            raise EvaluationError(f"the evaluation went over its cost budget of {COST_BUDGET}")

    def copied(self, value: Any) -> Any:
        """Pays for a value that was just read out of a message. Lists and maps are only views."""
        return value if kind_of(value) in ("list", "map") else self.scanned(value)

    def scanned(self, value: Any, depth: int = 0) -> Any:
        """Pays for an operation that may visit all of `value`."""
        kind = kind_of(value)
        if kind in ("string", "bytes"):
            self.spend(len(value) // BYTES_PER_UNIT)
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


def _any_gives(decisive: bool, elements: Iterator[Any], predicate: Body) -> bool:
    """As with && and ||, a decisive element outweighs an error in any other."""
    failure = None
    for element in elements:
        try:
            if predicate(element) is decisive:
                return True
        except EvaluationError as error:
            failure = error.args
    if failure is not None:
        raise EvaluationError(*failure)
    return False


def _map(elements: Iterator[Any], *bodies: Body) -> tuple[Any, ...]:
    return tuple(map(bodies[-1], filter(bodies[0], elements) if len(bodies) == 2 else elements))


RUN: dict[str, Callable[..., Any]] = {
    "all": lambda elements, predicate: not _any_gives(False, elements, predicate),
    "exists": lambda elements, predicate: _any_gives(True, elements, predicate),
    "exists_one": lambda elements, predicate: sum(map(predicate, elements)) == 1,
    "filter": lambda elements, predicate: tuple(filter(predicate, elements)),
    "map": _map,
}
