"""A message as JSON data, for config dumps. Protobuf's own printer recurses and refuses unknown types."""

import base64
import math
from typing import Any

from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from config.loading.limits import MAX_DEPTH
from config.loading.scalars import MAX_EXACT_INTEGER, NULL_VALUE
from config.loading.schema import ANY, LIST_VALUE, SPECIAL_TYPES, STRUCT, TEXT_TYPES, VALUE, WRAPPERS
from config.loading.tasks import Task, run
from config.loading.types import find_message_class
from filters.core.reading import typed
from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.fields import is_map
from filters.core.reading.later_fields import widened

_LONG_INTEGERS = (FieldDescriptor.CPPTYPE_INT64, FieldDescriptor.CPPTYPE_UINT64)
_NOT_FINITE = {"inf": "Infinity", "-inf": "-Infinity", "nan": "NaN"}


def message_to_json(message: Message) -> dict[str, Any]:
    """Protobuf's JSON mapping, in snake_case. An `Any` that cannot be opened has its bytes under `value`."""
    result: dict[str, Any] = {}
    run(_message(message, result, "value", 1))
    return result["value"] if isinstance(result["value"], dict) else result


def _message(message: Any, holder: Any, key: str | int, depth: int) -> Task:
    """Sets `holder[key]`."""
    name = message.DESCRIPTOR.full_name
    fields = message.DESCRIPTOR.fields_by_name
    if name == ANY:
        yield _any(message, holder, key, depth)
    elif name in WRAPPERS:
        holder[key] = _scalar(fields["value"], message.value)
    elif name in TEXT_TYPES and (text := _as_text(message)) is not None:
        holder[key] = text
    elif name == STRUCT:
        yield _field(fields["fields"], message.fields, holder, key, depth)
    elif name == LIST_VALUE:
        yield _field(fields["values"], message.values, holder, key, depth)
    elif name == VALUE:
        kind = message.WhichOneof("kind")
        if kind in (None, "null_value"):
            holder[key] = None
        elif message.number_value.is_integer() and kind == "number_value":
            number = message.number_value
            holder[key] = int(number) if abs(number) <= MAX_EXACT_INTEGER else number
        else:
            yield _field(fields[kind], getattr(message, kind), holder, key, depth - 1)
    else:
        holder[key] = {}
        for field, value in widened(message).ListFields():
            yield _field(field, value, holder[key], field.name, depth + 1)


def _field(field: Any, value: Any, holder: Any, key: str | int, depth: int) -> Task:
    places: Any
    if is_map(field):
        field = field.message_type.fields_by_name["value"]
        holder[key] = {}
        places = ((holder[key], _map_key(name), value[name]) for name in sorted(value))
        depth += 1
    elif field.is_repeated:
        holder[key] = [None] * len(value)
        places = ((holder[key], index, item) for index, item in enumerate(value))
        depth += 1
    else:
        places = ((holder, key, value),)
    for item_holder, item_key, item in places:
        if field.message_type is None:
            item_holder[item_key] = _scalar(field, item)
        else:
            yield _message(item, item_holder, item_key, depth)


def _any(packed: Packed, holder: Any, key: str | int, depth: int) -> Task:
    result = holder[key] = {"@type": packed.type_url} if packed.type_url else {}
    content = _unpack(packed) if depth < MAX_DEPTH else None
    if content is None:
        if packed.value:
            result["value"] = base64.b64encode(packed.value).decode()
    elif content.DESCRIPTOR.full_name in SPECIAL_TYPES:
        yield _message(content, result, "value", depth + 1)
    else:
        for field, value in content.ListFields():
            yield _field(field, value, result, field.name, depth + 1)


def _unpack(packed: Packed) -> Message | None:
    found = find_message_class(packed.type_url.rpartition("/")[2])
    try:
        return None if found is None else typed.decode(found, packed.value, Where())
    except ConfigError:
        return None


def _as_text(message: Any) -> str | None:
    """None for a value that has no such form, such as a duration out of range."""
    try:
        return str(message.ToJsonString())
    except (ValueError, OverflowError):
        return None


def _map_key(key: str | int | bool) -> str:
    return str(key).lower() if isinstance(key, bool) else str(key)


def _scalar(field: Any, value: Any) -> Any:
    if field.enum_type is not None:
        if field.enum_type.full_name == NULL_VALUE:
            return None
        known = field.enum_type.values_by_number.get(value)
        return value if known is None else known.name
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float) and not math.isfinite(value):
        return _NOT_FINITE[str(value)]
    return str(value) if field.cpp_type in _LONG_INTEGERS else value
