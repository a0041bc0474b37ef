"""gRPC's length-prefixed messages."""

import struct
from typing import Final

_PREFIX: Final = struct.Struct(">BI")
PREFIX_BYTES: Final = 5


class FramingError(Exception):
    """The sender's bytes are not gRPC messages."""


class MessageTooLargeError(FramingError):
    pass


def frame(message: bytes, compressed: bool = False) -> bytes:
    return _PREFIX.pack(compressed, len(message)) + message


def _length_at(data: bytes, start: int) -> int:
    length: int = _PREFIX.unpack_from(data, start)[1]
    return length


class MessageReader:
    """Turns a body's chunks into whole messages. Holds at most one unfinished message of `max_bytes`."""

    __slots__ = ("_max_bytes", "_needed", "_partial")

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._partial: bytearray | None = None
        self._needed = PREFIX_BYTES

    @property
    def in_message(self) -> bool:
        """True if a body that ended now would be cut short."""
        return self._partial is not None

    @property
    def unfinished_bytes(self) -> int:
        return 0 if self._partial is None else len(self._partial)

    @property
    def missing_bytes(self) -> int:
        """How many more it takes, at least, to finish the message that has begun."""
        return 0 if self._partial is None else self._needed - len(self._partial)

    def take_unfinished(self) -> bytes:
        """Gives back the start of a message that is not complete."""
        partial, self._partial = self._partial, None
        return b"" if partial is None else bytes(partial)

    def feed(self, data: bytes) -> list[tuple[bytes, bool]]:
        """The messages that `data` completes, each with its compressed flag."""
        if self._partial is not None:
            self._partial += data
            if len(self._partial) < self._needed:
                return []
            data, self._partial = bytes(self._partial), None
        messages = []
        start, size = 0, len(data)
        while start < size:
            needed = PREFIX_BYTES
            if size - start >= needed:
                flag, length = data[start], _length_at(data, start)
                if flag > 1:
                    raise FramingError(f"a message starts with flag {flag}, not 0 or 1")
                if length > self._max_bytes:
                    raise MessageTooLargeError(
                        f"a message of {length} bytes is over the limit of {self._max_bytes}"
                    )
                needed += length
            if size - start < needed:
                self._partial, self._needed = bytearray(data[start:]), needed
                break
            messages.append((data[start + PREFIX_BYTES : start + needed], flag == 1))
            start += needed
        return messages


class FrameEdges:
    """Follows where messages end in a body that is passed on, and holds none of them."""

    __slots__ = ("_missing", "_prefix", "is_between")

    def __init__(self) -> None:
        self.is_between = True
        self._prefix = b""
        self._missing = 0

    def feed(self, data: bytes) -> bool:
        """Whether `data` ends between two messages."""
        if self._prefix:
            data, self._prefix = self._prefix + data, b""
        at, size = self._missing, len(data)
        while at + PREFIX_BYTES <= size:
            at += PREFIX_BYTES + _length_at(data, at)
        self._prefix, self._missing = data[at:], max(at - size, 0)
        self.is_between = at == size
        return self.is_between
