"""What one named filter keeps across swaps: its users' state, its counters and its unfinished work."""

import asyncio
import logging
from collections.abc import Awaitable
from typing import Any

from filters.core.base.metrics import Counter
from filters.core.base.sparse_log import SparseLog
from filters.core.chain.api import BuildContext
from filters.core.chain.context import Shared

MAX_COUNTERS = 100
MAX_UNFINISHED_DONE_HOOKS = 10_000

_log = logging.getLogger(__name__)


class FilterState(Shared):
    def __init__(self, context: BuildContext) -> None:
        self.services = context.environment.services
        self.shared: dict[Any, Any] = {}
        self._metrics = context.metrics
        self._labels = context.labels
        self._counters: dict[str, Counter] = {}
        self._errors = self._metrics.counter(
            "matchgate_python_errors_total", "Hooks of a Python filter that raised.", **self._labels
        )
        self._log = SparseLog(_log)
        # A dict for its order: the oldest is the one to give up on.
        self._unfinished: dict[asyncio.Future[Any], None] = {}

    def count(self, event: str, amount: int) -> None:
        counter = self._counters.get(event)
        if counter is None:
            if not (event.isascii() and event.isidentifier()):
                raise ValueError(f"{event!r} cannot name a counter; use letters, digits and underscores")
            if len(self._counters) >= MAX_COUNTERS:
                event = "other"
            counter = self._counters[event] = self._metrics.counter(
                "matchgate_python_events_total", "What a Python filter counted.", event=event, **self._labels
            )
        counter.value += amount

    def report(self, hook: str, error: BaseException) -> None:
        self._errors.value += 1
        self._log.error(f"{hook} of the filter {self._labels['filter']} failed", error)

    def finish_later(self, work: Awaitable[Any]) -> None:
        if len(self._unfinished) >= MAX_UNFINISHED_DONE_HOOKS:
            oldest = next(iter(self._unfinished))
            del self._unfinished[oldest]
            oldest.cancel()
            self.report("on_done", RuntimeError("too many are still running, so the oldest was cancelled"))
        task = asyncio.ensure_future(work)
        self._unfinished[task] = None
        task.add_done_callback(lambda _: self._unfinished.pop(task, None))

    async def flush(self) -> None:
        if self._unfinished:
            await asyncio.wait(self._unfinished)
