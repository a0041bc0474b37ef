"""What a request has sent after its headers, kept so that it can be sent again."""

from enum import Enum, auto
from typing import Final

from filters.core.base.headers import Field
from proxy.stream.stream import Frames

# A request that has sent more than this can no longer be sent again. It fits gRPC's default largest message.
MAX_REPLAY_BYTES = 5 << 20
_BYTES_PER_CHUNK: Final = 64  # what keeping a chunk costs beside its bytes


class Ending(Enum):
    """What the request ended with."""

    NOT_YET = auto()
    HEADERS = auto()
    DATA = auto()
    TRAILERS = auto()


class Replay:
    __slots__ = ("_limit", "_size", "_slack", "chunks", "ending", "trailers")

    def __init__(self, headers_only: bool) -> None:
        self.ending = Ending.HEADERS if headers_only else Ending.NOT_YET
        self.chunks: list[bytes | memoryview] | None = []  # None once the request cannot be sent again
        self.trailers: list[Field] | None = None
        self._size = self._slack = 0
        self._limit = MAX_REPLAY_BYTES

    @property
    def size(self) -> int:
        return 0 if self.chunks is None else self._size + self._slack

    def make_room_for(self, body_limit: int) -> None:
        # With room for what the chunks cost.
        self._limit = max(MAX_REPLAY_BYTES, body_limit + body_limit // 8)

    def add(self, data: bytes, end: bool) -> None:
        if self.chunks is not None:
            self.chunks.append(data)
            self._size += len(data) + _BYTES_PER_CHUNK
        if end:
            self.ending = Ending.DATA

    def add_frames(self, frames: Frames) -> None:
        if self.chunks is not None:
            self.chunks.extend(frames.pieces)
            self._size += frames.size + _BYTES_PER_CHUNK
            self._slack += frames.slack

    def drop_if_too_large(self) -> None:
        """Only once it has all been sent."""
        if self._size > self._limit:
            self.chunks = None

    def is_whole_within(self, limit: int | None) -> bool:
        return self.chunks is not None and (limit is None or sum(map(len, self.chunks)) <= limit)
