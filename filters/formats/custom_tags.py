"""`CustomTag`: a named text about a call, for its span or its log entry."""

import os
from collections.abc import Callable

from envoy.type.metadata.v3.metadata_pb2 import MetadataKey, MetadataKind
from envoy.type.tracing.v3.custom_tag_pb2 import CustomTag

from filters.core.base.headers import to_bytes
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.format_strings import spell
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import required
from filters.formats.substitution import first_copy, metadata_getter, parse_format, render

# A tag whose text is empty is left out.
Text = Callable[[Exchange], bytes]

FIELDS = Fields(
    {
        CustomTag: "tag literal environment request_header metadata value",
        CustomTag.Literal: "value",
        CustomTag.Environment: "name default_value",
        CustomTag.Header: "name default_value",
        CustomTag.Metadata: "kind metadata_key default_value",
        MetadataKind: "request route cluster host",
        MetadataKey: "key path",
        MetadataKey.PathSegment: "key",
    }
)

_SOURCES = {"request": "DYNAMIC", "route": "ROUTE", "cluster": "CLUSTER", "host": "UPSTREAM_HOST"}


def read_custom_tag(tag: CustomTag, where: Where) -> tuple[bytes, Text]:
    FIELDS.check(tag, where)
    name = required(tag, "tag", where).encode()
    match tag.WhichOneof("type"):
        case "literal":
            return name, _constant(tag.literal.value)
        case "environment":
            return name, _constant(os.environ.get(tag.environment.name, tag.environment.default_value))
        case "request_header":
            return name, _header(tag.request_header, where / "request_header")
        case "metadata":
            return name, _metadata(tag.metadata, where / "metadata")
        case "value":
            return name, read_text(tag.value, where / "value")
    raise where.error("one of literal, environment, request_header, metadata and value is required")


def read_text(format: str, where: Where, missing: str = "") -> Text:
    parts = parse_format(format, where)
    return lambda call: to_bytes(render(parts, call, missing))


def _constant(value: str) -> Text:
    text = to_bytes(value)
    return lambda call: text


def _header(tag: CustomTag.Header, where: Where) -> Text:
    name, default = read_header_name(tag.name, where / "name"), tag.default_value.encode()
    return lambda call: default if (value := first_copy(call.request_headers, name)) is None else value


def _metadata(tag: CustomTag.Metadata, where: Where) -> Text:
    if (kind := tag.kind.WhichOneof("kind")) is None:
        raise (where / "kind").error("one of request, route, cluster and host is required")
    key, default = tag.metadata_key, tag.default_value.encode()
    get = metadata_getter(_SOURCES[kind], [key.key, *(segment.key for segment in key.path)])
    return lambda call: default if (value := get(call)) is None else to_bytes(spell(value))
