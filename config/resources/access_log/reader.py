"""An `access_log` list."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from envoy.config.accesslog.v3 import accesslog_pb2 as logs
from envoy.config.core.v3.base_pb2 import RuntimeUInt32
from envoy.config.core.v3.substitution_format_string_pb2 import SubstitutionFormatString
from envoy.extensions.access_loggers.file.v3.file_pb2 import FileAccessLog
from envoy.extensions.access_loggers.stream.v3.stream_pb2 import StderrAccessLog, StdoutAccessLog

from filters.core.reading import data_source, string_match
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where, did_you_mean
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_matcher
from filters.core.reading.typed import unpack
from filters.core.reading.values import FRACTION_FIELDS, enum_name, fraction, required, sampled
from filters.formats.log_lines import Format, read_format
from filters.formats.log_operators import FLAGS, response_flag

STDOUT, STDERR = "/dev/stdout", "/dev/stderr"

FIELDS = Fields(
    {
        logs.AccessLog: "name filter typed_config",
        logs.AccessLogFilter: "status_code_filter duration_filter grpc_status_filter header_filter "
        "response_flag_filter runtime_filter and_filter or_filter",
        logs.StatusCodeFilter: "comparison",
        logs.DurationFilter: "comparison",
        logs.ComparisonFilter: "op value",
        RuntimeUInt32: "default_value runtime_key",
        logs.GrpcStatusFilter: "statuses exclude",
        logs.HeaderFilter: "header",
        logs.ResponseFlagFilter: "flags",
        logs.RuntimeFilter: "runtime_key percent_sampled use_independent_randomness",
        logs.AndFilter: "filters",
        logs.OrFilter: "filters",
        FileAccessLog: "path log_format format json_format typed_json_format",
        StdoutAccessLog: "log_format",
        StderrAccessLog: "log_format",
        SubstitutionFormatString: "text_format text_format_source json_format omit_empty_values",
    },
    data_source.FIELDS,
    string_match.FIELDS,
    FRACTION_FIELDS,
)

MAX_FILTER_DEPTH = 16

_Test = Callable[[Any], bool]
_COMPARISONS = {"EQ": operator.eq, "GE": operator.ge, "LE": operator.le, "NE": operator.ne}


@dataclass(frozen=True, slots=True)
class AccessLog:
    path: str
    where: Where
    format: Format
    accepts: _Test | None


def read_access_logs(messages: Any, where: Where, stamps: Stamps) -> tuple[AccessLog, ...]:
    problems = Problems()
    found = []
    for at, message in enumerate(messages):
        with problems:
            place = where / at / "typed_config"
            sink = unpack(message.typed_config, place, [FileAccessLog, StdoutAccessLog, StderrAccessLog])
            FIELDS.check(sink, place)
            if isinstance(sink, FileAccessLog):
                path = required(sink, "path", place)
            else:
                path = STDOUT if isinstance(sink, StdoutAccessLog) else STDERR
            accepts = (
                _read_filter(message.filter, where / at / "filter") if message.HasField("filter") else None
            )
            found.append(AccessLog(path, place / "path", read_format(sink, place, stamps), accepts))
    problems.raise_if_any()
    return tuple(found)


def _read_filter(message: Any, where: Where, depth: int = 1) -> _Test:
    kind = message.WhichOneof("filter_specifier")
    if kind is None or depth > MAX_FILTER_DEPTH:
        raise where.error(
            f"filters nest more than {MAX_FILTER_DEPTH} deep" if kind else "a filter is required"
        )
    settings, where = getattr(message, kind), where / kind
    match kind:
        case "and_filter" | "or_filter":
            parts = [
                _read_filter(f, where / "filters" / at, depth + 1) for at, f in enumerate(settings.filters)
            ]
            combine = all if kind == "and_filter" else any
            return lambda call: combine(part(call) for part in parts)
        case "status_code_filter":
            return _comparison(settings, where, _http_status)
        case "duration_filter":
            return _comparison(settings, where, lambda call: int(call.duration * 1000))
        case "grpc_status_filter":
            statuses, exclude = frozenset(settings.statuses), settings.exclude
            return lambda call: (call.grpc_status in statuses) != exclude
        case "header_filter":
            test = read_header_matcher(settings.header, where / "header")
            return lambda call: test(call.request_headers)
        case "response_flag_filter":
            for flag in sorted(set(settings.flags) - FLAGS):
                (where / "flags").warn(f"Matchgate never sets the flag {flag!r}{did_you_mean(flag, FLAGS)}")
            flags = frozenset(settings.flags) or FLAGS
            return lambda call: response_flag(call) in flags
        case "runtime_filter":
            share = fraction(settings, "percent_sampled", where, 0.0)
            return lambda call: sampled(share)
    raise where.error("Matchgate does not support this field")


def _comparison(settings: Any, where: Where, measure: Callable[[Any], int]) -> _Test:
    comparison, where = required(settings, "comparison", where), where / "comparison"
    compare = _COMPARISONS[enum_name(comparison, "op", where, " ".join(_COMPARISONS))]
    value = required(comparison, "value", where).default_value
    return lambda call: bool(compare(measure(call), value))


def _http_status(call: Any) -> int:
    return 0 if call.response_headers is None else int(call.response_headers.index[b":status"])
