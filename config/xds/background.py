"""The thread that builds config, and what keeps it from stalling the event loop.

The two share the interpreter lock. Three things would make calls wait for it:

- By default a busy thread keeps the lock for 5 ms each time, and the loop asks for it at every callback.
- A full garbage collection holds it while it visits every object, and a build allocates enough to set off
  many. They are put off until the build has freed its temporary objects; young ones go on, and are short.
- Most objects belong to imported modules and never die. `freeze_heap` takes them out of every collection.
"""

import asyncio
import contextlib
import functools
import gc
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

SWITCH_INTERVAL = 0.0001
_NEVER = 1 << 30

_Result = TypeVar("_Result")

# One for the process, as the settings that a job changes are.
_executor = ThreadPoolExecutor(1, "matchgate-config")


async def in_background(job: Callable[[], _Result]) -> _Result:
    """Jobs run one at a time, in order."""
    return await asyncio.get_running_loop().run_in_executor(_executor, _run_politely, job)


@functools.cache
def freeze_heap() -> None:
    """Acts once. Call it before the first build: cycles among frozen objects are never freed."""
    gc.collect()
    gc.freeze()


def _run_politely(job: Callable[[], _Result]) -> _Result:
    with _sharing_the_interpreter():
        return job()


@contextlib.contextmanager
def _sharing_the_interpreter() -> Iterator[None]:
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.set_threshold(*thresholds[:2], _NEVER)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(interval)
