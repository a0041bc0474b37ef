"""A socket, perhaps with TLS, that carries an engine of any protocol. The two sides of the proxy extend it.

Invariants:
- The phase only moves forward. Nothing is read or flushed once it is CLOSING.
- `engine` is NO_ENGINE until `start`, and again once the socket has gone.
"""

import asyncio
import ssl
from collections.abc import Iterator
from functools import partial
from time import monotonic
from typing import cast

from config.resources.http2_options import Http2Options
from proxy.net.limits import LINGER_SECONDS, STALLED_WRITE_SECONDS, WRITE_BUFFER_BYTES
from proxy.net.network import Holding, Network
from proxy.net.tls import TlsSession, describe_error
from proxy.stream.engine import CLOSING, DRAINING, NO_ENGINE, OPENING, RUNNING, Engine, Owner, Phase
from proxy.stream.stream import Reset, Stream

_PEER_CLOSED = "the peer closed the connection"


class PeerConnection(Owner):
    transport: asyncio.Transport

    def __init__(self, network: Network, options: Http2Options) -> None:
        self.network = network
        self.options = options
        self.tls: TlsSession | None = None
        self.engine: Engine = NO_ENGINE
        self.phase: Phase = OPENING
        self.opened_at = self._quiet_since = monotonic()
        self.idle_since = 0.0  # zero while streams come and go
        self._received = False
        self._ping_deadline = 0.0
        self._stalled_since = 0.0
        self._unsent = 0  # at the last tick; if any, with all that was written since

    # For the subclass.

    def begin(self, data: bytes) -> None:
        """Takes what arrives, decrypted, until `start` has been called."""
        raise NotImplementedError

    def on_closing(self, reason: str) -> None:
        """Comes once, before the streams that are still open are reset."""

    def keepalive_interval(self) -> float:
        return self.options.keepalive_interval or 0.0

    def start(self, engine: Engine, data: bytes) -> None:
        """`data` is what has arrived for it so far."""
        self.engine = engine
        self.advance(RUNNING)
        self.flush()
        engine.receive(data)

    def advance(self, phase: Phase) -> None:
        self.phase = max(self.phase, phase)

    def as_protocol(self) -> asyncio.Protocol:
        """A compiled class cannot inherit it, and event loops ask only for the methods."""
        return cast(asyncio.Protocol, self)

    # The event loop's side.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(WRITE_BUFFER_BYTES)
        self.network.connections.add(self)

    def data_received(self, data: bytes) -> None:
        if self.phase is CLOSING:
            return
        self._received = True
        network = self.network
        network.bytes_until_count -= len(data)
        try:
            if self.tls is not None:
                self.receive_encrypted(self.tls, data)
            elif self.phase is not OPENING:
                self.engine.receive(data)
            else:
                self.begin(data)
        except Exception:
            self.crash()
        if self.phase is DRAINING:
            self.close_if_drained()
        if network.bytes_until_count < 0:
            network.count_buffered()

    def receive_encrypted(self, tls: TlsSession, data: bytes) -> None:
        try:
            data = tls.decrypt(data)
        except ssl.SSLError as error:
            self.on_tls_failure(describe_error(error))
            return
        if records := tls.encrypt(b""):
            self.transport.write(records)
        if self.phase is not OPENING:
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
        self._end((exc.strerror if isinstance(exc, OSError) else None) or _PEER_CLOSED)
        # The engine points back here, so both would otherwise wait for the cycle collector.
        self.engine = NO_ENGINE

    def pause_writing(self) -> None:
        self.engine.pause_output()

    def resume_writing(self) -> None:
        if self.phase is not CLOSING:
            try:
                self.engine.resume_output()
            except Exception:
                self.crash()

    # The engine's side.

    def on_output(self) -> None:
        self.network.flush_soon(self)

    def on_failure(self, cause: Reset, detail: str) -> None:
        self.close(detail)

    # Writing and closing.

    @property
    def has_unsent_bytes(self) -> bool:
        return self.transport.get_write_buffer_size() > 0

    def flush(self) -> None:
        if self.phase is CLOSING:
            return
        self.write(self.engine.take_output())
        if self.phase is DRAINING:
            self.close_if_drained()

    def write(self, data: bytes) -> None:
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
        if self.phase is OPENING:
            self.close("closed before its protocol began")
        elif self.phase < DRAINING:
            self.phase = DRAINING
            self.engine.goaway()

    def close_if_drained(self) -> None:
        if not self.engine.streams:
            self.close("the connection was drained")

    def close(self, reason: str) -> None:
        """Sends what is ready and then a FIN. Closing outright could make the peer lose unread frames."""
        if self.phase is CLOSING:
            return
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
        if self.engine.queued_bytes:
            for stream in self.engine.streams.values():
                if stream.queued_bytes:
                    yield Holding(stream.queued_bytes, partial(_shed, stream))

    def tick(self, now: float) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent < self._unsent or not unsent:
            self._stalled_since = 0.0
        self._unsent = unsent
        if unsent and not self._stalled_since:
            self._stalled_since = now
        if unsent and now - self._stalled_since > STALLED_WRITE_SECONDS:
            self.abort("the peer has stopped reading")
        elif self.phase is CLOSING:
            if unsent:
                self._quiet_since = now
            elif now - self._quiet_since > LINGER_SECONDS:
                self.abort("closed")
        elif self.phase is not OPENING:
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
        if self.phase is DRAINING:
            self.close_if_drained()

    def _keep_alive(self, now: float) -> None:
        if self._received:
            self._received, self._ping_deadline = False, 0.0
            if self.phase is not CLOSING:
                self._quiet_since = now
        elif self._ping_deadline:
            if now >= self._ping_deadline:
                self.abort("the peer did not answer a keepalive ping")
        elif 0 < self.keepalive_interval() <= now - self._quiet_since:
            self._ping_deadline = now + self.options.keepalive_timeout
            self.engine.ping()

    def _end(self, reason: str) -> None:
        if self.phase is CLOSING:
            return
        self.phase = CLOSING
        self.on_closing(reason)
        # Later, because the engine may be in the middle of a method that led here.
        self.network.loop.call_soon(self.engine.connection_lost, reason)


def _shed(stream: Stream) -> None:
    handler = stream.handler
    stream.reset(Reset.OVERLOADED)
    if handler is not None:
        handler.on_shed()
