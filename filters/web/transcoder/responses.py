"""A method's response as JSON or as an `HttpBody`. Headers wait for the first message, so that an early
failure gets its HTTP status. A later one cuts the response off, so that it does not look like a success."""

import base64
from dataclasses import dataclass
from typing import Any

from google.protobuf import descriptor_pool
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2

from filters.core.base.framing import FramingError, MessageReader, MessageTooLargeError
from filters.core.base.headers import Field, Headers, is_valid_value
from filters.core.base.status import Status, parse_status, status_to_http
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.web.conversion import (
    RESPONSE_TOO_LARGE,
    STATUS_HEADERS,
    Outlet,
    status_details,
    status_message,
)
from filters.web.rewriting import rewrite
from filters.web.transcoder.bindings import Binding, descend
from filters.web.transcoder.printer import Printer, UnprintableError

_JSON = b"application/json"
_OF_RESPONSE = frozenset({b"content-type", b"content-length", b"trailer", b"grpc-encoding", *STATUS_HEADERS})
_UNREADABLE = Reply(502, b"the response cannot be transcoded", "grpc_json_response_failure", Status.INTERNAL)
_STANDARD_DETAILS: descriptor_pool.DescriptorPool = error_details_pb2.DESCRIPTOR.pool


@dataclass(frozen=True, slots=True)
class StreamStyle:
    content_type: bytes
    first: bytes
    between: bytes
    after_each: bytes
    last: bytes
    empty: bytes
    before_error: bytes


ARRAY = StreamStyle(_JSON, b"[", b",", b"", b"]", b"[]", b",")
LINES = StreamStyle(_JSON, b"", b"", b"\n", b"", b"", b"")
EVENTS = StreamStyle(b"text/event-stream", b"data: ", b"data: ", b"\n\n", b"", b"", b"event: error\ndata: ")
_RAW = StreamStyle(b"", b"", b"", b"", b"", b"", b"")


@dataclass(frozen=True, slots=True)
class ResponseOptions:
    printer: Printer
    style: StreamStyle
    converts_status: bool
    limit: int


class Response(Outlet):
    def __init__(self, call: Exchange, binding: Binding, options: ResponseOptions, is_head: bool) -> None:
        super().__init__(call)
        self._binding, self._options, self._is_head = binding, options, is_head
        self._style = _RAW if binding.show_response is None else options.style
        self._reader = MessageReader(options.limit)
        self._content_type = _JSON
        self._body: bytes | None = None  # of a unary response
        self._has_begun = False

    @property
    def buffered_bytes(self) -> int:
        return self._reader.unfinished_bytes + len(self._body or b"") + self.client.buffered_bytes

    def begin(self, headers: Headers) -> None:
        pass

    def on_data(self, data: bytes) -> None:
        try:
            texts = [self._text(*message) for message in self._reader.feed(data)]
        except MessageTooLargeError:
            self.call.reply(RESPONSE_TOO_LARGE)
            return
        except (FramingError, DecodeError, UnprintableError):
            self.call.reply(_UNREADABLE)
            return
        if not texts:
            return
        if self._binding.server_streams:
            self._stream(texts)
        elif self._body is None and len(texts) == 1:
            self._body = texts[0]
        else:
            self.call.reply(_UNREADABLE)

    def end(self, headers: Headers, trailers: Headers) -> None:
        status = parse_status(trailers.index.get(b"grpc-status"))
        streams = self._binding.server_streams
        reply = self.reply or self.call.local_reply
        if (
            status is Status.OK
            and reply is None
            and (self._reader.in_message or not (streams or self._body is not None))
        ):
            self.call.reply(_UNREADABLE)
        elif self._has_begun:
            self._end_stream(status, trailers)
        elif status is not Status.OK or reply is not None:
            self._fail(status, reply, headers, trailers)
        elif streams:
            self._send(self._style.content_type, self._style.empty, headers, trailers)
        else:
            self._send(self._content_type, self._body or b"", headers, trailers)

    def _text(self, data: bytes, is_compressed: bool) -> bytes:
        if is_compressed:
            raise FramingError("the backend was not offered compression")
        binding = self._binding
        part = binding.response_class.FromString(data)
        if binding.response_body:
            part = descend(part, binding.response_body)
        if binding.show_response is not None:
            return self._options.printer.text(binding.show_response(part))
        if self._content_type is _JSON:
            self._content_type = part.content_type.encode().strip()
            if not is_valid_value(self._content_type):
                raise UnprintableError("the content type is no header value")
        return bytes(part.data)

    def _stream(self, texts: list[bytes]) -> None:
        style, headers = self._style, self.call.response_headers
        lead = style.between if self._has_begun else style.first
        if not self._has_begun and headers is not None:
            self._has_begun = True
            rewrite(headers, _OF_RESPONSE, _described(style.content_type or self._content_type))
            self.client.forward_response_headers(headers, self._is_head)
        if not self._is_head:
            data = lead + style.between.join([self._record(text) for text in texts])
            if data:
                self.client.forward_response_data(data, False)

    def _record(self, text: bytes) -> bytes:
        if self._style is EVENTS:
            text = text.rstrip(b"\n").replace(b"\n", b"\ndata: ")
        return text + self._style.after_each

    def _end_stream(self, status: Status, trailers: Headers) -> None:
        style = self._style
        if status is Status.OK and self.call.local_reply is None:
            if style.last:
                self.client.forward_response_data(style.last, False)
            self.client.forward_response_trailers(trailers)
            return
        if style is not _RAW:
            error = self._options.printer.text({"error": self._status(status, trailers)})
            self.client.forward_response_data(style.before_error + self._record(error), False)
        self.client.abort()

    def _fail(self, status: Status, reply: Reply | None, headers: Headers, trailers: Headers) -> None:
        code = status_to_http(status) if reply is None else reply.http_status
        headers.set(b":status", b"%d" % code)
        own_type = (
            None if reply is None else next((f[1] for f in reply.headers if f[0] == b"content-type"), None)
        )
        if self._options.converts_status and code >= 400 and own_type in (None, b"text/plain"):
            body = self._options.printer.text(self._status(status, trailers))
            self._send(_JSON, body, headers, trailers, with_status=False)
        elif reply is None:
            self._send(headers.index.get(b"content-type", b""), b"", headers, trailers)
        else:
            self._send(
                own_type or (b"text/plain" if reply.body else b""), reply.body, headers, trailers, False
            )

    def _status(self, status: Status, trailers: Headers) -> dict[str, Any]:
        rich = status_details(trailers)
        shown: dict[str, Any] = {"code": int(status)}
        if message := (rich and rich.message) or status_message(trailers):
            shown["message"] = message
        if rich is not None and rich.details:
            shown["details"] = [self._detail(each) for each in rich.details]
        return shown

    def _detail(self, detail: Any) -> Any:
        for pool in (None, _STANDARD_DETAILS):
            try:
                return self._options.printer.special(detail, pool)
            except (UnprintableError, DecodeError):
                continue
        return {"@type": detail.type_url, "value": base64.b64encode(detail.value).decode()}

    def _send(
        self, content_type: bytes, body: bytes, headers: Headers, trailers: Headers, with_status: bool = True
    ) -> None:
        added = [*_described(content_type), (b"content-length", b"%d" % len(body), False)]
        if with_status:
            added += [
                (name, trailers.index[name], False) for name in STATUS_HEADERS if name in trailers.index
            ]
        rewrite(headers, _OF_RESPONSE, added)
        self.send_whole(headers, b"" if self._is_head else body)


def _described(content_type: bytes) -> list[Field]:
    return [(b"content-type", content_type, False)] if content_type else []
