"""Functions that stand in for side servers, for `testing.py`."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from filters.core.base.channel import GrpcTarget, HttpResponse, RpcError, SideStreamHandler
from filters.core.base.headers import Field, Headers, to_text
from filters.core.base.status import Status
from filters.core.chain.offline import OfflineServices
from filters.python.call import SideCallError
from filters.python.header_view import HeaderView


class FakeServers(OfflineServices):
    def __init__(self, servers: Mapping[str, Callable[..., Any]]) -> None:
        self._servers = servers

    def channel(self, target: GrpcTarget) -> "_Channel":
        return _Channel(target, partial(self._ask, target.cluster))

    def http_client(self, cluster: str) -> "_HttpClient":
        return _HttpClient(partial(self._ask, cluster))

    def _ask(self, cluster: str, *request: Any) -> Any:
        if cluster not in self._servers:
            raise RpcError(Status.UNAVAILABLE, f"there is no cluster {cluster!r}")
        try:
            return self._servers[cluster](*request)
        except SideCallError as error:
            raise RpcError(Status[error.status], error.message) from None


@dataclass(frozen=True, slots=True)
class _HttpClient:
    ask: Callable[..., Any]

    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        answer = self.ask(method, path, HeaderView(headers), body)
        return HttpResponse(answer.status, Headers.of(answer.headers), answer.body)


@dataclass(frozen=True, slots=True)
class _Channel:
    target: GrpcTarget
    ask: Callable[..., Any]

    def open(
        self,
        method: bytes,
        handler: SideStreamHandler,
        timeout: float | None = None,
        metadata: Sequence[Field] = (),
    ) -> Any:
        return _UnaryStream(partial(self.ask, to_text(method), HeaderView(Headers(list(metadata)))), handler)


class _UnaryStream:
    """As much of a side stream as a unary call uses."""

    def __init__(self, ask: Callable[[bytes], bytes], handler: SideStreamHandler) -> None:
        self._ask = ask
        self._handler = handler

    def send(self, message: bytes, end: bool = False) -> bool:
        try:
            reply, status, details = self._ask(message), Status.OK, ""
        except RpcError as error:
            reply, status, details = b"", error.status, error.message
        self._answer = asyncio.get_running_loop().call_soon(self._deliver, reply, status, details)
        return True

    def cancel(self) -> None:
        self._answer.cancel()

    def _deliver(self, reply: bytes, status: Status, details: str) -> None:
        self._handler.on_message(reply)
        self._handler.on_close(status, details)
