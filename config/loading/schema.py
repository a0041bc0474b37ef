"""What the readers need to know of a message's fields, worked out once for each type."""

import difflib
import functools
from dataclasses import dataclass
from typing import Any

from config.loading.scalars import NULL_VALUE, Converter, converter
from config.loading.types import message_names
from filters.core.reading.fields import is_map

ANY = "google.protobuf.Any"
VALUE = "google.protobuf.Value"
STRUCT = "google.protobuf.Struct"
LIST_VALUE = "google.protobuf.ListValue"
WRAPPERS = frozenset(
    f"google.protobuf.{name}Value"
    for name in ("Bool", "Bytes", "Double", "Float", "Int32", "Int64", "String", "UInt32", "UInt64")
)
TEXT_TYPES = frozenset(f"google.protobuf.{name}" for name in ("Duration", "Timestamp", "FieldMask"))
# JSON does not write these as a mapping of their fields, so in an `Any` they go under the key `value`.
SPECIAL_TYPES = WRAPPERS | TEXT_TYPES | {ANY, VALUE, STRUCT, LIST_VALUE}


@dataclass(frozen=True, slots=True)
class Slot:
    name: str
    oneof: str | None
    is_repeated: bool
    takes_null: bool
    # For a scalar, or for a list or map of them.
    convert: Converter | None
    # For a map.
    convert_key: Converter | None


@functools.cache
def slots_of(descriptor: Any, text_format: bool) -> dict[str, Slot]:
    """Each field, under its snake_case and its camelCase name."""
    slots = {field.name: _slot(field, text_format) for field in descriptor.fields}
    for field in descriptor.fields:
        slots.setdefault(field.json_name, slots[field.name])
        slots.setdefault(field.camelcase_name, slots[field.name])
    return slots


def nearest_field(name: str, descriptor: Any, cutoff: float) -> str | None:
    by_letters = {_letters(field.name): str(field.name) for field in descriptor.fields}
    nearest = difflib.get_close_matches(_letters(name[:200]), by_letters, n=1, cutoff=cutoff)
    return by_letters[nearest[0]] if nearest else None


def nearest_type(name: str) -> str | None:
    # Comparing with each of some thousands of long names is slow, so the last part narrows them down first.
    by_last_part = _current_types()
    last_parts = difflib.get_close_matches(
        name[-200:].rpartition(".")[2].lower(), by_last_part, n=3, cutoff=0.75
    )
    candidates = [candidate for last_part in last_parts for candidate in by_last_part[last_part]]
    nearest = difflib.get_close_matches(name[:200], candidates, n=1, cutoff=0.6 if "." in name else 0)
    return nearest[0] if nearest else None


@functools.cache
def _current_types() -> dict[str, list[str]]:
    by_last_part: dict[str, list[str]] = {}
    for name in sorted(message_names()):
        if not name.startswith("envoy.") or ".v3" in name:
            by_last_part.setdefault(name.rpartition(".")[2].lower(), []).append(name)
    return by_last_part


def _letters(name: str) -> str:
    return name.replace("_", "").replace("-", "").strip().lower()


def _type_name(field: Any) -> str | None:
    descriptor = field.message_type or field.enum_type
    return str(descriptor.full_name) if descriptor else None


def _slot(field: Any, text_format: bool) -> Slot:
    key, value = None, field
    if is_map(field):
        key, value = (field.message_type.fields_by_name[part] for part in ("key", "value"))
    return Slot(
        name=field.name,
        oneof=field.containing_oneof.name if field.containing_oneof else None,
        is_repeated=field.is_repeated,
        takes_null=not field.is_repeated and _type_name(field) in (VALUE, NULL_VALUE),
        convert=converter(value, text_format) if value.message_type is None else None,
        convert_key=converter(key, text_format) if key else None,
    )
