"""Comprehensions."""

from collections.abc import Callable, Iterator
from typing import Any

from filters.cel.errors import EvaluationError

Body = Callable[[Any], Any]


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
