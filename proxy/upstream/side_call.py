"""The proxy as a gRPC client: side calls for filters, xDS and health checks, over the same pools."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from time import monotonic
from urllib.parse import unquote

from envoy.config.route.v3.route_components_pb2 import RouteAction

from filters.core.base.channel import GrpcTarget, SideRetries, SideStream, SideStreamHandler
from filters.core.base.framing import FramingError, MessageReader, MessageTooLargeError, frame
from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.base.timers import Timer
from filters.core.reading.errors import Where
from filters.routing.host_predicates import was_tried_before
from filters.routing.retries import MAX_HOST_PICKS, RetryPolicy, read_retry_policy
from proxy.net.buffers import Holding
from proxy.net.own_address import own_ip
from proxy.stream.stream import Reset
from proxy.upstream.cluster import Cluster
from proxy.upstream.grpc_timeout import format_timeout
from proxy.upstream.host import Host
from proxy.upstream.receiver import Failure, Receiver
from proxy.upstream.request import UpstreamRequest

# A channel keeps the headers of this many combinations of method and timeout.
_MAX_PREPARED = 16
# A stream that goes on past this cannot be sent again. Some servers never answer, so nothing else frees it.
MAX_STREAM_REPLAY_BYTES = 256 << 10
# UNAVAILABLE means that the server never had the call. Clients can fill a circuit breaker, and some servers
# reset a call that is too large, so a failure mode must be able to tell those from an outage.
_FAILURE_STATUSES = {"overflow": Status.RESOURCE_EXHAUSTED, "reset": Status.INTERNAL}

_log = logging.getLogger(__name__)


class ClusterChannel:
    """Implements `Channel`. The cluster is looked up at each call, so it may come and go."""

    __slots__ = ("_find_cluster", "_prepared", "_retry", "target")

    def __init__(self, target: GrpcTarget, find_cluster: Callable[[str], Cluster | None]) -> None:
        self.target = target
        self._find_cluster = find_cluster
        self._retry = None if target.retries is None else _retry_policy(target.retries)
        self._prepared: dict[tuple[bytes, float | None, bool], list[Field]] = {}

    def open(
        self,
        method: bytes,
        handler: SideStreamHandler,
        timeout: float | None = None,
        metadata: Sequence[Field] = (),
    ) -> SideStream:
        cluster = self._find_cluster(self.target.cluster)
        key = method, timeout, cluster is not None and cluster.spec.transport.has_tls
        fields = self._prepared.get(key) or self._prepare(*key)
        if metadata:
            fields = _overlaid(fields, metadata)
        return SideCall(handler, cluster, fields, timeout, self.target, self._retry)

    def _prepare(self, method: bytes, timeout: float | None, is_tls: bool) -> list[Field]:
        fields = [
            (b":method", b"POST", False),
            (b":scheme", b"https" if is_tls else b"http", False),
            (b":path", method, False),
            (b":authority", self.target.authority, False),
            (b"te", b"trailers", False),
            (b"content-type", b"application/grpc", False),
            *([(b"grpc-timeout", format_timeout(timeout), False)] if timeout else []),
        ]
        if not self.target.tells_timeout:
            fields.append((b"user-agent", b"matchgate", False))
        elif timeout:
            fields.append((b"x-envoy-expected-rq-timeout-ms", b"%d" % round(timeout * 1000), False))
        if self.target.tells_origin:
            fields += [(b"x-envoy-internal", b"true", False), (b"x-forwarded-for", own_ip().encode(), False)]
        fields = _overlaid(fields, self.target.metadata)
        if len(self._prepared) < _MAX_PREPARED:
            self._prepared[method, timeout, is_tls] = fields
        return fields


def _overlaid(fields: list[Field], metadata: Sequence[Field]) -> list[Field]:
    names = {field[0] for field in metadata}
    return [*(field for field in fields if field[0] not in names), *metadata]


def _retry_policy(retries: SideRetries) -> RetryPolicy | None:
    """As in Envoy, it becomes a route's policy."""
    route = RouteAction()
    policy = route.retry_policy
    policy.retry_on, policy.num_retries.value = ",".join(retries.conditions), retries.count
    policy.retry_back_off.base_interval.FromNanoseconds(round(retries.base_interval * 1e9))
    policy.retry_back_off.max_interval.FromNanoseconds(round(retries.max_interval * 1e9))
    policy.per_try_timeout.CopyFrom(policy.retry_back_off.max_interval)
    read = read_retry_policy(route, Where())
    picks = min(retries.host_picks, MAX_HOST_PICKS)
    return read and replace(read, host_picks=picks, host_predicates=(was_tried_before,))


class SideCall(Receiver):
    """Implements `SideStream`."""

    def __init__(
        self,
        handler: SideStreamHandler,
        cluster: Cluster | None,
        fields: list[Field],
        timeout: float | None,
        target: GrpcTarget,
        retry: RetryPolicy | None = None,
    ) -> None:
        self._handler: SideStreamHandler | None = handler  # None once closed
        self._fields = fields
        self._target = target
        self._reader = MessageReader(target.max_message_bytes)
        self._moved_at = 0.0
        self._half_closed = self._wants_writable = self._was_sent = False
        self._timer = Timer(timeout, self._on_timeout) if timeout else None
        self._request: UpstreamRequest | None = None
        if cluster is None:
            failure: Failure | None = Failure("no_cluster")
        else:
            request = UpstreamRequest(self, cluster, False)
            if (policies := cluster.spec.policies) is None:
                failure = request.start(retry)
            else:
                failure = request.start(*policies.for_side_call(fields, retry))
        if failure is None:
            self._request = request
            request.cluster.network.buffers.changed.add(self)
        else:
            asyncio.get_running_loop().call_soon(self.on_upstream_failure, failure)

    @property
    def has_left(self) -> bool:
        return self._was_sent

    def send(self, message: bytes, end: bool = False) -> bool:
        if self._request is None or self._half_closed:
            return True
        self._half_closed = end
        self._note_activity()
        if not end and self._request.kept_bytes > MAX_STREAM_REPLAY_BYTES:
            self._request.stop_keeping()
        request = self._request
        if request.send_data(frame(message), end):
            return True
        queued = request.kept_bytes if request.stream is None else request.stream.queued_bytes
        if 0 < queued <= self._target.send_buffer_bytes:
            return True
        self._wants_writable = True
        return False

    def half_close(self) -> None:
        if self._request is not None and not self._half_closed:
            self._half_closed = True
            self._request.send_data(b"", True)

    def cancel(self) -> None:
        self._handler = None
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._request is not None:
            self._request.cluster.network.buffers.forget(self)
            self._request.close()
            self._request = None

    def pause_reading(self) -> None:
        if self._request is not None:
            self._request.hold_response(True)

    def resume_reading(self) -> None:
        if self._request is not None:
            self._request.hold_response(False)

    def _note_activity(self) -> None:
        if self._request is not None:
            self._moved_at = monotonic()
            self._request.cluster.network.buffers.changed.add(self)

    def holdings(self) -> Iterator[Holding]:
        request, held = self._request, self._reader.unfinished_bytes
        if request is None or self._target.is_control_plane:
            return
        if request.stream is None:
            held += request.kept_bytes
        elif request.kept_bytes:
            yield Holding(request.kept_bytes, request.stop_keeping, harmless=True)
        if held:
            yield Holding(held, self.on_shed, False, self._moved_at)

    def fields_for(self, host: Host) -> list[Field]:
        self._was_sent = True
        return self._fields

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        http_status = headers.index[b":status"]
        if http_status == b"431":
            # grpc-java adds INTERNAL, which a failure mode would excuse.
            self._close(Status.RESOURCE_EXHAUSTED, "the headers are over the server's limit")
        elif http_status != b"200" and not (end and b"grpc-status" in headers.index):
            self._close(status_from_http(int(http_status)), f"HTTP status {http_status.decode()}")
        elif end:
            self.on_response_trailers(headers)

    def on_response_data(self, data: bytes, end: bool) -> None:
        self._note_activity()
        try:
            messages = self._reader.feed(data)
        except FramingError as error:
            too_large = isinstance(error, MessageTooLargeError)
            self._close(Status.RESOURCE_EXHAUSTED if too_large else Status.INTERNAL, str(error))
            return
        for message, compressed in messages:
            if self._handler is None:
                return
            if compressed:
                self._close(Status.DATA_LOSS, "the server compressed a message, which was not offered")
                return
            try:
                self._handler.on_message(message)
            except Exception:
                self._handler_failed()
        if end:
            self._close(Status.INTERNAL, "the server ended the call with no status")

    def on_response_trailers(self, trailers: Headers) -> None:
        code = trailers.index.get(b"grpc-status")
        if code != b"0":
            self._close(parse_status(code), unquote(trailers.index.get(b"grpc-message", b"")))
        elif self._reader.in_message:
            self._close(Status.INTERNAL, "the server ended the call inside a message")
        else:
            self._close(Status.OK, "")

    def on_upstream_writable(self) -> None:
        if self._wants_writable and self._handler is not None:
            self._wants_writable = False
            try:
                self._handler.on_writable()
            except Exception:
                self._handler_failed()

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        if self._request is not None:
            self._request.note_fault("reset")
        self._close(Status.CANCELLED if cause == Reset.CANCELLED else Status.INTERNAL, detail)

    def on_upstream_failure(self, failure: Failure) -> None:
        status = _FAILURE_STATUSES.get(failure.cause, Status.UNAVAILABLE)
        if self._was_sent and self._target.retries is not None and status is Status.UNAVAILABLE:
            # An earlier try may be what brought the server down.
            status = Status.INTERNAL
        self._close(status, failure.detail or failure.cause.replace("_", " "))

    def on_shed(self) -> None:
        self._close(Status.RESOURCE_EXHAUSTED, "the proxy is out of buffer space")

    def _on_timeout(self) -> None:
        if self._request is not None:
            self._request.note_fault("timeout")
        self._close(Status.DEADLINE_EXCEEDED, "the server did not answer in time")

    def _handler_failed(self) -> None:
        # The connection carries other calls, so the exception must end here.
        _log.exception("the handler of a side call failed")
        self._close(Status.INTERNAL, "the handler of the side call failed")

    def _close(self, status: Status, message: str) -> None:
        handler = self._handler
        self.cancel()
        if handler is not None:
            try:
                handler.on_close(status, message)
            except Exception:
                _log.exception("the handler of a side call failed")
