"""The `grpc_web` filter: gRPC with its trailers in the body, in binary or in base64."""

from binascii import b2a_base64

from envoy.extensions.filters.http.grpc_web.v3.grpc_web_pb2 import GrpcWeb

from filters.core.base.framing import FrameEdges
from filters.core.base.headers import Field, Headers
from filters.core.base.status import status_from_http
from filters.core.base.verdict import Reply
from filters.core.chain.api import FilterType
from filters.core.chain.body import Tap
from filters.core.chain.exchange import Exchange
from filters.web.base64_stream import Base64Reader
from filters.web.conversion import TE_TRAILERS, Converter, Outlet, path_refusal
from filters.web.rewriting import rewrite

_BINARY, _TEXT = b"application/grpc-web+proto", b"application/grpc-web-text+proto"
_IS_TEXT = {b"application/grpc-web": False, _BINARY: False, b"application/grpc-web-text": True, _TEXT: True}
_OF_REQUEST = frozenset({b"content-type", b"content-length", b"te", b"grpc-accept-encoding"})
_OF_RESPONSE = frozenset({b"content-type", b"content-length", b"trailer"})
# Browsers' clients cannot inflate a message.
_AS_GRPC: list[Field] = [
    (b"content-type", b"application/grpc", False),
    TE_TRAILERS,
    (b"grpc-accept-encoding", b"identity", False),
]
_NOT_BASE64 = Reply(400, b"Bad gRPC-web request, invalid base64 data.", "grpc_base_64_decode_failed")


class GrpcWebFilter(Converter):
    def on_request_headers(self, call: Exchange) -> Reply | None:
        headers = call.request_headers
        is_text = _IS_TEXT.get(headers.index.get(b"content-type", b""))
        if is_text is None or call.is_grpc:
            return None
        wants_text = _IS_TEXT.get(headers.index.get(b"accept", b""), False)
        rewrite(headers, _OF_REQUEST, _AS_GRPC)
        call.convert("gRPC-Web", _Response(call, wants_text), False)
        if is_text:
            call.tap_request(_TextRequest())
        return path_refusal(call)


class _TextRequest(Tap):
    def __init__(self) -> None:
        super().__init__()
        self._reader = Base64Reader()

    def on_data(self, data: bytes, end: bool) -> Reply | None:
        try:
            decoded = self._reader.feed(data, end)
        except ValueError:
            return _NOT_BASE64
        self.send_data(decoded, end)
        return None

    def on_trailers(self, trailers: Headers) -> Reply | None:
        return self.on_data(b"", True)


class _Response(Outlet):
    def __init__(self, call: Exchange, is_text: bool) -> None:
        super().__init__(call)
        self._is_text = is_text
        self._edges = FrameEdges()
        self._rest = b""  # up to two bytes, so that padding falls only between messages

    def pass_on(self, headers: Headers, end: bool) -> None:
        """A page's client reads no body but frames, so it is told the status alone."""
        code = int(headers.index[b":status"])
        if b"grpc-status" not in headers.index:
            headers.set(b"grpc-status", b"%d" % status_from_http(code))
            headers.set(
                b"grpc-message", b"the backend sent a response that is not gRPC, with status %d" % code
            )
        self.end(headers, headers)

    def begin(self, headers: Headers) -> None:
        self._send_headers(headers, False)

    def on_data(self, data: bytes) -> None:
        is_whole = self._edges.feed(data)
        if self._is_text:
            data = self._rest + data
            size = len(data) if is_whole else len(data) - len(data) % 3
            data, self._rest = b2a_base64(data[:size], newline=False), data[size:]
        if data:
            self.client.forward_response_data(data, False)

    def end(self, headers: Headers, trailers: Headers) -> None:
        if trailers is headers:
            self._send_headers(headers, True)
        elif not self._edges.is_between:
            self.client.abort()  # the trailers would be read as the rest of a message
        else:
            block = b"".join([b"%b:%b\r\n" % field[:2] for field in trailers.fields])
            data = b"\x80" + len(block).to_bytes(4) + block
            self.client.forward_response_data(
                b2a_base64(data, newline=False) if self._is_text else data, True
            )

    def _send_headers(self, headers: Headers, end: bool) -> None:
        rewrite(headers, _OF_RESPONSE, [(b"content-type", _TEXT if self._is_text else _BINARY, False)])
        self.client.forward_response_headers(headers, end)


FILTER_TYPE = FilterType("envoy.filters.http.grpc_web", GrpcWeb, lambda *_: GrpcWebFilter())
