"""Signals. A thread hears them, so that a stop is obeyed even while a filter blocks the event loop."""

import asyncio
import contextlib
import logging
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping

STOPS = (signal.SIGTERM, signal.SIGINT)
# By default each of these ends a process, and tools send them to ask for something less.
REQUESTS = (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)

# Once the drain is over or cut short: how long the event loop may stand still, and how long leaving may take.
MAX_BLOCKED_SECONDS = 2.5
MAX_LEAVING_SECONDS = 10.0

_TICK_SECONDS = 0.1

_log = logging.getLogger(__name__)


class Signals:
    def __init__(self, actions: Mapping[signal.Signals, Callable[[], object]], drain_time: float) -> None:
        """The actions run on the event loop. The requests that have none are ignored."""
        self._actions = actions
        self._drain_time = drain_time
        self._loop = asyncio.get_running_loop()
        self._last_turn = time.monotonic()
        self._drain_ends: float | None = None
        self._reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        for number in REQUESTS:
            signal.signal(number, lambda *_: None)
        for number in STOPS:
            signal.signal(number, _keep_yielding)
        threading.Thread(target=self._listen, name="matchgate-signals", daemon=True).start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, REQUESTS)

    def _listen(self) -> None:
        while True:
            if select.select([self._reader], [], [], self._drain_ends and _TICK_SECONDS)[0]:
                for number in os.read(self._reader, 64):
                    self._hear(number)
            if self._drain_ends is not None:
                self._watch(self._drain_ends)

    def _hear(self, number: int) -> None:
        if number in STOPS:
            now = time.monotonic()
            if self._drain_ends is None:
                self._last_turn, self._drain_ends = now, now + self._drain_time
            else:
                self._drain_ends = min(now, self._drain_ends)
        if number in self._actions:
            self._on_loop(self._actions[signal.Signals(number)])

    def _watch(self, drain_ends: float) -> None:
        now = time.monotonic()
        self._on_loop(self._note_turn)
        is_blocked = now > drain_ends and now - self._last_turn > MAX_BLOCKED_SECONDS
        if is_blocked or now > drain_ends + MAX_LEAVING_SECONDS:
            # From another thread, since whatever blocks may hold the log's lock.
            message = "exiting without cleaning up, as something blocks; look at the Python filters"
            threading.Thread(target=_log.error, args=[message], daemon=True).start()
            time.sleep(2 * _TICK_SECONDS)
            os._exit(0)

    def _note_turn(self) -> None:
        self._last_turn = time.monotonic()

    def _on_loop(self, action: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(action)


def ignore_signals() -> None:
    """For the end of the process, when Python would give each handled signal its default back."""
    signal.setitimer(signal.ITIMER_REAL, 0)
    for number in (*REQUESTS, signal.SIGALRM):
        signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def requests_held() -> Iterator[None]:
    """A process that is started meanwhile has them blocked until it makes its `Signals`."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, REQUESTS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _keep_yielding(*_: object) -> None:
    """A runaway regex keeps the interpreter lock from the listening thread, but it does run handlers."""
    signal.signal(signal.SIGALRM, lambda *_: time.sleep(0.0001))
    signal.setitimer(signal.ITIMER_REAL, _TICK_SECONDS / 5, _TICK_SECONDS / 5)
