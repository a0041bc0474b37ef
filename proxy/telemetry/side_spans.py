"""Side calls within a call's trace: each carries the context, and if that is sampled, has a span."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import time_ns

from filters.core.base.channel import (
    Channel,
    GrpcTarget,
    HttpClient,
    HttpResponse,
    RpcError,
    SideStream,
    SideStreamHandler,
)
from filters.core.base.headers import Field, Headers, to_bytes
from filters.core.base.status import Status
from proxy.telemetry import spans

_CONTEXT_NAMES = (b"traceparent", b"tracestate")


@dataclass(slots=True)
class Parent:
    context: bytes  # its `traceparent`
    state: bytes
    export: Callable[[bytes], None] | None  # None unless it is sampled

    def child_context(self) -> bytes:
        return self.context if self.export is None else self.context[:36] + spans.new_id() + self.context[52:]

    def carried_by(self, fields: Sequence[Field], context: bytes) -> list[Field]:
        kept = [field for field in fields if field[0] not in _CONTEXT_NAMES]
        kept.append((b"traceparent", context, False))
        return [*kept, (b"tracestate", self.state, False)] if self.state else kept

    def end_child(self, context: bytes, started: int, parts: list[bytes]) -> None:
        if self.export is not None:
            self.export(
                spans.encode(context, self.context[36:52], self.state, started, [spans.CLIENT, *parts])
            )


class TracedChannel:
    def __init__(self, channel: Channel, parent: Parent) -> None:
        self._channel, self._parent = channel, parent

    @property
    def target(self) -> GrpcTarget:
        return self._channel.target

    def open(
        self,
        method: bytes,
        handler: SideStreamHandler,
        timeout: float | None = None,
        metadata: Sequence[Field] = (),
    ) -> SideStream:
        context = self._parent.child_context()
        fields = self._parent.carried_by(metadata, context)
        if self._parent.export is None:
            return self._channel.open(method, handler, timeout, fields)
        traced = _TracedStream(self._parent, context, method, self.target, handler)
        traced.inner = self._channel.open(method, traced, timeout, fields)
        return traced


class _TracedStream:
    """Stands between a stream and its handler, to see either of them end the call."""

    inner: SideStream

    def __init__(
        self, parent: Parent, context: bytes, method: bytes, target: GrpcTarget, handler: SideStreamHandler
    ) -> None:
        self._parent, self._context, self._started = parent, context, time_ns()
        self._handler: SideStreamHandler | None = handler  # None once it has ended
        server = spans.address(b"server", target.authority[: spans.MAX_NAME_BYTES])
        self._parts = [spans.rpc(method[: spans.MAX_NAME_BYTES]), spans.cluster(target.cluster), server]

    @property
    def has_left(self) -> bool:
        return self.inner.has_left

    def send(self, message: bytes, end: bool = False) -> bool:
        return self.inner.send(message, end)

    def half_close(self) -> None:
        self.inner.half_close()

    def cancel(self) -> None:
        self.inner.cancel()
        # The proxy no longer wants the answer, which is no failure of the side call.
        self._end(spans.rpc_status(Status.CANCELLED, spans.SERVER))

    def pause_reading(self) -> None:
        self.inner.pause_reading()

    def resume_reading(self) -> None:
        self.inner.resume_reading()

    def on_message(self, message: bytes) -> None:
        if self._handler is not None:
            self._handler.on_message(message)

    def on_writable(self) -> None:
        if self._handler is not None:
            self._handler.on_writable()

    def on_close(self, status: Status, message: str) -> None:
        if (handler := self._handler) is not None:
            self._end(spans.rpc_status(status, spans.CLIENT))
            handler.on_close(status, message)

    def _end(self, outcome: bytes) -> None:
        if self._handler is not None:
            self._handler = None
            self._parent.end_child(self._context, self._started, [*self._parts, outcome])


class TracedHttpClient:
    def __init__(self, client: HttpClient, cluster: str, parent: Parent) -> None:
        self._client, self._cluster, self._parent = client, cluster, parent

    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        context, started, outcome = self._parent.child_context(), time_ns(), b""
        headers = Headers(self._parent.carried_by(headers.fields, context))
        try:
            response = await self._client.request(method, path, headers, body, timeout)
            outcome = spans.http_status(response.status, spans.CLIENT)
            return response
        except RpcError as error:
            outcome = spans.failure(error.status.name.encode(), to_bytes(error.message))
            raise
        finally:
            if self._parent.export is not None:
                request = spans.http(to_bytes(method), to_bytes(path), spans.MAX_NAME_BYTES)
                self._parent.end_child(context, started, [request, spans.cluster(self._cluster), outcome])
