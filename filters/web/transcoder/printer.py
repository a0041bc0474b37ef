"""Protobuf into JSON, by a table for each type. `json_format` is its twin, and prints the rare types."""

import json
import math
import struct
from binascii import b2a_base64
from collections.abc import Callable
from typing import Any

import orjson
from envoy.extensions.filters.http.grpc_json_transcoder.v3.transcoder_pb2 import GrpcJsonTranscoder
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor

from filters.core.reading.fields import is_map
from filters.web.transcoder.reader import SPECIAL, WRAPPERS

# From a message or a field's value to what JSON holds.
Show = Callable[[Any], Any]

_FLOAT = struct.Struct("f")


class UnprintableError(Exception):
    pass


class Printer:
    def __init__(self, pool: Any, options: GrpcJsonTranscoder.PrintOptions) -> None:
        self._pool = pool
        self.is_spaced = options.add_whitespace
        self._with_defaults = options.always_print_primitive_fields
        self._enums_as_ints = options.always_print_enums_as_ints
        self._own_names = options.preserve_proto_field_names
        self._messages: dict[Any, Show] = {}

    def text(self, value: Any) -> bytes:
        try:
            if self.is_spaced:
                return json.dumps(value, indent=1, ensure_ascii=False).encode() + b"\n"
            return orjson.dumps(value)
        except TypeError as error:
            raise UnprintableError(str(error)) from None

    def message(self, descriptor: Any) -> Show:
        if descriptor not in self._messages:
            if descriptor.file.name == WRAPPERS:
                show = self.field(descriptor.fields_by_name["value"])
                self._messages[descriptor] = lambda message: show(message.value)
            else:
                self._messages[descriptor] = (
                    self.special if descriptor.full_name in SPECIAL else self._plain(descriptor)
                )
        return self._messages[descriptor]

    def field(self, field: Any) -> Show:
        if is_map(field):
            show = self._item(field.message_type.fields_by_name["value"])
            return lambda entries: {_key(key): show(entries[key]) for key in entries}
        show = self._item(field)
        if field.is_repeated:
            return list if show is _same else lambda items: list(map(show, items))
        return show

    def special(self, message: Any, pool: Any = None) -> Any:
        try:
            return json_format.MessageToDict(
                message,
                always_print_fields_with_no_presence=self._with_defaults,
                preserving_proto_field_name=self._own_names,
                use_integers_for_enums=self._enums_as_ints,
                descriptor_pool=pool or self._pool,
            )
        except (json_format.Error, ValueError, TypeError, RecursionError) as error:
            raise UnprintableError(str(error)) from None

    def _plain(self, descriptor: Any) -> Show:
        table: dict[Any, tuple[str, Show]] = {}
        with_defaults = self._with_defaults

        def show_message(message: Any) -> dict[str, Any]:
            shown = {}
            for field, value in _with_unset(message) if with_defaults else message.ListFields():
                if field not in table:  # only now, because types can refer to one another without end
                    name = field.name if self._own_names else field.json_name
                    table[field] = f"[{field.full_name}]" if field.is_extension else name, self.field(field)
                key, show = table[field]
                shown[key] = value if show is _same else show(value)
            return shown

        return show_message

    def _item(self, field: Any) -> Show:
        if field.message_type is not None:
            return self.message(field.message_type)
        if field.enum_type is None:
            return str if field.cpp_type in _LONG else _SCALARS.get(field.type, _same)
        if field.enum_type.full_name == "google.protobuf.NullValue":
            return lambda number: None
        if self._enums_as_ints:
            return _same
        names = {each.number: each.name for each in reversed(list(field.enum_type.values))}
        return lambda number: names.get(number, number)


def _with_unset(message: Any) -> list[tuple[Any, Any]]:
    fields = message.DESCRIPTOR.fields
    return [(f, getattr(message, f.name)) for f in fields if not f.has_presence or message.HasField(f.name)]


def _same(value: Any) -> Any:
    return value


def _key(key: object) -> str:
    return ("true" if key else "false") if type(key) is bool else str(key)


def _double(number: float) -> float | str:
    if math.isfinite(number):
        return int(number) if number.is_integer() and abs(number) < 1e15 else number
    return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"


def _float(number: float) -> float | str:
    """With the fewest digits that read back as the same 32 bits."""
    for digits in range(6, 10):
        short = float(f"{number:.{digits}g}")
        if _FLOAT.unpack(_FLOAT.pack(short))[0] == number:
            return _double(short)
    return _double(number)


_LONG = (FieldDescriptor.CPPTYPE_INT64, FieldDescriptor.CPPTYPE_UINT64)
_SCALARS: dict[int, Show] = {
    FieldDescriptor.TYPE_BYTES: lambda data: b2a_base64(data, newline=False).decode(),
    FieldDescriptor.TYPE_DOUBLE: _double,
    FieldDescriptor.TYPE_FLOAT: _float,
}
