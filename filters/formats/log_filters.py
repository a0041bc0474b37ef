"""Which calls an access log takes."""

import operator
from collections.abc import Callable

from envoy.config.accesslog.v3.accesslog_pb2 import AccessLogFilter, DurationFilter, StatusCodeFilter

from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where, did_you_mean
from filters.core.reading.string_match import read_header_matcher
from filters.core.reading.values import enum_name, fraction, required, sampled
from filters.formats.log_operators import FLAGS, response_flag
from filters.formats.substitution import response_code

MAX_FILTER_DEPTH = 16

LogFilter = Callable[[Exchange], bool]
_COMPARISONS = {"EQ": operator.eq, "GE": operator.ge, "LE": operator.le, "NE": operator.ne}


def read_log_filter(message: AccessLogFilter, where: Where, depth: int = 1) -> LogFilter:
    kind = message.WhichOneof("filter_specifier")
    if kind is None or depth > MAX_FILTER_DEPTH:
        raise where.error(
            f"filters nest more than {MAX_FILTER_DEPTH} deep" if kind else "a filter is required"
        )
    where = where / kind
    match kind:
        case "and_filter" | "or_filter":
            combine, group = (all, message.and_filter) if kind == "and_filter" else (any, message.or_filter)
            parts = [
                read_log_filter(f, where / "filters" / at, depth + 1) for at, f in enumerate(group.filters)
            ]
            return lambda call: combine(part(call) for part in parts)
        case "status_code_filter":
            return _comparison(message.status_code_filter, where, response_code)
        case "duration_filter":
            return _comparison(message.duration_filter, where, lambda call: call.record.milliseconds)
        case "grpc_status_filter":
            statuses: frozenset[int] = frozenset(message.grpc_status_filter.statuses)
            exclude = message.grpc_status_filter.exclude
            return lambda call: (call.grpc_status in statuses) != exclude
        case "header_filter":
            test = read_header_matcher(message.header_filter.header, where / "header")
            return lambda call: test(call.request_headers)
        case "response_flag_filter":
            flags = frozenset(message.response_flag_filter.flags) or FLAGS
            for flag in sorted(flags - FLAGS):
                (where / "flags").warn(f"Matchgate never sets the flag {flag!r}{did_you_mean(flag, FLAGS)}")
            return lambda call: response_flag(call) in flags
        case "runtime_filter":
            share = fraction(message.runtime_filter, "percent_sampled", where, 0.0)
            return lambda call: sampled(share)
    raise where.error("Matchgate does not support this field")


def _comparison(
    settings: StatusCodeFilter | DurationFilter, where: Where, measure: Callable[[Exchange], int]
) -> LogFilter:
    required(settings, "comparison", where)
    compare = _COMPARISONS[enum_name(settings.comparison, "op", where / "comparison", " ".join(_COMPARISONS))]
    required(settings.comparison, "value", where / "comparison")
    value = settings.comparison.value.default_value
    return lambda call: bool(compare(measure(call), value))
