"""The three ways to hand a batch to a collector."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from importlib.metadata import version

from filters.core.base.channel import Channel, GrpcTarget, HttpClient, RpcError, SideStream, UnaryCall
from filters.core.base.export import Destination, HttpTarget
from filters.core.base.headers import Headers
from filters.core.base.otlp import delimited
from filters.core.base.protobufs import wire_fields
from filters.core.base.status import Status
from filters.core.chain.context import Services

# OTLP's default, for a service that sets no timeout.
TIMEOUT_SECONDS = 10.0
# The access log service confirms nothing. A server that will not have a stream says so within this time.
REFUSAL_SECONDS = 0.1
# What went this shortly before a stream broke may not have arrived.
TRANSIT_SECONDS = 1.0

_POLL_SECONDS = 0.01
_OTLP_METHODS = {
    "spans": b"/opentelemetry.proto.collector.trace.v1.TraceService/Export",
    "logs": b"/opentelemetry.proto.collector.logs.v1.LogsService/Export",
}
_STREAM_METHOD = b"/envoy.service.accesslog.v3.AccessLogService/StreamAccessLogs"
_TRY_LATER = frozenset({429, 502, 503, 504})
_SCOPE = delimited(1, delimited(1, b"matchgate") + delimited(2, version("matchgate").encode()))


class Sender:
    async def send(self, entries: list[bytes]) -> int:
        """Returns how many the collector rejected. Raises RpcError; after UNAVAILABLE they may go again."""
        raise NotImplementedError

    async def close(self) -> None:
        """A later `send` starts afresh."""


def sender_for(destination: Destination, services: Services, on_doubt: Callable[[int], None]) -> Sender:
    """`on_doubt` hears how many entries that had been sent may have been lost after all."""
    server = destination.server
    if isinstance(server, HttpTarget):
        return _OtlpHttp(destination, server, services.http_client(server.cluster))
    if destination.signal in _OTLP_METHODS:
        return _OtlpGrpc(destination, server, services.channel(server))
    return _LogStream(destination, services.channel(server), on_doubt)


def _otlp_request(resource: bytes, entries: list[bytes]) -> bytes:
    """Spans and log records have the same field numbers all the way up."""
    of_scope = b"".join([_SCOPE, *[delimited(2, entry) for entry in entries]])
    return delimited(1, delimited(1, resource) + delimited(2, of_scope))


def _rejected_by(reply: bytes) -> int:
    """The count in `partial_success`, which is newer than our copy of OTLP."""
    for outer in wire_fields(reply):
        if outer.field_number == 1 and isinstance(outer.data, bytes):
            for inner in wire_fields(outer.data):
                if inner.field_number == 1 and isinstance(inner.data, int):
                    return inner.data
    return 0


class _OtlpGrpc(Sender):
    def __init__(self, destination: Destination, target: GrpcTarget, channel: Channel) -> None:
        self._resource, self._method = destination.origin, _OTLP_METHODS[destination.signal]
        self._channel, self._timeout = channel, target.timeout or TIMEOUT_SECONDS

    async def send(self, entries: list[bytes]) -> int:
        request = _otlp_request(self._resource, entries)
        return _rejected_by(await UnaryCall(self._channel, self._method, request, self._timeout))


class _OtlpHttp(Sender):
    def __init__(self, destination: Destination, target: HttpTarget, client: HttpClient) -> None:
        self._resource, self._path = destination.origin, target.path
        self._client, self._timeout = client, target.timeout or TIMEOUT_SECONDS
        self._headers = Headers(list(target.headers))
        self._headers.set(b"content-type", b"application/x-protobuf")

    async def send(self, entries: list[bytes]) -> int:
        request = _otlp_request(self._resource, entries)
        response = await self._client.request("POST", self._path, self._headers, request, self._timeout)
        if not 200 <= response.status < 300:
            status = Status.UNAVAILABLE if response.status in _TRY_LATER else Status.UNKNOWN
            raise RpcError(status, f"HTTP status {response.status}")
        return _rejected_by(response.body)


class _LogStream(Sender):
    """One stream for as long as the server keeps it. Its first message says who sends."""

    def __init__(self, destination: Destination, channel: Channel, on_doubt: Callable[[int], None]) -> None:
        self._on_doubt = on_doubt
        self._in_transit: deque[tuple[float, int]] = deque()  # each batch's time and size
        self._identifier, self._channel = delimited(1, destination.origin), channel
        self._field = 2 if destination.signal == "http_logs" else 3
        self._stream: SideStream | None = None
        self._ending = RpcError(Status.OK, "")
        self._news = asyncio.Event()  # the stream has closed, or takes more

    async def send(self, entries: list[bytes]) -> int:
        message = delimited(self._field, b"".join([delimited(1, entry) for entry in entries]))
        self._news.clear()
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                if self._stream is None:
                    await self._open(self._identifier + message)
                elif not self._stream.send(message):
                    await self._news.wait()
        except TimeoutError:
            self._cancel()
            raise RpcError(Status.DEADLINE_EXCEEDED, "the server does not read") from None
        if self._stream is None and self._ending.status:
            raise self._ending
        if self._stream is not None:
            self._forget_what_arrived()
            self._in_transit.append((time.monotonic(), len(entries)))
        return 0

    async def close(self) -> None:
        try:
            if self._stream is not None:
                self._stream.half_close()
            async with asyncio.timeout(TIMEOUT_SECONDS):
                while self._stream is not None:
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            pass
        finally:
            self._cancel()

    def _cancel(self) -> None:
        if self._stream is not None:
            self._stream.cancel()
            self._stream = None
            self._doubt()

    def _forget_what_arrived(self) -> None:
        while self._in_transit and self._in_transit[0][0] < time.monotonic() - TRANSIT_SECONDS:
            self._in_transit.popleft()

    def _doubt(self) -> None:
        self._on_doubt(sum(count for _, count in self._in_transit))
        self._in_transit.clear()

    async def _open(self, message: bytes) -> None:
        self._stream = stream = self._channel.open(_STREAM_METHOD, self)
        has_room = stream.send(message)
        while self._stream is not None and not stream.has_left:
            await asyncio.sleep(_POLL_SECONDS)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), REFUSAL_SECONDS if has_room else None)

    def on_message(self, message: bytes) -> None:
        pass

    def on_writable(self) -> None:
        self._news.set()

    def on_close(self, status: Status, message: str) -> None:
        self._stream, self._ending = None, RpcError(status, message)
        self._forget_what_arrived()
        if status:
            self._doubt()
        self._in_transit.clear()
        self._news.set()
