"""The thread that builds config, and what keeps it from stalling the event loop.

The two share the interpreter lock, and three things would make calls wait long for it:

- A busy thread keeps the lock for 5 ms each time, and the loop asks for it at every callback. So the switch
  interval is short while a job runs.
- A garbage collection holds it while it visits objects, and a large config has very many. So a job has only
  small, young collections, as a report has, and what a large job made is frozen: no later one visits it.
- Dropping the last reference to a snapshot frees all of it in one step. `retiring` does so object by object.

Reference counting frees frozen objects as usual. Cycles among them wait for a thaw, which comes only if
memory has grown beyond what the config explains, and grew in these jobs: open calls take memory too.
"""

import asyncio
import contextlib
import functools
import gc
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

SWITCH_INTERVAL = 0.0001
# A job is large if it leaves this many more memory blocks allocated: about 1,000 rules.
LARGE_JOB_BLOCKS = 50_000

_JOB_THRESHOLDS = (2000, 3, 1 << 30)
# Young collections between two full ones, which come after small jobs.
_FULL_COLLECTION_AFTER = 20
# The same while reports are made. Their many objects soon go by themselves, so it pays to wait.
_FULL_COLLECTION_AMID_REPORTS_AFTER = 500
_REPORT_LINGERS_SECONDS = 1.0
# Long-lived things that the loop makes are frozen in batches of this many, if they come in a burst.
_THINGS_PER_FREEZE = 32
_BURST_GAP_SECONDS = 1.0

_Result = TypeVar("_Result")


class _Heap:
    def __init__(self) -> None:
        self._clean_blocks = self._largest_growth = self._kept_by_jobs = self._burst_things = 0
        self._burst_ends = self.reports_linger_until = 0.0
        self._lock = threading.Lock()
        self._jobs = 0
        self._usual_thresholds = gc.get_threshold()

    @contextlib.contextmanager
    def small_collections(self) -> Iterator[None]:
        """Lasts until the last of the threads that asked for it is done."""
        with self._lock:
            if not self._jobs:
                self._usual_thresholds = gc.get_threshold()
                gc.set_threshold(*_JOB_THRESHOLDS)
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                self._jobs -= 1
                if not self._jobs:
                    gc.set_threshold(*self._usual_thresholds)

    def thaw_and_collect(self) -> None:
        gc.unfreeze()
        gc.collect()
        gc.freeze()
        self._clean_blocks, self._kept_by_jobs = sys.getallocatedblocks(), 0

    def note_lasting(self) -> None:
        now = time.monotonic()
        if now > self._burst_ends:
            self._burst_things = 0
        self._burst_ends = now + _BURST_GAP_SECONDS
        self._burst_things += 1
        if not self._burst_things % _THINGS_PER_FREEZE:
            gc.collect(1)
            gc.freeze()

    def after_job(self, blocks_before: int) -> None:
        blocks = sys.getallocatedblocks()
        self._kept_by_jobs = max(0, self._kept_by_jobs + blocks - blocks_before)
        if blocks - blocks_before >= LARGE_JOB_BLOCKS:
            self._largest_growth = max(self._largest_growth, blocks - blocks_before)
            # There is room for the new config, the live one and two that still have calls.
            has_grown = blocks > 2 * self._clean_blocks + 4 * self._largest_growth
            if has_grown and self._kept_by_jobs > 8 * self._largest_growth:
                self.thaw_and_collect()
            else:
                gc.collect(1)
                gc.freeze()
        else:
            amid_reports = time.monotonic() < self.reports_linger_until
            due = _FULL_COLLECTION_AMID_REPORTS_AFTER if amid_reports else _FULL_COLLECTION_AFTER
            if gc.get_count()[2] >= due:
                gc.collect()


# One of each for the process, as the settings that a job changes are.
_executor = ThreadPoolExecutor(1, "matchgate-config")
_heap = _Heap()


async def in_background(job: Callable[[], _Result]) -> _Result:
    """Jobs run one at a time, in order."""
    return await asyncio.get_running_loop().run_in_executor(_executor, _run, job)


def run_report(job: Callable[[], _Result]) -> _Result:
    """For the one other thread that makes very many objects, which it does not keep."""
    _heap.reports_linger_until = math.inf
    try:
        with _heap.small_collections():
            return job()
    finally:
        _heap.reports_linger_until = time.monotonic() + _REPORT_LINGERS_SECONDS


@functools.cache
def freeze_heap() -> None:
    """Takes the imported modules out of every later collection. Acts once, before the first build."""
    _heap.thaw_and_collect()


def thaw_heap() -> None:
    """Collects the cycles among frozen objects too, which takes long."""
    _heap.thaw_and_collect()


def note_lasting() -> None:
    """For each cluster or check connection that the loop makes. Thousands would slow every collection."""
    _heap.note_lasting()


def _run(job: Callable[[], _Result]) -> _Result:
    interval, blocks = sys.getswitchinterval(), sys.getallocatedblocks()
    sys.setswitchinterval(SWITCH_INTERVAL)
    with _heap.small_collections():
        try:
            return job()
        finally:
            _heap.after_job(blocks)
            sys.setswitchinterval(interval)
