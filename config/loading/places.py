"""The line of every field that a file sets, and which of them could not be read.

A place is an index into flat arrays, for the reason that `tree` gives.
"""

import json
import re
from array import array
from typing import NamedTuple

from filters.core.reading.errors import Where

Place = int
ROOT = 0

_STEP = re.compile(r'\[(\d{1,10})\]|\[("(?:[^"\\]|\\.)*")\]|([^.\[]+)')


class Found(NamedTuple):
    place: Place
    # If not, the place is the nearest ancestor that the file has.
    exact: bool


class Places:
    def __init__(self, line: int) -> None:
        self.lines = array("I", [line])
        self.failed: set[Place] = set()
        self._steps: list[str | int] = [""]
        self._is_key = bytearray(1)
        self._parents = array("I", [ROOT])
        self._last_children = array("I", [ROOT])
        self._previous_siblings = array("I", [ROOT])
        self._children_cache: dict[Place, dict[str | int, Place]] = {}

    def add(self, parent: Place, step: str | int, line: int, is_key: bool = False) -> Place:
        """`step` is a field's name, an index in a list or, with `is_key`, a key of a map."""
        place = len(self._steps)
        self.lines.append(line)
        self._steps.append(step)
        self._is_key.append(is_key)
        self._parents.append(parent)
        self._last_children.append(ROOT)
        self._previous_siblings.append(self._last_children[parent])
        self._last_children[parent] = place
        return place

    def parent(self, place: Place) -> Place:
        return self._parents[place]

    def lineage(self, place: Place) -> list[Place]:
        """From the root down to `place`."""
        places = [place]
        while places[-1] != ROOT:
            places.append(self._parents[places[-1]])
        return places[::-1]

    def path(self, place: Place) -> str:
        where = Where()
        for ancestor in self.lineage(place):
            step = self._steps[ancestor]
            where = where.key(str(step)) if self._is_key[ancestor] else where / step
        return where.path

    def find(self, path: str) -> Found:
        place = ROOT
        for index, key, name in _STEP.findall(path):
            children = self.children(place)
            step = int(index) if index else _unquoted(key) if key else name
            if step in children:
                place = children[step]
            # The way into a TypedStruct or a Struct has steps in protobuf that it does not have in a file.
            elif name not in ("value", "fields"):
                return Found(place, exact=False)
        return Found(place, exact=True)

    def children(self, place: Place) -> dict[str | int, Place]:
        children = self._children_cache.get(place)
        if children is None:
            children = {}
            child = self._last_children[place]
            while child != ROOT:
                children[self._steps[child]] = child
                child = self._previous_siblings[child]
            self._children_cache[place] = children
        return children


def _unquoted(key: str) -> str:
    try:
        return str(json.loads(key))
    except ValueError:
        return key
