"""A socket, perhaps with TLS, that carries an engine of any protocol. The two sides of the proxy extend it.

Invariants:
- The phase only moves forward. Nothing is read or flushed once it is CLOSING.
- `engine` is NO_ENGINE until `start`, and again once the socket has gone.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import cast

from config.resources.http2_options import Http2Options
from filters.core.base.timers import Timer
from proxy.net.buffers import Holding
from proxy.net.lifetime import Lifetime
from proxy.net.limits import LINGER_SECONDS, STALLED_WRITE_SECONDS, WRITE_BUFFER_BYTES
from proxy.net.network import Network
from proxy.net.tls import TlsSession, describe_error
from proxy.stream.engine import CLOSING, DRAINING, NO_ENGINE, OPENING, RUNNING, Engine, Owner, Phase
from proxy.stream.stream import Reset, Stream

_PEER_CLOSED = "the peer closed the connection"


class PeerConnection(Owner):
    transport: asyncio.Transport

    def __init__(self, network: Network, options: Http2Options, write_buffer: int) -> None:
        self.network = network
        self.options = options
        self.tls: TlsSession | None = None
        self.engine: Engine = NO_ENGINE
        self.phase: Phase = OPENING
        self.bytes_received = self.bytes_sent = 0  # inside TLS
        self.lifetime = Lifetime()
        self.headers_timeout = 0.0
        self._write_buffer = write_buffer or WRITE_BUFFER_BYTES
        self._linger: Timer | None = None
        self._has_sent_fin = self._resets_on_close = False
        self._stalled_since = 0.0
        self._unsent = 0  # at the last look; if any, with all that was written since

    # For the subclass.

    def begin(self, data: bytes) -> None:
        """Takes what arrives, decrypted, until `start` has been called."""
        raise NotImplementedError

    def on_closing(self, reason: str) -> None:
        """Comes once, before the streams that are still open are reset."""

    def time_headers(self) -> None:
        """Comes after each read, if there is a `headers_timeout`."""

    def start(self, engine: Engine, data: bytes, is_client: bool) -> None:
        """`data` is what has arrived for it so far."""
        self.engine = engine
        self.bytes_received = len(data)
        self.advance(RUNNING)
        self.flush()
        if self.phase is not CLOSING:
            self.lifetime.start(self, engine, self.options, is_client)
        engine.receive(data)

    def advance(self, phase: Phase) -> None:
        self.phase = max(self.phase, phase)

    def as_protocol(self) -> asyncio.Protocol:
        """A compiled class cannot inherit it, and event loops ask only for the methods."""
        return cast(asyncio.Protocol, self)

    # The event loop's side.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(self._write_buffer)
        self.network.connections.add(self)

    def data_received(self, data: bytes) -> None:
        if self.phase is CLOSING:
            return
        self.lifetime.has_heard = True
        network = self.network
        network.read_at = monotonic()
        network.bytes_until_count -= len(data)
        try:
            if self.tls is not None:
                self.receive_encrypted(self.tls, data)
            elif self.phase is not OPENING:
                self.bytes_received += len(data)
                self.engine.receive(data)
            else:
                self.begin(data)
        except Exception:
            self.crash()
        self._check_idle()
        if self.headers_timeout:
            self.time_headers()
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
            self.bytes_received += len(data)
            self.engine.receive(data)
        elif tls.established:
            self.begin(data)
        if tls.peer_closed:
            self.engine.on_eof()
            self.close(_PEER_CLOSED)

    def on_tls_failure(self, reason: str) -> None:
        self.close(f"TLS: {reason}")

    def eof_received(self) -> None:
        self.engine.on_eof()
        # `connection_lost` waits for what is unsent, which this peer may never read.
        self._end(_PEER_CLOSED)

    def connection_lost(self, exc: Exception | None) -> None:
        self._leave_network()
        self._end((exc.strerror if isinstance(exc, OSError) else None) or _PEER_CLOSED)
        # The engine points back here, so both would otherwise wait for the cycle collector.
        self.engine = NO_ENGINE

    def pause_writing(self) -> None:
        self.engine.pause_output()
        self._note_progress(monotonic())

    def resume_writing(self) -> None:
        self._unsent = 0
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

    def on_spent(self) -> None:
        self.advance(DRAINING)
        self.network.flush_soon(self)

    def end_output(self) -> None:
        self.write(self.engine.take_output())
        self._send_fin()

    def reset_on_close(self, reset: bool) -> None:
        if reset != self._resets_on_close:
            self._resets_on_close = reset
            # On the socket, so that it holds however that closes, even with the process.
            with contextlib.suppress(OSError):
                linger = struct.pack("ii", reset, 0)
                self.transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, linger
                )

    def hold_input(self, hold: bool) -> None:
        if self.transport.is_closing():
            return
        if hold:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def receive_soon(self) -> None:
        self.network.loop.call_soon(self.data_received, b"")

    # Writing and closing.

    @property
    def has_unsent_bytes(self) -> bool:
        return self.transport.get_write_buffer_size() > 0

    def flush(self) -> None:
        if self.phase is CLOSING:
            return
        if self.tls is None and self.engine.has_bulk_output:
            self._write_pieces(self.engine.take_pieces())
        else:
            self.write(self.engine.take_output())
        self._check_idle()

    def _check_idle(self) -> None:
        if not (self.lifetime.idle_since or self.engine.streams):
            self.lifetime.idle_since = monotonic()
        if self.phase is DRAINING:
            self.close_if_drained()

    def write(self, data: bytes) -> None:
        if not data or self.transport.is_closing():
            return
        self.bytes_sent += len(data)
        if self.tls is not None:
            try:
                data = self.tls.encrypt(data)
            except ssl.SSLError as error:
                self.abort(f"TLS: {describe_error(error)}")
                return
        if self._unsent:
            self._unsent += len(data)
        self.transport.write(data)

    def _write_pieces(self, pieces: list[bytes | memoryview]) -> None:
        if self.transport.is_closing():
            return
        size = 0
        for piece in pieces:
            size += len(piece)
        self.bytes_sent += size
        if self._unsent:
            self._unsent += size
        self.transport.writelines(pieces)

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
        if self._resets_on_close:
            self.abort(reason)
            return
        delay = self.options.close_delay
        if not delay:
            self._send_fin()
        self._linger = Timer(LINGER_SECONDS if delay is None else delay, self._stop_lingering)
        self._end(reason)

    def _send_fin(self) -> None:
        if not (self._has_sent_fin or self.transport.is_closing()):
            self._has_sent_fin = True
            if self.tls is not None:
                self.transport.write(self.tls.shut_down())
            self.transport.write_eof()

    def _stop_lingering(self) -> None:
        if self.options.close_delay:
            self._send_fin()
        # This still sends what is unsent, for as long as the peer goes on reading.
        self.transport.close()

    def abort(self, reason: str) -> None:
        self._end(reason)
        self._leave_network()
        self.transport.abort()

    def _leave_network(self) -> None:
        self.network.connections.discard(self)
        self.network.buffers.forget(self)
        if self._linger is not None:
            self._linger.cancel()
            self._linger = None

    def crash(self) -> None:
        """For an exception in the proxy's own code: it costs one connection, not the process."""
        self.network.report_bug("closing a connection")
        self.abort("internal error in the proxy")

    def holds_bytes(self) -> bool:
        return self.engine.queued_bytes > 0 or self.has_unsent_bytes

    def holdings(self) -> Iterator[Holding]:
        for stream, moved_at in self.engine.queues():
            yield Holding(stream.queued_bytes, partial(_shed, stream), False, moved_at)
        if unsent := self._note_progress(monotonic()):
            yield Holding(unsent, self.shed_socket(), False, self._stalled_since)

    def shed_socket(self) -> Callable[[], object] | None:
        """How to free what waits in the socket. None if that would cut the calls of other clients."""
        return None

    def tick(self, now: float) -> None:
        unsent = self._note_progress(now)
        if unsent and now - self._stalled_since > STALLED_WRITE_SECONDS:
            self.abort("the peer has stopped reading")
            return
        if unsent or self.engine.queued_bytes:
            self.network.buffers.changed.add(self)
        if OPENING < self.phase < CLOSING:
            self.lifetime.note_heard(now)
            self.engine.tick()
            self._check_idle()

    def _note_progress(self, now: float) -> int:
        unsent = self.transport.get_write_buffer_size()
        if unsent < self._unsent or not self._unsent:
            self._stalled_since = now
        self._unsent = unsent
        return unsent

    def _end(self, reason: str) -> None:
        if self.phase is CLOSING:
            return
        self.phase = CLOSING
        self.lifetime.stop()
        self.on_closing(reason)
        # Later, because the engine may be in the middle of a method that led here.
        self.network.loop.call_soon(self.engine.connection_lost, reason)


def _shed(stream: Stream) -> None:
    handler = stream.handler
    stream.reset(Reset.OVERLOADED)
    if handler is not None:
        handler.on_shed()
