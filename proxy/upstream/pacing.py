"""Keeps background work on many clusters and hosts from holding up calls."""

import asyncio
import heapq
import math
from collections import deque
from collections.abc import Callable
from time import monotonic

# A job is small, but what it starts, such as a TLS handshake, is not.
JOBS_PER_TICK = 4
_TICK_SECONDS = 0.001
_SLICE_SECONDS = 0.003


class Pacer:
    """Runs jobs in order, a few at a time. A host or a name has at most one in the queue."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: deque[Callable[[], object]] = deque()
        self._is_ticking = False
        # Bare numbers and one timer: a timer for each host would slow every young garbage collection.
        self._deadlines: list[float] = []
        self._timed_jobs: dict[float, Callable[[], object]] = {}
        self._alarm: asyncio.TimerHandle | None = None

    def soon(self, job: Callable[[], object]) -> None:
        self._jobs.append(job)
        if not self._is_ticking:
            self._is_ticking = True
            self._loop.call_soon(self._tick)

    def first(self, job: Callable[[], object]) -> None:
        """For a job that frees something, or makes waiting jobs needless."""
        self.soon(job)
        self._jobs.rotate()

    def later(self, delay: float, job: Callable[[], object]) -> float:
        """Returns a ticket for `cancel`."""
        due = monotonic() + delay
        while due in self._timed_jobs:
            due = math.nextafter(due, math.inf)
        self._timed_jobs[due] = job
        heapq.heappush(self._deadlines, due)
        if self._deadlines[0] == due:
            self._set_alarm()
        return due

    def cancel(self, ticket: float) -> None:
        self._timed_jobs.pop(ticket, None)
        if len(self._deadlines) > 2 * len(self._timed_jobs) + 64:
            self._deadlines = sorted(self._timed_jobs)

    async def turn(self) -> None:
        ready = asyncio.Event()
        self.soon(ready.set)
        await ready.wait()

    def flush(self) -> None:
        """At exit."""
        while self._jobs:
            self._jobs.popleft()()

    def _set_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        delay = max(_TICK_SECONDS, self._deadlines[0] - monotonic())
        self._alarm = self._loop.call_later(delay, self._on_alarm)

    def _on_alarm(self) -> None:
        self._alarm, now = None, monotonic()
        while self._deadlines and self._deadlines[0] <= now:
            if (job := self._timed_jobs.pop(heapq.heappop(self._deadlines), None)) is not None:
                self.soon(job)
        if self._deadlines:
            self._set_alarm()

    def _tick(self) -> None:
        self._is_ticking = bool(self._jobs)
        if self._is_ticking:
            self._loop.call_later(_TICK_SECONDS, self._tick)
            for _ in range(min(JOBS_PER_TICK, len(self._jobs))):
                self._jobs.popleft()()


class Slices:
    """For a long loop in a task: `await slices.pause()` lets calls in whenever a slice is used up."""

    def __init__(self) -> None:
        self._ends = monotonic() + _SLICE_SECONDS

    async def pause(self) -> None:
        if monotonic() >= self._ends:
            # Not zero: a call needs several turns of the loop, and should not meet a slice in each.
            await asyncio.sleep(_TICK_SECONDS)
            self._ends = monotonic() + _SLICE_SECONDS
