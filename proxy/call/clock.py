"""When a call has run out of time. It has one timer, for the first moment at which anything could expire."""

from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Final

from filters.core.base.timers import Timer
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.routing.route import Timeouts
from proxy.call import replies
from proxy.upstream.grpc_timeout import format_timeout, parse_timeout

# Less time than this spent in the proxy is not worth a new `grpc-timeout`.
_NEGLIGIBLE_SECONDS: Final = 0.001
_NEVER: Final[float] = inf


class Clock:
    def __init__(self, timeouts: Timeouts, started: float, request_has_ended: bool) -> None:
        self.timeouts = timeouts
        self.last_activity = started
        self.request_ended = started if request_has_ended else 0.0  # zero until it has
        self._started = started
        self._deadline = _NEVER  # the client's own
        self._header: bytes | None = None  # the `grpc-timeout` that `_deadline` stands for
        self._timer: Timer | None = None

    def start(self, call: Exchange, now: float, on_timer: Callable[[], object]) -> None:
        """Also after the route or `grpc-timeout` has changed. Time counts from the call's start."""
        timeouts = self.timeouts
        self._header = header = call.request_headers.index.get(b"grpc-timeout")
        self._deadline = _NEVER
        if (header is not None or timeouts.caps_grpc_timeout) and call.is_grpc:
            asked = None if header is None else parse_timeout(header)
            self._deadline = self._started + timeouts.grpc_budget(asked)
        self.wake_in(min(self._deadline, self._started + timeouts.shortest) - now, on_timer)

    def wake_in(self, seconds: float, on_timer: Callable[[], object]) -> None:
        self.stop()
        if seconds != _NEVER:
            self._timer = Timer(seconds, on_timer)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    @property
    def has_deadline(self) -> bool:
        return self._deadline != _NEVER

    def is_past_deadline(self) -> bool:
        """A backend resets a call whose deadline has passed, which can arrive just before the timer fires."""
        return monotonic() >= self._deadline - 2 * _NEGLIGIBLE_SECONDS

    def pass_deadline_on(self, call: Exchange, on_timer: Callable[[], object]) -> None:
        """Makes `grpc-timeout` say how much time is left."""
        headers, now = call.request_headers, monotonic()
        if headers.index.get(b"grpc-timeout") is not self._header:
            self.start(call, now, on_timer)  # a filter or the route has changed it
        is_stale = now - self._started > _NEGLIGIBLE_SECONDS or self.timeouts.caps_grpc_timeout
        if is_stale and self.has_deadline:
            headers.set(b"grpc-timeout", format_timeout(self._deadline - now))
            self._header = headers.index[b"grpc-timeout"]

    def check(self, call: Exchange, on_timer: Callable[[], object]) -> Reply | None:
        """The reply for what has expired, or else sets the timer. What has yet to begin counts from now."""
        timeouts, now, ended = self.timeouts, monotonic(), self.request_ended
        response = None if call.is_grpc and timeouts.max_grpc_timeout is not None else timeouts.response
        duration = None if self.has_deadline and timeouts.grpc_header_cap is not None else timeouts.duration
        request = None if ended or call.response_started else timeouts.request
        idle = replies.IDLE_IN_RESPONSE if ended else replies.IDLE_IN_REQUEST
        expiry, reply = self._deadline, replies.DEADLINE_EXCEEDED
        for limit, since, candidate in [
            (response, ended or now, replies.RESPONSE_TIMEOUT),
            (duration, self._started, replies.DURATION_TIMEOUT),
            (request, self._started, replies.REQUEST_TIMEOUT),
            (timeouts.idle, self.last_activity, idle),
        ]:
            if limit and since + limit < expiry:
                expiry, reply = since + limit, candidate
        if expiry <= now:
            return reply
        self.wake_in(expiry - now, on_timer)
        return None
