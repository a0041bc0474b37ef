"""One request to a cluster and its whole response, whatever the status."""

import asyncio

from filters.core.base.headers import Field, Headers
from filters.routing.cluster_policies import ClusterPolicies
from proxy.stream.stream import Reset
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.receiver import Failure, Receiver
from proxy.upstream.request import UpstreamRequest


class Fetch(Receiver):
    """Wait for `ended`, and always `close`. Of the body, only the first `kept_bytes` are kept.

    With `refuses_more`, a longer body is a fault.
    """

    def __init__(
        self,
        cluster: Cluster,
        fields: list[Field],
        body: bytes,
        kept_bytes: int,
        *,
        may_use_http1: bool = False,
        refuses_more: bool = False,
        policies: ClusterPolicies | None = None,
    ) -> None:
        self.ended = asyncio.Event()
        self.fault = ""  # why there is no whole response
        self.headers = Headers([])
        self.failure: Failure | None = None  # if no response began
        self._body = bytearray()
        self._refuses_more = refuses_more
        self.trailers = Headers([])
        self._fields = fields
        self._kept_bytes = kept_bytes
        self._request = UpstreamRequest(self, cluster, not body)
        self._request.may_use_http1 = may_use_http1
        if policies is None:
            failure = self._request.start()
        else:
            failure = self._request.start(*policies.for_side_call(fields))
        if failure is not None:
            self.on_upstream_failure(failure)
        elif body:
            self._request.send_data(body, True)

    @property
    def body(self) -> bytes:
        return bytes(self._body)

    def time_out(self) -> None:
        if not self.ended.is_set():
            self._request.note_fault("timeout")
            self.on_upstream_failure(Failure("timeout"))

    def close(self) -> None:
        self._request.close()

    def fields_for(self, host: Host) -> list[Field]:
        return self._fields

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        self.headers = headers
        if end:
            self.on_response_trailers(headers)

    def on_response_data(self, data: bytes, end: bool) -> None:
        room = self._kept_bytes - len(self._body)
        self._body.extend(data[:room])
        if len(data) > room and self._refuses_more:
            self._fail(f"the response is over the limit of {self._kept_bytes} bytes")
            self.close()
        elif end:
            self.ended.set()

    def on_response_trailers(self, trailers: Headers) -> None:
        self.trailers = trailers
        self.ended.set()

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        if not self.ended.is_set():
            self._request.note_fault("reset")
        self._fail(detail or "the stream was reset")

    def on_upstream_failure(self, failure: Failure) -> None:
        self.failure = failure
        self._fail(failure.detail or failure.cause)

    def on_shed(self) -> None:
        self._fail("the proxy is out of buffer space")

    def _fail(self, fault: str) -> None:
        if not self.ended.is_set():
            self.fault = fault
            self.ended.set()
