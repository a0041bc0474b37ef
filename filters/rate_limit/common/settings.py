"""Readers for the settings that the rate limit filters have in common."""

from collections.abc import Sequence
from dataclasses import replace

from envoy.type.v3.http_status_pb2 import HttpStatus, StatusCode
from google.protobuf.message import Message

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import FRACTION_FIELDS
from filters.formats import header_changes
from filters.formats.header_changes import HeaderChange, apply_changes

MAX_ADDED_HEADERS = 10

COMMON_FIELDS = Fields({HttpStatus: "code"}, FRACTION_FIELDS, header_changes.FIELDS)


def read_status(message: Message, field: str, where: Where, default: int, lowest: int = 200) -> int:
    """An `HttpStatus` field. As in Envoy, a code below `lowest` stands for the default."""
    if not message.HasField(field):
        return default
    code: int = getattr(message, field).code
    if not code or code not in StatusCode.values():
        raise (where / field / "code").error(f"{code} is not a known HTTP status")
    if code < lowest:
        (where / field / "code").warn(f"a status below {lowest} is replaced by {default}")
        return default
    return code


def read_added_headers(message: Message, field: str, where: Where) -> list[HeaderChange]:
    options = getattr(message, field)
    if len(options) > MAX_ADDED_HEADERS:
        raise (where / field).error(f"at most {MAX_ADDED_HEADERS} headers can be added")
    return header_changes.read_additions(options, where / field)


def with_headers(reply: Reply, changes: Sequence[HeaderChange], call: Exchange) -> Reply:
    if not changes:
        return reply
    headers = Headers(list(reply.headers))
    apply_changes(changes, headers, call)
    return replace(reply, headers=tuple(headers.fields))


def as_proto_text(value: bytes) -> str:
    """A client's bytes as text that protobuf can carry, so that they cannot make a side call fail."""
    return value.decode("utf-8", "backslashreplace")
