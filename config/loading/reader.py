"""Filling a message from a `Tree`, field by field. What differs between the text formats is in subclasses.

A mistake is noted and reading goes on, so that one run finds them all.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.message import Message

from config.loading.places import ROOT, Place, Places
from config.loading.scalars import Converter, ScalarError, null_value, time_mistake
from config.loading.schema import Slot, nearest_field, nearest_type, slots_of
from config.loading.tasks import Task, run
from config.loading.tree import BROKEN, INHERITED, MAPPING, NULL, Node, Tree, shown
from config.loading.types import find_message_class
from filters.core.reading.errors import MAX_PROBLEMS, Problem
from filters.core.reading.later_fields import wide_class

Entries = Iterable[tuple[Node, Node]]

_SUGGESTION_CUTOFF = 0.6
# A misspelt field this near to a real one is read as that field, so that its absence causes no more errors.
_GUESS_CUTOFF = 0.8


class _TooManyProblemsError(Exception):
    pass


class Reader(ABC):
    text_format: ClassVar[bool]

    def __init__(self, tree: Tree, root: Node) -> None:
        self.places = Places(tree.lines[root])
        self.problems: list[tuple[int, Problem]] = []
        self._tree = tree
        self._root = root
        self._kinds, self._lines, self._texts = tree.kinds, tree.lines, tree.texts
        self._guessed: set[Place] = set()

    def read(self, message: Message) -> None:
        with contextlib.suppress(_TooManyProblemsError):
            run(self._message(self._root, message, ROOT))
        self.problems.sort(key=lambda found: found[0])

    @abstractmethod
    def _message(self, node: Node, message: Any, place: Place) -> Task: ...

    @abstractmethod
    def _map_entries(self, node: Node, place: Place) -> Iterable[tuple[Node, Node | None]]:
        """An entry without a value has its type's default."""

    def _fail(self, place: Place, cause: str, line: int = 0) -> None:
        places = self.places
        places.failed.add(place)
        if place in self._guessed:
            return
        self.problems.append((line or places.lines[place], Problem(places.path(place), cause)))
        if len(self.problems) >= MAX_PROBLEMS:
            places.failed.add(ROOT)
            raise _TooManyProblemsError

    def _entries(self, node: Node, place: Place, expected: str = "a mapping") -> Entries:
        if self._kinds[node] == MAPPING:
            return self._tree.entries(node)
        self._fail(place, self._tree.mismatch(node, expected))
        return ()

    def _fields(self, entries: Entries, message: Any, place: Place) -> Task:
        slots = slots_of(message.DESCRIPTOR, self.text_format)
        if (twin := wide_class(message.DESCRIPTOR)) is not None:
            entries = list(entries)
            if any(self._texts[key] not in slots for key, _ in entries):
                yield self._fields(entries, wide := twin(), place)
                message.MergeFromString(wide.SerializePartialToString(deterministic=True))
                return
        seen: dict[str, Place] = {}
        unknown = []
        for key, node in entries:
            slot = slots.get(self._texts[key])
            if slot is None:
                unknown.append((key, node))
                continue
            here = seen.get(slot.name)
            if here is None:
                here = seen[slot.name] = self.places.add(place, slot.name, self._lines[key])
            elif not (self.text_format and slot.is_repeated):
                self._duplicate(key, here)
                continue
            if self._kinds[node] == NULL and not slot.takes_null:
                continue
            if slot.oneof is not None and (rival := message.WhichOneof(slot.oneof)) is not None:
                line = self.places.lines[seen[rival]]
                self._fail(here, f"only one of {slot.name!r} and {rival!r} (line {line}) may be set")
            elif (task := self._field(slot, node, message, here)) is not None:
                yield task
        for key, node in unknown:
            yield self._unknown_field(key, node, message, place, seen)
        if (cause := time_mistake(message)) is not None:
            self._fail(place, cause)

    def _field(self, slot: Slot, node: Node, message: Any, place: Place) -> Task | None:
        if slot.convert_key is not None:
            return self._map(slot, slot.convert_key, node, getattr(message, slot.name), place)
        if slot.is_repeated:
            return self._list(slot, node, getattr(message, slot.name), place)
        if slot.convert is None:
            child = getattr(message, slot.name)
            child.SetInParent()
            return self._message(node, child, place)
        if (value := self._scalar(slot.convert, node, place)) is not None:
            setattr(message, slot.name, value)
        return None

    def _list(self, slot: Slot, node: Node, values: Any, place: Place) -> Task:
        for index, item in enumerate(self._tree.items(node), len(values)):
            here = self.places.add(place, index, self._lines[item])
            if slot.convert is None:
                yield self._message(item, values.add(), here)
            elif (value := self._scalar(slot.convert, item, here)) is not None:
                values.append(value)
            else:
                # The items after this one have moved up, so nothing said of them later can be located.
                self.places.failed.add(place)

    def _map(self, slot: Slot, convert_key: Converter, node: Node, values: Any, place: Place) -> Task:
        seen: dict[object, Place] = {}
        for key, item in self._map_entries(node, place):
            if self._is_bad_key(key, place):
                continue
            here = self.places.add(place, self._texts[key], self._lines[key], is_key=True)
            try:
                name = convert_key(self._texts[key], self._kinds[key])
            except ScalarError as error:
                self._fail(here, str(error))
                continue
            if seen.setdefault(name, here) != here:
                self._duplicate(key, seen[name])
            elif name in values:
                self._fail(here, f"duplicate key {shown(self._texts[key])}")
            elif item is None:
                values[name]  # Looking a key up adds it.
            elif slot.convert is None:
                yield self._message(item, values[name], here)
            elif (value := self._scalar(slot.convert, item, here)) is not None:
                values[name] = value

    def _scalar(self, convert: Converter, node: Node, place: Place) -> Any | None:
        kind = self._kinds[node]
        if kind >= NULL and not (kind == NULL and convert is null_value):
            self._fail(place, self._tree.mismatch(node, "a single value") + self._template_hint(node))
            return None
        try:
            return convert(self._texts[node], kind)
        except ScalarError as error:
            self._fail(place, str(error))
            return None

    def _template_hint(self, node: Node) -> str:
        """YAML takes `{{ name }}` for a mapping whose key is a mapping."""
        if self._kinds[node] == MAPPING and any(
            self._kinds[key] == MAPPING for key, _ in self._tree.entries(node)
        ):
            return "; if this is a template, render it first"
        return ""

    def _duplicate(self, key: Node, first: Place) -> None:
        if self._kinds[key] != INHERITED:
            cause = (
                f"duplicate key {shown(self._texts[key])}; it is also set on line {self.places.lines[first]}"
            )
            self._fail(first, cause, self._lines[key])

    def _is_bad_key(self, key: Node, place: Place) -> bool:
        kind = self._kinds[key]
        if kind < MAPPING:
            return False
        hint = "" if kind == BROKEN else "; if this is a template, render it first"
        self._fail(self.places.add(place, "", self._lines[key]), self._tree.mismatch(key, "a key") + hint)
        return True

    def _unknown_field(
        self, key: Node, node: Node, message: Any, place: Place, seen: dict[str, Place]
    ) -> Task:
        if self._is_bad_key(key, place):
            return
        name, line, descriptor = self._texts[key], self._lines[key], message.DESCRIPTOR
        cause = f"unknown field {shown(name)} in {descriptor.name}"
        if nearest := nearest_field(name, descriptor, _SUGGESTION_CUTOFF):
            cause += f"; did you mean {nearest!r}?"
        elif name == "@type":
            cause += f"; this is always a {descriptor.full_name}, so leave it out"
        elif 0 < len(descriptor.fields) <= 6:
            cause += f"; its fields are {', '.join(field.name for field in descriptor.fields)}"
        is_odd = not (name.isidentifier() and len(name) < 100)
        self._fail(self.places.add(place, name[:100], line, is_key=is_odd), cause)

        guess = nearest_field(name, descriptor, _GUESS_CUTOFF)
        if guess is None or guess in seen:
            return
        slot = slots_of(descriptor, self.text_format)[guess]
        if slot.oneof is None or message.WhichOneof(slot.oneof) is None:
            here = seen[guess] = self.places.add(place, guess, line)
            self._guessed.add(here)
            self.places.failed.add(here)
            if self._kinds[node] != NULL and (task := self._field(slot, node, message, here)) is not None:
                yield task

    def _class_for(self, type_url: str, packed: Packed, place: Place, line: int) -> type[Message] | None:
        """Gives an `Any` its type."""
        prefix, slash, name = type_url.strip().rpartition("/")
        found = find_message_class(name)
        if found is not None:
            packed.type_url = f"{prefix if slash else 'type.googleapis.com'}/{name}"
            return found
        cause = f"unknown type {name[:200]!r}"
        if nearest := nearest_type(name):
            packed.type_url = f"type.googleapis.com/{nearest}"
            cause += f"; did you mean {nearest!r}?"
        elif not name.startswith(("envoy.", "xds.", "udpa.", "google.")):
            cause += (
                "; a type that is not a protobuf message goes in the type_url of an xds.type.v3.TypedStruct"
            )
        self._fail(place, cause, line)
        return None
