"""CEL's values while an expression runs.

A string is `bytes` in UTF-8, so a header is compared as it arrived, valid or not, and order is that of code
points. CEL's own bytes are `Blob`. A list is a tuple or a `ListView`, and a message is a protobuf message.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

from filters.cel import types
from filters.cel.errors import EvaluationError
from filters.cel.types import Type

MIN_INT, MAX_INT, MAX_UINT = -(2**63), 2**63 - 1, 2**64 - 1
_MAX_QUOTED_BYTES = 100


class UInt(int):
    __slots__ = ()


class Blob(bytes):
    __slots__ = ()


class Timestamp(int):
    """Nanoseconds since 1970."""

    __slots__ = ()


class Duration(int):
    """Nanoseconds."""

    __slots__ = ()


class ListView:
    """A repeated field, whose elements are converted as they are read."""

    __slots__ = ("_convert", "_is_uniform", "_items")

    def __init__(self, items: Any, convert: Callable[[Any], Any], is_uniform: bool = True) -> None:
        self._is_uniform = is_uniform
        self._items = items
        self._convert = convert

    def search(self, value: Any) -> bool | None:
        """`value in self` without converting what may be millions of elements, or None if that cannot be."""
        if not self._is_uniform:
            return value.decode() in self._items if type(value) is bytes and value.isascii() else None
        first = self._items[0] if self._items else None
        if type(value) in (int, UInt, float) and type(first) is float:
            return float(value) in self._items
        if (type(value) in (int, UInt) and type(first) is int) or (type(value) is type(first) is bool):
            return value in self._items
        if type(first) in (str, bytes) and type(value) is type(self._convert(first)):
            # A proto2 string that is not UTF-8 is held as bytes.
            try:
                return (value.decode() if type(value) is bytes else value) in self._items
            except UnicodeDecodeError:
                return value in self._items
        return None

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, position: int) -> Any:
        return self._convert(self._items[position])

    def __iter__(self) -> Iterator[Any]:
        return map(self._convert, self._items)


class Map:
    """Any map. Iterating gives its keys."""

    __slots__ = ()
    ABSENT: ClassVar[object] = object()

    def __init_subclass__(cls) -> None:
        _KINDS[cls] = "map"

    def find(self, key: Any) -> Any:
        """The value under `key`, or `ABSENT`."""
        raise NotImplementedError

    def has(self, name: str) -> bool:
        return self.find(name.encode()) is not self.ABSENT

    def __iter__(self) -> Iterator[Any]:
        raise NotImplementedError

    def __len__(self) -> int:
        return sum(1 for _ in self)


_KINDS: dict[type, str] = {
    bool: "bool",
    int: "int",
    UInt: "uint",
    float: "double",
    bytes: "string",
    Blob: "bytes",
    type(None): "null_type",
    Timestamp: types.TIMESTAMP.kind,
    Duration: types.DURATION.kind,
    tuple: "list",
    ListView: "list",
    Type: "type",
}


class Opaque:
    """A value of a library's own type."""

    __slots__ = ()
    TYPE: ClassVar[Type]

    def __init_subclass__(cls) -> None:
        _KINDS[cls] = cls.TYPE.kind


@dataclass(frozen=True, slots=True)
class Maybe(Opaque):
    """An optional."""

    TYPE = types.OPTIONAL
    held: tuple[Any, ...]  # its value, or nothing


NONE = Maybe(())


class LiteralMap(Map):
    __slots__ = ("_entries",)

    def __init__(self, *keys_and_values: Any) -> None:
        self._entries: dict[Any, Any] = {}
        for key, value in zip(keys_and_values[::2], keys_and_values[1::2], strict=True):
            if type(key) not in (bytes, int, UInt, bool):
                raise EvaluationError(f"a map key cannot be of type {type_of(key)}")
            # Python takes True for 1, and CEL does not, so a bool is boxed.
            stored = (key,) if type(key) is bool else key
            if stored in self._entries:
                raise EvaluationError(f"the map key {quote(key)} is repeated")
            self._entries[stored] = value

    def find(self, key: Any) -> Any:
        if type(key) in (bytes, int, UInt, float):
            return self._entries.get(key, self.ABSENT)
        return self._entries.get((key,), self.ABSENT) if type(key) is bool else self.ABSENT

    def __iter__(self) -> Iterator[Any]:
        return (key[0] if type(key) is tuple else key for key in self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def kind_of(value: Any) -> str:
    return _KINDS.get(type(value), "message")


def type_of(value: Any) -> Type:
    if isinstance(value, Opaque):
        return value.TYPE
    return types.NAMED_TYPES.get(kind_of(value)) or Type("message", (), value.DESCRIPTOR)


def quote(value: Any) -> str:
    """A value as an error message shows it: short, and on one line."""
    if isinstance(value, bytes):
        shown = repr(value[:_MAX_QUOTED_BYTES].decode(errors="replace"))
        return shown + "..." if len(value) > _MAX_QUOTED_BYTES else shown
    return str(value).lower() if isinstance(value, int | float) else f"of type {type_of(value)}"


def no_such_key(key: Any) -> NoReturn:
    raise EvaluationError(f"no such key: {quote(key)}")


def no_overload(function: str, *arguments: Any) -> NoReturn:
    given = ", ".join(str(type_of(argument)) for argument in arguments)
    raise EvaluationError(f"no matching overload for {function} on ({given})")


def to_python(value: Any) -> Any:
    """A result as callers get it: `str`, `bytes`, `list` and `dict` in place of the forms used in here."""
    kind = kind_of(value)
    if kind == "string":
        return value.decode("utf-8", "surrogateescape")
    if kind == "list":
        return [to_python(element) for element in value]
    if kind == "map":
        entries = {to_python(key): to_python(value.find(key)) for key in value}
        if len(entries) < len(value):
            raise EvaluationError("a result cannot have both true and 1, or false and 0, as keys of one map")
        return entries
    if type(value) is Maybe:
        return Maybe(tuple(map(to_python, value.held)))
    return bytes(value) if kind == "bytes" else value
