"""When a call has run out of time. It has one timer, for the first moment at which anything could expire."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from time import monotonic
from typing import Final

from filters.core.base.timers import Timer
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.routing.timeouts import Timeouts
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
        self.has_deadline = False  # which the backend is to be told
        self.has_no_time = False  # not even to be sent
        self._started = started
        self._header: bytes | None = None  # the `grpc-timeout` that the next two stand for
        self._deadline = _NEVER
        self._capped_response: float | None = None  # under `max_grpc_timeout`
        self._timer: Timer | None = None

    def start(self, call: Exchange, now: float, on_timer: Callable[[], object]) -> None:
        """Also after the route or `grpc-timeout` has changed. Time counts from the call's start."""
        timeouts = self.timeouts
        self._header = header = call.request_headers.index.get(b"grpc-timeout")
        self._deadline, self._capped_response = _NEVER, None
        asked = None if header is None else parse_timeout(header)
        first = self._started + timeouts.shortest
        if timeouts.duration_cap is not None:
            asked = (timeouts.duration or None) if asked is None else timeouts.duration_for(asked)
        elif not call.is_grpc:
            asked = None
        elif timeouts.response_cap is not None:
            asked = asked or None  # here zero means no deadline
            self._capped_response = limit = timeouts.response_for(asked or 0.0)
            first = min(first, self._started + (limit or _NEVER))
        elif timeouts.caps_grpc_timeout and timeouts.duration:
            asked = timeouts.duration if asked is None else min(asked, timeouts.duration)
        if asked is not None:
            self._deadline = self._started + asked
        self.has_deadline = asked is not None or self._capped_response is not None
        self.has_no_time = asked is not None and asked <= 0.0
        self.wake_in(min(self._deadline, first) - now, on_timer)

    def stop_waiting_for_response(self) -> None:
        """For a tunnel, whose response does not end."""
        self.timeouts, self._capped_response = replace(self.timeouts, response=0.0), None

    def wake_in(self, seconds: float, on_timer: Callable[[], object]) -> None:
        self.stop()
        if seconds != _NEVER:
            self._timer = Timer(seconds, on_timer)

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def is_past_deadline(self) -> bool:
        """A backend resets a call whose deadline has passed, which can arrive just before the timer fires."""
        now = monotonic()
        return now >= self._next_deadline(now) - 2 * _NEGLIGIBLE_SECONDS

    def pass_deadline_on(self, call: Exchange, per_try: float, on_timer: Callable[[], object]) -> None:
        """Makes `grpc-timeout` say how much time is left."""
        headers, now = call.request_headers, monotonic()
        if headers.index.get(b"grpc-timeout") is not self._header:
            self.start(call, now, on_timer)  # a filter or the route has changed it
        if now - self._started <= _NEGLIGIBLE_SECONDS and not self.timeouts.caps_grpc_timeout:
            return
        left = self._next_deadline(now) - now
        if per_try and self._capped_response is not None:
            left = min(left, per_try)
        if left != _NEVER:
            headers.put(b"grpc-timeout", format_timeout(left))
            self._header = headers.index[b"grpc-timeout"]

    def check(self, call: Exchange, on_timer: Callable[[], object]) -> Reply | None:
        """The reply for what has expired, or else sets the timer. What has yet to begin counts from now."""
        timeouts, now, ended = self.timeouts, monotonic(), self.request_ended
        response = timeouts.response if self._capped_response is None else None
        duration = timeouts.duration if timeouts.duration_cap is None else None  # else in the deadline
        request = None if ended or call.response_started else timeouts.request
        idle = replies.IDLE_IN_RESPONSE if ended else replies.IDLE_IN_REQUEST
        too_long = replies.DURATION_IN_RESPONSE if ended else replies.DURATION_IN_REQUEST
        expiry = self._next_deadline(now)
        reply = replies.DEADLINE_EXCEEDED if timeouts.duration_cap is None else too_long
        for limit, since, candidate in [
            (response, ended or now, replies.RESPONSE_TIMEOUT),
            (duration, self._started, too_long),
            (request, self._started, replies.REQUEST_TIMEOUT),
            (timeouts.idle, self.last_activity, idle),
        ]:
            if limit and since + limit <= expiry:
                expiry, reply = since + limit, candidate
        if expiry <= now:
            return reply
        self.wake_in(expiry - now, on_timer)
        return None

    def _next_deadline(self, now: float) -> float:
        if not self._capped_response:
            return self._deadline
        return min(self._deadline, (self.request_ended or now) + self._capped_response)
