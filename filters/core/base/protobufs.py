"""Reading a side server's messages where protobuf's own helpers would give up."""

from typing import Any

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

LENGTH_DELIMITED = 2


def wire_fields(message: bytes) -> list[Any]:
    """The outermost fields of a message that cannot be decoded whole. Empty if it is no protobuf at all."""
    try:
        fields: Any = UnknownFieldSet(Empty.FromString(message))
    except DecodeError:
        return []
    return list(fields)


def from_struct(struct: Any) -> dict[str, Any]:
    """Unlike `json_format`, this takes every `Value`: one that is unset, or not a finite number."""
    return {key: _from_value(value) for key, value in struct.fields.items()}


def _from_value(value: Any) -> Any:
    kind = value.WhichOneof("kind")
    if kind == "struct_value":
        return from_struct(value.struct_value)
    if kind == "list_value":
        return [_from_value(item) for item in value.list_value.values]
    return None if kind in (None, "null_value") else getattr(value, kind)
