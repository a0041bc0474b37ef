"""JSON into protobuf, by a table for each type. `json_format` is its twin, and reads the rare types."""

import binascii
import math
import re
from collections.abc import Callable
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor

from filters.core.reading.fields import is_map

MAX_DEPTH = 64

# Descriptors and messages are `Any` here: their types come from the user's descriptor set.
Fill = Callable[[Any, Any, int], None]  # a message, a JSON value, and how deep that lies
_Scalar = Callable[[Any], Any]

_INTEGER = re.compile(r"-?[0-9]{1,20}")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_WORDS = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_FROM_URL_SAFE = bytes.maketrans(b"-_", b"+/")
_LARGEST_FLOAT = 3.4028235677973366e38  # from here on, a float rounds to infinity

WRAPPERS = "google/protobuf/wrappers.proto"
SPECIAL = {
    f"google.protobuf.{n}"
    for n in ("Any", "Duration", "FieldMask", "ListValue", "Struct", "Timestamp", "Value")
}


class FieldError(Exception):
    def __init__(self, cause: str, place: str = "") -> None:
        self.cause, self.place = cause, place

    def __str__(self) -> str:
        return f"{self.place.removeprefix('.')}: {self.cause}" if self.place else self.cause

    def inside(self, step: str) -> "FieldError":
        return FieldError(self.cause, step + self.place)


class Reader:
    """As in Envoy, a key that names no field is passed over."""

    def __init__(self, pool: Any, any_case: bool = False) -> None:
        self._pool, self._any_case = pool, any_case
        self._messages: dict[Any, Fill] = {}

    def message(self, descriptor: Any) -> Fill:
        if descriptor not in self._messages:
            if descriptor.file.name == WRAPPERS:
                self._messages[descriptor] = self.field(descriptor.fields_by_name["value"])
            elif descriptor.full_name == "google.protobuf.FieldMask":
                self._messages[descriptor] = _fill_mask
            else:
                self._messages[descriptor] = (
                    self._special if descriptor.full_name in SPECIAL else self._plain(descriptor)
                )
        return self._messages[descriptor]

    def field(self, field: Any) -> Fill:
        """Sets that field of a message."""
        if is_map(field):
            return self._map(field)
        if field.is_repeated:
            return self._list(field)
        name = field.name
        if field.message_type is None:
            convert = self._scalar(field)
            return lambda message, value, depth: _set(message, name, convert(value))
        fill = self.message(field.message_type)

        def fill_child(message: Any, value: Any, depth: int) -> None:
            child = getattr(message, name)
            child.SetInParent()
            fill(child, value, depth + 1)

        return fill_child

    def _plain(self, descriptor: Any) -> Fill:
        table: dict[str, tuple[Fill, str, str, bool]] = {}

        def fill(message: Any, members: Any, depth: int) -> None:
            if type(members) is not dict:
                raise FieldError("expected an object")
            if depth > MAX_DEPTH:
                raise FieldError(f"messages can be nested at most {MAX_DEPTH} deep")
            if not table:  # only now, because types can refer to one another without end
                for field in descriptor.fields:
                    oneof = field.containing_oneof
                    group = oneof.name if oneof is not None and len(oneof.fields) > 1 else ""
                    entry = self.field(field), field.name, group, _takes_null(field) and not field.is_repeated
                    table[field.name] = table[field.json_name] = entry
            for key, value in members.items():
                if key in table:
                    put, name, group, takes_null = table[key]
                    if value is None and not takes_null:
                        continue
                    try:
                        if group and (other := message.WhichOneof(group)) not in (None, name):
                            raise FieldError(f"only one of this and {other} can be set")
                        put(message, value, depth)
                    except FieldError as error:
                        raise error.inside(f".{key}") from None

        return fill

    def _list(self, field: Any) -> Fill:
        name = field.name
        fill = None if field.message_type is None else self.message(field.message_type)
        convert = self._scalar(field) if fill is None else _string

        def fill_list(message: Any, values: Any, depth: int) -> None:
            items = getattr(message, name)
            for at, value in enumerate(values if type(values) is list else [values]):
                try:
                    if fill is None:
                        items.append(convert(value))
                    else:
                        fill(items.add(), value, depth + 1)
                except ValueError:
                    raise FieldError("out of range", f"[{at}]") from None
                except FieldError as error:
                    raise error.inside(f"[{at}]") from None

        return fill_list

    def _map(self, field: Any) -> Fill:
        name, parts = field.name, field.message_type.fields_by_name
        convert_key, kind = self._scalar(parts["key"]), parts["value"].message_type
        fill = None if kind is None else self.message(kind)
        convert = self._scalar(parts["value"]) if fill is None else _string

        def fill_map(message: Any, members: Any, depth: int) -> None:
            if type(members) is not dict:
                raise FieldError("expected an object")
            entries = getattr(message, name)
            for key, value in members.items():
                try:
                    if fill is None:
                        entries[convert_key(key)] = convert(value)
                    else:
                        fill(entries[convert_key(key)], value, depth + 1)
                except ValueError:
                    raise FieldError("out of range", f"[{key[:100]}]") from None
                except FieldError as error:
                    raise error.inside(f"[{key[:100]}]") from None

        return fill_map

    def _scalar(self, field: Any) -> _Scalar:
        if field.enum_type is None:
            return _SCALARS.get(field.type, _integer)
        kind, any_case = field.enum_type.full_name, self._any_case
        numbers: dict[str | None, int] = {each.name: each.number for each in field.enum_type.values}
        if _takes_null(field):
            numbers[None] = 0

        def convert(value: Any) -> int:
            if type(value) is str or value is None:
                if value in numbers:
                    return numbers[value]
                if any_case and value and (upper := value.upper().replace("-", "_")) in numbers:
                    return numbers[upper]
                if not _INTEGER.fullmatch(value or ""):
                    raise FieldError(f"expected a value of {kind}")
            return _integer(value)

        return convert

    def _special(self, message: Any, value: Any, depth: int) -> None:
        try:
            json_format.ParseDict(value, message, True, self._pool, max(1, MAX_DEPTH - depth))
        # It lets these through for some values of the wrong shape.
        except (
            json_format.Error,
            ValueError,
            TypeError,
            AttributeError,
            LookupError,
            OverflowError,
            RecursionError,
        ):
            raise FieldError(f"expected a {message.DESCRIPTOR.full_name}") from None


def _takes_null(field: Any) -> bool:
    kind = field.message_type or field.enum_type
    return kind is not None and kind.full_name in ("google.protobuf.Value", "google.protobuf.NullValue")


def _set(message: Any, name: str, value: Any) -> None:
    try:
        setattr(message, name, value)
    except ValueError:
        raise FieldError("out of range") from None


def _fill_mask(message: Any, value: Any, depth: int) -> None:
    """Unlike `json_format`, this also takes the fields' own names, which people put in a query."""
    paths = filter(None, _string(value).split(","))
    message.paths.extend(re.sub("[A-Z]", lambda m: "_" + m[0].lower(), path) for path in paths)


def _string(value: Any) -> str:
    if type(value) is not str:
        raise FieldError("expected a string")
    return value


def _bytes(value: Any) -> bytes:
    text = _string(value).encode().translate(_FROM_URL_SAFE).rstrip(b"=")
    try:
        return binascii.a2b_base64(text + b"=" * (-len(text) % 4), strict_mode=True)
    except binascii.Error:
        raise FieldError("expected base64") from None


def _bool(value: Any) -> bool:
    if type(value) is bool:
        return value
    if type(value) is str and value.lower() in ("true", "false", "1", "0"):
        return value.lower() in ("true", "1")
    raise FieldError("expected true or false")


def _integer(value: Any) -> int:
    if type(value) is int:
        return value
    if type(value) is str and _NUMBER.fullmatch(value):
        if _INTEGER.fullmatch(value):
            return int(value)
        value = float(value)
    if type(value) is not float or not value.is_integer():
        raise FieldError("expected an integer")
    if abs(value) > 2**53:  # digits have been lost
        raise FieldError("out of range")
    return int(value)


def _double(value: Any, limit: float = math.inf) -> float:
    if type(value) is str and value in _WORDS:
        return _WORDS[value]
    if type(value) not in (int, float) and not (type(value) is str and _NUMBER.fullmatch(value)):
        raise FieldError("expected a number")
    if abs(number := float(value)) >= limit:
        raise FieldError("out of range")
    return number


_SCALARS: dict[int, _Scalar] = {
    FieldDescriptor.TYPE_STRING: _string,
    FieldDescriptor.TYPE_BYTES: _bytes,
    FieldDescriptor.TYPE_BOOL: _bool,
    FieldDescriptor.TYPE_DOUBLE: _double,
    FieldDescriptor.TYPE_FLOAT: lambda value: _double(value, _LARGEST_FLOAT),
}
