"""How policy reaches other servers. The proxy implements these protocols over its own upstream pools."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status

DEFAULT_MAX_MESSAGE_BYTES = 4 << 20
# Stands in where Envoy has no limit.
LARGEST_MESSAGE_BYTES = 64 << 20

# The endings of a side call that a failure mode may excuse. With any other the server has judged the request
# itself, or it stands for what a client can bring about: a full circuit breaker or buffer, or a message that
# is too large (RESOURCE_EXHAUSTED), or a reply that came compressed and may have been a denial (DATA_LOSS).
OUTAGES = frozenset(
    {
        Status.CANCELLED,
        Status.DEADLINE_EXCEEDED,
        Status.INTERNAL,
        Status.UNAVAILABLE,
        Status.UNIMPLEMENTED,
        Status.UNKNOWN,
    }
)


@dataclass(frozen=True, slots=True)
class SideRetries:
    conditions: frozenset[str]  # the words of `retry_on`
    count: int
    base_interval: float
    max_interval: float  # as in Envoy, also the longest that one try may take
    host_picks: int = 0  # how often to pick again when a host has been tried already


@dataclass(frozen=True, slots=True)
class GrpcTarget:
    """A side server. Equal targets are the same server, so a target can key state that outlasts a swap."""

    cluster: str
    authority: bytes
    timeout: float | None = None  # the service's own setting; the caller applies it
    metadata: tuple[Field, ...] = ()
    max_message_bytes: int = DEFAULT_MAX_MESSAGE_BYTES
    is_control_plane: bool = False  # its messages are outside the limit on buffered bytes
    retries: SideRetries | None = None
    # As Envoy's own gRPC client does: `x-envoy-expected-rq-timeout-ms`; `x-envoy-internal` and our address.
    tells_timeout: bool = False
    tells_origin: bool = False
    send_buffer_bytes: int = 0  # how much a stream may queue before its sender is asked to wait


class RpcError(Exception):
    """A side call that did not end with OK and a reply."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(f"{status.name}: {message}")
        self.status = status
        self.message = message


class SideStreamHandler(Protocol):
    """Never called from inside one of the stream's own methods, nor after `cancel`."""

    def on_message(self, message: bytes) -> None: ...

    def on_close(self, status: Status, message: str) -> None:
        """Comes once and last, for every ending: a status, a reset, a timeout, no connection."""

    def on_writable(self) -> None:
        """What `send` had to queue has left."""


class SideStream(Protocol):
    """A gRPC stream of serialized messages. Every method is harmless once the stream has closed."""

    @property
    def has_left(self) -> bool:
        """Whether it has had a connection to go out on."""

    def send(self, message: bytes, end: bool = False) -> bool:
        """Never drops a message. False asks the caller to wait for `on_writable` before it sends more."""

    def half_close(self) -> None: ...

    def cancel(self) -> None: ...

    def pause_reading(self) -> None:
        """Withholds window credit. Up to one window of messages may still arrive."""

    def resume_reading(self) -> None: ...


class Channel(Protocol):
    """Holds no socket and needs no closing. Made in any thread, used on the event loop."""

    @property
    def target(self) -> GrpcTarget: ...

    def open(
        self,
        method: bytes,
        handler: SideStreamHandler,
        timeout: float | None = None,
        metadata: Sequence[Field] = (),
    ) -> SideStream:
        """Starts a call to `/package.Service/Method`. Past `timeout` it closes with DEADLINE_EXCEEDED."""


@dataclass(frozen=True, slots=True)
class HttpResponse:
    status: int
    headers: Headers
    body: bytes


class HttpClient(Protocol):
    """Plain HTTP to the endpoints of one cluster."""

    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        """Raises `RpcError` when no whole response arrives."""


class UnaryCall(asyncio.Future[Any]):
    """A unary side call as a future that a hook can return. Cancelling it resets the stream.

    It yields the reply's bytes or raises `RpcError`. A subclass overrides `on_reply` and `on_error` to
    yield something else, such as a verdict, with no task in between.
    """

    def __init__(
        self,
        channel: Channel,
        method: bytes,
        request: bytes,
        timeout: float | None,
        metadata: Sequence[Field] = (),
    ) -> None:
        super().__init__()
        self._reply: bytes | None = None
        self._stream = channel.open(method, self, timeout, metadata)
        self._stream.send(request, True)

    def on_reply(self, reply: bytes) -> Any:
        return reply

    def on_error(self, error: RpcError) -> Any:
        raise error

    def cancel(self, msg: Any = None) -> bool:
        self._stream.cancel()
        return super().cancel(msg)

    def on_message(self, message: bytes) -> None:
        if self._reply is None:
            self._reply = message
        else:
            self._stream.cancel()
            self.on_close(Status.INTERNAL, "the server sent more than one reply")

    def on_close(self, status: Status, message: str) -> None:
        try:
            if status:
                result = self.on_error(RpcError(status, message))
            elif self._reply is None:
                result = self.on_error(RpcError(Status.INTERNAL, "the server sent no reply"))
            else:
                result = self.on_reply(self._reply)
        except Exception as error:
            self.set_exception(error)
        else:
            self.set_result(result)

    def on_writable(self) -> None:
        pass
