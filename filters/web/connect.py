"""The `connect_grpc_bridge` filter: the Connect protocol's unary, GET and streaming calls."""

import base64
import binascii
import json
import re
from functools import partial
from urllib.parse import unquote_to_bytes

from envoy.extensions.filters.http.connect_grpc_bridge.v3.config_pb2 import FilterConfig

from filters.cel.descriptor_sets import TO_PROTOBUF, Schema
from filters.core.base.framing import FrameEdges, FramingError, MessageReader, MessageTooLargeError, frame
from filters.core.base.headers import Headers
from filters.core.base.query import query_pairs
from filters.core.base.status import Status, parse_status, status_to_http
from filters.core.base.verdict import Reply
from filters.core.chain.api import FilterType
from filters.core.chain.body import Tap
from filters.core.chain.exchange import Exchange
from filters.core.chain.message_tap import MessageTap
from filters.routing.paths import claims_grpc
from filters.web.conversion import (
    MAX_BODY_BYTES,
    RESPONSE_TOO_LARGE,
    STATUS_HEADERS,
    TE_TRAILERS,
    Converter,
    Outlet,
    WholeBody,
    WholeResponse,
    path_refusal,
    status_details,
    status_message,
)
from filters.web.json_codec import UNPRINTABLE, JsonCodec
from filters.web.rewriting import rewrite

_STREAMING, _UNARY = b"application/connect+", b"application/"
_TOKEN = re.compile(rb"[a-z0-9._+-]{1,64}")
_OF_REQUEST = frozenset({b"content-type", b"content-length", b"te", b"connect-protocol-version"})
_OF_RESPONSE = frozenset(
    {
        b"content-type",
        b"content-length",
        b"trailer",
        b"grpc-encoding",
        b"grpc-accept-encoding",
        *STATUS_HEADERS,
    }
)
_BAD_TIMEOUT = Reply.grpc(
    Status.INVALID_ARGUMENT, "connect-timeout-ms must be at most 10 digits", reason="connect_bad_request"
)
_BAD_QUERY = Reply.grpc(
    Status.INVALID_ARGUMENT, "the query has no valid encoding and message", reason="connect_bad_request"
)


class ConnectBridge(Converter):
    def on_request_headers(self, call: Exchange) -> Reply | None:
        headers = call.request_headers
        if call.is_grpc or claims_grpc(headers) or b"upgrade" in headers.index:
            return None
        index = headers.index
        if index.get(b":method") == b"GET":
            query = dict(query_pairs(index[b":path"]))
            return _convert_get(call, query) if query.get(b"connect") == b"v1" else None
        kind = index.get(b"content-type", b"").partition(b";")[0].strip().lower()
        if index.get(b":method") != b"POST":
            return None
        if kind.startswith(_STREAMING):
            _rename(headers, b"connect-content-encoding", b"grpc-encoding")
            _rename(headers, b"connect-accept-encoding", b"grpc-accept-encoding")
            return _convert(call, kind.removeprefix(_STREAMING), _Stream(call, kind))
        if b"connect-protocol-version" not in index or not kind.startswith(_UNARY):
            return None
        is_compressed = index.get(b"content-encoding", b"identity") != b"identity"
        _rename(headers, b"content-encoding", b"grpc-encoding")
        _rename(headers, b"accept-encoding", b"grpc-accept-encoding")
        refusal = _convert(call, kind.removeprefix(_UNARY), _Unary(call, kind))
        return refusal or WholeBody(compressed=is_compressed).attach(call)


def _convert_get(call: Exchange, query: dict[bytes, bytes]) -> Reply | None:
    headers = call.request_headers
    codec, compression = query.get(b"encoding", b""), query.get(b"compression") or b"identity"
    is_valid = bool(_TOKEN.fullmatch(codec) and _TOKEN.fullmatch(compression))
    message = unquote_to_bytes(query.get(b"message", b"").replace(b"+", b" "))
    if query.get(b"base64") == b"1":
        try:
            message = base64.b64decode(
                message.rstrip(b"=") + b"=" * (-len(message.rstrip(b"=")) % 4), b"-_", True
            )
        except binascii.Error:
            is_valid = False
    headers.set(b":method", b"POST")
    headers.set(b":path", headers.index[b":path"].partition(b"?")[0])
    headers.remove(b"grpc-encoding")
    if is_valid and compression != b"identity":
        headers.set(b"grpc-encoding", compression)
    _rename(headers, b"accept-encoding", b"grpc-accept-encoding")
    codec = codec if is_valid else b"proto"
    if (refusal := _convert(call, codec, _Unary(call, _UNARY + codec))) or not is_valid:
        return refusal or _BAD_QUERY
    tap = Tap()
    call.tap_request(tap)
    tap.send_data(frame(message, compression != b"identity" and bool(message)), True)
    return None


def _convert(call: Exchange, codec: bytes, outlet: "_Unary | _Stream") -> Reply | None:
    headers = call.request_headers
    rewrite(headers, _OF_REQUEST, [(b"content-type", b"application/grpc+" + codec, False), TE_TRAILERS])
    timeout = headers.index.get(b"connect-timeout-ms")
    is_valid = timeout is None or (timeout.isdigit() and len(timeout) <= 10)
    if timeout is not None and is_valid:
        headers.remove(b"connect-timeout-ms")
        # gRPC allows eight digits.
        count = int(timeout)
        headers.set(b"grpc-timeout", b"%dm" % count if count < 10**8 else b"%dS" % (count // 1000))
    call.convert("Connect", outlet, False)
    if codec == b"json":
        call.state[TO_PROTOBUF] = partial(_to_protobuf, call, outlet)
    return path_refusal(call) or (None if is_valid else _BAD_TIMEOUT)


def _to_protobuf(call: Exchange, outlet: "_Unary | _Stream", schema: Schema, max_bytes: int) -> None:
    headers = call.request_headers
    outlet.codec = JsonCodec(schema, call.path)
    headers.set(b"content-type", b"application/grpc")
    headers.set(b"grpc-accept-encoding", b"identity")
    call.tap_request(MessageTap(headers, outlet.codec.read_request, max_bytes))


def _rename(headers: Headers, old: bytes, new: bytes) -> None:
    """`new` says only what `old` said: a client's own copy of it would not be true of the body."""
    value = headers.index.get(old)
    headers.remove(old)
    if value is None:
        headers.remove(new)
    else:
        headers.set(new, value)


def _error(status: Status, trailers: Headers) -> dict[str, object]:
    error: dict[str, object] = {"code": "canceled" if status is Status.CANCELLED else status.name.lower()}
    if message := status_message(trailers):
        error["message"] = message
    if (rich := status_details(trailers)) is not None and rich.details:
        error["details"] = [
            {
                "type": each.type_url.rpartition("/")[2],
                "value": base64.b64encode(each.value).decode().rstrip("="),
            }
            for each in rich.details
        ]
    return error


def _metadata(trailers: Headers) -> list[tuple[bytes, bytes]]:
    return [field[:2] for field in trailers.fields if field[0] not in _OF_RESPONSE and field[0][0] != 0x3A]


def _as_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


class _Unary(WholeResponse):
    def __init__(self, call: Exchange, content_type: bytes) -> None:
        super().__init__(call)
        self._content_type = content_type
        self.codec: JsonCodec | None = None

    def end(self, headers: Headers, trailers: Headers) -> None:
        status = parse_status(trailers.index.get(b"grpc-status"))
        encoding = None
        if status is not Status.OK:
            kind, body = b"application/json", _as_json(_error(status, trailers))
            headers.set(b":status", b"%d" % status_to_http(status))
        elif (message := self.only_message()) is None:
            return
        elif self.codec is not None:
            if (text := self.codec.write_response(message, bool(self.held[0]))) is None:
                self.call.reply(UNPRINTABLE)
                return
            kind, body = self._content_type, text
        else:
            kind, body = self._content_type, message
            encoding = headers.index.get(b"grpc-encoding") if self.held[0] else None
        rewrite(
            headers,
            _OF_RESPONSE,
            [(b"content-type", kind, False), (b"content-length", b"%d" % len(body), False)],
        )
        if encoding is not None:
            headers.set(b"content-encoding", encoding)
        if trailers is not headers:
            for name, value in _metadata(trailers):
                headers.add(b"trailer-" + name, value)
        self.send_whole(headers, body)


class _Stream(Outlet):
    def __init__(self, call: Exchange, content_type: bytes) -> None:
        super().__init__(call)
        self._content_type = content_type
        self._edges = FrameEdges()
        self._reader = MessageReader(MAX_BODY_BYTES)  # only for a codec
        self.codec: JsonCodec | None = None

    @property
    def buffered_bytes(self) -> int:
        return self._reader.unfinished_bytes + self.client.buffered_bytes

    def begin(self, headers: Headers) -> None:
        _rename(headers, b"grpc-encoding", b"connect-content-encoding")
        _rename(headers, b"grpc-accept-encoding", b"connect-accept-encoding")
        rewrite(headers, _OF_RESPONSE, [(b"content-type", self._content_type, False)])
        self.client.forward_response_headers(headers, False)

    def on_data(self, data: bytes) -> None:
        if self.codec is None:
            self._edges.feed(data)
            self.client.forward_response_data(data, False)
            return
        try:
            messages = self._reader.feed(data)
        except FramingError as error:
            self.call.reply(RESPONSE_TOO_LARGE if isinstance(error, MessageTooLargeError) else UNPRINTABLE)
            return
        for message in messages:
            if (text := self.codec.write_response(*message)) is None:
                self.call.reply(UNPRINTABLE)
                return
            self.client.forward_response_data(frame(text), False)

    def end(self, headers: Headers, trailers: Headers) -> None:
        if not self._edges.is_between:
            self.client.abort()  # the ending would be read as the rest of a message
            return
        status = parse_status(trailers.index.get(b"grpc-status"))
        if status is Status.OK and self._reader.take_unfinished():
            self.call.reply(UNPRINTABLE)
            return
        ending: dict[str, object] = {}
        if status is not Status.OK:
            ending["error"] = _error(status, trailers)
        metadata: dict[str, list[str]] = {}
        for name, value in _metadata(trailers):
            metadata.setdefault(name.decode(), []).append(value.decode(errors="replace"))
        if metadata:
            ending["metadata"] = metadata
        if trailers is headers:
            self.begin(headers)
        block = _as_json(ending)
        self.client.forward_response_data(b"\x02" + len(block).to_bytes(4) + block, True)


FILTER_TYPE = FilterType("envoy.filters.http.connect_grpc_bridge", FilterConfig, lambda *_: ConnectBridge())
