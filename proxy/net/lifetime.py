"""A running connection's idle timeout, age and keepalive, on one timer for whichever is due first."""

import random
from math import inf
from time import monotonic
from typing import Protocol

from config.resources.http2_options import Http2Options
from filters.core.base.timers import Timer
from proxy.net.limits import DEFAULT_KEEPALIVE_SECONDS
from proxy.stream.engine import NO_ENGINE, Engine


class Timed(Protocol):
    def drain(self) -> None: ...
    def abort(self, reason: str) -> None: ...


class Lifetime:
    def __init__(self) -> None:
        self.idle_since = 0.0  # zero while a stream is open
        self.has_heard = False  # since `_heard_at`: a flag costs a read less than the time would
        self._started = self._heard_at = monotonic()
        self._ping_at = self._ping_deadline = inf
        self._timer: Timer | None = None
        self._owner: Timed | None = None
        self._engine: Engine = NO_ENGINE

    def start(self, owner: Timed, engine: Engine, options: Http2Options, pings_unasked: bool) -> None:
        """With `pings_unasked` and no keepalive in `options`, a long silence under open calls gets a ping."""
        self._owner, self._engine, self._options = owner, engine, options
        self._pings_unasked = pings_unasked and options.keepalive_interval is None and engine.can_ping
        self._ping_at = self._next_ping(monotonic())
        self._check()

    def stop(self) -> None:
        self._owner, self._engine = None, NO_ENGINE
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def note_heard(self, now: float) -> None:
        if self.has_heard:
            self.has_heard, self._heard_at, self._ping_deadline = False, now, inf

    def ping_if_silent(self) -> None:
        """Ahead of a new stream, so that a connection which died while it was idle is found out soon."""
        now = monotonic()
        self.note_heard(now)
        if self._ping_deadline == inf and now - self._heard_at > self._options.keepalive_after_idle:
            self._ping(now)
            self._wake_at(now, now)

    def _check(self) -> None:
        owner, options, now = self._owner, self._options, monotonic()
        if owner is None:
            return
        self.note_heard(now)
        if now >= self._ping_deadline:
            owner.abort("the peer did not answer a keepalive ping")
            return
        if self._pings_unasked:
            silent_since = self._heard_at if self._engine.streams and self._ping_deadline == inf else now
            self._ping_at = silent_since + DEFAULT_KEEPALIVE_SECONDS
        if now >= self._ping_at:
            self._ping_at = self._next_ping(now)
            if self._ping_deadline == inf:
                self._ping(now)
        drain_at = min(
            (self.idle_since or now) + (options.idle_timeout or inf),
            self._started + (options.max_connection_duration or inf),
        )
        if now >= drain_at:
            drain_at = inf
            owner.drain()
        self._wake_at(min(drain_at, self._ping_at, self._ping_deadline), now)

    def _next_ping(self, now: float) -> float:
        options = self._options
        if not self._engine.can_ping:
            return inf
        return now + (options.keepalive_interval or inf) * (1 + options.keepalive_jitter * random.random())

    def _ping(self, now: float) -> None:
        self._ping_deadline = now + self._options.keepalive_timeout
        self._engine.ping()

    def _wake_at(self, due: float, now: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None if due == inf or self._owner is None else Timer(due - now, self._check)
