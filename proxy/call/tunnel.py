"""An upgraded call, such as a WebSocket.

Filters see its request and its 101 as messages without bodies, in HTTP/1.1's form whichever protocol carries
them. No byte passes either way until the filters have let the 101 through, and none passes through them.
"""

import base64
import hashlib
import os
from typing import Final

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.routing.route import Route
from proxy.stream.stream import Stream
from proxy.upstream.request import UpstreamRequest

NOT_ALLOWED: Final = Reply(403, reason="upgrade_failed")
NOT_UPGRADED: Final = Reply(502, b"the backend did not upgrade", "upgrade_ignored")

_WEBSOCKET_GUID: Final = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"  # RFC 6455, 1.3


class _Direction:
    def __init__(self) -> None:
        self.to: Stream | None = None
        self.early = bytearray()  # the sender is paused meanwhile, which bounds it
        self.has_ended = False

    def send(self, data: bytes, end: bool) -> bool:
        self.has_ended = end
        if self.to is not None:
            return self.to.send_data(data, end)
        self.early.extend(data)
        return False

    def open(self, to: Stream) -> bool:
        self.to = to
        early = bytes(self.early)
        self.early.clear()
        return not (early or self.has_ended) or to.send_data(early, self.has_ended)


class Tunnel:
    def __init__(self, client: Stream, request: Headers, end: bool) -> None:
        self.kind = request.index[b"upgrade"].lower()
        self.backend: Stream | None = None  # once it has agreed
        self.is_open = False
        self._client = client
        self._is_connect = client.protocol == "HTTP/2"
        self._key = request.index.get(b"sec-websocket-key", b"")
        self._up, self._down = _Direction(), _Direction()
        self._up.has_ended = end and self._is_connect

    @property
    def held_bytes(self) -> int:
        return len(self._up.early) + len(self._down.early)

    @property
    def has_ended(self) -> bool:
        return self.is_open and self._down.has_ended

    def is_refused_by(self, route: Route) -> bool:
        """A request that matches no route gets its usual answer."""
        return bool(route.summary) and not (route.upgrades is not None and route.upgrades.get(self.kind))

    def prepare(self, request: Headers) -> bool:
        """False if a filter or the route has made an ordinary request of it."""
        if b"upgrade" not in request.index:
            request.remove(b"connection")
            return False
        if self._is_connect and self.kind == b"websocket" and not self._key:
            # RFC 8441 does without it, but a backend that is reached by HTTP/1.1 does not.
            request.set(b"sec-websocket-key", base64.b64encode(os.urandom(16)))
        return True

    def pass_answer(
        self, call: Exchange, upstream: UpstreamRequest | None, headers: Headers, end: bool
    ) -> None:
        assert upstream is not None and upstream.stream is not None
        if upstream.is_upgrade and not self._on_response(headers, upstream.stream, end):
            call.reply(NOT_UPGRADED)
        else:
            call.on_response_headers(headers, end or self.backend is not None)

    def _on_response(self, response: Headers, backend: Stream, end: bool) -> bool:
        """Notes whether the backend has agreed. False for an answer that the client would misread."""
        status = response.index[b":status"]
        if status.startswith(b"2") if backend.protocol == "HTTP/2" else status == b"101":
            if status != b"101":
                response.set(b":status", b"101")
            response.remove(b"content-length")
            self.backend, self._down.has_ended = backend, end
            return True
        return not (self._is_connect and status.startswith(b"2"))

    def open(self, response: Headers) -> bool:
        """Sends the response, unless the backend or a filter has made another of it than a 101."""
        client, backend = self._client, self.backend
        if backend is None or response.index.get(b":status") != b"101":
            return False
        response = response.copy()
        if self._is_connect:
            response.set(b":status", b"200")
            response.remove(b"sec-websocket-accept")
        else:
            if self._key and backend.protocol == "HTTP/2" and b"sec-websocket-accept" not in response.index:
                digest = hashlib.sha1(self._key + _WEBSOCKET_GUID, usedforsecurity=False).digest()
                response.set(b"sec-websocket-accept", base64.b64encode(digest))
            response.fields.append((b"upgrade", self.kind, False))
        client.send_headers(response.fields, False)
        self.is_open = True
        if self._up.open(backend):
            client.resume_reading()
        if self._down.open(client):
            backend.resume_reading()
        return True

    def from_client(self, data: bytes, end: bool) -> None:
        if not self._up.send(data, end):
            self._client.pause_reading()

    def from_backend(self, data: bytes, end: bool) -> None:
        if not self._down.send(data, end) and self.backend is not None:
            self.backend.pause_reading()

    def on_client_writable(self) -> None:
        if self.backend is not None:
            self.backend.resume_reading()

    def on_backend_writable(self) -> None:
        if self.is_open:
            self._client.resume_reading()
