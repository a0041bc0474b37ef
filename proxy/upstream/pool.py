"""The connections to one host."""

import asyncio
import contextlib
import logging
import socket
from collections import OrderedDict
from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol

from config.resources.clusters.cluster import Transport
from filters.core.base.timers import Timer
from filters.core.reading.addresses import Address, normal_ip
from proxy.http2.streams import Stream
from proxy.net.connection import Holding, Http2Connection
from proxy.net.limits import DEFAULT_KEEPALIVE_SECONDS
from proxy.net.tls import TlsSession
from proxy.upstream.cancellations import Cancellations

if TYPE_CHECKING:
    from proxy.upstream.cluster import Cluster

_UNLIMITED = 1 << 31
_SECONDS_BETWEEN_WARNINGS = 10.0  # for a backend that takes some connections and not others
_KEEPALIVE_OPTIONS = ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT")
# A dead peer is noticed by TCP after about a minute and a half, whatever the backend thinks of pings.
_DEFAULT_TCP_KEEPALIVE = (60, 10, 3)

_log = logging.getLogger(__name__)


class Waiter(Protocol):
    def on_connection(self, connection: "UpstreamConnection") -> None:
        """It has room for one stream, which must be opened now."""

    def on_connect_failure(self, reason: str) -> None: ...


class UpstreamConnection(Http2Connection):
    __slots__ = (
        "_calls_left_at_tick",
        "_cancellations",
        "_connecting",
        "_deadline",
        "_pool",
        "_server_name",
        "calls_left",
        "room",
    )

    def __init__(self, pool: "Pool") -> None:
        super().__init__(pool.cluster.network, pool.settings.http2)
        # How many streams may be open. Zero until the backend has said so, and once it takes no more.
        self.room = 0
        self.calls_left = self._calls_left_at_tick = self.options.max_calls_per_connection or _UNLIMITED
        self._cancellations = Cancellations()
        self._pool = pool
        self._server_name = ""
        timeout = pool.settings.connect_timeout
        self._deadline: Timer | None = Timer(
            timeout, lambda: self.abort(f"no connection after {timeout:g} s")
        )
        self._connecting: asyncio.Task[None] | None = self.network.loop.create_task(self._connect())

    def begin(self, data: bytes) -> None:
        settings = self._pool.settings.tls
        if self.tls is not None and settings is not None:
            try:
                objection = settings.objection(self.tls.peer(), self._server_name)
            except ValueError:
                objection = "the peer's certificate cannot be read"
            if objection:
                self.on_tls_failure(objection)
                return
        self.start_engine(client=True)
        self.engine.receive(data)

    def tell_of_shedding(self, handler: Any) -> None:
        handler.on_shed()

    def holdings(self) -> Iterator[Holding]:
        # Never freed, which would cut every call on the connection.
        yield Holding(self.transport.get_write_buffer_size(), None)
        yield from super().holdings()

    def keepalive_interval(self) -> float:
        if self.options.keepalive_interval is None:
            return DEFAULT_KEEPALIVE_SECONDS if self.engine.streams else 0.0
        return self.options.keepalive_interval

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._connecting = None
        super().connection_made(transport)
        if self.closing:
            self.abort("closed")
            return
        pool = self._pool
        if not pool.address.is_unix:
            _set_tcp_keepalive(transport.get_extra_info("socket"), pool.settings.tcp_keepalive)
        tls = pool.settings.tls
        if tls is None:
            self.begin(b"")
        elif not tls.contexts:
            self.abort("TLS: the cluster's secrets have not arrived")
        else:
            from_host = tls.plan.sni_from_host and normal_ip(pool.hostname) is None and pool.hostname
            self._server_name = from_host or tls.plan.sni
            try:
                self.tls = TlsSession(tls.contexts[0], False, self._server_name)
            except ValueError:
                self.abort(f"TLS: {self._server_name!r} cannot be sent as a server name")
                return
            self.receive_encrypted(self.tls, b"")

    def on_settings(self) -> None:
        if self.draining or self.closing:
            return
        self.room = self._full_room
        # A backend that allows no stream yet is not connected: more connections would not help.
        if self._deadline is not None and self.room:
            self._deadline.cancel()
            self._deadline = None
            self._pool.on_ready(self)
        self._pool.dispatch()

    def on_goaway(self, code: int) -> None:
        if self._deadline is not None:
            self.close("the backend sent GOAWAY at once")
        self.draining = True
        self._leave_pool()

    def on_closing(self, reason: str) -> None:
        self._pool.cluster.stats.active_connections.value -= 1
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None
            self._pool.on_connect_failure(self, reason)
        self._leave_pool()
        self._pool.cluster.on_connection_closed()

    def drain(self) -> None:
        if self._deadline is not None:
            self.abort("the host is no longer in use")
        elif not (self.draining or self.closing):
            # No GOAWAY yet: servers differ in what they do with the open streams of a client that sent one.
            self.draining = True
            self._leave_pool()
            self.network.flush_soon(self)

    def close_if_drained(self) -> None:
        if self.closing or len(streams := self.engine.streams) > len(self._cancellations.waiting):
            return
        # Closing is the quickest way to cancel those that wait for it.
        if all(stream.handler is None for stream in streams.values()):
            self.engine.goaway()
            self.close("the connection was drained")

    def abort(self, reason: str) -> None:
        if hasattr(self, "transport"):
            super().abort(reason)
            return
        if self._connecting is not None:
            self._connecting.cancel()
            self._connecting = None
        self._end(reason)

    def cancel(self, stream: Stream, is_early: bool) -> None:
        self._cancellations.cancel(self.engine, stream, is_early)
        if self._cancellations.are_too_many:
            self.drain()

    def on_refusal(self) -> None:
        """Until the next tick, takes the streams that are open to be the backend's real limit."""
        if self.room:
            self.room = min(self.room, max(1, len(self.engine.streams)))

    def tick(self, now: float) -> None:
        if self.running and not self.closing:
            calls = (self.options.max_calls_per_connection or _UNLIMITED) - self.calls_left
            self._cancellations.tick(self.engine, calls - len(self.engine.streams))
        if self.calls_left != self._calls_left_at_tick:
            self._calls_left_at_tick, self.idle_since = self.calls_left, 0.0
        if self.room:
            self.room = self._full_room
            if self._pool.waiters:
                self._pool.dispatch_soon()
        super().tick(now)

    @property
    def _full_room(self) -> int:
        return min(self.engine.max_streams, self.options.max_concurrent_streams)

    def _leave_pool(self) -> None:
        self.room = 0
        self._pool.forget(self)

    async def _connect(self) -> None:
        loop, address = self.network.loop, self._pool.address
        try:
            if address.is_unix:
                await loop.create_unix_connection(lambda: self, address.socket_path)
            else:
                await loop.create_connection(lambda: self, address.host, address.port)
        except OSError as error:
            self._connecting = None
            self._end(error.strerror or str(error))


class Pool:
    """Streams fill the oldest connection first, and a further one is opened when all are full."""

    def __init__(self, cluster: "Cluster", address: Address, hostname: str) -> None:
        self.cluster = cluster
        self.address = address
        self.hostname = hostname
        self.settings: Transport = cluster.spec.transport
        self.ready: list[UpstreamConnection] = []
        self.waiters: OrderedDict[Waiter, None] = OrderedDict()
        self._opening: set[UpstreamConnection] = set()
        self._streams_per_connection = self.settings.http2.max_concurrent_streams
        self._retired = False
        self._dispatch_due = False
        self._failing = False
        self._next_warning = 0.0

    def find_room(self) -> UpstreamConnection | None:
        for connection in self.ready:
            if len(connection.engine.streams) < connection.room:
                return connection
        return None

    def wait(self, waiter: Waiter) -> None:
        """The waiter hears later, never from inside this method."""
        self.waiters[waiter] = None
        self.cluster.stats.pending_calls.value += 1
        self.dispatch_soon()

    def stop_waiting(self, waiter: Waiter) -> None:
        if waiter in self.waiters:
            del self.waiters[waiter]
            self.cluster.stats.pending_calls.value -= 1
            if self._retired:
                self.dispatch_soon()

    def retire(self) -> None:
        """Serves those who wait, and then closes each connection after its last stream."""
        self._retired = True
        self.dispatch_soon()

    def dispatch_soon(self) -> None:
        if not self._dispatch_due:
            self._dispatch_due = True
            self.cluster.network.loop.call_soon(self.dispatch)

    def dispatch(self) -> None:
        self._dispatch_due = False
        while self.waiters and (connection := self.find_room()) is not None:
            waiter = next(iter(self.waiters))
            self.stop_waiting(waiter)
            waiter.on_connection(connection)
        stats, limit = self.cluster.stats, self.cluster.spec.breakers.max_connections
        while len(self._opening) * self._streams_per_connection < len(self.waiters):
            # As in Envoy, a host may always have one connection.
            if stats.active_connections.value >= limit and (self.ready or self._opening):
                self.cluster.starved.add(self)
                break
            stats.connections.value += 1
            stats.active_connections.value += 1
            self._opening.add(UpstreamConnection(self))
        if self._retired and not self.waiters:
            for connection in [*self.ready, *self._opening]:
                connection.drain()

    def on_ready(self, connection: UpstreamConnection) -> None:
        self._opening.discard(connection)
        self.ready.append(connection)
        self._streams_per_connection = min(connection.room, connection.calls_left)
        self._failing = False

    def on_connect_failure(self, connection: UpstreamConnection, reason: str) -> None:
        self._opening.discard(connection)
        if self._retired and not self.waiters:
            return
        self.cluster.stats.connect_failures.value += 1
        if not self._failing and monotonic() >= self._next_warning:
            self._failing, self._next_warning = True, monotonic() + _SECONDS_BETWEEN_WARNINGS
            _log.warning("cluster %r cannot connect to %s: %s", self.cluster.spec.name, self.address, reason)
        for waiter in list(self.waiters):
            if waiter in self.waiters:
                self.stop_waiting(waiter)
                waiter.on_connect_failure(reason)

    def forget(self, connection: UpstreamConnection) -> None:
        if connection in self.ready:
            self.ready.remove(connection)
            if self.waiters:
                self.dispatch_soon()


def _set_tcp_keepalive(sock: socket.socket, settings: tuple[int, int, int] | None) -> None:
    with contextlib.suppress(OSError, OverflowError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in zip(_KEEPALIVE_OPTIONS, settings or _DEFAULT_TCP_KEEPALIVE, strict=True):
            if value and hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
