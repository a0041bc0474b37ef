"""A copy of a call's request, on its way to another cluster. Its response is thrown away.

Invariants:
- A mirror never slows its call or ends it. One that cannot keep up is cancelled.
- It outlives its call only with the whole request, and then for a limited time.
"""

from collections.abc import Iterator, Mapping
from typing import Final

from filters.core.base.headers import Field, Headers
from filters.core.base.timers import Timer
from filters.core.chain.exchange import Exchange
from filters.routing.route import Route
from proxy.net.buffers import Holding
from proxy.stream.stream import Reset
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.receiver import Failure, Receiver
from proxy.upstream.request import UpstreamRequest

MAX_UNSENT_BYTES: Final = 5 << 20
# A longer request is not kept once it has been sent, so a backend that refuses it does not get it again.
MAX_REPLAY_BYTES: Final = 64 << 10
# For a route with no `timeout`: how long a mirror may go on after its call.
MAX_SECONDS_ALONE: Final = 15.0


class Mirror(Receiver):
    def __init__(
        self, cluster: Cluster, headers: Headers, end: bool, call_hash: int | None, may_use_http1: bool
    ) -> None:
        self._fields = headers.fields
        self._has_whole_request = end
        self._timer: Timer | None = None
        self._request = UpstreamRequest(self, cluster, end)
        self._request.may_use_http1 = may_use_http1
        self._is_open = self._request.start(None, call_hash) is None

    # The call's side.

    def send_data(self, data: bytes, end: bool) -> None:
        if not self._is_open:
            return
        request = self._request
        self._has_whole_request = end
        request.cluster.network.buffers.changed.add(self)
        if not request.send_data(data, end) and self._unsent_bytes() > MAX_UNSENT_BYTES:
            self.on_shed()
        elif request.kept_bytes > MAX_REPLAY_BYTES:
            request.stop_keeping()

    def send_trailers(self, trailers: Headers) -> None:
        if self._is_open:
            self._has_whole_request = True
            self._request.send_trailers(trailers)

    def go_on_alone(self, seconds: float) -> None:
        if not self._has_whole_request:
            self._close()
        elif self._is_open:
            self._timer = Timer(seconds, self._on_timeout)

    # The backend's side.

    def fields_for(self, host: Host) -> list[Field]:
        return self._fields

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        if end:
            self._close()

    def on_response_data(self, data: bytes, end: bool) -> None:
        if end:
            self._close()

    def on_response_trailers(self, trailers: Headers) -> None:
        self._close()

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        self._request.note_fault("reset")
        self._close()

    def on_upstream_failure(self, failure: Failure) -> None:
        self._close()

    def on_shed(self) -> None:
        if self._is_open:
            self._request.cluster.stats.failures["dropped"].value += 1
            self._close()

    def holdings(self) -> Iterator[Holding]:
        """Harmless, so that mirrors go before any call does."""
        if held := max(self._request.kept_bytes, self._unsent_bytes()):
            yield Holding(held, self.on_shed, harmless=True)

    def _unsent_bytes(self) -> int:
        stream = self._request.stream
        return self._request.kept_bytes if stream is None else stream.queued_bytes

    def _on_timeout(self) -> None:
        self._request.note_fault("timeout")
        self._close()

    def _close(self) -> None:
        self._is_open = False
        self._request.cluster.network.buffers.forget(self)
        self._request.close()
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class Mirrors:
    """All of one call's. Their headers are copied first, and they start once the call itself has."""

    def __init__(self, route: Route, call: Exchange, clusters: Mapping[str, Cluster]) -> None:
        self._seconds_alone = route.timeouts.response or MAX_SECONDS_ALONE
        self._started: list[Mirror] = []
        self._planned: list[tuple[Cluster, Headers, bool]] = []
        for policy in route.mirrors:
            if (cluster := clusters.get(policy.cluster_for(call))) is not None:
                http1 = cluster.may_use_http1(call.is_grpc, call.protocol)
                self._planned.append((cluster, policy.headers_for(call), http1))

    def start(self, end: bool, call_hash: int | None) -> None:
        self._started = [
            Mirror(cluster, headers, end, call_hash, http1) for cluster, headers, http1 in self._planned
        ]

    def send_data(self, data: bytes, end: bool) -> None:
        for mirror in self._started:
            mirror.send_data(data, end)

    def send_trailers(self, trailers: Headers) -> None:
        for mirror in self._started:
            mirror.send_trailers(trailers)

    def let_go(self) -> None:
        """The call has ended, or will send no more."""
        for mirror in self._started:
            mirror.go_on_alone(self._seconds_alone)
        self._started = []
