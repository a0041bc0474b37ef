"""Reading protobuf messages as CEL values. Well-known types go by name, so any descriptor pool will do."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

from google.protobuf import message_factory
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from filters.cel import times, types
from filters.cel.errors import EvaluationError
from filters.cel.types import Type
from filters.cel.values import MAX_UINT, MIN_INT, Blob, ListView, Map, UInt, quote
from filters.core.base.headers import to_bytes
from filters.core.reading.fields import is_map

# Each `Any` is decoded afresh, so protobuf's own limit on nesting does not reach through it.
MAX_MESSAGE_DEPTH = 100

ANY, VALUE, STRUCT, LIST_VALUE = (f"google.protobuf.{n}" for n in ("Any", "Value", "Struct", "ListValue"))
WRAPPERS = frozenset(
    f"google.protobuf.{name}Value"
    for name in ("Bool", "Bytes", "Double", "Float", "Int32", "Int64", "String", "UInt32", "UInt64")
)
_WELL_KNOWN = {
    ANY: types.DYN,
    VALUE: types.DYN,
    STRUCT: types.map_of(types.STRING, types.DYN),
    LIST_VALUE: types.list_of(types.DYN),
    types.TIMESTAMP.kind: types.TIMESTAMP,
    types.DURATION.kind: types.DURATION,
}
_SCALARS = {
    FieldDescriptor.CPPTYPE_BOOL: types.BOOL,
    FieldDescriptor.CPPTYPE_INT32: types.INT,
    FieldDescriptor.CPPTYPE_INT64: types.INT,
    FieldDescriptor.CPPTYPE_ENUM: types.INT,
    FieldDescriptor.CPPTYPE_UINT32: types.UINT,
    FieldDescriptor.CPPTYPE_UINT64: types.UINT,
    FieldDescriptor.CPPTYPE_FLOAT: types.DOUBLE,
    FieldDescriptor.CPPTYPE_DOUBLE: types.DOUBLE,
    FieldDescriptor.CPPTYPE_STRING: types.STRING,
}
# A proto2 string that is not UTF-8 arrives as bytes, which `to_bytes` takes too.
_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "bool": bool,
    "int": int,
    "double": float,
    "uint": UInt,
    "string": to_bytes,
    "bytes": Blob,
}


def message_type(descriptor: Any) -> Type:
    if descriptor.full_name in WRAPPERS:
        return types.wrapper_of(element_type(descriptor.fields_by_name["value"]))
    return _WELL_KNOWN.get(descriptor.full_name) or Type("message", (), descriptor)


def element_type(field: Any) -> Type:
    """The type of the field, or of each element if it is repeated."""
    if field.message_type is not None:
        return message_type(field.message_type)
    return types.BYTES if field.type == FieldDescriptor.TYPE_BYTES else _SCALARS[field.cpp_type]


def field_type(field: Any) -> Type:
    if is_map(field):
        return types.map_of(*map(element_type, field.message_type.fields))
    return types.list_of(element_type(field)) if field.is_repeated else element_type(field)


def find_field(descriptor: Any, name: str) -> Any | None:
    """A field by its name, or an extension by its full name."""
    if "\0" in name:  # protobuf's look-ups would stop there
        return None
    field = descriptor.fields_by_name.get(name)
    if field is not None:
        return field
    try:
        extension = descriptor.file.pool.FindExtensionByName(name)
    except KeyError:
        return None
    return extension if extension.containing_type == descriptor else None


def require_field(descriptor: Any, name: str) -> Any:
    field = find_field(descriptor, name)
    if field is None:
        raise EvaluationError(f"no such field: {descriptor.full_name} has no {name!r}")
    return field


def stored(message: Any, field: Any) -> Any:
    """A field as protobuf gives it."""
    return message.Extensions[field] if field.is_extension else getattr(message, field.name)


def is_set(message: Any, field: Any) -> bool:
    if field.is_repeated or not field.has_presence:
        return bool(stored(message, field))
    return bool(message.HasExtension(field) if field.is_extension else message.HasField(field.name))


def reader(field: Any) -> Callable[[Any], Any]:
    """A function from a message to this field's CEL value."""
    get: Callable[[Any], Any] = partial(stored, field=field) if field.is_extension else attrgetter(field.name)
    if is_map(field):
        key, value = field.message_type.fields
        key_type, convert_value = element_type(key), _converter(value)
        return lambda message: _MapField(get(message), key_type, convert_value)
    convert = _converter(field)
    if field.is_repeated:
        return lambda message: ListView(get(message), convert)
    if field.message_type is not None and field.message_type.full_name in (*WRAPPERS, ANY):
        return lambda message: convert(get(message)) if is_set(message, field) else None
    if element_type(field).kind in ("bool", "int", "double", "message"):
        return get
    return lambda message: convert(get(message))


def from_message(message: Any) -> Any:
    """The message itself, unless it is of a type that CEL converts."""
    for _ in range(MAX_MESSAGE_DEPTH):
        name = message.DESCRIPTOR.full_name
        if name != ANY:
            break
        packed, message = message, _unpack(message)
        if message is None:
            raise EvaluationError(f"cannot unpack an Any of type {quote(to_bytes(packed.type_url))}")
    else:
        raise EvaluationError("the message is nested too deeply")
    if name in WRAPPERS:
        return _converter(message.DESCRIPTOR.fields_by_name["value"])(message.value)
    if name == VALUE:
        kind = message.WhichOneof("kind")
        if kind in (None, "null_value"):
            return None
        return _converter(message.DESCRIPTOR.fields_by_name[kind])(getattr(message, kind))
    if name == STRUCT:
        return _MapField(message.fields, types.STRING, from_message)
    if name == LIST_VALUE:
        return ListView(message.values, from_message)
    if name == types.TIMESTAMP.kind:
        return times.timestamp(message.seconds * times.SECOND + message.nanos)
    if name == types.DURATION.kind:
        return times.duration(message.seconds * times.SECOND + message.nanos)
    return message


def are_equal(left: Any, right: Any, depth: int = 0) -> bool:
    """As C++'s MessageDifferencer: NaN differs from itself, and an `Any` is compared unpacked."""
    if depth > MAX_MESSAGE_DEPTH:
        raise EvaluationError("the message is nested too deeply")
    if left.DESCRIPTOR != right.DESCRIPTOR:
        return False
    if left.DESCRIPTOR.full_name == ANY:
        one, other = _unpack(left), _unpack(right)
        if one is not None and other is not None:
            return are_equal(one, other, depth + 1)
    ours, theirs = dict(left.ListFields()), dict(right.ListFields())
    if ours.keys() != theirs.keys():
        return False
    for field, value in ours.items():
        counterpart = theirs[field]
        if field.is_repeated and len(value) != len(counterpart):
            return False
        if is_map(field):
            if set(value) != set(counterpart):
                return False
            pairs: Any = ((value[key], counterpart[key]) for key in value)
        else:
            pairs = zip(value, counterpart, strict=True) if field.is_repeated else [(value, counterpart)]
        for one, other in pairs:
            if not (are_equal(one, other, depth + 1) if hasattr(one, "DESCRIPTOR") else one == other):
                return False
    unknown, their_unknown = UnknownFieldSet(left), UnknownFieldSet(right)
    return len(unknown) == len(their_unknown) and _unknown(unknown) == _unknown(their_unknown)


def _unknown(fields: Any) -> list[tuple[int, int, Any]]:
    return [
        (f.field_number, f.wire_type, f.data if isinstance(f.data, int | bytes) else _unknown(f.data))
        for f in fields
    ]


def _converter(field: Any) -> Callable[[Any], Any]:
    return from_message if field.message_type is not None else _CONVERTERS[element_type(field).kind]


def _unpack(packed: Any) -> Any | None:
    name = packed.type_url.rpartition("/")[2]
    try:
        descriptor = packed.DESCRIPTOR.file.pool.FindMessageTypeByName(name)
        if descriptor.full_name != name:
            return None
        return message_factory.GetMessageClass(descriptor).FromString(packed.value)
    except (KeyError, DecodeError):
        return None


class _MapField(Map):
    __slots__ = ("_convert", "_entries", "_key_type")

    def __init__(self, entries: Any, key_type: Type, convert: Callable[[Any], Any]) -> None:
        self._entries = entries
        self._key_type = key_type
        self._convert = convert

    def find(self, key: Any) -> Any:
        if self._key_type is types.STRING or self._key_type is types.BOOL:
            if type(key) is not (bytes if self._key_type is types.STRING else bool):
                return self.ABSENT
        elif type(key) in (int, UInt, float) and MIN_INT <= key <= MAX_UINT and key == int(key):
            key = int(key)
        else:
            return self.ABSENT
        try:
            # Tested first, because looking a key up would add it.
            present = key in self._entries
        except ValueError:  # out of the key's range, or not UTF-8
            return self.ABSENT
        return self._convert(self._entries[key]) if present else self.ABSENT

    def __iter__(self) -> Iterator[Any]:
        return map(_CONVERTERS[self._key_type.kind], self._entries)

    def __len__(self) -> int:
        return len(self._entries)
