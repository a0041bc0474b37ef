"""Finds the keys that are prefixes of a value, in a time that does not depend on how many keys there are.

This is a binary search over the keys' lengths, with one dict look-up for each length tried. A key leaves
its own beginning as a marker at each length where the search has to go longer in order to reach it. Every
entry, key or marker, holds the whole answer for a value that matches nothing longer.
"""

from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

_T = TypeVar("_T")


class _Step:
    """A length to try, and where to go after a miss and after a hit."""

    __slots__ = ("length", "longer", "shorter")

    def __init__(self, length: int, shorter: "_Step | None", longer: "_Step | None") -> None:
        self.length, self.shorter, self.longer = length, shorter, longer


class PrefixSearch(Generic[_T]):
    def __init__(self, entries: Mapping[bytes, _T]) -> None:
        lengths = sorted({len(key) for key in entries})
        self._first = first = _plan(lengths)
        self._table: dict[bytes, tuple[_T, ...]] = {}
        self._nothing: tuple[_T, ...] = ()
        stops = {length: _stops(first, length) for length in lengths}
        by_length: dict[int, set[bytes]] = {length: set() for length in lengths}
        for key in entries:
            for length in stops[len(key)]:
                by_length[length].add(key[:length])
        # Shortest first, so that the table so far can tell what each new entry inherits.
        for texts in by_length.values():
            for text in texts:
                self._table[text] = (entries[text], *self.find(text)) if text in entries else self.find(text)

    def find(self, value: bytes) -> tuple[_T, ...]:
        """The entries whose key begins the value, longest key first."""
        found, step = self._nothing, self._first
        while step is not None:
            entry = self._table.get(value[: step.length])
            if entry is None:
                step = step.shorter
            else:
                found, step = entry, step.longer
        return found


def _plan(lengths: Sequence[int]) -> _Step | None:
    if not lengths:
        return None
    middle = len(lengths) // 2
    return _Step(lengths[middle], _plan(lengths[:middle]), _plan(lengths[middle + 1 :]))


def _stops(step: _Step | None, target: int) -> list[int]:
    """The lengths at which the search needs a hit, on its way to a key of length `target`."""
    stops = []
    while step is not None:
        if step.length <= target:
            stops.append(step.length)
            step = step.longer
        else:
            step = step.shorter
    return stops
