"""Timeouts that cost almost nothing when they are cancelled soon, as nearly all are.

A timer waits in a nursery first, and gets a timer of the event loop only if it is still wanted two ticks
later. So it fires on time, and a quick call never touches the loop's timer heap.
"""

import asyncio
from collections.abc import Callable
from threading import get_ident
from time import monotonic
from typing import Final

_TICK: Final = 0.02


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
        for timer in self.timers:
            timer._arm(self.loop)
        self.timers.clear()


# By thread, since asking for the running loop costs a system call.
_nurseries: Final[dict[int, _Nursery]] = {}


class Timer:
    """Calls `callback` after `delay` seconds, unless cancelled."""

    def __init__(self, delay: float, callback: Callable[[], object]) -> None:
        self._callback = callback
        self._due = monotonic() + delay
        self._handle: asyncio.Handle | None = None
        nursery = _nurseries.get(get_ident())
        if nursery is None or not nursery.is_running():
            nursery = _nurseries[get_ident()] = _Nursery(asyncio.get_running_loop())
        self._nursery = nursery.timers
        if delay > 2 * _TICK:
            self._nursery.add(self)
        else:
            self._arm(nursery.loop)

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
