"""A listener's metrics."""

from filters.core.base.metrics import Counter, Metrics
from filters.core.base.status import Status

DURATION_BOUNDS = (
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1.0,
    2.5,
    5.0,
    10.0,
    30.0,
    60.0,
    300.0,
)
# Filters choose the reasons of their replies. Past this many, the rest are counted as "other".
MAX_REASONS = 256


class ListenerStats:
    def __init__(self, metrics: Metrics, listener: str) -> None:
        self._metrics = metrics
        self._listener = listener
        self._series: dict[tuple[str, str], Counter] = {}
        self._reasons: set[str] = set()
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
            labels = {"listener": self._listener, label: value}
            counter = self._series[name, value] = self._metrics.counter(name, help, **labels)
        return counter
