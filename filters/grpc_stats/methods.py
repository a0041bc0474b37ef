"""Which methods have series of their own."""

import re
from collections.abc import Mapping

from filters.core.base.metrics import DURATION_BOUNDS, Counter, Metrics
from filters.core.base.status import Status
from filters.core.chain.context import Shared

MAX_METHODS = 1000
# A backend that checks credentials first fails made-up methods too, so those that have only failed are apart.
MAX_FAILING_METHODS = 200
OTHER = "(other)"

_METHOD_PATH = re.compile(rb"/([\w.-]{1,200})/([\w.-]{1,100})")


class MethodSeries:
    def __init__(self, metrics: Metrics, labels: Mapping[str, str], times_backend: bool) -> None:
        self._metrics, self._labels = metrics, labels
        self._calls: dict[Status, Counter] = {}
        self.has_only_failed = False
        self.ok_calls = self.calls(Status.OK)
        self.requests = metrics.counter(
            "matchgate_grpc_request_messages_total", "Messages sent to backends.", **labels
        )
        self.responses = metrics.counter(
            "matchgate_grpc_response_messages_total", "Messages from backends.", **labels
        )
        help = "From a gRPC call's headers to its end."
        self.durations = metrics.histogram(
            "matchgate_grpc_call_duration_seconds", help, DURATION_BOUNDS, **labels
        )
        help = "From the sending of a gRPC call's last try to its end."
        self.backend_durations = (
            metrics.histogram("matchgate_grpc_upstream_duration_seconds", help, DURATION_BOUNDS, **labels)
            if times_backend
            else None
        )

    def calls(self, status: Status) -> Counter:
        counter = self._calls.get(status)
        if counter is None:
            counter = self._calls[status] = self._metrics.counter(
                "matchgate_grpc_calls_total",
                "gRPC calls that have ended.",
                status=status.name,
                **self._labels,
            )
        return counter


class MethodTable(Shared):
    """Outlasts swaps. A method never leaves it, so no counter falls."""

    def __init__(
        self, metrics: Metrics, labels: Mapping[str, str], times_backend: bool, replaces_dots: bool
    ) -> None:
        self._metrics, self._labels = metrics, labels
        self._times_backend, self._replaces_dots = times_backend, replaces_dots
        self._failing = 0
        self.by_path: dict[bytes, MethodSeries] = {}
        self.other = self._series(OTHER, OTHER)

    def add(self, service: str, method: str) -> MethodSeries:
        shown = service.replace(".", "_") if self._replaces_dots else service
        series = self.by_path[f"/{service}/{method}".encode()] = self._series(shown, method)
        return series

    def learn(self, path: bytes, has_failed: bool) -> MethodSeries:
        """The series of a method that a backend has just answered."""
        series = self.by_path.get(path)
        is_full = len(self.by_path) - self._failing >= MAX_METHODS
        if series is not None:
            if series.has_only_failed and not (has_failed or is_full):
                series.has_only_failed = False
                self._failing -= 1
            return series
        names = _METHOD_PATH.fullmatch(path)
        if names is None or (self._failing >= MAX_FAILING_METHODS if has_failed else is_full):
            return self.other
        series = self.add(names[1].decode(), names[2].decode())
        series.has_only_failed = has_failed
        self._failing += has_failed
        return series

    def _series(self, service: str, method: str) -> MethodSeries:
        labels = {**self._labels, "grpc_service": service, "grpc_method": method}
        return MethodSeries(self._metrics, labels, self._times_backend)
