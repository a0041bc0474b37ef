"""Config errors that name their place."""

import difflib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import TracebackType
from typing import TypeVar

from filters.core.reading.discretion import discreet, without_pem

# A broken 100,000-rule matcher should not cost 100,000 messages.
MAX_PROBLEMS = 100

_Item = TypeVar("_Item")
_Read = TypeVar("_Read")


@dataclass(frozen=True, slots=True)
class Problem:
    """One mistake. `path` reads like `listeners[0].filter_chains[0].filters[0].typed_config.codec_type`."""

    path: str
    cause: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "cause", discreet(self.path, self.cause))
        object.__setattr__(self, "path", without_pem(self.path))

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}" if self.path else self.cause


class ConfigError(Exception):
    """The config is at fault, never the program. Shown to the user without a traceback."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class Where:
    """A place in a config: `where / "routes" / 3 / "match"`. Cheap to extend; spelled out only on demand.

    Steps are snake_case field names. An `Any` adds no step of its own. All places that descend from one
    root share its list of warnings.
    """

    __slots__ = ("_parent", "_step", "warnings")

    def __init__(self, step: str | int = "", parent: "Where | None" = None) -> None:
        self._step = step
        self._parent = parent
        self.warnings: list[Problem] = [] if parent is None else parent.warnings

    def __truediv__(self, step: str | int) -> "Where":
        return Where(step, self)

    def key(self, key: str) -> "Where":
        """An entry of a map field."""
        return Where(f"[{json.dumps(key)}]", self)

    @property
    def path(self) -> str:
        parts = []
        place: Where | None = self
        while place is not None:
            step = place._step
            if isinstance(step, int):
                parts.append(f"[{step}]")
            elif step:
                parts.append(step if step.startswith("[") else f".{step}")
            place = place._parent
        return "".join(reversed(parts)).removeprefix(".")

    def error(self, cause: str) -> ConfigError:
        return ConfigError(Problem(self.path, cause))

    def warn(self, cause: str) -> None:
        if len(self.warnings) < MAX_PROBLEMS:
            self.warnings.append(Problem(self.path, cause))


class Problems:
    """Gathers errors, so that one run reports them all.

    problems = Problems()
    for item in items:
        with problems:
            parse(item)
    problems.raise_if_any()
    """

    def __init__(self) -> None:
        self._found: dict[Problem, None] = {}

    def add(self, error: ConfigError) -> None:
        for problem in error.problems:
            if len(self._found) < MAX_PROBLEMS:
                self._found[problem] = None

    def raise_if_any(self) -> None:
        if self._found:
            raise ConfigError(*self._found)

    def __enter__(self) -> None:
        return None

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool:
        if isinstance(error, ConfigError):
            self.add(error)
            return True
        return False


def read_each(items: Iterable[_Item], where: Where, read: Callable[[_Item, Where], _Read]) -> list[_Read]:
    """Reads a repeated field, and reports the mistakes of all its items."""
    problems = Problems()
    found = []
    for at, item in enumerate(items):
        with problems:
            found.append(read(item, where / at))
    problems.raise_if_any()
    return found


def did_you_mean(name: str, candidates: Iterable[str]) -> str:
    """The end of an error message that offers the nearest valid name, or nothing if none is near."""
    nearest = difflib.get_close_matches(name[:200], sorted(candidates), n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""
