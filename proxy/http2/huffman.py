"""HPACK's Huffman strings, decoded by jh2. This is the only module that touches its private codec.

That codec panics on a truncated block, takes a table size update anywhere and accepts wrong padding. So it
is given only one whole literal at a time, framed here, and the padding is checked here.
"""

from hpack.huffman_constants import REQUEST_CODES_LENGTH
from jh2._hazmat import Decoder, HPACKError

_CODE_BITS = bytes(REQUEST_CODES_LENGTH[:256])
_NO_SIZE_LIMIT = (1 << 32) - 1


class HuffmanDecoder:
    __slots__ = ("_decode",)

    def __init__(self) -> None:
        self._decode = Decoder(_NO_SIZE_LIMIT).decode

    def decode(self, literal: bytes, size: int) -> bytes:
        """`literal` is a whole string with its length prefix, which says `size`. Raises ValueError."""
        try:
            text: bytes = self._decode(b"\x01" + literal, True)[0][1]  # type: ignore[assignment]
        except HPACKError:
            raise ValueError("invalid Huffman code") from None
        padding = size * 8 - sum(text.translate(_CODE_BITS))
        if not 0 <= padding < 8 or ~literal[-1] & ((1 << padding) - 1):
            raise ValueError("invalid Huffman padding")
        return text
