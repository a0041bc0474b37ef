"""A listener's metrics."""

from time import monotonic

from filters.core.base.metrics import DURATION_BOUNDS, Counter, Metrics
from filters.core.base.status import Status
from filters.core.chain.exchange import Exchange
from proxy.call.refusals import Refusals

# Filters choose the reasons of their replies. Past this many, the rest are counted as "other".
MAX_REASONS = 256


class ListenerStats:
    def __init__(self, metrics: Metrics, listener: str) -> None:
        self._metrics = metrics
        self.listener = listener
        self._series: dict[tuple[str, str], Counter] = {}
        self._reasons: set[str] = set()
        self.refusals = Refusals()
        self.ok_calls = self.calls(Status.OK.name)
        self.active_calls = metrics.gauge("matchgate_active_calls", "Open calls.", listener=listener)
        self.durations = metrics.histogram(
            "matchgate_call_duration_seconds",
            "From a call's headers to its end.",
            DURATION_BOUNDS,
            listener=listener,
        )
        self.connections = metrics.counter(
            "matchgate_connections_total", "Client connections.", listener=listener
        )
        self.active_connections = metrics.gauge(
            "matchgate_active_connections", "Open client connections.", listener=listener
        )

    def count_end(self, call: Exchange) -> None:
        self.active_calls.value -= 1
        self.durations.observe(monotonic() - call.record.started)
        trailers = call.response_trailers
        if trailers is not None and trailers.index.get(b"grpc-status") == b"0":
            self.ok_calls.value += 1
        elif (status := call.grpc_status) is not None:
            self.calls(status.name).value += 1
        elif call.response_headers is None or not call.response_started:
            self.calls(Status.CANCELLED.name).value += 1
        else:
            self.calls(f"HTTP_{call.response_headers.index[b':status'][:1].decode()}XX").value += 1
        if call.local_reply is not None:
            self.local_replies(call.local_reply.reason).value += 1

    def calls(self, status: str) -> Counter:
        """`status` is a gRPC status's name, or for other requests a class such as HTTP_2XX."""
        return self._counter("matchgate_calls_total", "Calls that have ended.", "status", status)

    def local_replies(self, reason: str) -> Counter:
        if len(self._reasons) < MAX_REASONS:
            self._reasons.add(reason)
        reason = reason if reason in self._reasons else "other"
        help = "Calls that the proxy or a filter answered in the backend's place."
        return self._counter("matchgate_local_replies_total", help, "reason", reason)

    def connection_errors(self, cause: str) -> Counter:
        help = "Client connections that were refused or ended for a fault."
        return self._counter("matchgate_connection_errors_total", help, "cause", cause)

    def _counter(self, name: str, help: str, label: str, value: str) -> Counter:
        counter = self._series.get((name, value))
        if counter is None:
            labels = {"listener": self.listener, label: value}
            counter = self._series[name, value] = self._metrics.counter(name, help, **labels)
        return counter
