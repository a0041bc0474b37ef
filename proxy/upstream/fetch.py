"""One small request to a cluster and its whole response, whatever the status."""

import asyncio

from filters.core.base.headers import Field, Headers
from proxy.stream.stream import Reset
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.request import Failure, Receiver, UpstreamRequest


class Fetch(Receiver):
    """Wait for `ended`, and always `close`. Of the body, only the first `kept_bytes` are kept."""

    def __init__(self, cluster: Cluster, fields: list[Field], body: bytes, kept_bytes: int) -> None:
        self.ended = asyncio.Event()
        self.fault = ""  # why there is no whole response
        self.headers = Headers([])
        self.body = b""
        self.trailers = Headers([])
        self._fields = fields
        self._kept_bytes = kept_bytes
        self._request = UpstreamRequest(self, cluster, not body)
        failure = self._request.start()
        if failure is not None:
            self.on_upstream_failure(failure)
        elif body:
            self._request.send_data(body, True)

    def close(self) -> None:
        self._request.close()

    def fields_for(self, host: Host) -> list[Field]:
        return self._fields

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        self.headers = headers
        if end:
            self.on_response_trailers(headers)

    def on_response_data(self, data: bytes, end: bool) -> None:
        self.body += data[: self._kept_bytes - len(self.body)]
        if end:
            self.ended.set()

    def on_response_trailers(self, trailers: Headers) -> None:
        self.trailers = trailers
        self.ended.set()

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        self._fail(detail or "the stream was reset")

    def on_upstream_failure(self, failure: Failure) -> None:
        self._fail(failure.detail or failure.cause)

    def on_shed(self) -> None:
        self._fail("the proxy is out of buffer space")

    def _fail(self, fault: str) -> None:
        if not self.ended.is_set():
            self.fault = fault
            self.ended.set()
