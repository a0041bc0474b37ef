"""A socket, perhaps with TLS, that carries an HTTP/2 engine. The two sides of the proxy extend it."""

import asyncio
import ssl
from collections.abc import Iterator
from functools import partial
from time import monotonic
from typing import Any

from config.resources.http2_options import Http2Options
from filters.core.base.headers import Headers
from proxy.http2.interface import Engine, ErrorCode
from proxy.http2.streams import Stream
from proxy.net.limits import LINGER_SECONDS, STALLED_WRITE_SECONDS, WRITE_BUFFER_BYTES
from proxy.net.network import Holding, Network
from proxy.net.tls import TlsSession, describe_error

_PEER_CLOSED = "the peer closed the connection"


class Http2Connection(asyncio.Protocol):
    __slots__ = (
        "_ping_deadline",
        "_quiet_since",
        "_received",
        "_stalled_since",
        "_unsent",
        "closing",
        "draining",
        "engine",
        "idle_since",
        "network",
        "opened_at",
        "options",
        "running",
        "tls",
        "transport",
    )

    engine: Engine  # set only while `running`
    transport: asyncio.Transport

    def __init__(self, network: Network, options: Http2Options) -> None:
        self.network = network
        self.options = options
        self.tls: TlsSession | None = None
        self.running = False
        self.draining = False  # closes once its streams have ended
        self.closing = False
        self.opened_at = self._quiet_since = monotonic()
        self.idle_since = 0.0  # zero while streams come and go
        self._received = False
        self._ping_deadline = 0.0
        self._stalled_since = 0.0
        self._unsent = 0  # at the last tick; if any, with all that was written since

    # For the subclass.

    def begin(self, data: bytes) -> None:
        """Takes what arrives, decrypted, until `start_engine` has been called."""
        raise NotImplementedError

    def on_closing(self, reason: str) -> None:
        """Comes once, before the streams that are still open are reset."""

    def tell_of_shedding(self, handler: Any) -> None:
        """The handler's stream was reset to free its buffer."""
        raise NotImplementedError

    def keepalive_interval(self) -> float:
        return self.options.keepalive_interval or 0.0

    def start_engine(self, *, client: bool) -> None:
        self.engine = self.network.new_engine(self, self.options, client=client)
        self.running = True
        self.flush()

    # The event loop's side.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        self.transport.set_write_buffer_limits(WRITE_BUFFER_BYTES)
        self.network.connections.add(self)

    def data_received(self, data: bytes) -> None:
        if self.closing:
            return
        self._received = True
        network = self.network
        network.bytes_until_count -= len(data)
        try:
            if self.tls is not None:
                self.receive_encrypted(self.tls, data)
            elif self.running:
                self.engine.receive(data)
            else:
                self.begin(data)
        except Exception:
            self.crash()
        if self.draining:
            self.close_if_drained()
        if network.bytes_until_count < 0:
            network.count_buffered()

    def receive_encrypted(self, tls: TlsSession, data: bytes) -> None:
        try:
            data = tls.decrypt(data)
        except ssl.SSLError as error:
            self.on_tls_failure(describe_error(error))
            return
        if tls.has_output:
            self.transport.write(tls.encrypt(b""))
        if self.running:
            self.engine.receive(data)
        elif tls.established:
            self.begin(data)
        if tls.peer_closed:
            self.close(_PEER_CLOSED)

    def on_tls_failure(self, reason: str) -> None:
        self.close(f"TLS: {reason}")

    def eof_received(self) -> None:
        # `connection_lost` waits for what is unsent, which this peer may never read.
        self._end(_PEER_CLOSED)

    def connection_lost(self, exc: Exception | None) -> None:
        self.network.connections.discard(self)
        self._end(getattr(exc, "strerror", None) or _PEER_CLOSED)
        if self.running:
            self.network.loop.call_soon(self._drop_engine)

    def pause_writing(self) -> None:
        if self.running:
            self.engine.pause_output()

    def resume_writing(self) -> None:
        if self.running and not self.closing:
            try:
                self.engine.resume_output()
            except Exception:
                self.crash()

    # The engine's side.

    def on_request(self, stream: Stream, headers: Headers, end: bool) -> None:
        raise NotImplementedError

    def on_output(self) -> None:
        self.network.flush_soon(self)

    def on_settings(self) -> None:
        pass

    def on_ping_ack(self) -> None:
        pass

    def on_goaway(self, code: int) -> None:
        self.draining = True

    def on_failure(self, code: int, reason: str) -> None:
        self.close(reason)

    # Writing and closing.

    @property
    def has_unsent_bytes(self) -> bool:
        return self.transport.get_write_buffer_size() > 0

    def flush(self) -> None:
        if self.closing:
            return
        self.write(self.engine.take_output())
        if self.draining:
            self.close_if_drained()

    def write(self, data: bytes) -> None:
        """Not once `closing`."""
        if not data or self.transport.is_closing():
            return
        if self.tls is not None:
            try:
                data = self.tls.encrypt(data)
            except ssl.SSLError as error:
                self.abort(f"TLS: {describe_error(error)}")
                return
        if self._unsent:
            self._unsent += len(data)
        self.transport.write(data)

    def drain(self) -> None:
        """Takes no more streams, and closes after the last one."""
        if not self.running:
            self.close("closed before HTTP/2 began")
        elif not (self.draining or self.closing):
            self.draining = True
            self.engine.goaway(ErrorCode.NO_ERROR)

    def close_if_drained(self) -> None:
        if not self.engine.streams:
            self.close("the connection was drained")

    def close(self, reason: str) -> None:
        """Sends what is ready and then a FIN. Closing outright could make the peer lose unread frames."""
        if self.closing:
            return
        if self.running:
            self.write(self.engine.take_output())
        if not self.transport.is_closing():
            if self.tls is not None:
                self.transport.write(self.tls.shut_down())
            self.transport.write_eof()
        self._quiet_since = monotonic()
        self._end(reason)

    def abort(self, reason: str) -> None:
        self._end(reason)
        self.network.connections.discard(self)
        self.transport.abort()

    def crash(self) -> None:
        """For an exception in the proxy's own code: it costs one connection, not the process."""
        self.network.report_bug("closing a connection")
        self.abort("internal error in the proxy")

    def holdings(self) -> Iterator[Holding]:
        if self.running and self.engine.queued_bytes:
            for stream in self.engine.streams.values():
                if queued := self.engine.queued_on(stream):
                    yield Holding(queued, partial(self._shed, stream))

    def _shed(self, stream: Stream) -> None:
        handler = stream.handler
        self.engine.reset(stream, ErrorCode.ENHANCE_YOUR_CALM)
        if handler is not None:
            self.tell_of_shedding(handler)

    def tick(self, now: float) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent < self._unsent or not unsent:
            self._stalled_since = 0.0
        self._unsent = unsent
        if unsent and not self._stalled_since:
            self._stalled_since = now
        if unsent and now - self._stalled_since > STALLED_WRITE_SECONDS:
            self.abort("the peer has stopped reading")
        elif self.closing:
            if unsent:
                self._quiet_since = now
            elif now - self._quiet_since > LINGER_SECONDS:
                self.abort("closed")
        elif self.running:
            self.engine.tick()
            self._check_age(now)
            self._keep_alive(now)

    def _check_age(self, now: float) -> None:
        options = self.options
        if self.engine.streams:
            self.idle_since = 0.0
        elif not self.idle_since:
            self.idle_since = now
        elif options.idle_timeout and now - self.idle_since >= options.idle_timeout:
            self.drain()
        if options.max_connection_duration and now - self.opened_at >= options.max_connection_duration:
            self.drain()
        if self.draining:
            self.close_if_drained()

    def _keep_alive(self, now: float) -> None:
        if self._received:
            self._received, self._ping_deadline = False, 0.0
            if not self.closing:
                self._quiet_since = now
        elif self._ping_deadline:
            if now >= self._ping_deadline:
                self.abort("the peer did not answer a keepalive ping")
        elif 0 < self.keepalive_interval() <= now - self._quiet_since:
            self._ping_deadline = now + self.options.keepalive_timeout
            self.engine.ping()

    def _end(self, reason: str) -> None:
        if self.closing:
            return
        self.closing = True
        self.on_closing(reason)
        if self.running:
            # Later, because the engine may be in the middle of a method that led here.
            self.network.loop.call_soon(self.engine.connection_lost, reason)

    def _drop_engine(self) -> None:
        """The engine points back here, so both would otherwise wait for the cycle collector."""
        self.running = False
        del self.engine
