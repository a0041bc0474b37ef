"""A body on its way through a compressor or a decompressor."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.body import Tap

# The most that is compressed, or comes of decompressing, before other calls get their turn.
STEP_BYTES = 32 << 10

# Takes a body's next chunk, and whether that is the last. Each piece of output costs one step of work.
Coder = Callable[[bytes, bool], Iterator[bytes]]


class DamagedBody(Exception):
    """It is not in the encoding that it claims, is cut short, or grows too much."""


@dataclass(frozen=True, slots=True)
class Library:
    encoding: bytes
    new_coder: Callable[[], Coder]
    state_bytes: int  # about what one coder holds


def compressing(write: Callable[[bytes], bytes], flush: Callable[[bool], bytes]) -> Coder:
    """Each chunk is flushed, so that a streamed response does not wait for its end."""

    def code(data: bytes, last: bool) -> Iterator[bytes]:
        *early, final = range(0, len(data) or 1, STEP_BYTES)
        for start in early:
            yield write(data[start : start + STEP_BYTES])
        yield write(data[final:]) + flush(last)

    return code


def is_partial(headers: Headers) -> bool:
    """A range counts bytes in the encoding that it came in (RFC 9110, 14.1), so that has to stay."""
    return headers.index.get(b":status") == b"206" or b"content-range" in headers.index


def has_token(value: bytes | None, token: bytes) -> bool:
    return value is not None and token in (each.strip() for each in value.lower().split(b","))


class CodingTap(Tap):
    """Makes no more output while what it has made is queued, so a small body cannot fill the memory."""

    def __init__(self, library: Library, if_damaged: Reply | None = None) -> None:
        super().__init__()
        self._code = library.new_coder()
        self._held = self._state_bytes = library.state_bytes
        self._if_damaged = if_damaged
        self._writable: asyncio.Event | None = None

    @property
    def buffered_bytes(self) -> int:
        return self._held

    def on_data(self, data: bytes, end: bool) -> Verdict:
        return self._start(data, end, partial(self.send_data, b"", end))

    def on_trailers(self, trailers: Headers) -> Verdict:
        return self._start(b"", True, partial(self.send_trailers, trailers))

    def on_writable(self) -> None:
        if self._writable is not None:
            self._writable.set()

    def _start(self, data: bytes, last: bool, conclude: Callable[[], None]) -> Verdict:
        pieces = self._code(data, last)
        try:
            first, second = next(pieces, b""), next(pieces, None)
        except DamagedBody:
            return self._if_damaged
        self.send_data(first)
        if second is None:
            conclude()
            return None
        self.send_data(second)
        self._held += len(data)
        return self._go_on(pieces, conclude)

    async def _go_on(self, pieces: Iterator[bytes], conclude: Callable[[], None]) -> Reply | None:
        try:
            for piece in pieces:
                while self.blocked:
                    self._writable = asyncio.Event()
                    await self._writable.wait()
                self.send_data(piece)
                await asyncio.sleep(0)
        except DamagedBody:
            return self._if_damaged
        self._held = self._state_bytes
        conclude()
        return None
