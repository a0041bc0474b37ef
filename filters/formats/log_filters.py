"""Which calls an access log takes."""

import operator
import re
from collections.abc import Callable

from envoy.config.accesslog.v3.accesslog_pb2 import (
    AccessLogFilter,
    DurationFilter,
    RuntimeFilter,
    StatusCodeFilter,
)

from filters.core.chain.exchange import Exchange
from filters.core.chain.outcome import FLAGS, inferred_status, response_code, response_flags
from filters.core.reading import runtime
from filters.core.reading.errors import Where, did_you_mean
from filters.core.reading.string_match import read_header_matcher
from filters.core.reading.values import enum_name, fraction, required, sampled

MAX_FILTER_DEPTH = 16

LogFilter = Callable[[Exchange], bool]
_DENOMINATORS = (100, 10_000, 1_000_000)
_ID_START = re.compile(rb"[0-9a-fA-F]{8}")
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
            return lambda call: (inferred_status(call) in statuses) != exclude
        case "header_filter":
            test = read_header_matcher(message.header_filter.header, where / "header")
            return lambda call: test(call.request_headers)
        case "response_flag_filter":
            flags = frozenset(message.response_flag_filter.flags) or FLAGS
            for flag in sorted(flags - FLAGS):
                (where / "flags").warn(f"Matchgate never sets the flag {flag!r}{did_you_mean(flag, FLAGS)}")
            return lambda call: not flags.isdisjoint(response_flags(call))
        case "not_health_check_filter":
            return lambda call: not call.record.is_health_check
        case "extension_filter":
            from filters.formats.cel_operators import read_filter

            return read_filter(message.extension_filter, where)
        case "runtime_filter":
            return _sample(message.runtime_filter, where)
    raise where.error("Matchgate does not support this field")


def _sample(settings: RuntimeFilter, where: Where) -> LogFilter:
    """By the request id where there is one, so that every log on a call's way takes the same calls."""
    fraction(settings, "percent_sampled", where, 0.0)  # checks the denominator
    percent = settings.percent_sampled
    # Here a runtime value takes the place of the numerator alone.
    numerator = runtime.number(settings.runtime_key, percent.numerator)
    denominator = _DENOMINATORS[percent.denominator]
    share = numerator / denominator
    if settings.use_independent_randomness:
        return lambda call: sampled(share)

    def accepts(call: Exchange) -> bool:
        start = _ID_START.match(call.request_headers.index.get(b"x-request-id", b""))
        return sampled(share) if start is None else int(start[0], 16) % denominator < numerator

    return accepts


def _comparison(
    settings: StatusCodeFilter | DurationFilter, where: Where, measure: Callable[[Exchange], int]
) -> LogFilter:
    required(settings, "comparison", where)
    compare = _COMPARISONS[enum_name(settings.comparison, "op", where / "comparison", " ".join(_COMPARISONS))]
    required(settings.comparison, "value", where / "comparison")
    value = runtime.uint32(settings.comparison.value)
    return lambda call: bool(compare(measure(call), value))
