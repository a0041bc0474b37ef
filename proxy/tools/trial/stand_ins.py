"""Side servers that are only pretended, and give the answer that they are told to."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from envoy.extensions.filters.http.ext_proc.v3.processing_mode_pb2 import ProcessingMode
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse
from envoy.service.ratelimit.v3.rls_pb2 import RateLimitResponse
from envoy.type.v3.http_status_pb2 import Forbidden

from filters.core.base.channel import GrpcTarget, HttpResponse, RpcError, SideStreamHandler
from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status
from filters.core.chain.offline import OfflineServices

_KIND_OF_METHOD = {b"Check": "authz", b"Process": "process", b"ShouldRateLimit": "ratelimit"}
_QUOTAS = b"StreamRateLimitQuotas"
_NOBODY = "no side server answers in a test"


@dataclass
class StandIns(OfflineServices):
    """`allows` holds the answer of each kind of server. One that has none is down."""

    allows: dict[str, bool] = field(default_factory=dict)
    unanswered: set[str] = field(default_factory=set)

    def channel(self, target: GrpcTarget) -> "_Client":
        return _Client(self, target)

    def http_client(self, cluster: str) -> "_Client":
        return _Client(self, GrpcTarget(cluster, b""))

    def answer(self, kind: str) -> bool | None:
        if kind not in self.allows:
            self.unanswered.add(kind)
        return self.allows.get(kind)


@dataclass(frozen=True, slots=True)
class _Client:
    servers: StandIns
    target: GrpcTarget

    def open(
        self,
        method: bytes,
        handler: SideStreamHandler,
        timeout: float | None = None,
        metadata: Sequence[Field] = (),
    ) -> "_Stream":
        name = method.rpartition(b"/")[2]
        kind = _KIND_OF_METHOD.get(name, "other")
        if name == _QUOTAS:
            return _Stream(handler, "quota", True)
        return _Stream(handler, kind, self.servers.answer(kind))

    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        if (allows := self.servers.answer("authz")) is None:
            raise RpcError(Status.UNAVAILABLE, _NOBODY)
        return HttpResponse(200 if allows else 403, Headers([]), b"")


class _Stream:
    def __init__(self, handler: SideStreamHandler, kind: str, allows: bool | None) -> None:
        self._handler, self._kind, self._allows = handler, kind, allows
        self._is_open, self._echoes = True, {"request_body": False, "response_body": False}
        if allows is None:
            self._soon(self._close, Status.UNAVAILABLE)

    @property
    def has_left(self) -> bool:
        return self._allows is not None

    def send(self, message: bytes, end: bool = False) -> bool:
        reply: CheckResponse | RateLimitResponse | ProcessingResponse | None = None
        if self._kind == "authz":
            reply = CheckResponse()
            reply.status.code = Status.OK if self._allows else Status.PERMISSION_DENIED
        elif self._kind == "ratelimit":
            code = RateLimitResponse.OK if self._allows else RateLimitResponse.OVER_LIMIT
            reply = RateLimitResponse(overall_code=code)
        elif self._kind == "process":
            reply = self._process(ProcessingRequest.FromString(message))
        if reply is not None:
            self._soon(self._handler.on_message, reply.SerializeToString())
        if end:
            self.half_close()
        return True

    def half_close(self) -> None:
        self._soon(self._close, Status.OK)

    def cancel(self) -> None:
        self._is_open = False

    def pause_reading(self) -> None: ...

    def resume_reading(self) -> None: ...

    def _process(self, request: ProcessingRequest) -> ProcessingResponse | None:
        """A processor that changes nothing."""
        part, reply = request.WhichOneof("request"), ProcessingResponse()
        if request.observability_mode or part is None:
            return None
        for body in self._echoes if request.HasField("protocol_config") else ():
            mode = getattr(request.protocol_config, f"{body}_mode")
            self._echoes[body] = mode >= ProcessingMode.FULL_DUPLEX_STREAMED
        if not self._allows:
            reply.immediate_response.status.code = Forbidden
            return reply
        getattr(reply, part).SetInParent()
        if self._echoes.get(part):
            chunk, echo = (
                getattr(request, part),
                getattr(reply, part).response.body_mutation.streamed_response,
            )
            echo.SetInParent()
            for member, value in chunk.ListFields():
                setattr(echo, member.name, value)
        return reply

    def _soon(self, deliver: Callable[..., None], news: bytes | Status) -> None:
        asyncio.get_running_loop().call_soon(lambda: deliver(news) if self._is_open else None)

    def _close(self, status: Status) -> None:
        self._is_open = False
        self._handler.on_close(status, _NOBODY if status else "")
