"""The side that sends requests to a backend, one at a time.

Invariants:
- A connection is used again only if both messages were whole, and nothing came after the response.
- A request is said never to have run only if none of it was written, if the backend wants HTTP/2, or
  if it is idempotent and a connection that had been used before closed without a byte (RFC 9112, 9.3.1).
"""

import re
from typing import Final

from config.resources.http1_options import Http1Options
from filters.core.base.headers import Field, Headers, is_valid_value
from proxy.http1.engine import ENDED, Http1Engine
from proxy.http1.parsing import CHUNKED, RESPONSES, TOKEN, UNSTATED, UNTIL_CLOSE, Head, MessageError, tokens
from proxy.http1.spelling import spelled
from proxy.http1.writing import Draft
from proxy.stream.engine import CUT_SHORT, NOT_HTTP, Owner, UnsendableError
from proxy.stream.stream import Handler, Reset, Stream

MAX_INTERIM_RESPONSES: Final = 32

_IDEMPOTENT: Final = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"})
_WITHOUT_CONTENT: Final = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"DELETE"})
_TARGET: Final = re.compile(rb"/[^\x00-\x20\x7f]*|\*")
_BLANK: Final = re.compile(rb"[\x00-\x20\x7f]")


class ClientEngine(Http1Engine):
    def __init__(self, owner: Owner, options: Http1Options, max_head_bytes: int, max_headers: int) -> None:
        super().__init__(owner, options, max_head_bytes, max_headers)
        self._partial = b""
        self._is_used = False
        self._has_eof = False
        # Of the request in hand.
        self._method = self._upgrade = b""
        self._interims = 0
        self._is_written = self._has_heard = self._has_head = False

    @property
    def max_streams(self) -> int:
        return 0 if self.is_shut else 1

    def take_output(self) -> bytes:
        self._is_written = True
        return super().take_output()

    def on_eof(self) -> None:
        self._has_eof = True

    def connection_lost(self, detail: str) -> None:
        self.is_shut = True
        handler = self.end_stream()
        if handler is None:
            return
        if self.failure is not None:
            handler.on_upstream_reset(self.failure[0], self.failure[1])
        elif self._has_head and self._has_eof and self.body.length == UNTIL_CLOSE:
            handler.on_response_data(b"", True)
        elif self._partial or (self._has_head and self.body.length != UNTIL_CLOSE):
            handler.on_upstream_reset(Reset.PROTOCOL_ERROR, CUT_SHORT)
        elif not self._has_heard and (
            not self._is_written or (self._is_used and self._method in _IDEMPOTENT)
        ):
            handler.on_upstream_reset(Reset.NEVER_RAN, detail)
        else:
            handler.on_upstream_reset(Reset.CONNECTION_LOST, CUT_SHORT if self._has_heard else detail)

    def tell_writable(self, handler: Handler) -> None:
        handler.on_upstream_writable()

    def cancel(self) -> None:
        if not (self._has_head and self._upgrade):
            self.output = []
        super().cancel()

    # The request.

    def open_stream(self, handler: Handler, fields: list[Field], end: bool) -> Stream:
        draft = Draft(fields, self.options.proper_case)
        method, target = draft.method, draft.path
        is_method = method in _IDEMPOTENT or method == b"POST" or TOKEN.fullmatch(method) is not None
        if not is_method or method == b"CONNECT" or _TARGET.fullmatch(target) is None:
            raise UnsendableError("HTTP/1.1 cannot carry this method or path")
        if self.options.sends_absolute_url and target != b"*":
            target = b"".join([draft.scheme or b"http", b"://", draft.authority, target])
            if _BLANK.search(target):
                raise UnsendableError("HTTP/1.1 cannot carry this authority")
        length = 0 if end else draft.length
        if draft.upgrade and end:
            draft.add_upgrade()
        if length == UNSTATED:
            length = CHUNKED
            draft.add(b"transfer-encoding", b"chunked")
        elif length or draft.length == 0 or method not in _WITHOUT_CONTENT:
            draft.add_length(length)
        self.write(draft.as_request(target))
        self.to_send = ENDED if end else length
        self._method, self._upgrade, self._interims = method, draft.upgrade if end else b"", 0
        self._is_written = self._has_heard = self._has_head = False
        stream = self.begin_stream("HTTP/1.1")
        stream.handler = handler
        return stream

    def open_tunnel(self, handler: Handler, fields: list[Field]) -> Stream:
        return self.open_stream(handler, fields, True)

    def on_sent(self) -> None:
        if self._upgrade:
            self.owner.end_output()

    # The response.

    def receive(self, data: bytes) -> None:
        if self.is_shut or not data:
            return
        if not (self._is_used or self._has_heard) and self._is_refusal_of_http1(data):
            self.owner.on_other_protocol()
            self.fail(Reset.NEVER_RAN, "the backend speaks only HTTP/2")
        elif self.stream is None or not self._is_written:
            # Such as the 408 with which some servers close an idle connection.
            self.fail(Reset.NEVER_RAN, "the backend sent a response to no request")
        else:
            self._has_heard = True
            try:
                if self._has_head:
                    self._read_body(data, 0)
                else:
                    self._read_heads(self._partial + data)
            except MessageError as error:
                self.fail(Reset.PROTOCOL_ERROR, error.reason)

    def _is_refusal_of_http1(self, data: bytes) -> bool:
        if data.startswith(b"HTTP/1.1 505 "):
            return self.owner.doubts_protocol()
        return data.startswith(b"\0\0")  # as a SETTINGS or GOAWAY frame does

    def _read_heads(self, data: bytes) -> None:
        at = 0
        self._partial = b""
        while self.stream is not None and at < len(data):
            if not (data.startswith(b"HTTP/1.", at) or b"HTTP/1.".startswith(data[at:])):
                raise MessageError(NOT_HTTP)
            stop = self.find_head(data, at, False)
            if not stop:
                self._partial = data[at:]
                return
            text, at = data[at:stop], stop
            head = RESPONSES.parse(text, self.options.keeps_case, self.max_headers)
            head.settle(self.options.allows_chunked_length)
            if not text.startswith(b"HTTP/1.1 200 OK\r\n") and not is_valid_value(text[: text.find(b"\r\n")]):
                raise MessageError("the reason phrase holds a control character")
            status = text[9:12]
            if status >= b"200" or status == b"101":
                self._on_final_head(head, text, data, stop)
                return
            self._interims += 1
            if status < b"100" or self._interims > MAX_INTERIM_RESPONSES:
                raise MessageError("the status is invalid, or one interim response too many")
            head.remove(b"content-length")
            if (handler := self.stream.handler) is not None:
                handler.on_interim_headers(head.as_headers([(b":status", status, False)]))

    def _on_final_head(self, head: Head, text: bytes, data: bytes, at: int) -> None:
        status, body = text[9:12], self.body
        is_old = text[7] == 0x30
        self.keeps_alive = b"close" not in head.options and (not is_old or b"keep-alive" in head.options)
        if is_old and head.length == CHUNKED:
            self.keeps_alive = False  # RFC 9112, 6.1
        if status == b"101":
            self._accept_upgrade(head)
        elif self._method == b"HEAD" or status == b"204" or status == b"304":
            body.begin(0)
        else:
            body.begin(UNTIL_CLOSE if head.length == UNSTATED else head.length)
        if status == b"204" and head.length > 0:
            raise MessageError("a 204 response has a content-length")
        if self.options.keeps_reason:
            status = spelled(status, text[13 : text.find(b"\r\n")])
        head.fields += head.hosts
        headers = head.as_headers([(b":status", status, False)])
        self._has_head = True
        end, stream = body.is_done, self.stream
        assert stream is not None
        handler = self._finish(at == len(data)) if end else stream.handler
        if handler is not None:
            handler.on_response_headers(headers, end)
        if stream.is_open and not self.is_shut:
            self.pace_input()
            if at < len(data):
                self._read_body(data, at)

    def _accept_upgrade(self, head: Head) -> None:
        if not self._upgrade or head.upgrade.lower() not in tokens(self._upgrade):
            raise MessageError("the backend switched to a protocol that was not asked for")
        head.remove(b"content-length")
        self.body.begin(UNTIL_CLOSE)
        self.to_send = UNTIL_CLOSE

    def _read_body(self, data: bytes, at: int) -> None:
        body, stream = self.body, self.stream
        assert stream is not None
        piece = body.read(data, at)
        trailers: Headers | None = self.trailers()
        if piece and stream.handler is not None and (trailers is not None or not body.is_done):
            stream.handler.on_response_data(piece, False)
        if body.is_done and (handler := self._finish(body.stopped_at == len(data))) is not None:
            if trailers is None:
                handler.on_response_data(piece, True)
            else:
                handler.on_response_trailers(trailers)

    def _finish(self, is_clean: bool) -> Handler | None:
        is_whole = self.to_send == ENDED or self.to_send == 0
        handler = self.end_stream()
        self._is_used = True
        # After a refused upgrade, the backend may have stopped reading HTTP all the same.
        if is_clean and is_whole and self.keeps_alive and not (self._upgrade or self.is_shut):
            self.owner.on_idle()
        else:
            self.shut()
        return handler
