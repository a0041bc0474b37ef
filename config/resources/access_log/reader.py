"""An `access_log` list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from envoy.config.accesslog.v3 import accesslog_pb2 as logs
from envoy.config.core.v3.base_pb2 import RuntimeUInt32
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.substitution_format_string_pb2 import SubstitutionFormatString
from envoy.extensions.access_loggers.file.v3.file_pb2 import FileAccessLog
from envoy.extensions.access_loggers.stream.v3.stream_pb2 import StderrAccessLog, StdoutAccessLog

from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.core.reading import data_source, string_match
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import type_name, unpack
from filters.core.reading.values import FRACTION_FIELDS, required
from filters.formats.log_filters import LogFilter, read_log_filter
from filters.formats.log_lines import Format, read_format

STDOUT, STDERR = "/dev/stdout", "/dev/stderr"
_REMOTE = ("envoy.extensions.access_loggers.grpc.", "envoy.extensions.access_loggers.open_telemetry.")

FIELDS = Fields(
    {
        logs.AccessLog: "name filter typed_config",
        logs.AccessLogFilter: "status_code_filter duration_filter grpc_status_filter header_filter "
        "response_flag_filter runtime_filter not_health_check_filter and_filter or_filter extension_filter",
        logs.StatusCodeFilter: "comparison",
        logs.DurationFilter: "comparison",
        logs.ComparisonFilter: "op value",
        RuntimeUInt32: "default_value runtime_key",
        logs.GrpcStatusFilter: "statuses exclude",
        logs.HeaderFilter: "header",
        logs.ResponseFlagFilter: "flags",
        logs.RuntimeFilter: "runtime_key percent_sampled use_independent_randomness",
        logs.ExtensionFilter: "name typed_config",
        logs.AndFilter: "filters",
        logs.OrFilter: "filters",
        FileAccessLog: "path log_format format json_format typed_json_format",
        StdoutAccessLog: "log_format",
        StderrAccessLog: "log_format",
        SubstitutionFormatString: "text_format text_format_source json_format omit_empty_values formatters",
        TypedExtensionConfig: "name typed_config",
    },
    data_source.FIELDS,
    string_match.FIELDS,
    FRACTION_FIELDS,
)


@dataclass(frozen=True, slots=True)
class AccessLog:
    """Has lines for the file at `path`, or else `send`s entries to a collector."""

    path: str
    where: Where
    format: Format
    accepts: LogFilter | None
    send: Callable[[Exchange], None] | None = None


def read_access_logs(
    messages: Sequence[logs.AccessLog], where: Where, stamps: Stamps, context: BuildContext | None
) -> tuple[AccessLog, ...]:
    """Without a context, no log can go to a collector."""
    problems = Problems()
    found = []
    for at, message in enumerate(messages):
        with problems:
            place = where / at / "typed_config"
            accepts = (
                read_log_filter(message.filter, where / at / "filter") if message.HasField("filter") else None
            )
            if context is not None and type_name(message.typed_config, place).startswith(_REMOTE):
                from config.resources.access_log.remote import read_remote_log

                send = read_remote_log(message.typed_config, place, context)
                found.append(AccessLog("", place, lambda call: "", accepts, send))
                continue
            sink = unpack(message.typed_config, place, [FileAccessLog, StdoutAccessLog, StderrAccessLog])
            FIELDS.check(sink, place)
            if isinstance(sink, FileAccessLog):
                path = required(sink, "path", place)
            else:
                path = STDOUT if isinstance(sink, StdoutAccessLog) else STDERR
            found.append(AccessLog(path, place / "path", read_format(sink, place, stamps), accepts))
    problems.raise_if_any()
    return tuple(found)
