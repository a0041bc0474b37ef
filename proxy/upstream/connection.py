"""A pooled connection to a backend. Its pool and ALPN decide whether it speaks HTTP/2 or HTTP/1.1."""

import asyncio
import contextlib
import socket
from dataclasses import replace

from config.resources.clusters.cluster import Choice
from config.resources.tls.contexts import TlsPlan
from filters.core.base.call import Connection
from filters.core.base.headers import Field
from filters.core.base.timers import Timer
from filters.core.reading.addresses import join_address
from proxy.net.connection import PeerConnection
from proxy.net.handshakes import BackendSession, judge_peer
from proxy.stream.engine import (
    CLOSING,
    DRAINING,
    RUNNING,
    TOO_MANY_PINGS,
    HeadersTooLargeError,
    UnsendableError,
)
from proxy.stream.stream import Handler, Reset, Stream
from proxy.upstream.cancellations import Cancellations
from proxy.upstream.pool import Pool, PooledConnection
from proxy.upstream.preambles import own_header

_UNLIMITED = 1 << 31
_KEEPALIVE_OPTIONS = ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT")


class BackendConnection(PeerConnection, PooledConnection):
    __slots__ = (
        "_cancellations",
        "_connecting",
        "_deadline",
        "_is_http1",
        "_is_tunnel",
        "_local_address",
        "_looks_ahead",
        "_pool",
        "_timed_out",
        "_tls_facts",
        "calls_left",
        "room",
    )

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool.group.network, pool.http2, pool.settings.sockets.write_buffer)
        # How many streams may be open. Zero until the backend has said so, and once it takes no more.
        self.room = 0
        self.calls_left = self.options.max_calls_per_connection or _UNLIMITED
        self._cancellations = Cancellations()
        self._pool = pool
        self._is_http1 = pool.tries_http1 and not pool.needs_http2
        self._is_tunnel = False
        self._local_address: str | None = None
        self._tls_facts: Connection | None = None
        self._looks_ahead = (
            self.options.keepalive_after_idle > 0 or pool.settings.sockets.preconnect_ratio > 1
        )
        self._timed_out = False
        self._deadline: Timer | None = Timer(pool.settings.connect_timeout, self._on_connect_timeout)
        self._connecting: asyncio.Task[None] | None = self.network.loop.create_task(self._connect())

    def has_room(self) -> bool:
        return len(self.engine.streams) < self.room

    def load(self) -> tuple[int, int]:
        streams = len(self.engine.streams)
        return streams, max(0, min(self.room - streams, self.calls_left))

    def backend_takes(self, trailers: list[Field]) -> bool:
        return self.engine.peer_takes(trailers)

    def tls_facts(self) -> Connection | None:
        return self._tls_facts

    def local_address(self) -> str | None:
        if self._local_address is None and isinstance(
            name := self.transport.get_extra_info("sockname"), tuple
        ):
            self._local_address = join_address(name[0], name[1])
        return self._local_address

    def open_stream(
        self, handler: Handler, fields: list[Field], end: bool, is_upgrade: bool
    ) -> Stream | None:
        engine = self.engine
        try:
            stream = (
                engine.open_tunnel(handler, fields)
                if is_upgrade
                else engine.open_stream(handler, fields, end)
            )
        except (HeadersTooLargeError, UnsendableError):
            raise
        except Exception:
            # The header table may no longer be the backend's.
            self.crash()
            return None
        self.lifetime.idle_since = 0.0
        if self._is_http1:
            self._pool.idle.pop()  # `find_room` gave the last
            self._is_tunnel = is_upgrade
        if self._looks_ahead:
            self._look_ahead()
        self.calls_left -= 1
        if not (self.calls_left and self.engine.max_streams):
            self.drain()
        return stream

    def _look_ahead(self) -> None:
        if self.options.keepalive_after_idle and not self._is_http1:
            self.lifetime.ping_if_silent()
        if self._pool.settings.sockets.preconnect_ratio > 1:
            self._pool.dispatch_soon()

    def _on_connect_timeout(self) -> None:
        if self.phase is RUNNING and self.engine.max_streams:
            # It is connected, and only its SETTINGS are late. Calls need not wait for them.
            self.on_settings()
        else:
            self._timed_out = self.phase is not RUNNING
            self.abort(f"no connection after {self._pool.settings.connect_timeout:g} s")

    def begin(self, data: bytes) -> None:
        settings = self._pool.settings.tls
        if self.tls is not None and settings is not None:
            names = self._pool.server_name, self._pool.preamble.checked_name
            peer, objection = judge_peer(settings, self.tls.connection, *names)
            if objection:
                self.on_tls_failure(objection)
                return
            self._tls_facts = Connection(
                tls_version=self.tls.version,
                server_name=self._pool.server_name,
                peer_certificate=None if peer is None else peer.certificate,
                local_certificate=settings.key_pairs[0].identity.certificate if settings.key_pairs else None,
            )
            self._is_http1 = self._is_http1 and self.tls.protocol != "h2"
        network = self.network
        if self._is_http1:
            self.start(network.new_http1_client(self, self._pool.settings.http1, self.options), data, True)
            self.on_settings()
        else:
            self.start(network.new_http2_engine(self, self.options, client=True), data, True)

    def _offered_protocols(self, plan: TlsPlan) -> tuple[str, ...]:
        if not self._is_http1:
            return plan.protocols
        is_open = self._pool.settings.choice is Choice.BY_ALPN
        return plan.protocols_for("AUTO" if is_open else "HTTP1")

    def on_tls_failure(self, reason: str) -> None:
        if self._is_http1 and "NO_APPLICATION_PROTOCOL" in reason.upper().replace(" ", "_"):
            self.on_other_protocol()
        super().on_tls_failure(reason)

    def on_other_protocol(self) -> None:
        self._pool.switch_to_http2()
        self._pool.forget(self)  # so that those who wait are not failed

    def doubts_protocol(self) -> bool:
        return not self._pool.has_spoken_http1

    def may_be_misspoken(self) -> bool:
        if not self._is_http1 or self.bytes_received or self._pool.has_spoken_http1:
            return False
        return self.tls is None or not self.tls.protocol

    def on_idle(self) -> None:
        self._pool.has_spoken_http1 = True
        if self.room:
            self._pool.on_idle(self)

    def on_spent(self) -> None:
        self.drain()
        self.network.flush_soon(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._connecting = None
        super().connection_made(transport)
        if self.phase is CLOSING:
            self.abort("closed")
            return
        pool = self._pool
        if not pool.address.is_unix:
            _set_tcp_keepalive(transport.get_extra_info("socket"), pool.settings.sockets.tcp_keepalive)
        if (header := pool.settings.header) is not None:
            ends = transport.get_extra_info("sockname"), transport.get_extra_info("peername")
            self.transport.write(pool.preamble.proxy_header or own_header(header.version, *ends))
        tls = pool.settings.tls
        if tls is None:
            self.begin(b"")
        elif not tls.contexts:
            self.abort("TLS: the cluster's secrets have not arrived")
        else:
            try:
                self.tls = BackendSession(tls, pool.server_name, self._offered_protocols(tls.plan))
            except ValueError:
                self.abort(f"TLS: {pool.server_name!r} cannot be sent as a server name")
                return
            self.receive_encrypted(self.tls, b"")

    def on_settings(self) -> None:
        if self._pool.is_annex:
            self.engine.disregard_header_limit()
        if self.phase >= DRAINING:
            return
        self.room = self._full_room
        # A backend that allows no stream yet is not connected: more connections would not help.
        if self._deadline is not None and self.room:
            self._deadline.cancel()
            self._deadline = None
            self._pool.on_ready(self, min(self.room, self.calls_left), self._is_http1)
        self._pool.dispatch()

    def on_goaway(self, code: int, debug_data: bytes) -> None:
        if code:
            self._report_goaway(code, debug_data)
        if self._deadline is not None:
            self.close("the backend sent GOAWAY at once")
        self.advance(DRAINING)
        self._leave_pool()

    def _report_goaway(self, code: int, debug_data: bytes) -> None:
        pool = self._pool
        cause = f"error {code}, {debug_data[:200].decode(errors='replace')!r}"
        if debug_data == TOO_MANY_PINGS:
            # As gRPC's clients do (gRFC A8), or each new connection would end the same way.
            if interval := self.options.keepalive_interval:
                pool.http2 = replace(pool.http2, keepalive_interval=2 * interval)
            cause = (
                "too_many_pings; raise the cluster's connection_keepalive.interval, or let the server permit "
                "more pings (grpc.http2.min_ping_interval_without_data_ms, "
                "grpc.keepalive_permit_without_calls)"
            )
        pool.group.goaway_log.warning(
            f"cluster {pool.group.spec.name!r}: {pool.address} sent GOAWAY with {cause}"
        )

    def on_closing(self, reason: str) -> None:
        if self._is_http1 and self.bytes_received and not self._pool.needs_http2:
            self._pool.has_spoken_http1 = True
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None
            self._pool.on_connect_failure(self, reason, self._timed_out)
        self._leave_pool()
        self._pool.connection_count -= 1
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
        if self._is_http1:
            if not stream.is_open:
                return  # the connection may have another by now
            stream.reset(Reset.CANCELLED)
            if not self._is_tunnel:  # whose last bytes are still owed
                self.abort("its request was cancelled")
            return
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
        if self.room and not self._is_http1:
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
            elif self._pool.fallbacks:
                from proxy.upstream.dialing import dial

                await loop.create_connection(self.as_protocol, sock=await dial(self._pool))
            else:
                source = self._pool.settings.sockets.source
                await loop.create_connection(self.as_protocol, address.host, address.port, local_addr=source)
        except OSError as error:
            self._connecting = None
            self._end(error.strerror or str(error))


def _set_tcp_keepalive(sock: socket.socket, settings: tuple[int, int, int] | None) -> None:
    if settings is None:
        return
    with contextlib.suppress(OSError, OverflowError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in zip(_KEEPALIVE_OPTIONS, settings, strict=True):
            if value and hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
