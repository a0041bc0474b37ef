"""What all the connections of a process share: batched writes, a clock, and the limit on buffered bytes."""

import asyncio
import itertools
import logging
import sys
from collections.abc import Callable, Iterable
from time import monotonic
from typing import NamedTuple, Protocol

from config.resources.http2_options import Http2Options
from filters.core.base.metrics import Metrics
from filters.core.base.sparse_log import SparseLog
from proxy.http2.fast import fast_engine
from proxy.http2.limits import Settings
from proxy.net.limits import TICK_SECONDS, ServeOptions
from proxy.stream.engine import Engine, Owner

# Filters and replies can make bytes that were never read, so the clock also asks for a count.
_TICKS_PER_COUNT = 5


class Holding(NamedTuple):
    """Buffered bytes, and how to free them, if they may be. A harmless release fails no call."""

    size: int
    release: Callable[[], object] | None
    harmless: bool = False


class Holder(Protocol):
    def holdings(self) -> Iterable[Holding]: ...


class Member(Holder, Protocol):
    """A connection, as its network sees it."""

    def flush(self) -> None: ...
    def tick(self, now: float) -> None: ...
    def abort(self, reason: str) -> None: ...
    def crash(self) -> None: ...


class OpenCounts:
    """The open calls and client connections of a process, over all ports, and their limits."""

    def __init__(self, options: ServeOptions) -> None:
        self.calls = self.connections = 0
        self.max_calls, self.max_connections = options.max_calls, options.max_connections


class Network:
    def __init__(self, options: ServeOptions, metrics: Metrics) -> None:
        self.loop = asyncio.get_running_loop()
        self.open_counts = OpenCounts(options)
        self.connection_ids = itertools.count(1)
        self.connections: set[Member] = set()
        self.side_calls: set[Holder] = set()
        self._uses_h2 = options.engine == "h2"
        self._unflushed: list[Member] = []
        self._max_buffered = options.max_buffered_mib << 20
        # Whatever is buffered was read first. So the total needs a count only when this has run out.
        self.bytes_until_count = self._max_buffered
        self._buffered = metrics.gauge(
            "matchgate_buffered_bytes", "Bytes held for slow peers and filters, at the last count."
        )
        self._shed = metrics.counter(
            "matchgate_buffer_overflows_total",
            "Streams and connections ended to keep buffered bytes in bounds.",
        )
        self._ticks = 0
        self._bugs = SparseLog(logging.getLogger(__name__), seconds=TICK_SECONDS)
        self._clock = self.loop.call_later(TICK_SECONDS, self._tick)

    def new_http2_engine(self, owner: Owner, options: Http2Options, *, client: bool) -> Engine:
        settings = Settings(
            max_concurrent_streams=options.max_concurrent_streams,
            stream_window=options.stream_window,
            connection_window=options.connection_window,
            header_table_size=options.header_table_size,
            max_header_bytes=options.max_header_bytes,
            max_header_count=options.max_header_count,
        )
        if self._uses_h2:
            from proxy.http2.reference import h2_engine

            return h2_engine(owner, settings, client)
        return fast_engine(owner, settings, client)

    def flush_soon(self, connection: Member) -> None:
        """One write per connection for all that a turn of the event loop produced."""
        if not self._unflushed:
            self.loop.call_soon(self._flush)
        self._unflushed.append(connection)

    def count_buffered(self) -> None:
        """Over the limit, frees the largest holdings until a quarter of it is free."""
        holdings = [each for holder in self.connections | self.side_calls for each in holder.holdings()]
        total = sum(holding.size for holding in holdings)
        if total > self._max_buffered:
            for holding in sorted(holdings, key=lambda h: (h.harmless, h.size), reverse=True):
                if total <= self._max_buffered * 3 // 4:
                    break
                if holding.release is not None:
                    holding.release()
                    total -= holding.size
                    self._shed.value += not holding.harmless
        self._buffered.value = total
        self.bytes_until_count = max(self._max_buffered - total, self._max_buffered // 16)

    def report_bug(self, consequence: str) -> None:
        """Logs the exception that is being handled, but only one a tick: a peer may be able to repeat it."""
        self._bugs.error(f"internal error; {consequence}", sys.exc_info()[1])

    def close(self) -> None:
        self._clock.cancel()
        for connection in list(self.connections):
            connection.abort("the proxy is shutting down")

    def _flush(self) -> None:
        connections, self._unflushed = self._unflushed, []
        for connection in connections:
            try:
                connection.flush()
            except Exception:
                connection.crash()

    def _tick(self) -> None:
        self._clock = self.loop.call_later(TICK_SECONDS, self._tick)
        self._ticks += 1
        now = monotonic()
        for connection in list(self.connections):
            try:
                connection.tick(now)
            except Exception:
                connection.crash()
        if self._buffered.value > self._max_buffered // 4 or not self._ticks % _TICKS_PER_COUNT:
            self.count_buffered()
