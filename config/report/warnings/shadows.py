"""Finds the rules that can never be the first to match, in time that is linear in their number."""

from collections.abc import Iterator
from typing import Generic, TypeVar

from config.report.warnings.conditions import Case, Condition, Test, clash_in, implies

# How many earlier cases that share a test, or that have none to look up by, are compared with a later one.
MAX_COMPARED = 32

_Label = TypeVar("_Label")
_UNINDEXED = Test("", "")


class Earlier(Generic[_Label]):
    """The rules so far. Each case is filed under one of its tests."""

    def __init__(self) -> None:
        self._filed: dict[Test, list[tuple[Case, _Label]]] = {}
        self._lengths: dict[tuple[str, str], set[int]] = {}
        self._catch_all: list[_Label] = []

    def add(self, condition: Condition, label: _Label) -> None:
        for case in condition:
            if not case:
                self._catch_all.append(label)
                continue
            keys = [test for test in case if not test.negated and test.kind not in ("regex", "contains")]
            key = min(keys, key=lambda test: len(self._filed.get(test, ())), default=_UNINDEXED)
            if len(filed := self._filed.setdefault(key, [])) < MAX_COMPARED:
                filed.append((case, label))
            if key.kind in ("prefix", "suffix"):
                self._lengths.setdefault((key.input, key.kind), set()).add(len(key.value))

    def covering(self, condition: Condition) -> list[_Label]:
        """Earlier rules that between them take every call which the condition would. Else nothing."""
        if self._catch_all:
            return self._catch_all[:1]
        found = []
        for case in condition:
            label = next(self._covering(case), None)
            if label is not None:
                found.append(label)
            elif clash_in(case) is None:
                return []
        return list(dict.fromkeys(found))

    def _covering(self, case: Case) -> Iterator[_Label]:
        for key in self._keys_implied_by(case):
            for earlier, label in self._filed.get(key, ()):
                if all(any(implies(known, wanted) for known in case) for wanted in earlier):
                    yield label

    def _keys_implied_by(self, case: Case) -> Iterator[Test]:
        for test in case:
            yield test
            if test.negated or test.kind == "other":
                continue
            name, value = test.input, test.value
            yield Test(name, "present")
            yield Test(name, test.kind, value.lower(), True)
            for kind in ("prefix", "suffix"):
                for length in self._lengths.get((name, kind), ()):
                    if length <= len(value):
                        part = value[:length] if kind == "prefix" else value[len(value) - length :]
                        yield Test(name, kind, part)
                        yield Test(name, kind, part.lower(), True)
        yield _UNINDEXED


def shadowed_by(noun: str, labels: list[str]) -> str:
    takers = f"{noun} {labels[0]} takes" if len(labels) == 1 else f"{noun}s {', '.join(labels[:5])} take"
    return f"this is never reached: the earlier {takers} every call that it would; put it first, or remove it"
