"""Predicates, and the guards by which a list can pass over a rule without trying it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from os.path import commonprefix
from typing import NamedTuple

import re2

from filters.cel.errors import EvaluationError
from filters.cel.expression import Expression
from filters.core.base.call import Call
from filters.core.reading.errors import Problem
from filters.core.reading.regex import RegexError, compile_regex, program_size_limit
from filters.core.reading.string_match import StringTest
from filters.matcher.copies import EVERY_HEADER
from filters.matcher.counters import ErrorCount
from filters.matcher.inputs import Input, header_input, quoted
from filters.matcher.lookups import SCANNING_KINDS

_LONGEST_FIXED_START = 128

_VERBS = {
    "exact": "equals",
    "prefix": "starts with",
    "suffix": "ends with",
    "contains": "contains",
    "safe_regex": "matches",
}


class Guard(NamedTuple):
    """Unless the input has one of `values`, the predicate is false and trying it would count no error."""

    input: Input
    kind: str  # exact, prefix, suffix or one of the `SCANNING_KINDS`
    ignore_case: bool
    values: tuple[bytes, ...]
    # In CEL an absent header is an error, which has to be counted, unless the expression tests for it.
    try_if_absent: bool = False

    def may_pass(self, value: bytes) -> bool:
        if self.kind in SCANNING_KINDS:
            return True
        value = value.lower() if self.ignore_case else value
        if self.kind == "exact":
            return value in self.values
        return value.startswith(self.values) if self.kind == "prefix" else value.endswith(self.values)


class Predicate:
    __slots__ = ()

    def holds(self, call: Call) -> bool:
        raise NotImplementedError

    @property
    def text(self) -> str:
        raise NotImplementedError

    @property
    def parts(self) -> Sequence["Predicate"]:
        return ()

    def guards(self) -> list[Guard]:
        return []

    def branches(self) -> list[list[Guard]]:
        """The guards of each way in which it could hold. It is ruled out when every way is."""
        return [self.guards()]

    def can_fail(self) -> bool:
        return any(part.can_fail() for part in self.parts)


@dataclass(slots=True)
class Value(Predicate):
    """A test of one input, which is false when the input is absent.

    `kind` is a `StringMatcher` field with its `pattern`, or else the words for some other test.
    """

    input: Input
    test: StringTest
    kind: str
    pattern: bytes = b""
    ignore_case: bool = False
    # Where Envoy tests each copy of a repeated header, the joined value alone is not enough to allow.
    needs_a_copy: bool = False

    def holds(self, call: Call) -> bool:
        value = self.input.read(call)
        return value is not None and self.test(value)

    @property
    def text(self) -> str:
        if self.kind not in _VERBS:
            return f"{self.input.label} {self.kind}"
        case = " in any case" if self.ignore_case else ""
        return f"{self.input.label} {_VERBS[self.kind]} {quoted(self.pattern)}{case}"

    def guards(self) -> list[Guard]:
        kind = self.kind
        if kind == "safe_regex":
            whole, start = Guard(self.input, kind, False, (self.pattern,)), fixed_start(self.pattern)
            return [Guard(self.input, "prefix", False, (start,)), whole] if start else [whole]
        if kind not in _VERBS:
            return []
        pattern = self.pattern.lower() if self.ignore_case else self.pattern
        return [Guard(self.input, kind, self.ignore_case, (pattern,))]


def fixed_start(pattern: bytes) -> bytes:
    """What every value that matches the regex as a whole must begin with."""
    try:
        regex = compile_regex(pattern.decode(), by_byte=True, groups=False, limit=program_size_limit())
        lowest, highest = regex.possiblematchrange(_LONGEST_FIXED_START)
    except (re2.error, RegexError):
        return b""
    if highest and highest[-1] and regex.fullmatch(highest) is None:
        # RE2 bounds `ab.*` by `ac`. That is no match itself, so none sorts after those that begin `ab`.
        highest = highest[:-1] + bytes([highest[-1] - 1])
    return bytes(commonprefix([lowest, highest]))  # noqa: RUF071 (these are no paths)


@dataclass(slots=True)
class Fact(Predicate):
    """A test of the call as a whole. `show` gives what it looks at, for an explanation."""

    label: str
    test: Callable[[Call], bool]
    show: Callable[[Call], str | None] | None = None

    def holds(self, call: Call) -> bool:
        return self.test(call)

    @property
    def text(self) -> str:
        return self.label


@dataclass(slots=True, weakref_slot=True)
class CompiledCel:
    """An expression, with the warnings to repeat wherever it is used again."""

    expression: Expression
    warnings: tuple[Problem, ...]

    @property
    def headers(self) -> Collection[bytes]:
        """The headers whose values it reads."""
        names = self.expression.headers
        return (EVERY_HEADER,) if names is None else names


class Cel(Predicate):
    __slots__ = ("_evaluate", "compiled", "errors")

    def __init__(self, compiled: CompiledCel, errors: ErrorCount) -> None:
        self.compiled = compiled
        self.errors = errors
        self._evaluate = compiled.expression.evaluate

    def holds(self, call: Call) -> bool:
        try:
            return self._evaluate(call) is True
        except EvaluationError:
            self.errors.add()
            return False

    @property
    def text(self) -> str:
        source = " ".join(line.strip() for line in self.compiled.expression.text.strip().splitlines())
        return f"CEL {source if source.isprintable() else quoted(source)}"

    def guards(self) -> list[Guard]:
        branches = self.branches()
        return branches[0] if len(branches) == 1 else []

    def branches(self) -> list[list[Guard]]:
        expression = self.compiled.expression
        required = expression.required_headers
        return [
            [
                Guard(header_input(name), kind, False, (value,), try_if_absent=name not in required)
                for name, kind, value in branch
                # A scan spends the budget, and going over that is an error.
                if name.isascii() and not (expression.is_metered and kind in SCANNING_KINDS)
            ]
            for branch in expression.guards
        ]

    def can_fail(self) -> bool:
        return True


class Combination(Predicate):
    __slots__ = ("_parts",)

    def __init__(self, *parts: Predicate) -> None:
        self._parts = parts

    @property
    def parts(self) -> Sequence[Predicate]:
        return self._parts


class AllOf(Combination):
    __slots__ = ()
    text = "all of"

    def holds(self, call: Call) -> bool:
        for part in self._parts:  # noqa: SIM110 (a generator would double the cost)
            if not part.holds(call):
                return False
        return True

    def guards(self) -> list[Guard]:
        found = []
        for part in self._parts:
            found += part.guards()
            # A later guard would pass over this part, and hide its errors.
            if part.can_fail():
                break
        return found


class AnyOf(Combination):
    __slots__ = ()
    text = "any of"

    def holds(self, call: Call) -> bool:
        for part in self._parts:  # noqa: SIM110 (a generator would double the cost)
            if part.holds(call):
                return True
        return False

    def guards(self) -> list[Guard]:
        """A guard for each test that every part has, with the values of them all."""
        by_part = [{guard[:3]: guard for guard in part.guards()} for part in self._parts]
        found = []
        for test, first in by_part[0].items():
            if all(test in guards for guards in by_part):
                values = tuple(value for guards in by_part for value in guards[test].values)
                try_if_absent = any(guards[test].try_if_absent for guards in by_part)
                found.append(first._replace(values=values, try_if_absent=try_if_absent))
        return found

    def branches(self) -> list[list[Guard]]:
        return [branch for part in self._parts for branch in part.branches()]


class Not(Combination):
    __slots__ = ()
    text = "not"

    def holds(self, call: Call) -> bool:
        return not self._parts[0].holds(call)
