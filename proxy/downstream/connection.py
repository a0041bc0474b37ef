"""A client's connection: starting its calls, following swaps, and draining."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from config.resources.http2_options import Http2Options
from config.resources.listeners.listener import FilterChain, Listener
from config.resources.tls.certificates import Identity
from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.base.timers import Timer
from proxy.call.call import ProxyCall
from proxy.call.generation import Service, Terms
from proxy.call.unreadable import unreadable_call
from proxy.downstream.gate import Gate
from proxy.downstream.opening import Listening, Opening
from proxy.downstream.sockets import host_and_port
from proxy.net.connection import PeerConnection
from proxy.net.limits import HANDSHAKE_SECONDS, HEAD_SECONDS
from proxy.stream.engine import CLOSING, DRAINING, NO_ENGINE, RUNNING, WINDING_DOWN
from proxy.stream.stream import Reset, Stream

# How long a client has to see the first GOAWAY of a drain, if it does not answer the PING.
_GOAWAY_GRACE_SECONDS = 2.0
_UNTIL_OPEN = Http2Options()
_GOLDEN_RATIO = 1.618033988749895

_log = logging.getLogger(__name__)


class PortState(Listening):
    """What a port shares with its connections. A swap changes it in place."""

    service: Service
    connections: set["ClientConnection"]
    is_open = True
    share_to_drain = 0.0  # of its connections


class ClientConnection(PeerConnection):
    chain: FilterChain
    info: Connection
    _terms: Terms  # of `chain`

    def __init__(self, port: PortState, source: object, on_closed: Callable[[], None]) -> None:
        super().__init__(port.service.network, _UNTIL_OPEN, port.listener.greeting.write_buffer)
        self._port = port
        self._stats = port.service.stats
        self._on_closed = on_closed
        self.was_made = False
        # From `accept`: the socket forgets its peer at a reset, while calls can still be read from it.
        self._source = host_and_port(source)
        # For each ended call whose response is still queued: how much of it, and since when.
        self._tails: dict[Stream, tuple[int, float]] = {}
        self._listener: Listener | None = None  # the one that `chain` was chosen from
        self._opening: Opening | None = None
        self._gate: Gate | None = None
        self._peer: Identity | None = None
        self._timer: Timer | None = None
        self._unfinished_request = 0
        self._headers_timer: Timer | None = None
        self._calls_left = -1  # counts down to zero only if there is a limit

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.was_made = True
        self._port.connections.add(self)
        self._stats.connections.value += 1
        self._stats.active_connections.value += 1
        destination = host_and_port(transport.get_extra_info("sockname"))
        self.info = Connection(*self._source, *destination, next(self.network.connection_ids))
        by_address = self.network.open_counts.connections_by_address
        if by_address is not None and not by_address.add(*self._source):
            self._stats.connection_errors("too_many_from_address").value += 1
            self.abort("its address has too many connections")
        else:
            self._opening = opening = Opening(self, self._port, self.info, self._refuse, self._start_engine)
            self._gate = opening.gate
            opening.start()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._port.connections.discard(self)
        if (by_address := self.network.open_counts.connections_by_address) is not None:
            by_address.remove(*self._source)
        self._on_closed()
        self._stats.active_connections.value -= 1
        if self._gate is not None:
            self._gate.record.bytes_received, self._gate.record.bytes_sent = (
                self.bytes_received,
                self.bytes_sent,
            )
            self._gate.leave(self._port.listener, self.info, self._port.service.generation)

    # Before its protocol is known.

    def begin(self, data: bytes) -> None:
        if self._opening is not None:
            self._opening.take(data)

    def on_tls_failure(self, reason: str) -> None:
        if self._gate is not None:
            self._gate.record.tls_failure = reason
        self._refuse("tls", reason)

    def _start_engine(self, is_http1: bool, data: bytes) -> None:
        opening = self._opening
        assert opening is not None
        self.chain, self._listener, self._peer = opening.chain, opening.listener, opening.peer
        self._terms = Terms(self.chain.manager)
        self._end_opening()
        settings, network = self.chain.manager.settings, self.network
        self.options = options = settings.http2
        self._calls_left = options.max_calls_per_connection or -1
        if is_http1:
            self.headers_timeout = options.headers_timeout or min(
                settings.stream_idle_timeout or HEAD_SECONDS, HEAD_SECONDS
            )
            engine = network.new_http1_server(self, settings.http1, options, self.tls is not None)
        else:
            self._timer = Timer(
                HANDSHAKE_SECONDS, partial(self._refuse, "handshake_timeout", "the handshake took too long")
            )
            self.headers_timeout = options.headers_timeout
            engine = network.new_http2_engine(self, options, client=False)
        self.start(engine, data, is_client=False)
        if not self._port.is_open:
            self.drain()

    def _end_opening(self) -> None:
        if self._opening is not None:
            self.info = self._opening.info
            self._opening.stop_timer()
            self._opening = None

    def _refuse(self, cause: str, reason: str) -> None:
        self._stats.connection_errors(cause).value += 1
        _log.debug("closing the connection from %s: %s", self.info.source_address, reason)
        self.close(reason)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    # Once it has an engine.

    def on_settings(self) -> None:
        if self.phase is not WINDING_DOWN:
            self._stop_timer()

    def on_request(self, stream: Stream, headers: Headers, end: bool) -> None:
        port = self._port
        if (port.listener is not self._listener and not self._follow_swap()) or self.phase is CLOSING:
            stream.reset(Reset.NEVER_RAN)
            return
        self.lifetime.idle_since = 0.0
        self._calls_left -= 1
        if not self._calls_left or (port.share_to_drain and self.is_among(port.share_to_drain)):
            self.drain()
        ProxyCall(self, self.info, self._terms, port.service, stream, headers, end)

    def is_among(self, share: float) -> bool:
        """True of that share of all connections. A larger share takes in every smaller one."""
        return self.info.id * _GOLDEN_RATIO % 1.0 < share

    def _follow_swap(self) -> bool:
        """Moves to the new config's filter chain. False if that would not have accepted this connection."""
        listener, old = self._port.listener, self.chain
        new = listener.chain_for(self.info, self.tls is not None)
        reads_header = self._gate is not None and self._gate.reads_header
        if (
            new is None
            or reads_header != listener.greeting.reads_proxy_header
            or not _may_move(old, new, self._peer, self.info.tls_version)
        ):
            # Refused streams and a GOAWAY make the client connect again, under the new rules.
            super().drain()
            return False
        self._listener, self.chain, self._terms = listener, new, Terms(new.manager)
        now, before = new.manager.settings, old.manager.settings
        if (
            now.http2 != self.options
            or now.codec != before.codec
            or (now.http1 != before.http1 and not self.engine.can_ping)
        ):
            # Its limits and timers were set when it began. The client's next connection has the new ones.
            self.drain()
        return True

    def time_headers(self) -> None:
        unfinished = 0 if self.phase is CLOSING else self.engine.unfinished_request
        if unfinished == self._unfinished_request:
            return
        self._unfinished_request = unfinished
        if self._headers_timer is not None:
            self._headers_timer.cancel()
        self._headers_timer = Timer(self.headers_timeout, self._on_headers_timeout) if unfinished else None

    def _on_headers_timeout(self) -> None:
        # Nothing else can be read in the middle of a header block.
        self.engine.give_up_on_headers()
        self._refuse("headers_timeout", "a request's headers took too long")

    def on_unreadable_request(self, status: int, reason: str) -> None:
        if logs := self.chain.manager.settings.access_logs:
            call = unreadable_call(self.info, self._port.listener.greeting.site, status, reason)
            self._port.service.generation.write_logs(logs, call)

    def on_failure(self, cause: Reset, detail: str) -> None:
        self._refuse("flood" if cause is Reset.OVERLOADED else "protocol", detail)

    def on_closing(self, reason: str) -> None:
        self._end_opening()
        self._stop_timer()
        self.time_headers()

    def drain(self) -> None:
        """In two steps, so that a call that is already on its way is still served (RFC 9113, 6.8)."""
        if self.phase is RUNNING:
            self.phase = WINDING_DOWN
            self.engine.announce_shutdown()
            self._stop_timer()
            grace = self.options.drain_timeout
            self._timer = Timer(_GOAWAY_GRACE_SECONDS if grace is None else grace, self._refuse_new_streams)

    def on_ping_ack(self) -> None:
        if self.options.drain_timeout is None:
            self._refuse_new_streams()

    def _refuse_new_streams(self) -> None:
        if self.phase is WINDING_DOWN:
            self._stop_timer()
            super().drain()

    def tick(self, now: float) -> None:
        super().tick(now)
        if not RUNNING <= self.phase < CLOSING:
            return
        if self.engine.queued_bytes or self._tails:
            self._expire_tails(now)
        if self._port.listener is not self._listener and self.phase is not DRAINING:
            # Or an idle connection would keep a replaced config in memory.
            self._follow_swap()

    def _expire_tails(self, now: float) -> None:
        """A call's timer ends with it. This is the idle timeout of what the client has yet to take."""
        earlier, self._tails = self._tails, {}
        limit = self.chain.manager.settings.stream_idle_timeout
        for stream in [stream for stream, _ in self.engine.queues() if stream.handler is None]:
            queued = stream.queued_bytes
            before, since = earlier.get(stream, (0, now))
            if queued != before:
                since = now
            if 0 < limit <= now - since:
                stream.reset(Reset.CANCELLED)
            else:
                self._tails[stream] = queued, since

    def is_busy(self) -> bool:
        """Whether a call is open or could still begin. A client that has sent nothing holds nothing up."""
        return self.engine is not NO_ENGINE and (self.phase is not CLOSING or self.has_unsent_bytes)

    def calls(self) -> list[ProxyCall]:
        handlers = (stream.handler for stream in self.engine.streams.values())
        return [handler for handler in handlers if isinstance(handler, ProxyCall)]

    def shed_socket(self) -> Callable[[], object] | None:
        return partial(self.abort, "the proxy is over its limit of buffered bytes")


def _may_move(old: FilterChain, new: FilterChain, peer: Identity | None, tls_version: str) -> bool:
    if old.tls is None or new.tls is None:
        return old.tls is new.tls
    return new.tls.takes_over(old.tls, peer, tls_version)
