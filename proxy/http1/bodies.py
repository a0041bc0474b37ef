"""Finding the end of a body, and taking the chunked coding off it (RFC 9112, 6.3 and 7.1).

Not left to httptools, which cannot stop at the end of a message or say where that was.
"""

import re
from enum import Enum, auto
from typing import Final

from proxy.http1.parsing import CHUNKED, UNTIL_CLOSE, MessageError

MAX_CHUNK_LINE_BYTES: Final = 4096

_SIZE_LINE: Final = re.compile(rb"0*([0-9A-Fa-f]{1,15})(?:[ \t]*;[^\x00-\x08\x0a-\x1f\x7f]*)?\r\n")


class _Line(Enum):
    """What the next line of a chunked body is."""

    SIZE = auto()
    AFTER_DATA = auto()
    TRAILER = auto()


class BodyReader:
    def __init__(self, max_trailer_bytes: int) -> None:
        self.length = 0  # as the head gave it
        self.is_done = True
        self.stopped_at = 0  # in the data of the last `read`
        self.trailer_lines = b""  # with the empty one, if there are any others
        self._max_trailer_bytes = max_trailer_bytes
        self._left = 0  # of the body, or of the chunk
        self._line = _Line.SIZE
        self._partial = b""
        self._trailers = bytearray()

    def begin(self, length: int) -> None:
        self.length = length
        self.is_done = length == 0
        self.trailer_lines = b""
        self._left = max(length, 0)
        self._line = _Line.SIZE

    def read(self, data: bytes, at: int) -> bytes:
        """All of the body that `data` holds from `at` on. Raises MessageError."""
        if self.length == CHUNKED:
            return self._read_chunks(data, at)
        stop = len(data)
        if self.length != UNTIL_CLOSE:
            stop = min(stop, at + self._left)
            self._left -= stop - at
            self.is_done = not self._left
        self.stopped_at = stop
        return data if stop - at == len(data) else data[at:stop]

    def _read_chunks(self, data: bytes, at: int) -> bytes:
        pieces: list[bytes] = []
        size = len(data)
        while at < size and not self.is_done:
            if self._left:
                stop = min(size, at + self._left)
                pieces.append(data[at:stop])
                self._left -= stop - at
            else:
                stop = data.find(b"\n", at) + 1 or size
                self._take_line(self._partial + data[at:stop])
            at = stop
        self.stopped_at = at
        return b"".join(pieces)

    def _take_line(self, line: bytes) -> None:
        is_whole = line[-1] == 0x0A
        self._partial = b"" if is_whole else line
        if self._line is _Line.AFTER_DATA:
            if line == b"\r\n":
                self._line = _Line.SIZE
            elif line != b"\r":
                raise MessageError("a chunk is longer than it says")
        elif self._line is _Line.TRAILER:
            if len(self._trailers) + len(line) > self._max_trailer_bytes:
                raise MessageError(f"trailers of over {self._max_trailer_bytes} bytes", 431)
            if is_whole:
                self._take_trailer(line)
        elif len(line) > MAX_CHUNK_LINE_BYTES:
            raise MessageError("a chunk's first line is too long")
        elif is_whole:
            match = _SIZE_LINE.fullmatch(line)
            if match is None:
                raise MessageError("a chunk's size is malformed")
            self._left = int(match[1], 16)
            self._line = _Line.AFTER_DATA if self._left else _Line.TRAILER

    def _take_trailer(self, line: bytes) -> None:
        if not line.endswith(b"\r\n"):
            raise MessageError("a trailer lacks its CR")
        self.is_done = len(line) == 2
        if not self.is_done:
            self._trailers.extend(line)
        elif self._trailers:
            self.trailer_lines = bytes(self._trailers) + line
            self._trailers.clear()
