"""Envoy's grpc_stats. It counts at a call's end, so it sees refusals wherever it stands in the chain."""

from functools import partial
from time import monotonic

from envoy.config.core.v3.grpc_method_list_pb2 import GrpcMethodList
from envoy.extensions.filters.http.grpc_stats.v3.config_pb2 import FilterConfig

from filters.core.base.message_counts import MessageCounts
from filters.core.base.metrics import Counter
from filters.core.base.status import Status
from filters.core.chain.api import BuildContext, Filter, FilterType, Role
from filters.core.chain.exchange import Exchange
from filters.core.chain.outcome import response_code, status_text
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.grpc_stats.methods import MethodSeries, MethodTable


class GrpcStatsFilter(Filter):
    role = Role.COUNTS

    def __init__(self, config: FilterConfig, where: Where, context: BuildContext) -> None:
        self._learns = config.stats_for_all_methods.value

        def new_table() -> MethodTable:
            replaces_dots = self._learns and config.replace_dots_in_grpc_service_name
            table = MethodTable(context.metrics, context.labels, config.enable_upstream_stats, replaces_dots)
            for service in config.individual_method_stats_allowlist.services:
                for method in service.method_names:
                    table.add(service.name, method)
            return table

        key = (MethodTable, context.listener, context.filter, config.SerializeToString(deterministic=True))
        self._table = context.shared(key, new_table)

    def on_request_headers(self, call: Exchange) -> None:
        if not call.is_grpc or (call.record.messages is not None and self._counts_of(call) is not None):
            return  # a re-routed call may come twice
        path, record = call.request_headers.index.get(b":path", b""), call.record
        series = self._table.by_path.get(path) if self._learns else self._series_of(path)
        if series is not None:
            record.messages = MessageCounts(self, path, series.requests, series.responses, record.messages)
        else:
            record.messages = MessageCounts(self, path, Counter(), Counter(), record.messages)
            # A stream may last for days, and must not stay unseen until then.
            record.messages.on_first_response = partial(self._on_first_response, call)

    def on_done(self, call: Exchange) -> None:
        counts, trailers = self._counts_of(call), call.response_trailers
        is_ok = trailers is not None and trailers.index.get(b"grpc-status") == b"0"
        status = Status.OK if is_ok else call.grpc_status
        if status is None or not call.is_grpc:
            return
        path = call.request_headers.index.get(b":path", b"") if counts is None else counts.path
        series = self._table.by_path.get(path)
        if series is None or series.has_only_failed:
            is_new = self._learns and _was_served(call, status)
            series = self._table.learn(path, status != Status.OK) if is_new else self._series_of(path)
        if counts is not None and counts.on_first_response is not None:
            counts.on_first_response = None
            _hand_over(counts, series)
        (series.ok_calls if is_ok else series.calls(status)).value += 1
        now = monotonic()
        series.durations.observe(now - call.record.started)
        if series.backend_durations is not None and call.record.upstream is not None:
            details = call.record.upstream.details
            if details is not None and details.sent_at:
                series.backend_durations.observe(now - details.sent_at)

    def _counts_of(self, call: Exchange) -> MessageCounts | None:
        counts = call.record.messages
        while counts is not None and counts.owner is not self:
            counts = counts.other
        return counts

    def _series_of(self, path: bytes) -> MethodSeries:
        return self._table.by_path.get(path, self._table.other)

    def _on_first_response(self, call: Exchange, counts: MessageCounts) -> None:
        is_served = response_code(call) == 200 and call.local_reply is None
        _hand_over(counts, self._table.learn(counts.path, False) if is_served else self._table.other)


def _was_served(call: Exchange, status: Status) -> bool:
    """Whether the status is a backend's own, and not one that a client can get for any name."""
    return (
        call.local_reply is None
        and status not in (Status.UNIMPLEMENTED, Status.DEADLINE_EXCEEDED, Status.CANCELLED)
        and status_text(call) is not None
        and (response_code(call) == 200 or bool(call.converted_from))
    )


def _hand_over(counts: MessageCounts, series: MethodSeries) -> None:
    series.requests.value += counts.requests.counter.value
    counts.requests.counter, counts.responses.counter = series.requests, series.responses


FILTER_TYPE = FilterType(
    "envoy.filters.http.grpc_stats",
    FilterConfig,
    GrpcStatsFilter,
    Fields(
        {
            FilterConfig: "individual_method_stats_allowlist stats_for_all_methods enable_upstream_stats "
            "replace_dots_in_grpc_service_name",
            GrpcMethodList: "services",
            GrpcMethodList.Service: "name method_names",
        }
    ),
)
