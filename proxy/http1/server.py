"""The side that takes requests from a client.

Invariants:
- A request is checked as far as it has arrived, its body too, before its owner hears of it.
- What follows a request is held unread until its response has ended. One request begins per turn.
- What follows a request to upgrade is never read as a request, and as a tunnel only after a 101.
"""

import re
from typing import Final

from config.resources.http1_options import Http1Options
from filters.core.base.headers import Field, Headers
from proxy.http1.engine import DISCARDED, NOT_BEGUN, Http1Engine
from proxy.http1.parsing import AS_ASCII, CHUNKED, REQUESTS, TOKEN, UNSTATED, UNTIL_CLOSE, Head, MessageError
from proxy.http1.spelling import spelled, spelling_of
from proxy.http1.writing import Draft, refusal
from proxy.stream.engine import Owner, UnsendableError
from proxy.stream.stream import Handler, Reset

# With more than this held behind a request, the socket is not read.
MAX_PIPELINED_BYTES: Final = 64 << 10

_ABSOLUTE_URL: Final = re.compile(rb"(https?)://([^/?#]+)(.*)", re.IGNORECASE)
_EMPTY_LINES: Final = re.compile(rb"[\r\n]+")


class ServerEngine(Http1Engine):
    def __init__(
        self, owner: Owner, options: Http1Options, max_head_bytes: int, max_headers: int, has_tls: bool
    ) -> None:
        super().__init__(owner, options, max_head_bytes, max_headers)
        self._scheme = b"https" if has_tls else b"http"
        self._held = b""
        self._held_at = 0
        self._requests = 0
        self._is_winding_down = False
        self._takes_requests = True
        # Of the request in hand.
        self._is_old = self._is_head = self._wants_upgrade = False

    @property
    def unfinished_request(self) -> int:
        return self._requests + 1 if self.head_bytes_seen else 0

    def receive(self, data: bytes) -> None:
        if self.is_shut:
            return
        at = 0
        if self._held and data:
            data = self._held[self._held_at :] + data
        elif self._held:
            data, at = self._held, self._held_at
        try:
            if self.stream is not None and not self.body.is_done:
                self._read_body(data, at)
            elif self.stream is None and self._takes_requests and not self.is_full:
                self._read_request(data, at)
            else:
                self._hold(data, at)
        except MessageError as error:
            self._refuse(error.status, error.reason)

    def resume_output(self) -> None:
        super().resume_output()
        if self._held and self.stream is None:
            self.owner.receive_soon()

    def connection_lost(self, detail: str) -> None:
        self.is_shut, self._held = True, b""
        if (handler := self.end_stream()) is not None:
            cause, detail = self.failure or (Reset.CONNECTION_LOST, detail)
            handler.on_downstream_reset(cause, detail)

    def announce_shutdown(self) -> None:
        self._is_winding_down = True

    def goaway(self) -> None:
        self._is_winding_down, self._takes_requests = True, False

    def give_up_on_headers(self) -> None:
        self.write(refusal(408, self.options.proper_case))
        self.owner.on_unreadable_request(408, "request_header_timeout")

    def tell_writable(self, handler: Handler) -> None:
        handler.on_downstream_writable()

    def holds_too_much(self) -> bool:
        return len(self._held) - self._held_at > MAX_PIPELINED_BYTES and not self.head_bytes_seen

    # The request.

    def _hold(self, data: bytes, at: int) -> None:
        if at < len(data):
            self._held, self._held_at = data, at
        elif self._held:
            self._held, self._held_at = b"", 0
        self.pace_input()

    def _read_request(self, data: bytes, at: int) -> None:
        if at < len(data) and data[at] <= 0x0D and (blank := _EMPTY_LINES.match(data, at)) is not None:
            at = blank.end()  # RFC 9112, 2.2
        stop = self.find_head(data, at, True) if at < len(data) else 0
        if not stop:
            self._hold(data, at)
            return
        headers = self._read_head(data[at:stop])
        body = self.body
        has_body = not body.is_done
        piece = body.read(data, stop) if has_body else b""
        trailers = self.trailers()
        self._hold(data, body.stopped_at if has_body else stop)
        self._requests += 1
        self.to_send = NOT_BEGUN
        stream = self.begin_stream("HTTP/1.0" if self._is_old else "HTTP/1.1")
        self.owner.on_request(stream, headers, not has_body)
        if has_body:
            self._deliver(piece, trailers)

    def _read_body(self, data: bytes, at: int) -> None:
        piece = self.body.read(data, at)
        trailers = self.trailers()
        self._hold(data, self.body.stopped_at)
        self._deliver(piece, trailers)

    def _deliver(self, piece: bytes, trailers: Headers | None) -> None:
        stream, end = self.stream, self.body.is_done and trailers is None
        if stream is None:
            return
        if (piece or end) and stream.handler is not None:
            stream.handler.on_request_data(piece, end)
        if trailers is not None and stream.handler is not None:
            stream.handler.on_request_trailers(trailers)

    def _read_head(self, text: bytes) -> Headers:
        options = self.options
        words = text[: text.find(b"\r\n")].split(b" ")
        if len(words) != 3:
            raise MessageError("the request line is malformed")
        method, target, version = words[0], words[1], words[2]
        if options.allows_custom_methods and method != b"CONNECT" and TOKEN.fullmatch(method):
            text = b"GET" + text[len(method) :]  # httptools has a list of methods
        if not target.isascii():
            text = text.replace(target, target.translate(AS_ASCII), 1)
        head = REQUESTS.parse(text, options.keeps_case, self.max_headers)
        head.settle(options.allows_chunked_length)
        self._is_old, self._is_head = version != b"HTTP/1.1", method == b"HEAD"
        self.keeps_alive = b"close" not in head.options
        if self._is_old:
            self._accept_old(version, head)
        self._wants_upgrade = bool(head.upgrade) and self._accept_upgrade(head)
        self.body.begin(0 if head.length == UNSTATED else head.length)
        return head.as_headers(self._first_fields(method, target, head))

    def _accept_old(self, version: bytes, head: Head) -> None:
        if version != b"HTTP/1.0" and version != b"HTTP/0.9":
            raise MessageError("the request's version is not HTTP/1")
        if head.length == CHUNKED:
            raise MessageError("HTTP/1.0 has no transfer-encoding")
        if not self.options.accepts_http10:
            raise MessageError("the client speaks HTTP/1.0, and accept_http_10 is off", 426)
        self.keeps_alive = self.keeps_alive and b"keep-alive" in head.options
        if not head.hosts and self.options.default_host:
            head.hosts.append((b"host", self.options.default_host, False))

    def _accept_upgrade(self, head: Head) -> bool:
        if self._is_old or b"upgrade" not in head.options:
            return False
        # A tunnel of HTTP/2 would carry calls past every rule.
        offers = [each.strip(b" \t") for each in head.upgrade.split(b",")]
        wanted = [
            each for each in offers if each.lower() != b"h2c" and not self.options.ignores_upgrade(each)
        ]
        if not any(wanted):
            return False
        if head.length != UNSTATED and head.length != 0:
            raise MessageError("a request to upgrade has a body")
        self.keeps_alive = False
        head.fields += [(b"connection", b"upgrade", False), (b"upgrade", b",".join(wanted), False)]
        return True

    def _first_fields(self, method: bytes, target: bytes, head: Head) -> list[Field]:
        if len(head.hosts) > 1:
            raise MessageError("the request has more than one host")
        name, authority, scheme = b":authority", b"", self._scheme
        if head.hosts:
            authority = head.hosts[0][1]
            if head.keeps_case:
                name = spelled(name, spelling_of(head.hosts[0][0], b"host"))
        if method == b"CONNECT":
            self.keeps_alive = False
            return [(b":method", method, False), (name, target, False)]
        if target[0] != 0x2F and self.options.allows_absolute_url and target != b"*":
            scheme, authority, target = self._split_url(target)
        else:
            for field in head.fields:
                if field[0] == b"x-forwarded-proto":
                    scheme = b""  # admission decides whether to believe it
        fields = [(b":method", method, False), (b":path", target, False)]
        if scheme:
            fields.append((b":scheme", scheme, False))
        if authority:
            fields.append((name, authority, False))
        elif not self.options.outlasts_invalid:
            self.keeps_alive = False  # admission refuses it
        return fields

    def _split_url(self, target: bytes) -> tuple[bytes, bytes, bytes]:
        url = _ABSOLUTE_URL.fullmatch(target)
        if url is None:
            raise MessageError("the request's target is no http URL")
        scheme, rest = url[1].lower(), url[3]
        return scheme, url[2], rest if rest.startswith(b"/") else b"/" + rest

    def _refuse(self, status: int, reason: str) -> None:
        if self.stream is None or self.to_send == NOT_BEGUN:
            self.write(refusal(status, self.options.proper_case))
        if self.stream is None:
            self.owner.on_unreadable_request(status, f"http1.codec_error{{{'_'.join(reason.split())}}}")
        self.fail(Reset.PROTOCOL_ERROR, reason)

    # The response.

    def send_interim(self, fields: list[Field]) -> None:
        if not (self._is_old or self.is_full):
            self.write(Draft(fields, self.options.proper_case).as_response(False))

    def send_head(self, fields: list[Field], end: bool) -> None:
        draft = Draft(fields, self.options.proper_case)
        is_tunnel = self._wants_upgrade and draft.status == b"101" and bool(draft.upgrade)
        if is_tunnel:
            draft.add_upgrade()
            self.to_send = UNTIL_CLOSE
        else:
            self.to_send = self._frame(draft, end)
            if self._is_winding_down or not self.body.is_done or self.to_send == UNTIL_CLOSE:
                self.keeps_alive = False
            if not self.keeps_alive:
                draft.add(b"connection", b"close")
            elif self._is_old:
                draft.add(b"connection", b"keep-alive")
        try:
            self.write(draft.as_response(self._is_old))
        except UnsendableError as error:
            self.fail(Reset.INTERNAL, str(error))
            return
        if end:
            self.end_message()
        elif is_tunnel:
            self.body.begin(UNTIL_CLOSE)
            self.owner.receive_soon()

    def _frame(self, draft: Draft, end: bool) -> int:
        status, length = draft.status, draft.length
        if status < b"200":
            self.keeps_alive = False  # the client would take the next response for this one's
        if status < b"200" or status == b"204":
            return DISCARDED
        if self._is_head or status == b"304":
            if length != UNSTATED:
                draft.add_length(length)
            return DISCARDED
        if end or length != UNSTATED:
            length = 0 if end else length
            draft.add_length(length)
            return length
        if self._is_old:
            self.owner.reset_on_close(True)
            return UNTIL_CLOSE
        draft.add(b"transfer-encoding", b"chunked")
        return CHUNKED

    def on_sent(self) -> None:
        self.end_stream()
        if not self.keeps_alive:
            self.owner.reset_on_close(False)
            self.shut()
        elif self._held:
            self.owner.receive_soon()
