"""`cel.bind(name, value, body)`."""

from collections.abc import Callable
from typing import Any

from filters.cel.errors import EvaluationError


def bind(work_out: Callable[[], Any], body: Callable[[Callable[[], Any]], Any]) -> Any:
    """The value is worked out when the body first needs it, so that an error counts only where it is used."""
    known: list[Any] = []
    failure: list[str] = []

    def value() -> Any:
        if not (known or failure):
            try:
                known.append(work_out())
            except EvaluationError as error:
                failure.append(str(error))
        if failure:
            raise EvaluationError(*failure)
        return known[0]

    return body(value)
