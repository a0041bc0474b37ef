"""Building protobuf messages from CEL values."""

import base64
import math
import struct
from typing import Any, NoReturn

from google.protobuf import message_factory
from google.protobuf.descriptor import FieldDescriptor

from filters.cel import messages, times, types
from filters.cel.errors import EvaluationError
from filters.cel.messages import ANY, LIST_VALUE, STRUCT, VALUE, WRAPPERS
from filters.cel.values import kind_of, type_of
from filters.core.reading.fields import is_map

_MAX_EXACT_IN_JSON = 2**53 - 1
# The message that carries each kind of value inside an `Any`.
_CARRIERS = {
    "bool": "google.protobuf.BoolValue",
    "int": "google.protobuf.Int64Value",
    "uint": "google.protobuf.UInt64Value",
    "double": "google.protobuf.DoubleValue",
    "string": "google.protobuf.StringValue",
    "bytes": "google.protobuf.BytesValue",
    "null_type": VALUE,
    "list": LIST_VALUE,
    "map": STRUCT,
    types.TIMESTAMP.kind: types.TIMESTAMP.kind,
    types.DURATION.kind: types.DURATION.kind,
}


def construct(descriptor: Any, names: tuple[str, ...], *values: Any) -> Any:
    message = message_factory.GetMessageClass(descriptor)()
    for name, value in zip(names, values, strict=True):
        try:
            _set_field(message, messages.require_field(descriptor, name), value)
        except (ValueError, TypeError) as error:  # protobuf's own checks: ranges, enums and UTF-8
            raise EvaluationError(f"cannot set {descriptor.full_name}.{name}: {str(error)[:100]}") from None
    return messages.from_message(message)


def _set_field(message: Any, field: Any, value: Any) -> None:
    if is_map(field):
        _require(value, "map")
        key_field, value_field = field.message_type.fields
        entries = messages.stored(message, field)
        for key in value:
            entry = value.find(key)
            if value_field.message_type is None:
                entries[_scalar(key_field, key)] = _scalar(value_field, entry)
            elif not _means_unset(value_field, entry):
                _fill(entries[_scalar(key_field, key)], entry)
    elif field.is_repeated:
        _require(value, "list")
        elements = messages.stored(message, field)
        for element in value:
            if field.message_type is None:
                elements.append(_scalar(field, element))
            elif not _means_unset(field, element):
                _fill(elements.add(), element)
    elif field.message_type is not None:
        if not _means_unset(field, value):
            _fill(messages.stored(message, field), value)
    elif field.is_extension:
        message.Extensions[field] = _scalar(field, value)
    else:
        setattr(message, field.name, _scalar(field, value))


def _means_unset(field: Any, value: Any) -> bool:
    return value is None and field.message_type.full_name not in (VALUE, ANY, STRUCT, LIST_VALUE)


def _scalar(field: Any, value: Any) -> Any:
    if value is None and field.enum_type and field.enum_type.full_name == "google.protobuf.NullValue":
        return 0
    kind = messages.element_type(field).kind
    _require(value, kind)
    if field.cpp_type == FieldDescriptor.CPPTYPE_FLOAT:
        try:
            return struct.unpack("<f", struct.pack("<f", value))[0]
        except OverflowError:
            return math.copysign(math.inf, value)
    return value.decode() if kind == "string" else value


def _fill(target: Any, value: Any) -> None:
    """Makes the empty message `target` stand for `value`."""
    descriptor = target.DESCRIPTOR
    name = descriptor.full_name
    target.SetInParent()
    if name in WRAPPERS or name in (STRUCT, LIST_VALUE):
        _set_field(target, descriptor.fields[0], value)
    elif name == VALUE:
        _fill_json(target, value)
    elif name == ANY:
        if kind_of(value) != "message":
            if kind_of(value) not in _CARRIERS:
                _mismatch(value, name)
            carrier = descriptor.file.pool.FindMessageTypeByName(_CARRIERS[kind_of(value)])
            carried, value = value, message_factory.GetMessageClass(carrier)()
            _fill(value, carried)
        target.type_url = f"type.googleapis.com/{value.DESCRIPTOR.full_name}"
        target.value = value.SerializePartialToString(deterministic=True)
    elif name in (types.TIMESTAMP.kind, types.DURATION.kind):
        _require(value, name)
        # A negative duration has negative nanos; a timestamp never has.
        target.seconds = (
            value // times.SECOND if name == types.TIMESTAMP.kind else times.whole_units(b"s", value)
        )
        target.nanos = value - target.seconds * times.SECOND
    elif kind_of(value) == "message" and descriptor == value.DESCRIPTOR:
        target.CopyFrom(value)
    else:
        _mismatch(value, name)


def _fill_json(target: Any, value: Any) -> None:
    kind = kind_of(value)
    if kind == "null_type":
        target.null_value = 0
    elif kind == "bool":
        target.bool_value = value
    elif kind == "double" or (kind in ("int", "uint") and abs(value) <= _MAX_EXACT_IN_JSON):
        target.number_value = float(value)
    elif kind in ("list", "map"):
        _fill(target.list_value if kind == "list" else target.struct_value, value)
    elif kind == "message":
        from google.protobuf import json_format

        try:
            as_json = json_format.MessageToDict(value, descriptor_pool=value.DESCRIPTOR.file.pool)
            json_format.ParseDict(as_json, target)
        except json_format.Error as error:
            raise ValueError(error) from None
    else:
        target.string_value = _json_string(kind, value).decode()


def _json_string(kind: str, value: Any) -> bytes:
    if kind in ("int", "uint"):
        return b"%d" % value
    if kind == "bytes":
        return base64.b64encode(value)
    if kind == types.TIMESTAMP.kind:
        return times.format_timestamp(value)
    if kind == types.DURATION.kind:
        return times.format_duration(value)
    _require(value, "string")
    return bytes(value)


def _require(value: Any, kind: str) -> None:
    if kind_of(value) != kind:
        _mismatch(value, kind)


def _mismatch(value: Any, wanted: str) -> NoReturn:
    raise TypeError(f"expected {wanted}, found {type_of(value)}")
