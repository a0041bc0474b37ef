"""Timeouts that cost almost nothing when they are cancelled soon, as nearly all are.

A timer waits in a nursery first, and gets a timer of the event loop only if it is still wanted two ticks
later. So it fires on time, and a quick call never touches the loop's timer heap.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Final

_TICK: Final = 0.02

# For each loop that has any, the timers made since its last tick.
_nurseries: Final[dict[asyncio.AbstractEventLoop, set["Timer"]]] = {}


class Timer:
    """Calls `callback` after `delay` seconds, unless cancelled."""

    def __init__(self, delay: float, callback: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        self._callback = callback
        self._due = monotonic() + delay
        self._handle: asyncio.Handle | None = None
        nursery = _nurseries.get(loop)
        if nursery is None:
            nursery = _nurseries[loop] = set()
            loop.call_later(_TICK, _close_nursery, loop)
        self._nursery = nursery
        if delay > 2 * _TICK:
            nursery.add(self)
        else:
            self._arm(loop)

    def cancel(self) -> None:
        if self._handle is None:
            self._nursery.discard(self)
        else:
            self._handle.cancel()
            self._handle = None

    def _arm(self, loop: asyncio.AbstractEventLoop) -> None:
        self._handle = loop.call_later(max(0.0, self._due - monotonic()) + 0.001, self._fire)

    def _fire(self) -> None:
        self._handle = None
        # The loop's clock has whole milliseconds and stands still during a turn, so it can be early.
        if monotonic() < self._due:
            self._arm(asyncio.get_running_loop())
        else:
            self._callback()


def _close_nursery(loop: asyncio.AbstractEventLoop) -> None:
    loop.call_later(_TICK, _arm_survivors, loop, _nurseries.pop(loop))


def _arm_survivors(loop: asyncio.AbstractEventLoop, nursery: set[Timer]) -> None:
    for timer in nursery:
        timer._arm(loop)
    nursery.clear()
