"""A finished call or connection as an OpenTelemetry log record."""

import struct
from binascii import unhexlify
from collections.abc import Callable, Mapping

from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValueList

from filters.core.base.otlp import attribute, delimited, text_value
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where, read_each
from filters.formats.custom_tags import Text, read_text

Encoder = Callable[[Exchange], bytes]

_TIME = struct.Struct("<BQ")
_BODY, _ATTRIBUTES, _TRACE_ID, _SPAN_ID = 5, 6, 9, 10
_ARRAY, _PAIRS = 5, 6


def read_record(
    body: AnyValue, attributes: KeyValueList, tags: Mapping[bytes, Text], where: Where
) -> Encoder:
    body_of = _read_value(body, where / "body") if body.WhichOneof("value") else None
    values = _read_pairs(attributes, where / "attributes")
    values = {key: value_of for key, value_of in values.items() if key not in tags}

    def encode(call: Exchange) -> bytes:
        parts = [_TIME.pack(0x09, int(call.start_time * 1e9))]
        if body_of is not None:
            parts.append(delimited(_BODY, body_of(call)))
        parts += [attribute(_ATTRIBUTES, key, value_of(call)) for key, value_of in values.items()]
        for key, text_of in tags.items():
            if text := text_of(call):
                parts.append(attribute(_ATTRIBUTES, key, text_value(text)))
        if (trace := call.trace) is not None:
            parts.append(delimited(_TRACE_ID, unhexlify(trace.trace_id)))
            parts.append(delimited(_SPAN_ID, unhexlify(trace.span_id)))
        return b"".join(parts)

    return encode


def _read_pairs(pairs: KeyValueList, where: Where) -> dict[bytes, Encoder]:
    found = read_each(pairs.values, where / "values", lambda pair, at: _read_value(pair.value, at / "value"))
    return {pair.key.encode(): value_of for pair, value_of in zip(pairs.values, found, strict=True)}


def _read_value(value: AnyValue, where: Where) -> Encoder:
    match value.WhichOneof("value"):
        case "string_value":
            text_of = read_text(value.string_value, where / "string_value", "-")
            return lambda call: text_value(text_of(call))
        case "array_value":
            items = read_each(value.array_value.values, where / "array_value" / "values", _read_value)
            return lambda call: delimited(_ARRAY, b"".join(delimited(1, item(call)) for item in items))
        case "kvlist_value":
            pairs = _read_pairs(value.kvlist_value, where / "kvlist_value").items()
            return lambda call: delimited(_PAIRS, b"".join(attribute(1, key, of(call)) for key, of in pairs))
    constant = value.SerializeToString()
    return lambda call: constant
