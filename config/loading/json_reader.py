"""Protobuf's JSON mapping, for YAML and JSON files, with the liberties that Envoy's users take."""

from collections.abc import Callable
from typing import Any

from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.struct_pb2 import NULL_VALUE, ListValue, Struct, Value

from config.loading import scalars
from config.loading.places import Place
from config.loading.reader import Entries, Reader
from config.loading.schema import ANY, LIST_VALUE, SPECIAL_TYPES, STRUCT, VALUE, WRAPPERS, slots_of
from config.loading.tasks import Task
from config.loading.tree import BROKEN, LIST, MAPPING, NULL, Node
from config.loading.types import find_message_class

_TYPED_STRUCTS = ("xds.type.v3.TypedStruct", "udpa.type.v1.TypedStruct")
# These may be written as a scalar, or as a mapping of their fields like any other message.
_SHORT_FORMS: dict[str, Callable[[Any, str], None]] = {
    "google.protobuf.Duration": scalars.set_duration,
    "google.protobuf.Timestamp": scalars.set_timestamp,
    "google.protobuf.FieldMask": scalars.set_field_mask,
    "envoy.type.v3.Percent": scalars.set_percent,
}
_UNTYPED = (VALUE, STRUCT, LIST_VALUE)
_NOTHING_MORE: Task = iter(())


class JsonReader(Reader):
    text_format = False

    def _message(self, node: Node, message: Any, place: Place) -> Task:
        name = message.DESCRIPTOR.full_name
        if name == ANY:
            return self._any(node, message, place)
        if name in _UNTYPED:
            read = self._value if name == VALUE else self._struct if name == STRUCT else self._list_value
            return read(node, message, place)
        if self._kinds[node] == MAPPING or not (name in WRAPPERS or name in _SHORT_FORMS):
            return self._fields(self._entries(node, place), message, place)
        if name in WRAPPERS:
            self._scalar_field("value", node, message, place)
        else:
            self._scalar(lambda text, _: _SHORT_FORMS[name](message, text), node, place)
        return _NOTHING_MORE

    def _scalar_field(self, name: str, node: Node, message: Any, place: Place) -> None:
        self._field(slots_of(message.DESCRIPTOR, self.text_format)[name], node, message, place)

    def _map_entries(self, node: Node, place: Place) -> Entries:
        return self._entries(node, place)

    def _any(self, node: Node, packed: Packed, place: Place) -> Task:
        entries = list(self._entries(node, place, 'a mapping with an "@type"'))
        if not entries:
            return
        type_node, entries = self._take(entries, ("@type",), place)
        if type_node is None or self._kinds[type_node] >= NULL:
            self._fail(place, self._missing_type(type_node, entries))
            return
        found = self._class_for(self._texts[type_node], packed, place, self._lines[type_node])
        if found is None:
            return
        content: Any = found()
        if content.DESCRIPTOR.full_name in _TYPED_STRUCTS:
            yield self._typed_struct(entries, content, packed, place)
            return
        if content.DESCRIPTOR.full_name in SPECIAL_TYPES:
            value, others = self._take(entries, ("value",), place)
            self._refuse(others, "value", place)
            if value is not None and (self._kinds[value] != NULL or content.DESCRIPTOR.full_name == VALUE):
                yield self._message(value, content, place)
        else:
            yield self._fields(entries, content, place)
        packed.value = content.SerializePartialToString(deterministic=True)

    def _typed_struct(self, entries: Entries, content: Any, packed: Packed, place: Place) -> Task:
        """With a known type inside, the result is the same as if that type had been written directly."""
        url, others = self._take(entries, ("type_url", "typeUrl"), place)
        value, others = self._take(others, ("value",), place)
        yield self._fields(others, content, place)
        if url is not None:
            here = self.places.add(place, "type_url", self._lines[url])
            self._scalar_field("type_url", url, content, here)
        if not content.type_url:
            if not others and (url is None or here not in self.places.failed):
                self._fail(place, "a TypedStruct needs a type_url")
            return
        name = content.type_url.rpartition("/")[2]
        if (known := find_message_class(name)) is not None:
            packed.type_url = f"type.googleapis.com/{name}"
            content = known()
        if value is not None and self._kinds[value] != NULL:
            yield self._message(value, content.value if known is None else content, place)
        packed.value = content.SerializePartialToString(deterministic=True)

    def _take(
        self, entries: Entries, spellings: tuple[str, ...], place: Place
    ) -> tuple[Node | None, list[tuple[Node, Node]]]:
        """The value of one key, and the other entries."""
        first = value = None
        others = []
        for key, node in entries:
            if self._texts[key] not in spellings:
                others.append((key, node))
            elif first is None:
                first, value = key, node
            else:
                self._duplicate(key, self.places.add(place, spellings[0], self._lines[first]))
        return value, others

    def _refuse(self, entries: Entries, only_key: str, place: Place) -> None:
        for key, _ in entries:
            if not self._is_bad_key(key, place):
                here = self.places.add(place, self._texts[key][:100], self._lines[key])
                self._fail(here, f"unknown field; this type is written under the key {only_key!r}")

    def _missing_type(self, type_node: Node | None, entries: Entries) -> str:
        if type_node is not None:
            return self._tree.mismatch(type_node, 'a type URL in "@type"')
        for key, _ in entries:
            if self._kinds[key] == BROKEN:
                return self._texts[key]
            if self._texts[key].lower().strip("@_ ") in ("type", "type_url", "typeurl"):
                return f'"@type" is missing; did you mean it in place of {self._texts[key]!r}?'
        return '"@type" is missing'

    def _struct(self, node: Node, struct: Struct, place: Place) -> Task:
        struct.SetInParent()
        seen: dict[str, Place] = {}
        for key, item in self._entries(node, place):
            name = self._texts[key]
            if self._is_bad_key(key, place):
                continue
            if name in seen:
                self._duplicate(key, seen[name])
                continue
            seen[name] = self.places.add(place, name, self._lines[key], is_key=not name.isidentifier())
            yield self._value(item, struct.fields[name], seen[name])

    def _list_value(self, node: Node, values: ListValue, place: Place) -> Task:
        values.SetInParent()
        for index, item in enumerate(self._tree.items(node)):
            yield self._value(item, values.values.add(), self.places.add(place, index, self._lines[item]))

    def _value(self, node: Node, value: Value, place: Place) -> Task:
        kind = self._kinds[node]
        if kind == MAPPING:
            return self._struct(node, value.struct_value, place)
        if kind == LIST:
            return self._list_value(node, value.list_value, place)
        scalar = None if kind == NULL else self._scalar(scalars.untyped, node, place)
        if scalar is None:
            value.null_value = NULL_VALUE
        elif isinstance(scalar, str):
            value.string_value = scalar
        elif isinstance(scalar, bool):
            value.bool_value = scalar
        else:
            value.number_value = scalar
        return _NOTHING_MORE
