"""The buffer filter: later filters and the backend get a request only once all of it is here."""

import asyncio

from envoy.extensions.filters.http.buffer.v3.buffer_pb2 import Buffer, BufferPerRoute

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings
from filters.core.chain.body import Tap
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded

_TOO_LARGE = Reply(413, b"Payload Too Large", "request_payload_too_large")


class _WholeBody(Tap):
    def __init__(self, headers: Headers, limit: int) -> None:
        super().__init__()
        self.arrived: asyncio.Future[Reply | None] = asyncio.get_running_loop().create_future()
        self._headers, self._limit = headers, limit
        self._body = bytearray()

    @property
    def buffered_bytes(self) -> int:
        return len(self._body)

    def on_data(self, data: bytes, end: bool) -> Verdict:
        if len(self._body) + len(data) > self._limit:
            return _TOO_LARGE
        self._body += data
        if end:
            self._let_go(True)
        return None

    def on_trailers(self, trailers: Headers) -> Verdict:
        self._let_go(False)
        self.send_trailers(trailers)
        return None

    def _let_go(self, end: bool) -> None:
        body, self._body = bytes(self._body), bytearray()
        if b"content-length" not in self._headers.index:
            self._headers.set(b"content-length", b"%d" % len(body))
        self.send_data(body, end)
        self.arrived.set_result(None)


class BufferFilter(Filter):
    def __init__(self, config: Buffer, where: Where, context: BuildContext) -> None:
        self._limit = bounded(config, "max_request_bytes", where, 0, 1)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter: Filter | None = self
        for override in route.overrides:
            config = override.as_type(BufferPerRoute)
            if not (config.disabled or config.HasField("buffer")):
                raise override.where.error("one of disabled: true and buffer is required")
            filter = (
                None if config.disabled else BufferFilter(config.buffer, override.where / "buffer", context)
            )
        return filter

    def on_request_headers(self, call: Exchange) -> Verdict:
        if call.request_headers_only:
            return None
        tap = _WholeBody(call.request_headers, self._limit)
        call.tap_request(tap)
        return tap.arrived


FILTER_TYPE = FilterType(
    "envoy.filters.http.buffer",
    Buffer,
    BufferFilter,
    Fields({Buffer: "max_request_bytes", BufferPerRoute: "disabled buffer"}),
    (BufferPerRoute,),
)
