"""Writes the router's `upstream_log` for one call."""

from time import monotonic, time
from typing import NamedTuple

from config.resources.access_log.upstream import UpstreamLogs
from filters.core.base.call import UpstreamDetails
from filters.core.base.headers import Headers
from filters.core.base.phase import Phase
from filters.core.base.timers import Timer
from filters.core.chain.exchange import NOWHERE, Exchange
from proxy.call import replies
from proxy.call.generation import Service
from proxy.upstream.receiver import Failure


class _Try(NamedTuple):
    host_address: str | None
    host_name: str
    local_address: str | None
    attempt_count: int
    details: UpstreamDetails | None
    retries_used_up: bool = False  # which only the call's own line tells


class UpstreamLog:
    """A line shows a try as if it were the whole call. As in Envoy, "sent" is then to the backend."""

    def __init__(self, settings: UpstreamLogs, call: Exchange, service: Service) -> None:
        self._settings, self._call, self._service = settings, call, service
        self._timer: Timer | None = None
        self._began = monotonic()
        self._is_under_way = True

    def on_stream(self) -> None:
        """A try is about to be sent."""
        if not self._is_under_way:
            self._began, self._is_under_way = monotonic(), True
        if self._settings.at_start:
            view = self._view()
            view.record.bytes_sent = 0
            self._write(view, "UpstreamPoolReady")
        self._keep_time()

    def on_retry(self, outcome: Headers | Failure) -> None:
        view = self._view()
        if isinstance(outcome, Failure):
            view.local_reply, view.record.upstream_detail = replies.reply_for(outcome), outcome.detail
        else:
            view.response_headers, view.response_headers_only = outcome, True
            view.phase = Phase.ENDED
        self._end(view)

    def on_end(self) -> None:
        call = self._call
        # Nothing was tried if there was no host, or if the call ended in the pause before a retry.
        has_host = call.record.upstream is not None and call.record.upstream.host_address is not None
        if has_host and (self._is_under_way or call.record.upstream_detail):
            self._end(self._view())

    def _end(self, view: Exchange) -> None:
        self._is_under_way = False
        if self._timer is not None:
            self._timer.cancel()
        self._write(view, "UpstreamEnd")
        self._began = monotonic()

    def _keep_time(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._settings.interval:
            self._timer = Timer(self._settings.interval, self._on_interval)

    def _on_interval(self) -> None:
        self._timer = None
        self._write(self._view(), "UpstreamPeriodic")
        self._keep_time()

    def _view(self) -> Exchange:
        call = self._call
        view = Exchange(call.request_headers, False, call.connection, call.chain, NOWHERE)
        view.route, view.clusters, view.protocol = call.route, call.clusters, call.protocol
        view.remote_address, view.local_reply = call.remote_address, call.local_reply
        view.remote_is_claimed = call.remote_is_claimed
        view.site, view.trace = call.site, call.trace
        view.start_time = time() - (monotonic() - self._began)
        view.metadata.update(call.metadata)
        record = view.record
        record.started = self._began
        if (way := call.record.upstream) is not None:
            record.upstream = _Try(
                way.host_address, way.host_name, way.local_address, way.attempt_count, way.details
            )
        record.bytes_sent, record.upstream_detail = call.record.bytes_received, call.record.upstream_detail
        if call.local_reply is None:
            record.bytes_received = call.record.bytes_sent
            view.phase, view.response_trailers = call.phase, call.response_trailers
            view.response_headers = call.response_headers
            view.response_headers_only = call.response_headers_only
        return view

    def _write(self, view: Exchange, occasion: str) -> None:
        view.record.occasion = occasion
        try:
            self._service.generation.write_logs(self._settings.logs, view)
        except Exception:
            self._service.network.report_bug("a try is missing from the upstream log")
