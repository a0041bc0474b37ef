"""The part of a call that relays nothing: its deadlines, and what logs and metrics read of it."""

from functools import partial
from math import inf
from time import monotonic

from config.resources.listeners.connection_manager import ConnectionManager
from filters.core.base.headers import Field
from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.base.timers import Timer
from filters.core.chain.exchange import Exchange
from filters.routing.route import Route
from proxy.call import deadlines
from proxy.upstream.grpc_timeout import format_timeout, parse_timeout
from proxy.upstream.host import Host
from proxy.upstream.request import UpstreamRequest

# Less time than this spent in the proxy is not worth a new `grpc-timeout`.
_NEGLIGIBLE_SECONDS = 0.001


class TimedCall(Exchange):
    """Has one timer, for the first moment at which anything could have expired.

    `ProxyCall` sets the attributes, which saves each call a constructor.
    """

    __slots__ = (
        "_deadline",
        "_last_activity",
        "_manager",
        "_request_ended",
        "_route",
        "_timeout_header",
        "_timer",
        "started",
        "upstream",
    )

    _deadline: float
    _last_activity: float
    _manager: ConnectionManager
    _request_ended: float  # zero until it has
    _route: Route
    _timeout_header: bytes | None  # the `grpc-timeout` that `_deadline` stands for; set with it
    _timer: Timer | None
    started: float
    upstream: UpstreamRequest | None

    @property
    def route(self) -> Route | None:
        return self._route if self._route.summary else None

    @property
    def grpc_status(self) -> Status | None:
        """How the call ended for a gRPC client. None for any other request."""
        if not self.is_grpc:
            return None
        headers = self.response_headers if self.response_started else None
        if headers is not None and headers.index[b":status"] != b"200":
            return status_from_http(int(headers.index[b":status"]))
        last = self.response_trailers or (headers if self.response_headers_only else None)
        return Status.CANCELLED if last is None else parse_status(last.index.get(b"grpc-status"))

    @property
    def duration(self) -> float:
        return monotonic() - self.started

    @property
    def upstream_host(self) -> str | None:
        host = None if self.upstream is None else self.upstream.host
        return None if host is None else str(host.endpoint.address)

    @property
    def attempt_count(self) -> int:
        return 0 if self.upstream is None else self.upstream.attempt_count

    def fields_for(self, host: Host) -> list[Field]:
        headers = self.request_headers
        if self._deadline != inf:
            now = monotonic()
            if headers.index.get(b"grpc-timeout") is not self._timeout_header:
                # A filter or the route has changed it.
                self._restart_clock(now)
            is_stale = now - self.started > _NEGLIGIBLE_SECONDS or self._route.timeouts.caps_grpc_timeout
            if is_stale and self._deadline != inf:
                headers.set(b"grpc-timeout", format_timeout(self._deadline - now))
                self._timeout_header = headers.index[b"grpc-timeout"]
        if self._route.host_from_endpoint and host.endpoint.hostname:
            headers.set(b":authority", host.endpoint.hostname)
        return headers.fields

    def _outcome(self) -> str:
        if (status := self.grpc_status) is not None:
            return status.name
        if self.response_headers is None or not self.response_started:
            return Status.CANCELLED.name
        return f"HTTP_{self.response_headers.index[b':status'][:1].decode()}XX"

    def _restart_clock(self, now: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._deadline = inf
        self._start_clock(now)

    def _start_clock(self, now: float) -> None:
        route = self._route
        wake = self.started + route.shortest_timeout
        header = self.request_headers.index.get(b"grpc-timeout")
        if (header is not None or route.timeouts.caps_grpc_timeout) and self.is_grpc:
            budget = None if header is None else parse_timeout(header)
            if budget is None or route.timeouts.caps_grpc_timeout:
                budget = deadlines.grpc_budget(budget, route.timeouts)
            self._deadline = self.started + budget
            self._timeout_header = header
            if self._deadline < wake:
                wake = self._deadline
        self._timer = None if wake == inf else Timer(wake - now, self._on_timer)

    def _is_past_deadline(self) -> bool:
        """A backend resets a call whose deadline has passed, which can arrive just before the timer fires."""
        return monotonic() >= self._deadline - 2 * _NEGLIGIBLE_SECONDS

    def _on_timer(self) -> None:
        now = monotonic()
        expiry, reply = deadlines.next_expiry(
            self._route.timeouts,
            self._manager.settings,
            is_grpc=self.is_grpc,
            has_deadline=self._deadline != inf,
            now=now,
            started=self.started,
            request_ended=self._request_ended,
            last_activity=self._last_activity,
            response_started=self.response_started,
        )
        if self._deadline <= expiry:
            expiry, reply = self._deadline, deadlines.DEADLINE_EXCEEDED
        if expiry > now:
            self._timer = None if expiry == inf else Timer(expiry - now, self._on_timer)
            return
        if reply is deadlines.RESPONSE_TIMEOUT and self.upstream is not None:
            self.upstream.note_fault("timeout")
        self.reply(reply)
        if not self.finished:
            # A response hook has paused the reply. It gets a moment, and then the reply goes out without it.
            self._timer = Timer(1.0, partial(self.reply, reply))
