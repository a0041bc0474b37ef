"""What an attribute is, and the maps through which an expression sees a call's data without a copy."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from filters.cel.types import Type
from filters.cel.values import Blob, ListView, Map
from filters.core.base.call import Call
from filters.core.base.headers import lookup_name, to_bytes


class Attribute(NamedTuple):
    type: Type
    read: Callable[[Call], Any]  # gives None when it is not set
    header: bytes | None = None  # the header that it is, if it is nothing more
    hides: frozenset[bytes] = frozenset()  # of the map of headers: those that it leaves out
    is_late: bool = False  # it has no value while the request's headers are in the filters
    is_set: Callable[[Call], bool] | None = None  # for `has`, if it can be read even where that is false


# By variable, then by field. A variable with no fields is an empty map, of which any key may be asked.
Attributes = Mapping[str, Mapping[str, Attribute]]


class HeaderMap(Map):
    __slots__ = ("_index",)

    def __init__(self, index: Mapping[bytes, bytes], hides: frozenset[bytes] = frozenset()) -> None:
        self._index = {name: value for name, value in index.items() if name not in hides} if hides else index

    def find(self, key: Any) -> Any:
        return self._index.get(lookup_name(key), self.ABSENT) if type(key) is bytes else self.ABSENT

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


class AttributeMap(Map):
    """A whole variable, for an expression that does more with it than select a field."""

    __slots__ = ("_call", "_fields")

    def __init__(self, fields: Mapping[str, Attribute], call: Call) -> None:
        self._fields = fields
        self._call = call

    def find(self, key: Any) -> Any:
        attribute = self._fields.get(key.decode("latin-1")) if type(key) is bytes else None
        value = None if attribute is None else attribute.read(self._call)
        return self.ABSENT if value is None else value

    def has(self, name: str) -> bool:
        is_set = self._fields[name].is_set if name in self._fields else None
        return super().has(name) if is_set is None else is_set(self._call)

    def __iter__(self) -> Iterator[bytes]:
        return (name.encode() for name, field in self._fields.items() if field.read(self._call) is not None)


class JsonMap(Map):
    """An object of dynamic metadata."""

    __slots__ = ("_entries",)

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = entries

    def find(self, key: Any) -> Any:
        if type(key) is bytes and (name := key.decode("utf-8", "surrogateescape")) in self._entries:
            return from_json(self._entries[name])
        return self.ABSENT

    def __iter__(self) -> Iterator[bytes]:
        return (encode_text(name) for name in self._entries if isinstance(name, str))


def from_json(value: Any) -> Any:
    """As in a protobuf `Struct`, every number is a double. A Python filter may have stored anything."""
    if isinstance(value, dict):
        return JsonMap(value)
    if isinstance(value, str):
        return encode_text(value)
    if isinstance(value, list | tuple):
        return ListView(value, from_json, is_uniform=False)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int | float):
        try:
            return float(value)
        except OverflowError:
            return float("inf") if value > 0 else float("-inf")
    return Blob(value) if isinstance(value, bytes) else encode_text(str(value))


def encode_text(text: str) -> bytes:
    try:
        return to_bytes(text)
    except UnicodeEncodeError:  # JSON can spell half a surrogate pair
        return text.encode(errors="replace")
