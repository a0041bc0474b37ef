"""`local_reply_config` and a direct response's `body_format`: other words for the proxy's own replies."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

from envoy.config.core.v3.substitution_format_string_pb2 import SubstitutionFormatString
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    LocalReplyConfig,
    ResponseMapper,
)
from google.protobuf.json_format import MessageToDict

from filters.core.base.headers import Headers, to_bytes, to_text
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading import data_source
from filters.core.reading.data_source import Stamps, read_data
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.format_strings import plain
from filters.core.reading.values import bounded, required
from filters.formats import header_changes
from filters.formats.header_changes import HeaderChange, apply_changes, read_additions
from filters.formats.log_filters import LogFilter, read_log_filter
from filters.formats.log_lines import read_json
from filters.formats.substitution import OPERATORS, parse_format, render
from filters.routing.route import Rewording
from filters.routing.substitutions import header_text

FIELDS = Fields(
    {
        LocalReplyConfig: "mappers body_format",
        ResponseMapper: "filter status_code body body_format_override headers_to_add",
        SubstitutionFormatString: "text_format text_format_source json_format omit_empty_values content_type",
    },
    data_source.FIELDS,
    header_changes.FIELDS,
)

_BODY: Final = object()
_OPERATORS = {**OPERATORS, "LOCAL_REPLY_BODY": plain(lambda call: to_text(call.state[_BODY]))}
_CONTENT_TYPE = b"content-type"
_JSON = b"application/json"


@dataclass(frozen=True, slots=True)
class BodyFormat:
    render: Callable[[Exchange], str]
    content_type: bytes

    def apply(self, body: bytes, call: Exchange) -> bytes:
        call.state[_BODY] = body
        return to_bytes(self.render(call))


@dataclass(frozen=True, slots=True)
class _Mapper:
    accepts: LogFilter = lambda call: True
    status: int | None = None
    body: bytes | None = None
    format: BodyFormat | None = None
    changes: tuple[HeaderChange, ...] = ()


def read_local_replies(config: LocalReplyConfig, where: Where, stamps: Stamps) -> Rewording:
    usual = None
    if config.HasField("body_format"):
        usual = read_format(config.body_format, where / "body_format", stamps)

    def read_mapper(mapper: ResponseMapper, place: Where) -> _Mapper:
        own = None
        if mapper.HasField("body_format_override"):
            own = read_format(mapper.body_format_override, place / "body_format_override", stamps)
        return _Mapper(
            read_log_filter(required(mapper, "filter", place), place / "filter"),
            bounded(mapper, "status_code", place, 0, 200, 599) if mapper.HasField("status_code") else None,
            read_data(mapper.body, place / "body", stamps) if mapper.HasField("body") else None,
            own or usual,
            tuple(read_additions(mapper.headers_to_add, place / "headers_to_add")),
        )

    return _rewording([*read_each(config.mappers, where / "mappers", read_mapper), _Mapper(format=usual)])


def read_body_format(message: SubstitutionFormatString, where: Where, stamps: Stamps) -> Rewording:
    return _rewording([_Mapper(format=read_format(message, where, stamps))])


def _rewording(mappers: list[_Mapper]) -> Rewording:
    """The last of the mappers accepts every reply."""

    def reword(reply: Reply, call: Exchange) -> Reply:
        # Filters and operators read the HTTP status, also where a gRPC client will get 200.
        headers = Headers([(b":status", b"%d" % reply.http_status, False), *reply.headers])
        call.response_headers = headers
        own_type = headers.index.get(_CONTENT_TYPE)
        mapper = next(mapper for mapper in mappers if mapper.accepts(call))
        apply_changes(mapper.changes, headers, call)
        status = mapper.status or reply.http_status
        headers.set(b":status", b"%d" % status)
        body = reply.body if mapper.body is None else mapper.body
        if mapper.format is not None:
            body = mapper.format.apply(body, call)
            if call.is_grpc and mapper.format.content_type == _JSON:
                body = body.removesuffix(b"\n")
        is_new = body != reply.body or own_type is None
        if body and is_new and headers.index.get(_CONTENT_TYPE) == own_type:
            headers.set(_CONTENT_TYPE, b"text/plain" if mapper.format is None else mapper.format.content_type)
        return replace(reply, http_status=status, body=body, headers=tuple(headers.fields[1:]))

    return reword


def read_format(message: SubstitutionFormatString, where: Where, stamps: Stamps) -> BodyFormat:
    content_type = header_text(message.content_type, where / "content_type")
    kind, omit_empty = message.WhichOneof("format"), message.omit_empty_values
    if kind is None:
        raise where.error("one of text_format_source and json_format is required")
    where = where / kind
    if kind == "json_format":
        build = read_json(MessageToDict(message.json_format), where, omit_empty, _OPERATORS)
        return BodyFormat(
            lambda call: json.dumps(build(call), separators=(",", ":")) + "\n",
            content_type or _JSON,
        )
    text = message.text_format
    if kind == "text_format_source":
        text = to_text(read_data(message.text_format_source, where, stamps))
    parts = parse_format(text, where, _OPERATORS)
    return BodyFormat(
        lambda call: render(parts, call, "" if omit_empty else "-"), content_type or b"text/plain"
    )
