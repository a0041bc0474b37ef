"""Health checks that are requests: gRPC's health protocol, and HTTP in either version."""

from contextlib import closing

from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import Int32Value, StringValue

from config.resources.clusters.health_checks import GrpcCheck, HttpCheck
from filters.core.base.framing import FramingError, MessageReader, frame
from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status, parse_status
from proxy.upstream.cluster import Cluster
from proxy.upstream.fetch import Fetch
from proxy.upstream.health.probe import Result, holds_in_order

_SERVING = 1
_MAX_GRPC_REPLY_BYTES = 64 << 10


class _RequestProbe:
    """Has a cluster of its own, since checks must not wait behind calls nor count as calls."""

    def __init__(self, alone: Cluster, authority: bytes) -> None:
        self._alone = alone
        self._authority = authority
        self._may_use_http1 = False

    def disconnect(self) -> None:
        for host in self._alone.hosts.values():
            self._alone.renew_pool(host)

    async def _fetch(
        self, method: str, path: str, headers: tuple[Field, ...], body: bytes, kept: int
    ) -> Fetch:
        fields = [
            (b":method", method.encode(), False),
            (b":scheme", b"http" if self._alone.spec.transport.tls is None else b"https", False),
            (b":path", path.encode(), False),
            (b":authority", self._authority, False),
            *headers,
        ]
        with closing(Fetch(self._alone, fields, body, kept, may_use_http1=self._may_use_http1)) as fetch:
            await fetch.ended.wait()
        return fetch


class GrpcProbe(_RequestProbe):
    def __init__(self, alone: Cluster, authority: bytes, check: GrpcCheck) -> None:
        super().__init__(alone, authority or check.authority)
        self._check = check

    async def ask(self) -> Result:
        # The request and the reply each have one field, and are the same on the wire as these wrappers.
        request = frame(StringValue(value=self._check.service).SerializeToString())
        path = "/grpc.health.v1.Health/Check"
        fetch = await self._fetch("POST", path, self._check.headers, request, _MAX_GRPC_REPLY_BYTES)
        if fetch.fault:
            return Result("NETWORK", fetch.fault)
        if (http_status := fetch.headers.get(b":status")) != "200":
            return Result("ACTIVE", f"HTTP status {http_status}")
        if (status := parse_status(fetch.trailers.index.get(b"grpc-status"))) is not Status.OK:
            return Result("ACTIVE", status.name)
        try:
            [(reply, _)] = MessageReader(_MAX_GRPC_REPLY_BYTES).feed(fetch.body)
            return (
                Result()
                if Int32Value.FromString(reply).value == _SERVING
                else Result("ACTIVE", "not serving")
            )
        except (ValueError, FramingError, DecodeError):
            return Result("ACTIVE", "the reply is not a health status")


class HttpProbe(_RequestProbe):
    def __init__(self, alone: Cluster, authority: bytes, check: HttpCheck) -> None:
        super().__init__(alone, authority or check.authority)
        self._check = check
        self._may_use_http1 = not check.is_http2

    async def ask(self) -> Result:
        check = self._check
        length = ((b"content-length", b"%d" % len(check.body), False),) if check.body else ()
        fetch = await self._fetch(
            check.method, check.path, check.headers + length, check.body, check.searched_bytes
        )
        if fetch.fault:
            return Result("NETWORK", fetch.fault)
        return _judge(check, int(fetch.headers.index[b":status"]), fetch.headers, fetch.body)


def _judge(check: HttpCheck, status: int, headers: Headers, body: bytes) -> Result:
    is_right_service = check.is_right_service
    retriable = False
    if not holds_in_order(body[: check.searched_bytes], check.receive):
        fault = "the response lacks what `receive` names"
    elif not any(status in statuses for statuses in check.expected):
        fault, retriable = f"HTTP status {status}", any(status in statuses for statuses in check.retriable)
    elif is_right_service and not is_right_service(
        headers.index.get(b"x-envoy-upstream-healthchecked-cluster", b"")
    ):
        fault = "another service answered"
    else:
        return Result(says_degraded=b"x-envoy-degraded" in headers.index)
    says_draining = b"x-envoy-immediate-health-check-fail" in headers.index
    return Result("ACTIVE", fault, retriable, says_draining=says_draining, http_status=status)
