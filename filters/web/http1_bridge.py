"""The `grpc_http1_bridge` filter: unary gRPC for clients that cannot read trailers."""

from envoy.extensions.filters.http.grpc_http1_bridge.v3.config_pb2 import Config

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import FilterType
from filters.core.chain.exchange import Exchange
from filters.core.reading.fields import Fields
from filters.web.conversion import (
    STATUS_HEADERS,
    TE_TRAILERS,
    Converter,
    WholeBody,
    WholeResponse,
    path_refusal,
)
from filters.web.rewriting import rewrite

_OF_REQUEST = frozenset({b"content-type", b"content-length", b"te"})


class Http1Bridge(Converter):
    def __init__(self, config: Config) -> None:
        self._upgrades = config.upgrade_protobuf_to_grpc
        self._drops_query = config.ignore_query_parameters

    def on_request_headers(self, call: Exchange) -> Reply | None:
        headers = call.request_headers
        is_bare = self._upgrades and headers.index.get(b"content-type") == b"application/x-protobuf"
        if call.converted_from or not (is_bare or (call.is_grpc and call.protocol != "HTTP/2")):
            return None
        if self._drops_query:
            headers.set(b":path", headers.index[b":path"].partition(b"?")[0])
        if is_bare:
            rewrite(headers, _OF_REQUEST, [(b"content-type", b"application/grpc", False), TE_TRAILERS])
        else:
            headers.set(b"te", b"trailers")
        call.convert("protobuf" if is_bare else "gRPC over HTTP/1", _Response(call, is_bare), False)
        return path_refusal(call) or (WholeBody().attach(call) if is_bare else None)


class _Response(WholeResponse):
    def __init__(self, call: Exchange, is_bare: bool) -> None:
        super().__init__(call)
        self._is_bare = is_bare

    def end(self, headers: Headers, trailers: Headers) -> None:
        is_ok = trailers.index.get(b"grpc-status") == b"0"
        body = bytes(self.held)
        if self._is_bare:
            if (message := self.only_message() if is_ok else b"") is None:
                return
            body = message
            if is_ok and self.held[0]:
                headers.set(b"content-encoding", headers.index.get(b"grpc-encoding", b"identity"))
        for name in STATUS_HEADERS:
            if name in trailers.index:
                headers.set(name, trailers.index[name])
        # Trailers-only needs no bridging, but a client that knows no gRPC would take it for a success.
        if not is_ok and (self._is_bare or trailers is not headers):
            headers.set(b":status", b"%d" % (503 if self.reply is None else self.reply.http_status))
        headers.remove(b"trailer")
        headers.set(b"content-length", b"%d" % len(body))
        self.send_whole(headers, body)


FILTER_TYPE = FilterType(
    "envoy.filters.http.grpc_http1_bridge",
    Config,
    lambda config, *_: Http1Bridge(config),
    Fields({Config: "upgrade_protobuf_to_grpc ignore_query_parameters"}),
)
