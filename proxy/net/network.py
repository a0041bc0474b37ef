"""What all the connections of a process share: batched writes, a clock, and the limits."""

import asyncio
import itertools
import logging
import sys
from time import monotonic
from typing import Final, Protocol

from config.resources.http1_options import Http1Options
from config.resources.http2_options import Http2Options
from filters.core.base.metrics import Metrics
from filters.core.base.sparse_log import SparseLog
from proxy.http2.fast import fast_engine
from proxy.http2.limits import Settings
from proxy.net.addresses import AddressCounts
from proxy.net.buffers import Buffers, Holder
from proxy.net.headcounts import Headcounts
from proxy.net.limits import TICK_SECONDS, ServeOptions
from proxy.stream.engine import Engine, Owner

# The clock looks at this many connections or calls, and then lets the event loop serve others.
_PER_TURN: Final = 256


class Member(Holder, Protocol):
    """A connection, as its network sees it."""

    def holds_bytes(self) -> bool: ...
    def flush(self) -> None: ...
    def tick(self, now: float) -> None: ...
    def abort(self, reason: str) -> None: ...
    def crash(self) -> None: ...


class OpenCounts:
    """The open calls and client connections of a process, over all ports, and their limits."""

    def __init__(self, options: ServeOptions) -> None:
        self.calls = self.connections = 0
        self.headcounts = Headcounts()  # for the limits that config sets
        self.max_calls, self.max_connections = options.max_calls, options.max_connections
        calls, connections = options.max_calls_per_address, options.max_connections_per_address
        self.calls_by_address = AddressCounts(calls) if calls else None
        self.connections_by_address = AddressCounts(connections) if connections else None


def _settings_of(options: Http2Options) -> Settings:
    return Settings(
        max_concurrent_streams=options.max_concurrent_streams,
        stream_window=options.stream_window,
        connection_window=options.connection_window,
        header_table_size=options.header_table_size,
        max_header_bytes=options.max_header_bytes,
        max_header_count=options.max_header_count,
        max_unsent_frames=options.max_unsent_frames,
        max_unsent_replies=options.max_unsent_replies,
        closes_on_malformed=options.closes_on_malformed,
        allows_connect=options.allows_connect,
    )


class Network:
    def __init__(self, options: ServeOptions, metrics: Metrics) -> None:
        self.loop = asyncio.get_running_loop()
        self.open_counts = OpenCounts(options)
        self.connection_ids = itertools.count(1)
        self.connections: set[Member] = set()
        self.buffers = Buffers(options.max_buffered_mib << 20, metrics)
        self._uses_h2 = options.engine == "h2"
        self._options = Http2Options()  # of the latest connection, as most likely of the next
        self._settings = _settings_of(self._options)
        self._unflushed: list[Member] = []
        # Whatever is buffered was read first. So the total needs a count only when this has run out.
        self.bytes_until_count = self.buffers.limit
        self.read_at = monotonic()  # of the latest read, which stands for the time of each frame in it
        self._bugs = SparseLog(logging.getLogger(__name__), seconds=TICK_SECONDS)
        self._clock: asyncio.Handle = self.loop.call_later(TICK_SECONDS, self._tick)

    def new_http2_engine(self, owner: Owner, options: Http2Options, *, client: bool) -> Engine:
        if options is not self._options:
            self._options, self._settings = options, _settings_of(options)
        settings = self._settings
        if self._uses_h2:
            from proxy.http2.reference import h2_engine

            return h2_engine(owner, settings, client)
        return fast_engine(owner, settings, client)

    def new_http1_server(self, owner: Owner, own: Http1Options, common: Http2Options, tls: bool) -> Engine:
        from proxy.http1.server import ServerEngine

        return ServerEngine(owner, own, common.max_header_bytes, common.max_header_count, tls)

    def new_http1_client(self, owner: Owner, own: Http1Options, common: Http2Options) -> Engine:
        from proxy.http1.client import ClientEngine

        return ClientEngine(owner, own, common.max_header_bytes, common.max_header_count)

    def flush_soon(self, connection: Member) -> None:
        """One write per connection for all that a turn of the event loop produced."""
        if not self._unflushed:
            self.loop.call_soon(self._flush)
        self._unflushed.append(connection)

    def count_buffered(self) -> None:
        buffers = self.buffers
        buffers.changed.update(each for each in self.connections if each.holds_bytes())
        buffers.count(len(buffers.changed))
        buffers.enforce()
        self.bytes_until_count = max(buffers.room, buffers.limit // 16)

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
        self.buffers.doubt_oldest(_PER_TURN)
        self._tick_some(list(self.connections), monotonic() + TICK_SECONDS)

    def _tick_some(self, waiting: list[Member], next_tick: float) -> None:
        now = monotonic()
        for connection in waiting[-_PER_TURN:]:
            try:
                if connection in self.connections:
                    connection.tick(now)
            except Exception:
                connection.crash()
        del waiting[-_PER_TURN:]
        if waiting:
            self._clock = self.loop.call_soon(self._tick_some, waiting, next_tick)
        else:
            self._count_some(len(self.buffers.changed), next_tick)

    def _count_some(self, left: int, next_tick: float) -> None:
        """Filters and replies can make bytes that were never read, so the clock also counts."""
        buffers = self.buffers
        if left > _PER_TURN:
            self._clock = self.loop.call_soon(self._count_some, left - _PER_TURN, next_tick)
        else:
            self._clock = self.loop.call_later(max(0.0, next_tick - monotonic()), self._tick)
        buffers.count(_PER_TURN)
        if buffers.room < 0:
            self.count_buffered()
        elif left <= _PER_TURN:
            self.bytes_until_count = max(buffers.room, buffers.limit // 16)
