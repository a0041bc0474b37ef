"""`with_request_body`: holds the start of a request until there is enough of it to check."""

import asyncio
from dataclasses import dataclass

from filters.core.base.framing import PREFIX_BYTES
from filters.core.base.headers import Headers
from filters.core.chain.body import Tap

# A unary client may half-close in a frame of its own. Waiting for it keeps such a body from being "partial".
HALF_CLOSE_WAIT = 0.02


@dataclass(frozen=True, slots=True)
class BodySettings:
    max_bytes: int
    allow_partial: bool
    as_bytes: bool


@dataclass(frozen=True, slots=True)
class Body:
    data: bytes
    is_partial: bool
    received_bytes: int
    as_bytes: bool


class BodyTap(Tap):
    """Holds the limit and one chunk at most. Once `ready` is done, `take_body` has the outcome."""

    __slots__ = ("_body", "_held", "_is_grpc", "_settings", "_timer", "ready")

    def __init__(self, settings: BodySettings, is_grpc: bool) -> None:
        super().__init__()
        self._settings = settings
        self._is_grpc = is_grpc
        self._held = bytearray()
        self._body: Body | None = None
        self._timer: asyncio.TimerHandle | None = None
        self.ready: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def buffered_bytes(self) -> int:
        return len(self._held)

    def take_body(self) -> Body | None:
        """None if it is too large. The tap lasts as long as the stream, so it keeps no copy."""
        body, self._body = self._body, None
        return body

    def on_data(self, data: bytes, end: bool) -> None:
        if self.ready.done():
            self.send_data(data, end)
            return
        self._held += data
        size, limit = len(self._held), self._settings.max_bytes
        first = self._first_message_bytes()
        has_first = first is not None and first <= min(size, limit)
        if end and size <= limit:
            self._release(size, False, end)
        elif size > limit or (size == limit and not has_first and self._settings.allow_partial):
            if has_first or self._settings.allow_partial:
                self._release(first if has_first else limit, True, end)
            else:
                self.ready.set_result(None)
                self.pause()
        elif has_first and self._timer is None:
            self._timer = self.ready.get_loop().call_later(HALF_CLOSE_WAIT, self._release, first, True, False)

    def on_trailers(self, trailers: Headers) -> None:
        self._release(len(self._held), False, False)
        self.send_trailers(trailers)

    def _first_message_bytes(self) -> int | None:
        if self._is_grpc and len(self._held) >= PREFIX_BYTES:
            return PREFIX_BYTES + int.from_bytes(self._held[1:PREFIX_BYTES])
        return None

    def _release(self, size: int | None, is_partial: bool, end: bool) -> None:
        """What is sent on waits behind the headers, and so behind the verdict."""
        if self.ready.done():
            return
        if self._timer is not None:
            self._timer.cancel()
        data, self._held = bytes(self._held), bytearray()
        self._body = Body(data[:size], is_partial, len(data), self._settings.as_bytes)
        self.ready.set_result(None)
        self.send_data(data, end)
