"""The compressor and the decompressor, and their libraries."""
