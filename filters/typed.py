"""Reading an `Any`, in its plain form or wrapped in a `TypedStruct`."""

from collections.abc import Collection
from typing import Any

from google.protobuf import any_pb2, json_format
from google.protobuf.message import DecodeError, Message
from xds.type.v3.typed_struct_pb2 import TypedStruct

from filters.errors import Where, did_you_mean

# The two messages are the same on the wire.
_TYPED_STRUCTS = ("xds.type.v3.TypedStruct", "udpa.type.v1.TypedStruct")


def name_of(config_type: type[Message] | str) -> str:
    return config_type if isinstance(config_type, str) else config_type.DESCRIPTOR.full_name


def type_name(packed: any_pb2.Any, where: Where) -> str:
    """The full name of the type inside, seen through a `TypedStruct`."""
    name = packed.type_url.rpartition("/")[2]
    if name in _TYPED_STRUCTS:
        name = _decode(TypedStruct, packed.value, where).type_url.rpartition("/")[2]
    return name


def unpack(packed: any_pb2.Any, where: Where, accepted: Collection[type[Message] | str]) -> Any:
    """The message inside, which must be of an accepted type. A type given by name yields a dict."""
    by_name = {name_of(config_type): config_type for config_type in accepted}
    name = type_name(packed, where)
    config_type = by_name.get(name)
    if config_type is None:
        raise where.error(unsupported_type(name, by_name))
    if packed.type_url.rpartition("/")[2] not in _TYPED_STRUCTS:
        if isinstance(config_type, str):
            raise where.error(f"{name} must be given as the type_url of an xds.type.v3.TypedStruct")
        return _decode(config_type, packed.value, where)
    try:
        value = json_format.MessageToDict(_decode(TypedStruct, packed.value, where).value)
        return value if isinstance(config_type, str) else json_format.ParseDict(value, config_type())
    except (json_format.Error, ValueError, TypeError, RecursionError) as error:
        raise (where / "value").error(str(error).partition("\n")[0]) from None


def unsupported_type(name: str, accepted: Collection[str]) -> str:
    if not name:
        return 'a typed config with an "@type" is required'
    return f"type {name!r} is not supported here{did_you_mean(name, accepted)}"


def _decode(message_type: Any, data: bytes, where: Where) -> Any:
    try:
        return message_type.FromString(data)
    except DecodeError:
        raise where.error(f"not a valid {message_type.DESCRIPTOR.full_name}") from None
