"""What the decompressing libraries share: a bound on growth, and a body that must end where its data does."""

from collections.abc import Callable, Iterator
from typing import Protocol

from filters.compression.coding import STEP_BYTES, Coder, DamagedBody

USUAL_RATIO = 100


class Stream(Protocol):
    """One compressed stream, with the interface of the standard library's decompressors."""

    @property
    def eof(self) -> bool: ...

    @property
    def needs_input(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


def inflating(new_stream: Callable[[], Stream], error: type[Exception], ratio: int = USUAL_RATIO) -> Coder:
    """A body may be several streams in a row. Its first step of output is free of the ratio."""
    stream: Stream | None = None
    allowance = STEP_BYTES

    def inflate(data: bytes) -> Iterator[bytes]:
        nonlocal stream, allowance
        while data or (stream is not None and not stream.needs_input):
            stream = stream or new_stream()
            try:
                piece, data = stream.decompress(data, STEP_BYTES), b""
            except error:
                raise DamagedBody from None
            allowance -= len(piece)
            if allowance < 0:
                raise DamagedBody
            if stream.eof:
                data, stream = stream.unused_data, None
            yield piece

    def code(data: bytes, last: bool) -> Iterator[bytes]:
        nonlocal allowance
        allowance += len(data) * ratio
        # In slices, since the libraries copy the input that is left at every step.
        for start in range(0, len(data), STEP_BYTES):
            yield from inflate(data[start : start + STEP_BYTES])
        if last and stream is not None:
            raise DamagedBody

    return code
