"""gzip, from zlib."""

import zlib

from envoy.extensions.compression.gzip.compressor.v3.gzip_pb2 import Gzip as Compressor
from envoy.extensions.compression.gzip.decompressor.v3.gzip_pb2 import Gzip as Decompressor

from filters.compression.coding import Coder, Library, compressing
from filters.compression.inflating import USUAL_RATIO, inflating
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, enum_name

FIELDS = Fields(
    {
        Compressor: "memory_level compression_level compression_strategy window_bits chunk_size",
        Decompressor: "window_bits chunk_size max_inflate_ratio",
    }
)

_GZIP_FRAMING = 16  # added to the window's bits


def read_compressor(config: Compressor, where: Where) -> Library:
    enum_name(config, "compression_level", where)
    enum_name(config, "compression_strategy", where)
    level, strategy = config.compression_level or zlib.Z_DEFAULT_COMPRESSION, config.compression_strategy
    window, memory = (
        bounded(config, "window_bits", where, 12, 9, 15),
        bounded(config, "memory_level", where, 5, 1, 9),
    )

    def new_coder() -> Coder:
        stream = zlib.compressobj(level, zlib.DEFLATED, window + _GZIP_FRAMING, memory, strategy)
        return compressing(
            stream.compress, lambda last: stream.flush(zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH)
        )

    return Library(b"gzip", new_coder, (4 << window) + (512 << memory))


class _Stream:
    def __init__(self, window: int) -> None:
        self._zlib = zlib.decompressobj(window + _GZIP_FRAMING)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        piece = self._zlib.decompress(data or self._zlib.unconsumed_tail, max_length)
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        self.needs_input = len(piece) < max_length
        return piece


def read_decompressor(config: Decompressor, where: Where) -> Library:
    window = bounded(config, "window_bits", where, 15, 9, 15)
    ratio = bounded(config, "max_inflate_ratio", where, USUAL_RATIO, 1, 1032)
    return Library(b"gzip", lambda: inflating(lambda: _Stream(window), zlib.error, ratio), 1 << window)
