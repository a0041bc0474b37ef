"""What a route or rule asks of a call, in one form for every way of writing it.

A condition holds if all the tests of any one of its cases do. What is not understood becomes a test that
equals only itself, so a conclusion drawn from a condition is never a guess.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, combinations, count, product
from math import prod
from typing import Any, NamedTuple

from filters.core.base.headers import to_bytes
from filters.core.reading.regex import HIGHEST_PROGRAM_SIZE, RegexError, compile_regex

# The inputs that are not headers. A header's name has no space.
PATH = "the path"
PEER = "the client's certificate"
SERVER_NAME = "the server name"
PORT = "the destination port"

# Multiplying out stops here, unless one factor alone has more cases.
MAX_CASES = 64
_MAX_COMPARED_TESTS = 32

_unknowns = count()


class Test(NamedTuple):
    input: str
    kind: str  # exact, prefix, suffix, contains, regex, present, or other
    value: str = ""
    any_case: bool = False
    negated: bool = False

    def opposite(self) -> "Test":
        return Test(self.input, self.kind, self.value, self.any_case, not self.negated)


Case = tuple[Test, ...]
Condition = list[Case]

ALWAYS: Condition = [()]
NEVER: Condition = []


def only(test: Test) -> Condition:
    return [(test,)]


def opaque(key: object) -> Condition:
    return only(Test("", "other", str(key)))


def unknown() -> Condition:
    return opaque(next(_unknowns))


def any_of(parts: Iterable[Condition]) -> Condition:
    return list(chain.from_iterable(parts))


def all_of(parts: Sequence[Condition]) -> Condition:
    if len(parts) == 1:
        return parts[0]
    sizes = list(map(len, parts))
    if prod(sizes) > max(MAX_CASES, max(sizes, default=0)):
        return unknown()
    return [tuple(dict.fromkeys(chain.from_iterable(cases))) for cases in product(*parts)]


def negation(condition: Condition) -> Condition:
    return all_of([[(test.opposite(),) for test in case] for case in condition])


def regex_of(pattern: str) -> Any:
    """None if it is none that config could hold."""
    try:
        return compile_regex(pattern, by_byte=True, groups=False, limit=HIGHEST_PROGRAM_SIZE)
    except RegexError:
        return None


def implies(known: Test, wanted: Test) -> bool:
    """Whether every call that passes `known` passes `wanted`."""
    if known == wanted:
        return True
    if known.input != wanted.input or "other" in (known.kind, wanted.kind):
        return False
    if known.negated:
        return wanted.negated and implies(wanted.opposite(), known.opposite())
    if wanted.negated:
        return _exclude(known, wanted.opposite())
    if wanted.kind == "present":
        return True
    if known.kind in ("present", "regex") or (known.any_case and not wanted.any_case):
        return False
    value = known.value.lower() if wanted.any_case else known.value
    if wanted.kind == "contains":
        return wanted.value in value
    if known.kind not in ("exact", wanted.kind):
        return False
    if wanted.kind == "regex":
        regex = regex_of(wanted.value)
        return regex is not None and regex.fullmatch(to_bytes(value)) is not None
    if wanted.kind == "exact":
        return value == wanted.value
    return value.startswith(wanted.value) if wanted.kind == "prefix" else value.endswith(wanted.value)


def _exclude(one: Test, other: Test) -> bool:
    """Of two plain tests of one input."""
    if one.any_case or other.any_case:
        return False
    if "exact" in (one.kind, other.kind):
        return not (implies(one, other) if one.kind == "exact" else implies(other, one))
    is_anchored = one.kind == other.kind and one.kind in ("prefix", "suffix")
    return is_anchored and not implies(one, other) and not implies(other, one)


def clash_in(case: Case) -> tuple[Test, Test] | None:
    """Two tests that no call passes together."""
    for one, other in combinations(case[:_MAX_COMPARED_TESTS], 2):
        if implies(one, other.opposite()) or implies(other, one.opposite()):
            return one, other
    return None


def name_of_input(test: Test) -> str:
    return test.input if " " in test.input or not test.input else f"the header {test.input}"
