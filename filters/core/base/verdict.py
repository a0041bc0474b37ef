"""What a hook returns."""

from collections.abc import Awaitable
from dataclasses import dataclass, field

from filters.core.base.headers import Field, HeaderPairs, Headers, Text, to_bytes
from filters.core.base.status import Status, encode_grpc_message, status_from_http, status_to_http

# Clients refuse a large header block, and would then report that in place of the status.
MAX_GRPC_MESSAGE_BYTES = 4096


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
    # For logs and spans. `filter` is needed only in a reply that no request hook or request tap gives.
    rule: str = field(default="", compare=False)
    filter: str = field(default="", compare=False)

    @classmethod
    def grpc(
        cls,
        status: Status,
        message: Text = "",
        *,
        reason: str = "filter_reply",
        headers: HeaderPairs = (),
        rule: str = "",
    ) -> "Reply":
        fields = tuple(Headers.of(headers).fields)
        return cls(status_to_http(status), to_bytes(message), reason, status, fields, rule)

    @property
    def status(self) -> Status:
        return status_from_http(self.http_status) if self.grpc_status is None else self.grpc_status

    @property
    def content(self) -> bytes:
        """Its body, unless the status allows none (RFC 9110, 6.4.1). HTTP/2 clients take one for an error."""
        return b"" if self.http_status in (204, 304) else self.body

    def _status_fields(self) -> list[Field]:
        fields = [(b"grpc-status", b"%d" % self.status, False)]
        if self.body:
            fields.append((b"grpc-message", encode_grpc_message(self.body[:MAX_GRPC_MESSAGE_BYTES]), False))
        own = {b"content-type", b"content-length", *(each[0] for each in fields)}
        return fields + [each for each in self.headers if each[0] not in own and each[0][0] != 0x3A]

    def as_trailers(self) -> Headers:
        return Headers(self._status_fields())

    def as_headers(self, is_grpc: bool) -> Headers:
        if is_grpc:
            start = [(b":status", b"200", False), (b"content-type", b"application/grpc", False)]
            return Headers(start + self._status_fields())
        fields = [(b":status", b"%d" % self.http_status, False)]
        fields += [each for each in self.headers if each[0] != b"content-length" and each[0][0] != 0x3A]
        if self.content:
            fields.append((b"content-length", b"%d" % len(self.body), False))
            if all(each[0] != b"content-type" for each in fields):
                fields.append((b"content-type", b"text/plain", False))
        return Headers(fields)


# None goes on, a reply ends the call, and an awaitable pauses this direction until it gives one of those.
# An `asyncio.Future` is waited for without a task. Either kind is cancelled if the call ends first.
Verdict = Reply | Awaitable[Reply | None] | None
