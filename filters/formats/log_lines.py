"""Turning a finished call into one line of text or JSON."""

import json
from collections.abc import Callable, Mapping

import orjson
from envoy.extensions.access_loggers.file.v3.file_pb2 import FileAccessLog
from envoy.extensions.access_loggers.stream.v3.stream_pb2 import StderrAccessLog, StdoutAccessLog
from envoy.extensions.formatter.cel.v3.cel_pb2 import Cel
from envoy.extensions.formatter.metadata.v3.metadata_pb2 import Metadata
from envoy.extensions.formatter.req_without_query.v3.req_without_query_pb2 import ReqWithoutQuery
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from filters.cel.attribute import encode_text
from filters.core.base.headers import to_text
from filters.core.chain.exchange import Exchange
from filters.core.reading.data_source import Stamps, read_data
from filters.core.reading.errors import Where
from filters.core.reading.format_strings import Operator, spell
from filters.core.reading.typed import unpack
from filters.formats.substitution import OPERATORS, parse_format, render

Format = Callable[[Exchange], str]

# The extensions whose operators are in the table, whether or not `formatters` names them.
FORMATTERS = (ReqWithoutQuery, Cel, Metadata)

# Envoy's default, with the gRPC status and the reason in place of its upstream service time.
DEFAULT_FORMAT = (
    '[%START_TIME%] "%REQ(:METHOD)% %REQ(:PATH)% %PROTOCOL%" %RESPONSE_CODE% %RESPONSE_FLAGS% '
    "%BYTES_RECEIVED% %BYTES_SENT% %DURATION% %GRPC_STATUS(SNAKE_STRING)% %RESPONSE_CODE_DETAILS% "
    '"%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%" "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" '
    '"%UPSTREAM_HOST%"\n'
)

# What a client sent must not be able to end a line or a quoted field, or drive a terminal.
_ESCAPES = {
    **{code: f"\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0))},
    **{0xDC00 + byte: f"\\x{byte:02x}" for byte in range(0x80, 0x100)},
    **{code: f"\\u{code:04x}" for code in (0x2028, 0x2029)},
    ord('"'): '\\"',
    ord("\\"): "\\\\",
}


def read_format(
    sink: FileAccessLog | StdoutAccessLog | StderrAccessLog, where: Where, stamps: Stamps
) -> Format:
    kind: str | None = sink.WhichOneof("access_log_format")
    holder: Message = sink
    omit_empty = sink.log_format.omit_empty_values
    for at, formatter in enumerate(sink.log_format.formatters):
        unpack(formatter.typed_config, where / "log_format" / "formatters" / at / "typed_config", FORMATTERS)
    if kind == "log_format":
        holder, where, kind = sink.log_format, where / kind, sink.log_format.WhichOneof("format")
        if kind is None:
            raise where.error("one of text_format_source and json_format is required")
    if kind is None:
        return _text(DEFAULT_FORMAT, where, False)
    value, where = getattr(holder, kind), where / kind
    if kind.endswith("json_format"):
        build = _builder(MessageToDict(value), where, omit_empty, OPERATORS)
        return lambda call: json_line(build(call))
    text = to_text(read_data(value, where, stamps)) if kind == "text_format_source" else value
    return _text(text or DEFAULT_FORMAT, where, omit_empty)


def json_line(data: object) -> str:
    """In printable ASCII. orjson is much faster, but escapes less and refuses some values."""
    try:
        line = orjson.dumps(data, option=orjson.OPT_APPEND_NEWLINE).decode()
    except orjson.JSONEncodeError:
        return plain_json_line(data)
    return line if line.isascii() and "\x7f" not in line else plain_json_line(data)


def plain_json_line(data: object) -> str:
    return json.dumps(_well_formed(data), separators=(",", ":")) + "\n"


def _text(text: str, where: Where, omit_empty: bool) -> Format:
    # A format with no line end is nearly always a mistake.
    parts = parse_format(text if text.endswith("\n") else text + "\n", where)
    layout = "".join(part.replace("%", "%%") if isinstance(part, str) else "%s" for part in parts)
    getters = [part for part in parts if not isinstance(part, str)]
    missing = "" if omit_empty else "-"

    def line(call: Exchange) -> str:
        texts = [
            value if type(value := get(call)) is str else missing if value is None else spell(value)
            for get in getters
        ]
        joined = "".join(texts)
        if not joined.isprintable() or '"' in joined or "\\" in joined:
            texts = [each.translate(_ESCAPES) for each in texts]
        return layout % tuple(texts)

    return line


def read_json(
    template: object, where: Where, omit_empty: bool, operators: Mapping[str, Operator] = OPERATORS
) -> Callable[[Exchange], object]:
    """With `omit_empty`, missing values are left out, and so are inner objects that then have none."""
    build = _builder(template, where, omit_empty, operators)
    return lambda call: _well_formed(build(call))


def _builder(
    template: object, where: Where, omit_empty: bool, operators: Mapping[str, Operator]
) -> Callable[[Exchange], object]:
    if isinstance(template, dict):
        fields = [
            (key, _inner(template[key], where.key(key), omit_empty, operators)) for key in sorted(template)
        ]
        if omit_empty:
            return lambda call: {key: value for key, build in fields if (value := build(call)) is not None}
        return lambda call: {key: build(call) for key, build in fields}
    if isinstance(template, list):
        items = [_inner(item, where / at, omit_empty, operators) for at, item in enumerate(template)]
        return lambda call: [value for build in items if (value := build(call)) is not None or not omit_empty]
    if not isinstance(template, str):
        constant = int(template) if isinstance(template, float) and template.is_integer() else template
        return lambda call: constant
    parts = parse_format(template, where, operators)
    if len(parts) == 1 and not isinstance(getter := parts[0], str):
        return getter  # an operator that stands alone keeps its type
    return lambda call: render(parts, call, "" if omit_empty else "-")


def _inner(
    template: object, where: Where, omit_empty: bool, operators: Mapping[str, Operator]
) -> Callable[[Exchange], object]:
    build = _builder(template, where, omit_empty, operators)
    return (lambda call: build(call) or None) if omit_empty and isinstance(template, dict) else build


def _well_formed(data: object) -> object:
    """Many JSON readers refuse the lone surrogates that stand for bytes outside UTF-8."""
    if isinstance(data, dict):
        return {key: _well_formed(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_well_formed(item) for item in data]
    if isinstance(data, str) and not data.isascii():
        return encode_text(data).decode(errors="replace")
    return data
