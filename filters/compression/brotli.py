"""Brotli."""

import brotli
from envoy.extensions.compression.brotli.compressor.v3.brotli_pb2 import Brotli as Compressor
from envoy.extensions.compression.brotli.decompressor.v3.brotli_pb2 import Brotli as Decompressor

from filters.compression.coding import Coder, Library, compressing
from filters.compression.inflating import inflating
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, enum_name

FIELDS = Fields(
    {Compressor: "quality encoder_mode window_bits input_block_bits chunk_size", Decompressor: "chunk_size"}
)

_MODES = {"TEXT": brotli.MODE_TEXT, "FONT": brotli.MODE_FONT}
_USUAL_WINDOW_BYTES = 4 << 20


def read_compressor(config: Compressor, where: Where) -> Library:
    mode = _MODES.get(enum_name(config, "encoder_mode", where), brotli.MODE_GENERIC)
    quality = bounded(config, "quality", where, 3, 0, 11)
    window = bounded(config, "window_bits", where, 18, 10, 24)
    block = bounded(config, "input_block_bits", where, 24, 16, 24)

    def new_coder() -> Coder:
        stream = brotli.Compressor(mode, quality, window, block)
        # Flushed at each step, or the library would save up a whole block's work.
        return compressing(
            lambda data: stream.process(data) + stream.flush(), lambda last: stream.finish() if last else b""
        )

    return Library(b"br", new_coder, 2 << window)


class _Stream:
    unused_data = b""  # the library refuses any

    def __init__(self) -> None:
        self._brotli = brotli.Decompressor()
        self.eof, self.needs_input = False, True

    def decompress(self, data: bytes, max_length: int) -> bytes:
        piece: bytes = self._brotli.process(data, output_buffer_limit=max_length)
        self.eof = self._brotli.is_finished()
        self.needs_input = not piece and self._brotli.can_accept_more_data()
        return piece


def read_decompressor(config: Decompressor, where: Where) -> Library:
    return Library(b"br", lambda: inflating(_Stream, brotli.error), _USUAL_WINDOW_BYTES)
