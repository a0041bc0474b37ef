"""Decoding config, and reading an `Any` in its plain form or wrapped in a `TypedStruct`."""

import difflib
import gc
import operator
from collections import deque
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, TypeVar, overload

from google._upb._message import SetAllowOversizeProtos  # type: ignore[import-not-found,unused-ignore]
from google.protobuf import any_pb2, descriptor_pool, json_format
from google.protobuf.message import DecodeError, Message
from xds.type.v3.typed_struct_pb2 import TypedStruct

from filters.core.reading.errors import Where
from filters.core.reading.out_of_scope import scope_note

# Room for 100 nested matchers (five messages each) with 100 nested predicates (two each) in the last.
MAX_MESSAGE_DEPTH = 1000

_VARINT, _LENGTH_DELIMITED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}

# The two messages are the same on the wire.
_TYPED_STRUCTS = ("xds.type.v3.TypedStruct", "udpa.type.v1.TypedStruct")

_Message = TypeVar("_Message", bound=Message)


def name_of(config_type: type[Message] | str) -> str:
    return config_type if isinstance(config_type, str) else config_type.DESCRIPTOR.full_name


def type_name(packed: any_pb2.Any, where: Where) -> str:
    """The full name of the type inside, seen through a `TypedStruct`."""
    name = packed.type_url.rpartition("/")[2]
    if name in _TYPED_STRUCTS:
        name = decode(TypedStruct, packed.value, where).type_url.rpartition("/")[2]
    return name


@overload
def unpack(packed: any_pb2.Any, where: Where, accepted: tuple[type[_Message]]) -> _Message: ...
@overload
def unpack(packed: any_pb2.Any, where: Where, accepted: Collection[type[Message] | str]) -> Any: ...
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
        return decode(config_type, packed.value, where)
    try:
        if isinstance(config_type, str):
            # Whoever gets the dict may recurse into it, so this keeps protobuf's own limit.
            return json_format.MessageToDict(TypedStruct.FromString(packed.value).value)
        value = json_format.MessageToDict(decode(TypedStruct, packed.value, where).value)
        _wrap_unknown_types(value)
        return json_format.ParseDict(value, config_type(), max_recursion_depth=MAX_MESSAGE_DEPTH)
    except (DecodeError, RecursionError):
        raise (where / "value").error("this is nested too deeply for a TypedStruct") from None
    except (json_format.Error, ValueError, TypeError) as error:
        raise (where / "value").error(str(error).partition("\n")[0]) from None


def unsupported_type(name: str, accepted: Collection[str]) -> str:
    if not name:
        return 'a typed config with an "@type" is required'
    # Whole names share so long a start that any two would seem near.
    by_last_part = {other.rpartition(".")[2]: other for other in accepted}
    near = difflib.get_close_matches(name.rpartition(".")[2][:200], by_last_part, n=1, cutoff=0.8)
    hint = f"; did you mean {by_last_part[near[0]]!r}?" if near else ""
    return f"type {name!r} is not supported here{scope_note(name) or hint}"


def decode(message_type: type[_Message], data: bytes, where: Where) -> _Message:
    """Decodes config, which may nest deeper than the 100 messages at which protobuf's decoder stops."""
    try:
        return message_type.FromString(data)
    except DecodeError:
        pass
    try:
        if _is_too_deep(message_type.DESCRIPTOR, data):
            raise where.error(
                f"messages are nested more than {MAX_MESSAGE_DEPTH} deep; matchers may be nested 100 deep"
            )
        return _decode_without_limit(message_type, data)
    except DecodeError:
        raise where.error(f"not a valid {message_type.DESCRIPTOR.full_name}") from None


def _wrap_unknown_types(document: Any) -> None:
    """A filter's module is imported only once config names it. Until then its config stays a TypedStruct."""
    pending = [document]
    while pending:
        node = pending.pop()
        if isinstance(node, list):
            pending += node
        elif isinstance(node, dict):
            if isinstance(url := node.get("@type"), str) and not _is_imported(url.rpartition("/")[2]):
                fields = {key: node.pop(key) for key in list(node) if key != "@type"}
                node |= {
                    "@type": f"type.googleapis.com/{_TYPED_STRUCTS[0]}",
                    "type_url": url,
                    "value": fields,
                }
            else:
                pending += node.values()


def _is_imported(name: str) -> bool:
    try:
        descriptor_pool.Default().FindMessageTypeByName(name)
    except KeyError:
        return False
    return True


def _is_too_deep(descriptor: Any, data: bytes) -> bool:
    """Walks the wire format without recursion. Refuses groups: they nest too, and no config has one."""
    open_messages = [(descriptor, len(data))]
    position = 0
    while open_messages:
        descriptor, end = open_messages[-1]
        if position == end:
            open_messages.pop()
            continue
        tag, position = _varint(data, position)
        if tag & 7 == _VARINT:
            size, position = 0, _varint(data, position)[1]
        elif tag & 7 == _LENGTH_DELIMITED:
            size, position = _varint(data, position)
        elif (size := _FIXED_SIZES.get(tag & 7, -1)) < 0:
            raise DecodeError
        if position + size > end or tag >> 32:
            raise DecodeError
        field = descriptor.fields_by_number.get(tag >> 3) if tag & 7 == _LENGTH_DELIMITED else None
        # A level takes at least a byte, so a short message needs no look inside.
        if field is None or field.message_type is None or len(open_messages) + size < MAX_MESSAGE_DEPTH:
            position += size
        elif len(open_messages) == MAX_MESSAGE_DEPTH:
            return True
        else:
            open_messages.append((field.message_type, position + size))
    return False


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(data[position : position + 10]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, position + count + 1
    raise DecodeError


def _decode_without_limit(message_type: type[_Message], data: bytes) -> _Message:
    """The limit is process-wide, so no other thread may run while it is lifted.

    Threads switch only between bytecodes, after a call returns or at a backward jump. So the three steps
    are chained in C, a failure goes straight to the `finally`, and the collector, whose callbacks are
    Python code, is off.
    """
    message = message_type()
    steps: tuple[Callable[[], object], ...] = (
        partial(SetAllowOversizeProtos, True),
        partial(message.MergeFromString, data),
        partial(SetAllowOversizeProtos, False),
    )
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        deque(map(operator.call, steps), maxlen=0)
    finally:
        SetAllowOversizeProtos(False)
        if was_collecting:
            gc.enable()
    return message
