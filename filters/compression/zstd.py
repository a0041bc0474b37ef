"""Zstandard."""

import sys
from functools import partial

from envoy.extensions.compression.zstd.compressor.v3.zstd_pb2 import Zstd as Compressor
from envoy.extensions.compression.zstd.decompressor.v3.zstd_pb2 import Zstd as Decompressor

from filters.compression.coding import Coder, Library, compressing
from filters.compression.inflating import inflating
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, wrapped

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FIELDS = Fields(
    {Compressor: "compression_level enable_checksum strategy chunk_size", Decompressor: "chunk_size"}
)

# RFC 9659: in HTTP a window has 8 MiB at most. The levels above this one use more.
_MAX_WINDOW_BITS, _MAX_LEVEL = 23, 19
_USUAL_WINDOW_BYTES = 2 << 20


def read_compressor(config: Compressor, where: Where) -> Library:
    enum_name(config, "strategy", where)
    options: dict[int, int] = {
        zstd.CompressionParameter.compression_level: min(wrapped(config, "compression_level", 3), _MAX_LEVEL),
        zstd.CompressionParameter.checksum_flag: config.enable_checksum,
        zstd.CompressionParameter.strategy: config.strategy,
    }

    def new_coder() -> Coder:
        stream = zstd.ZstdCompressor(options=options)
        return compressing(
            stream.compress, lambda last: stream.flush(stream.FLUSH_FRAME if last else stream.FLUSH_BLOCK)
        )

    return Library(b"zstd", new_coder, _USUAL_WINDOW_BYTES)


def read_decompressor(config: Decompressor, where: Where) -> Library:
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _MAX_WINDOW_BITS}
    new_stream = partial(zstd.ZstdDecompressor, options=options)
    return Library(b"zstd", lambda: inflating(new_stream, zstd.ZstdError), _USUAL_WINDOW_BYTES)
