"""Dropping the fields of a resource that are newer than our protos, where that cannot weaken a policy."""

from typing import Any

from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from config.loading.kinds import Resource
from config.loading.types import find_message_class
from config.loading.xds_types import MESSAGES
from filters.core.reading.errors import Problem, Where
from filters.core.reading.fields import is_map
from filters.core.reading.later_fields import later_part, widened
from filters.core.reading.typed import decode

# Of one `Any` within another. What lies deeper is left as it is.
MAX_DEPTH = 16

# Every filter counts as policy unless it is known not to be.
_STRICT = (
    "envoy.extensions.transport_sockets.",
    "envoy.extensions.filters.",
    "envoy.extensions.common.matching.",
)
_NOT_POLICY = (
    "envoy.extensions.filters.network.http_connection_manager.",
    "envoy.extensions.filters.listener.tls_inspector.",
    *(
        f"envoy.extensions.filters.http.{name}."
        for name in (
            "router",
            "grpc_web",
            "grpc_stats",
            "health_check",
            "fault",
            "compressor",
            "decompressor",
        )
    ),
)


def without_newer_fields(resource: Resource) -> tuple[bytes, list[Problem]]:
    """The resource's data, and what was dropped. Raises ConfigError if it cannot be decoded."""
    dropped: list[Problem] = []
    return _pruned(MESSAGES[resource.key.kind], resource.data, Where(resource.path), dropped, 0), dropped


def _pruned(kind: type[Message], data: bytes, where: Where, dropped: list[Problem], depth: int) -> bytes:
    name = kind.DESCRIPTOR.full_name
    if depth > MAX_DEPTH or (name.startswith(_STRICT) and not name.startswith(_NOT_POLICY)):
        return data
    root, before = decode(kind, data, where), len(dropped)
    pending: list[tuple[Any, Where]] = [(root, where)]
    kept: list[tuple[Message, bytes]] = []
    while pending:
        message, place = pending.pop()
        if (wide := widened(message)) is not message:
            kept.append((message, later_part(message)))
        unknown: Any = UnknownFieldSet(wide)
        for number in dict.fromkeys(field.field_number for field in unknown):
            cause = (
                f"field number {number} of {message.DESCRIPTOR.name} is newer than Matchgate, and is ignored"
            )
            dropped.append(Problem(place.path, cause))
        if not isinstance(message, Packed):
            pending += _children(message, place)
        elif (inner := find_message_class(message.type_url.rpartition("/")[2])) is not None:
            message.value = _pruned(inner, message.value, place, dropped, depth + 1)
    if len(dropped) == before:
        return data
    root.DiscardUnknownFields()
    for message, fields in kept:
        message.MergeFromString(fields)
    return root.SerializeToString(deterministic=True)


def _children(message: Any, where: Where) -> list[tuple[Any, Where]]:
    found: list[tuple[Any, Where]] = []
    for field, value in message.ListFields():
        place = where / field.name
        if is_map(field):
            found += ((value[key], place.key(str(key))) for key in value if isinstance(value[key], Message))
        elif field.message_type is not None and field.is_repeated:
            found += ((item, place / at) for at, item in enumerate(value))
        elif field.message_type is not None:
            found.append((value, place))
    return found
