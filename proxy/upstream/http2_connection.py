"""A pooled connection that speaks HTTP/2."""

import asyncio
import contextlib
import socket
from collections.abc import Iterator

from filters.core.base.headers import Field
from filters.core.base.timers import Timer
from proxy.net.connection import PeerConnection
from proxy.net.handshakes import BackendSession, judge_peer
from proxy.net.limits import DEFAULT_KEEPALIVE_SECONDS
from proxy.net.network import Holding
from proxy.stream.engine import CLOSING, DRAINING
from proxy.stream.stream import Handler, Stream
from proxy.upstream.cancellations import Cancellations
from proxy.upstream.pool import Pool, PooledConnection

_UNLIMITED = 1 << 31
_KEEPALIVE_OPTIONS = ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT")
# A dead peer is noticed by TCP after about a minute and a half, whatever the backend thinks of pings.
_DEFAULT_TCP_KEEPALIVE = (60, 10, 3)


class Http2Upstream(PeerConnection, PooledConnection):
    __slots__ = (
        "_calls_left_at_tick",
        "_cancellations",
        "_connecting",
        "_deadline",
        "_pool",
        "calls_left",
        "room",
    )

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool.group.network, pool.settings.http2)
        # How many streams may be open. Zero until the backend has said so, and once it takes no more.
        self.room = 0
        self.calls_left = self._calls_left_at_tick = self.options.max_calls_per_connection or _UNLIMITED
        self._cancellations = Cancellations()
        self._pool = pool
        timeout = pool.settings.connect_timeout
        self._deadline: Timer | None = Timer(
            timeout, lambda: self.abort(f"no connection after {timeout:g} s")
        )
        self._connecting: asyncio.Task[None] | None = self.network.loop.create_task(self._connect())

    def has_room(self) -> bool:
        return len(self.engine.streams) < self.room

    def open_stream(self, handler: Handler, fields: list[Field], end: bool) -> Stream | None:
        try:
            stream = self.engine.open_stream(handler, fields, end)
        except Exception:
            # The header table may no longer be the backend's.
            self.crash()
            return None
        self.calls_left -= 1
        if not (self.calls_left and self.engine.max_streams):
            self.drain()
        return stream

    def begin(self, data: bytes) -> None:
        settings = self._pool.settings.tls
        if self.tls is not None and settings is not None:
            objection = judge_peer(settings, self.tls.connection, self._pool.server_name)[1]
            if objection:
                self.on_tls_failure(objection)
                return
        self.start(self.network.new_http2_engine(self, self.options, client=True), data)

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
        if self.phase is CLOSING:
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
            try:
                self.tls = BackendSession(tls, pool.server_name)
            except ValueError:
                self.abort(f"TLS: {pool.server_name!r} cannot be sent as a server name")
                return
            self.receive_encrypted(self.tls, b"")

    def on_settings(self) -> None:
        if self.phase >= DRAINING:
            return
        self.room = self._full_room
        # A backend that allows no stream yet is not connected: more connections would not help.
        if self._deadline is not None and self.room:
            self._deadline.cancel()
            self._deadline = None
            self._pool.on_ready(self, min(self.room, self.calls_left))
        self._pool.dispatch()

    def on_goaway(self, code: int) -> None:
        if self._deadline is not None:
            self.close("the backend sent GOAWAY at once")
        self.advance(DRAINING)
        self._leave_pool()

    def on_closing(self, reason: str) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None
            self._pool.on_connect_failure(self, reason)
        self._leave_pool()
        self._pool.group.on_connection_closed()

    def drain(self) -> None:
        if self._deadline is not None:
            self.abort("the host is no longer in use")
        elif self.phase < DRAINING:
            # No GOAWAY yet: servers differ in what they do with the open streams of a client that sent one.
            self.advance(DRAINING)
            self._leave_pool()
            self.network.flush_soon(self)

    def close_if_drained(self) -> None:
        if self.phase is CLOSING or len(streams := self.engine.streams) > len(self._cancellations.waiting):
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
        self._cancellations.cancel(stream, is_early)
        if self._cancellations.are_too_many:
            self.drain()

    def on_refusal(self) -> None:
        """Until the next tick, takes the streams that are open to be the backend's real limit."""
        if self.room:
            self.room = min(self.room, max(1, len(self.engine.streams)))

    def tick(self, now: float) -> None:
        if self.phase is not CLOSING:
            calls = (self.options.max_calls_per_connection or _UNLIMITED) - self.calls_left
            self._cancellations.tick(calls - len(self.engine.streams))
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
                await loop.create_unix_connection(self.as_protocol, address.socket_path)
            else:
                await loop.create_connection(self.as_protocol, address.host, address.port)
        except OSError as error:
            self._connecting = None
            self._end(error.strerror or str(error))


def _set_tcp_keepalive(sock: socket.socket, settings: tuple[int, int, int] | None) -> None:
    with contextlib.suppress(OSError, OverflowError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in zip(_KEEPALIVE_OPTIONS, settings or _DEFAULT_TCP_KEEPALIVE, strict=True):
            if value and hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
