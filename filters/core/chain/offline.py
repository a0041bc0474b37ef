"""Services for a config that is only checked or explained, and so never makes a side call."""

from collections.abc import Sequence
from dataclasses import dataclass

from filters.core.base.channel import (
    Channel,
    GrpcTarget,
    HttpClient,
    HttpResponse,
    SideStream,
    SideStreamHandler,
)
from filters.core.base.headers import Field, Headers

_OFFLINE = "no side server can be reached from here"


@dataclass(frozen=True, slots=True)
class _OfflineChannel:
    target: GrpcTarget

    def open(
        self,
        method: bytes,
        handler: SideStreamHandler,
        timeout: float | None = None,
        metadata: Sequence[Field] = (),
    ) -> SideStream:
        raise RuntimeError(_OFFLINE)


class _OfflineHttpClient:
    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        raise RuntimeError(_OFFLINE)


class OfflineServices:
    shared_memory_fd: int | None = None

    def channel(self, target: GrpcTarget) -> Channel:
        return _OfflineChannel(target)

    def http_client(self, cluster: str) -> HttpClient:
        return _OfflineHttpClient()
