"""Sends spans or log entries to a collector, in batches. A call only ever appends to a list.

Invariants:
- One batch is under way at a time, and stays in the queue, and within its bounds, until its fate is known.
- Every entry is counted once: as exported or as dropped. Only one that was in transit on a broken stream
  of the access log service is counted again, as unconfirmed.
"""

import asyncio
import contextlib
import logging
import sys
from bisect import bisect_right
from itertools import accumulate

from filters.core.base.backoff import Backoff
from filters.core.base.channel import RpcError
from filters.core.base.export import Destination
from filters.core.base.metrics import Metrics
from filters.core.base.sparse_log import SparseLog
from filters.core.base.status import Status
from filters.core.chain.context import Exporter, Services
from proxy.telemetry.senders import sender_for

MAX_QUEUED_BYTES = 8 << 20
# Well under the 4 MiB that gRPC servers take by default.
MAX_BATCH_BYTES = 1 << 20
LONGEST_PAUSE_SECONDS = 5.0
# The first and the longest pause before a quick retry, as before a route's.
QUICK_PAUSE_SECONDS = (0.025, 0.25)

_log = logging.getLogger(__name__)


class BatchExporter(Exporter):
    def __init__(self, destination: Destination, services: Services, metrics: Metrics) -> None:
        self._quick_retries = destination.quick_retries
        self._interval = destination.interval
        self._batch_bytes = min(destination.batch_bytes, MAX_BATCH_BYTES)
        self._max_entries = destination.max_entries or sys.maxsize
        self._entries: list[bytes] = []
        self._bytes = 0
        self._timer: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        self._backoff = Backoff(cap=LONGEST_PAUSE_SECONDS)
        signal, cluster = destination.signal, destination.server.cluster
        self._warnings = SparseLog(_log, f"cannot send {signal.replace('_', ' ')} to {cluster!r}", seconds=60)
        labels = {"signal": signal, "cluster": cluster}
        help = "Spans and log entries that went to a collector."
        self._exported = metrics.counter("matchgate_exported_total", help, **labels)
        help = "Spans and log entries that no collector got."
        self._overflowed, self._failed, self._rejected = (
            metrics.counter("matchgate_export_dropped_total", help, cause=cause, **labels)
            for cause in ("full", "error", "rejected")
        )
        unconfirmed = metrics.counter("matchgate_export_dropped_total", help, cause="unconfirmed", **labels)

        def on_doubt(count: int) -> None:
            unconfirmed.value += count

        self._sender = sender_for(destination, services, on_doubt)

    def add(self, entry: bytes) -> None:
        if self._bytes + len(entry) > MAX_QUEUED_BYTES or len(self._entries) >= self._max_entries:
            self._overflowed.value += 1
            return
        self._entries.append(entry)
        self._bytes += len(entry)
        if self._task is None:
            self._plan()

    def start(self) -> None:
        self._closing.clear()

    def close(self) -> None:
        """What waits gets one try."""
        self._closing.set()
        if self._task is None:
            self._send_now()

    async def flush(self) -> None:
        self.close()
        try:
            while self._task is not None:
                await self._task
        finally:
            if self._entries:
                _log.warning("%d spans or log entries were not sent before the exit", len(self._entries))
                self._failed.value += self._take(len(self._entries))

    def _plan(self) -> None:
        if self._bytes >= self._batch_bytes or 2 * len(self._entries) >= self._max_entries:
            self._send_now()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._interval, self._send_now)

    def _send_now(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        self._task = asyncio.get_running_loop().create_task(self._run())

    async def _run(self) -> None:
        try:
            # Those that are due now, and at a close all. The others get their time to gather.
            due = len(self._entries)
            while self._entries and (due > 0 or self._closing.is_set()):
                due -= await self._send_batch()
            if self._closing.is_set():
                await self._sender.close()
        finally:
            self._task = None
        if self._entries:
            self._plan()

    async def _send_batch(self) -> int:
        """Returns how many entries have left the queue."""
        count = max(1, bisect_right(list(accumulate(map(len, self._entries))), MAX_BATCH_BYTES))
        is_last_try = self._closing.is_set()
        try:
            rejected = min(count, await self._send(self._entries[:count]))
        except RpcError as error:
            self._warnings.warn(str(error))
            # After any other ending the collector may have them, or would refuse them again.
            lost = len(self._entries) if is_last_try else 0 if error.status is Status.UNAVAILABLE else count
            self._failed.value += self._take(lost)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), self._backoff.next_delay())
            return lost
        self._backoff.reset()
        self._rejected.value += rejected
        self._exported.value += count - rejected
        return self._take(count)

    async def _send(self, batch: list[bytes]) -> int:
        pauses = Backoff(*QUICK_PAUSE_SECONDS)
        for _ in range(self._quick_retries):
            try:
                return await self._sender.send(batch)
            except RpcError as error:
                if error.status is not Status.UNAVAILABLE:
                    raise
            await asyncio.sleep(pauses.next_delay())
        return await self._sender.send(batch)

    def _take(self, count: int) -> int:
        self._bytes -= sum(map(len, self._entries[:count]))
        del self._entries[:count]
        return count
