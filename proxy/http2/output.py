"""What waits to be sent: a connection's frames, and a stream's data that has no window yet."""

from collections import deque
from typing import Final

from librt.strings import BytesWriter

from filters.core.base.headers import Field
from proxy.http2 import wire
from proxy.stream.engine import Owner

# Chunks smaller than this are queued in a shared buffer, not as objects of their own.
SMALL_CHUNK: Final = 2048


class Writer:
    """Each engine encodes the frames of streams in its own way."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        # The output is the pieces and then the buffer. Only large data is a piece of its own.
        self._pieces: list[bytes | memoryview] = []
        self._buffer = BytesWriter()
        self._quiet = False  # whether the owner has to be told of the next output

    @property
    def has_bulk(self) -> bool:
        return bool(self._pieces)

    def take(self) -> bytes:
        if self._pieces:
            return b"".join(self.take_pieces())
        self._quiet = True
        return self._take_buffer()

    def take_pieces(self) -> list[bytes | memoryview]:
        pieces, self._pieces = self._pieces, []
        if len(self._buffer):
            pieces.append(self._take_buffer())
        self._quiet = True
        return pieces

    def write(self, data: bytes) -> None:
        self._buffer.write(data)
        self._announce()

    def _write_piece(self, data: bytes | memoryview) -> None:
        if len(self._buffer):
            self._pieces.append(self._take_buffer())
        self._pieces.append(data)

    def _take_buffer(self) -> bytes:
        output = self._buffer.getvalue()
        if len(output) > SMALL_CHUNK:
            self._buffer = BytesWriter()  # it never shrinks
        else:
            self._buffer.truncate(0)
        return output

    def _announce(self) -> None:
        if self._quiet:
            self._quiet = False
            self._owner.on_output()

    def write_headers(self, stream_id: int, fields: list[Field], end: bool) -> int:
        """Returns the size of what it wrote."""
        raise NotImplementedError

    def write_data(self, stream_id: int, data: bytes | memoryview, end: bool) -> None:
        """As many frames as it takes. The windows allow them."""
        raise NotImplementedError

    def write_reset(self, stream_id: int, code: int) -> None:
        self.write(wire.frame(wire.RST_STREAM, 0, stream_id, code.to_bytes(4)))

    def write_credit(self, stream_id: int, amount: int) -> None:
        self.write(wire.frame(wire.WINDOW_UPDATE, 0, stream_id, amount.to_bytes(4)))


class Backlog:
    """What a stream has yet to send: data, then perhaps trailers or a bare end."""

    def __init__(self, moved_at: float) -> None:
        self.moved_at = moved_at
        self._chunks: deque[bytes | bytearray | memoryview] = deque()
        self.size = 0
        self.end = False
        self.trailers: list[Field] | None = None
        self.abandoned = False

    def add(self, data: bytes | memoryview) -> None:
        chunks = self._chunks
        self.size += len(data)
        if len(data) >= SMALL_CHUNK:
            chunks.append(data)
        elif chunks and isinstance(last := chunks[-1], bytearray):
            last += data
        elif data:
            chunks.append(bytearray(data))

    def take(self, limit: int) -> memoryview:
        """At least one byte and at most `limit`, without copying."""
        chunk = memoryview(self._chunks.popleft())
        if len(chunk) > limit:
            self._chunks.appendleft(chunk[limit:])
            chunk = chunk[:limit]
        self.size -= len(chunk)
        return chunk
