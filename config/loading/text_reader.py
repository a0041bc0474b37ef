"""The meaning of the text format: no short forms, maps as lists of entries, `[type URL]` in an `Any`."""

from collections.abc import Iterator
from typing import Any

from google.protobuf.any_pb2 import Any as Packed

from config.loading.places import Place
from config.loading.reader import Reader
from config.loading.schema import ANY
from config.loading.tasks import Task
from config.loading.tree import MAPPING, NULL, Node, shown
from filters.core.reading.errors import did_you_mean

_ENTRY_FIELDS = ("key", "value")


class TextReader(Reader):
    text_format = True

    def _message(self, node: Node, message: Any, place: Place) -> Task:
        entries = list(self._entries(node, place, "a message in braces"))
        if message.DESCRIPTOR.full_name == ANY and entries and self._texts[entries[0][0]].startswith("["):
            return self._expanded_any(entries, message, place)
        return self._fields(entries, message, place)

    def _expanded_any(self, entries: list[tuple[Node, Node]], packed: Packed, place: Place) -> Task:
        (key, node), *others = entries
        if others:
            self._fail(place, "an Any holds one [type URL] and nothing else", self._lines[others[0][0]])
        found = self._class_for(self._texts[key][1:-1], packed, place, self._lines[key])
        if found is not None:
            content = found()
            yield self._message(node, content, place)
            packed.value = content.SerializePartialToString(deterministic=True)

    def _map_entries(self, node: Node, place: Place) -> Iterator[tuple[Node, Node | None]]:
        for entry in self._tree.items(node):
            parts: dict[str, Node] = {}
            for key, value in self._entries(entry, place, "a key and a value in braces"):
                name = self._texts[key]
                if name not in _ENTRY_FIELDS:
                    cause = f"unknown field {shown(name)} in a map entry{did_you_mean(name, _ENTRY_FIELDS)}"
                    self._fail(place, cause, self._lines[key])
                elif parts.setdefault(name, value) != value:
                    self._fail(place, f"duplicate key {name!r} in a map entry", self._lines[key])
            if self._kinds[entry] == MAPPING:
                # A key that is left out has its type's default.
                key = parts["key"] if "key" in parts else self._tree.add(NULL, self._lines[entry])
                yield key, parts.get("value")
