"""Timeouts that cost almost nothing when they are cancelled soon, as nearly all are.

A timer waits in a nursery first, and gets a timer of the event loop only if it is still wanted two ticks
later. So it fires on time, and a quick call never touches the loop's timer heap. A timer that is far
off then waits on a shelf until shortly before it is due, since one of the loop's takes half a KiB.
"""

import asyncio
from collections.abc import Callable
from math import inf
from threading import get_ident
from time import monotonic
from typing import Final

_TICK: Final = 0.02
_SHELF_SECONDS = 1.0


class _Shelves:
    """One loop's far timers, by the period in which they leave. No shelf is empty."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.by_period: dict[int, _Shelf] = {}

    def add(self, timer: "Timer", now: float) -> None:
        period = int(timer._due / _SHELF_SECONDS) - 1
        shelf = self.by_period.get(period)
        if shelf is None:
            shelf = self.by_period[period] = _Shelf(self, period, period * _SHELF_SECONDS - now)
        shelf.timers.add(timer)
        timer._shelf = shelf


class _Shelf:
    """Timers that share one timer of the loop."""

    def __init__(self, shelves: _Shelves, period: int, delay: float) -> None:
        self.timers: set[Timer] = set()
        self._shelves, self._period = shelves, period
        self._handle: asyncio.Handle | None = shelves.loop.call_later(delay, self._arm_all)

    def remove(self, timer: "Timer") -> None:
        self.timers.discard(timer)
        if not self.timers:
            self._close()

    def _arm_all(self) -> None:
        self._close()
        for timer in self.timers:
            timer._shelf = None
            timer._arm(self._shelves.loop)

    def _close(self) -> None:
        self._shelves.by_period.pop(self._period)
        if self._handle is not None:
            self._handle.cancel()
            self._handle = None


class _Nursery:
    """The timers made on one loop since its last tick."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.timers: set[Timer] = set()
        self.is_running = loop.is_running
        loop.call_later(_TICK, self._close)

    def _close(self) -> None:
        for thread, nursery in list(_nurseries.items()):
            if nursery is self:
                del _nurseries[thread]
        self.loop.call_later(_TICK, self._arm_survivors)

    def _arm_survivors(self) -> None:
        shelves, now = _shelves.get(get_ident()), monotonic()
        if shelves is None or shelves.loop is not self.loop:
            shelves = _shelves[get_ident()] = _Shelves(self.loop)
        for timer in self.timers:
            if 3 * _SHELF_SECONDS < timer._due - now < inf:
                shelves.add(timer, now)
            else:
                timer._arm(self.loop)
        self.timers.clear()


# By thread, since asking for the running loop costs a system call.
_nurseries: Final[dict[int, _Nursery]] = {}
_shelves: Final[dict[int, _Shelves]] = {}


class Timer:
    """Calls `callback` after `delay` seconds, unless cancelled."""

    def __init__(self, delay: float, callback: Callable[[], object]) -> None:
        self._callback = callback
        self._due = monotonic() + delay
        self._handle: asyncio.Handle | None = None
        self._shelf: _Shelf | None = None
        nursery = _nurseries.get(get_ident())
        if nursery is None or not nursery.is_running():
            nursery = _nurseries[get_ident()] = _Nursery(asyncio.get_running_loop())
        self._nursery = nursery.timers
        if delay > 2 * _TICK:
            self._nursery.add(self)
        else:
            self._arm(nursery.loop)

    def cancel(self) -> None:
        if self._shelf is not None:
            self._shelf.remove(self)
            self._shelf = None
        elif self._handle is None:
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
