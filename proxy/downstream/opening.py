"""A client's connection until its protocol is known: the gate, the filter chain, TLS and the first bytes."""

import re
from collections.abc import Callable
from functools import partial
from time import monotonic

from config.resources.listeners.listener import FilterChain, Listener
from config.resources.tls.certificates import Identity
from filters.core.base.call import Connection
from filters.core.base.timers import Timer
from proxy.downstream.gate import Gate, RefusedError
from proxy.net.connection import PeerConnection
from proxy.net.handshakes import accept_tls, judge_peer
from proxy.net.hello import HANDSHAKE_RECORD, Hello, HelloReader
from proxy.net.limits import HANDSHAKE_SECONDS
from proxy.net.tls import TlsSession

_PREFACE_START = b"PRI "
_HTTP1_START = re.compile(rb"(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|TRACE) ")
_LONGEST_METHOD = len(b"OPTIONS ")


def _http1_reply(status: bytes, text: bytes) -> bytes:
    head = b"HTTP/1.1 %s\r\ncontent-type: text/plain\r\nconnection: close\r\ncontent-length: %d\r\n\r\n"
    return head % (status, len(text)) + text


_USE_HTTP2 = _http1_reply(
    b"505 HTTP Version Not Supported",
    b"This port speaks HTTP/2 only. Use a gRPC client, or curl with --http2-prior-knowledge.\n",
)
_USE_TLS = _http1_reply(b"400 Bad Request", b"This port speaks TLS only.\n")


class Listening:
    """What a port tells a connection that is opening. A swap changes it in place."""

    listener: Listener


class Opening:
    chain: FilterChain

    def __init__(
        self,
        link: PeerConnection,
        port: Listening,
        info: Connection,
        refuse: Callable[[str, str], None],
        on_open: Callable[[bool, bytes], None],
    ) -> None:
        """`refuse` takes a cause and a reason; `on_open`, whether to speak HTTP/1.1 and what has arrived."""
        self.info = info
        self.listener = port.listener  # the one that `chain` was chosen from
        self.peer: Identity | None = None
        screening = port.listener.greeting.screening
        self.gate: Gate | None = None
        if screening is not None:
            self.gate = Gate(port.listener, screening, info, link.network.open_counts.headcounts)
        self._link, self._port, self._refuse, self._on_open = link, port, refuse, on_open
        self._hello: HelloReader | None = None
        self._is_turned_away = False
        self._greeting = b""
        self._timer: Timer | None = None
        self._accepted_at = monotonic()

    def start(self) -> None:
        self._time_first_bytes()
        if self.gate is not None:
            self.take(b"")

    def _time_first_bytes(self) -> None:
        listener = self._port.listener
        limit = listener.greeting.filters_timeout
        if limit is None:
            # Any chain may turn out to be the one.
            timeouts = [each.handshake_timeout if each.tls else 0.0 for each in listener.chains]
            self._set_timer(max(map(_or_usual, timeouts), default=0.0))
        elif limit:
            self._set_timer(limit + (HANDSHAKE_SECONDS if listener.greeting.outlasts_filters else 0.0))

    def _time_handshake(self) -> None:
        has_filters = self._port.listener.greeting.filters_timeout is not None
        spent = 0.0 if has_filters else monotonic() - self._accepted_at
        self._set_timer(max(0.001, _or_usual(self.chain.handshake_timeout) - spent))

    def take(self, data: bytes) -> None:
        if self._is_turned_away:
            return
        try:
            if (gate := self.gate) is not None and (gate.wants_header or not data):
                data = self._pass_gate(gate, data)
            if data or self._link.tls is not None:
                self._take_first_bytes(data)
        except RefusedError as refusal:
            self._is_turned_away = True
            self.stop_timer()
            if refusal.delay:
                self._timer = Timer(refusal.delay, partial(self._refuse, refusal.cause, refusal.reason))
            else:
                self._refuse(refusal.cause, refusal.reason)

    def _pass_gate(self, gate: Gate, data: bytes) -> bytes:
        if gate.wants_header:
            data, self.info = gate.take_header(data, self.info)
            if not gate.wants_header:
                self._set_timer(HANDSHAKE_SECONDS)
        gate.enter_early(self._port.listener, self.info)
        return data

    def _take_first_bytes(self, data: bytes) -> None:
        if self._link.tls is not None:
            if self.info.tls_version or self._accept_peer(self._link.tls):
                self._greet(data)
        elif self._hello is not None or (not self._greeting and data[0] == HANDSHAKE_RECORD):
            self._read_hello(data)
        else:
            self._greet(data)

    def _read_hello(self, data: bytes) -> None:
        reader = self._hello = self._hello or HelloReader()
        hello = reader.feed(data)
        if hello is None:
            return
        self._hello = None
        self.info = self.info.with_tls("", hello.server_name, hello.protocols)
        if not self._choose_chain(hello):
            return
        settings = self.chain.tls
        if settings is None or not settings.contexts:
            self._link.on_tls_failure("the filter chain has no certificate")
            return
        self._link.tls, own = accept_tls(settings, hello)
        info = self.info
        self.info = info.with_tls("", info.server_name, info.offered_protocols, own.certificate)
        self._time_handshake()
        self._link.receive_encrypted(self._link.tls, bytes(reader.received))

    def _accept_peer(self, tls: TlsSession) -> bool:
        assert self.chain.tls is not None
        peer, objection = judge_peer(self.chain.tls, tls.connection)
        self.peer = peer
        if objection:
            self._link.on_tls_failure(objection)
            return False
        self._set_timer(HANDSHAKE_SECONDS)
        info, certificate = self.info, peer.certificate if peer else None
        self.info = info.with_tls(
            tls.version, info.server_name, info.offered_protocols, info.local_certificate, certificate
        )
        return True

    def _greet(self, data: bytes) -> None:
        data = self._greeting = self._greeting + data
        if len(data) < _LONGEST_METHOD and not data.startswith(_PREFACE_START):
            return
        self._greeting = b""
        if self._link.tls is None and not self._choose_chain(None):
            return
        needs_tls = self._link.tls is None and self.chain.tls is not None
        codec = self.chain.manager.settings.codec
        if codec == "AUTO":
            is_http2 = data.startswith(_PREFACE_START) or (
                self._link.tls is not None and self._link.tls.protocol == "h2"
            )
            codec = "HTTP2" if is_http2 else "HTTP1"
        if (needs_tls or codec == "HTTP2") and _HTTP1_START.match(data):
            self._link.write(_USE_TLS if needs_tls else _USE_HTTP2)
            self._refuse("http1", "the client speaks HTTP/1")
        elif needs_tls:
            self._link.on_tls_failure("the client sent plaintext")
        else:
            self._on_open(codec == "HTTP1", data)

    def _choose_chain(self, hello: Hello | None) -> bool:
        self.listener = self._port.listener
        chain = self.listener.chain_for(self.info, hello is not None)
        if self.gate is not None:
            self.info = self.gate.inspect(hello or Hello(), self.info)
            self.gate.enter(chain)
        if chain is None:
            self._refuse("no_filter_chain", "no filter chain matches")
            return False
        self.chain = chain
        return True

    def _set_timer(self, seconds: float) -> None:
        self.stop_timer()
        self._timer = Timer(
            _or_usual(seconds), partial(self._refuse, "handshake_timeout", "the handshake took too long")
        )

    def stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


def _or_usual(handshake_timeout: float) -> float:
    return handshake_timeout or HANDSHAKE_SECONDS
