"""Keeps background work on many clusters and hosts from holding up calls."""

import asyncio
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

    def soon(self, job: Callable[[], object]) -> None:
        self._jobs.append(job)
        if not self._is_ticking:
            self._is_ticking = True
            self._loop.call_soon(self._tick)

    def first(self, job: Callable[[], object]) -> None:
        """For a job that frees something, or makes waiting jobs needless."""
        self.soon(job)
        self._jobs.rotate()

    async def turn(self) -> None:
        ready = asyncio.Event()
        self.soon(ready.set)
        await ready.wait()

    def flush(self) -> None:
        """At exit."""
        while self._jobs:
            self._jobs.popleft()()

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
