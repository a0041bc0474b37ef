"""Finds the keys that are prefixes of a value, in a time that does not depend on how many keys there are.

This is a binary search over the keys' lengths, with one dict look-up for each length tried. A key leaves
its own beginning as a marker at each length where the search has to go longer in order to reach it. Every
entry, key or marker, holds the whole answer for a value that matches nothing longer.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

_T = TypeVar("_T")

# A length to try, then where to go after a miss and after a hit.
_Probe = tuple[int, "_Probe | None", "_Probe | None"]


def prefix_search(entries: Mapping[bytes, _T]) -> Callable[[bytes], tuple[_T, ...]]:
    """A function from a value to the entries whose key begins it, longest key first."""
    lengths = sorted({len(key) for key in entries})
    first_probe = _plan(lengths)
    table: dict[bytes, tuple[_T, ...]] = {}
    get = table.get

    def search(value: bytes) -> tuple[_T, ...]:
        found: tuple[_T, ...] = ()
        probe = first_probe
        while probe is not None:
            length, probe, longer = probe
            entry = get(value[:length])
            if entry is not None:
                found, probe = entry, longer
        return found

    stops = {length: _stops(first_probe, length) for length in lengths}
    by_length: dict[int, set[bytes]] = {length: set() for length in lengths}
    for key in entries:
        for length in stops[len(key)]:
            by_length[length].add(key[:length])
    # Shortest first, so that the table so far can tell what each new entry inherits.
    for texts in by_length.values():
        for text in texts:
            table[text] = (entries[text], *search(text)) if text in entries else search(text)
    return search


def _plan(lengths: Sequence[int]) -> _Probe | None:
    if not lengths:
        return None
    middle = len(lengths) // 2
    return lengths[middle], _plan(lengths[:middle]), _plan(lengths[middle + 1 :])


def _stops(probe: _Probe | None, target: int) -> list[int]:
    """The lengths at which the search needs a hit, on its way to a key of length `target`."""
    stops = []
    while probe is not None:
        length, probe, longer = probe
        if length <= target:
            stops.append(length)
            probe = longer
    return stops
