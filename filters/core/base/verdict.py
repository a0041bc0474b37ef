"""What a hook returns."""

from collections.abc import Awaitable
from dataclasses import dataclass

from filters.core.base.headers import Field, HeaderPairs, Headers, Text, to_bytes
from filters.core.base.status import Status, status_from_http, status_to_http


@dataclass(frozen=True, slots=True)
class Reply:
    """Ends a call in the backend's place. Immutable, so a filter can build one at load and reuse it.

    A gRPC client gets it trailers-only, with `body` as the status message; after the response has begun,
    as trailers. `reason` is for the access log, and the client never sees it.
    """

    http_status: int
    body: bytes = b""
    reason: str = "filter_reply"
    grpc_status: Status | None = None  # None: mapped from `http_status`
    headers: tuple[Field, ...] = ()

    @classmethod
    def grpc(
        cls, status: Status, message: Text = "", *, reason: str = "filter_reply", headers: HeaderPairs = ()
    ) -> "Reply":
        fields = tuple(Headers.of(headers).fields)
        return cls(status_to_http(status), to_bytes(message), reason, status, fields)

    @property
    def status(self) -> Status:
        return status_from_http(self.http_status) if self.grpc_status is None else self.grpc_status


# None goes on, a reply ends the call, and an awaitable pauses this direction until it gives one of those.
# An `asyncio.Future` is waited for without a task. Either kind is cancelled if the call ends first.
Verdict = Reply | Awaitable[Reply | None] | None
