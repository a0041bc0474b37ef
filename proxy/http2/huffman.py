"""HPACK's Huffman strings, coded by jh2. This is the only module that touches its private codec.

That codec panics on a truncated block, takes a table size update anywhere and accepts wrong padding. So it
is given only one whole string at a time, framed here as a field, and the padding is checked here.
"""

from typing import Final
from zlib import adler32

from hpack.huffman_constants import REQUEST_CODES_LENGTH
from jh2._hazmat import Decoder, Encoder, HPACKError  # type: ignore[import-untyped]

_NO_SIZE_LIMIT: Final = (1 << 32) - 1
_FIELD_OPENING: Final = b"\x01"

_CODE_BITS: Final = bytes(REQUEST_CODES_LENGTH[:256])
# Here a space or a control character counts for so much that no padding can make up for it.
_TOKEN_BITS: Final = bytes(bits if 0x20 < byte < 0x7F else 0xFF for byte, bits in enumerate(_CODE_BITS))
# How much padding a string may have, by its last byte: the ones that it ends with, up to seven.
_MOST_PADDING: Final = [min(7, (byte ^ (byte + 1)).bit_length() - 1) for byte in range(256)]


def huffman_string(text: bytes) -> bytes:
    """With its length prefix."""
    field: bytes = Encoder().encode([(b"a", text, True)], True)
    return field[3:]  # after the kind of field and its name


class HuffmanDecoder:
    """Both methods take a whole string with its length prefix, and that length."""

    def __init__(self) -> None:
        self._decode = Decoder(_NO_SIZE_LIMIT).decode

    def decode(self, string: bytes, size: int) -> bytes:
        """Raises ValueError."""
        try:
            text: bytes = self._decode(_FIELD_OPENING + string, True)[0][1]
        except HPACKError:
            raise ValueError("invalid Huffman code") from None
        if not 0 <= size * 8 - sum(text.translate(_CODE_BITS)) <= _MOST_PADDING[string[-1]]:
            raise ValueError("invalid Huffman padding")
        return text

    def decode_token(self, string: bytes, size: int) -> bytes | None:
        """Quicker, for a `size` under 127. None unless the text is valid and all visible ASCII."""
        try:
            text: bytes = self._decode(_FIELD_OPENING + string, True)[0][1]
        except HPACKError:
            return None
        # The low half of this checksum is the sum of the bytes, which is too small here to wrap.
        padding = (size * 8 - adler32(text.translate(_TOKEN_BITS), 0)) & 0xFFFF
        return text if padding <= _MOST_PADDING[string[size]] else None
