"""HPACK's Huffman strings (RFC 7541, 5.2). This is the only module that touches jh2's private codec.

Compiled, `decode_by_table` is several times as quick as that codec, and uncompiled it is far slower. So each
form of Matchgate uses the one that suits it.
"""

from collections.abc import Callable
from inspect import isfunction
from struct import Struct
from typing import Final

from hpack.huffman_constants import REQUEST_CODES, REQUEST_CODES_LENGTH
from jh2._hazmat import Decoder, Encoder, HPACKError  # type: ignore[import-untyped]
from librt.strings import BytesWriter, read_i64_be
from mypy_extensions import i64

_BAD_CODE: Final = "invalid Huffman code"
_BAD_PADDING: Final = "invalid Huffman padding"

# A step decodes the one or two codes that fit in this many bits. Four steps fit in one read of 64.
_STEP_BITS: Final = 12
_LONGEST_CODE: Final = 30
# After a string, so that its padding grows into the end-of-string code, and every read has its eight bytes.
_ONES: Final = b"\xff" * 16

_CODE_BITS: Final = bytes(REQUEST_CODES_LENGTH[:256])
# How much padding a string may have, by its last byte: the ones that it ends with, up to seven.
_MOST_PADDING: Final = [min(7, (byte ^ (byte + 1)).bit_length() - 1) for byte in range(256)]
_PRINTABLE: Final = bytes(range(0x20, 0x7F))
_decode_field: Final = Decoder((1 << 32) - 1).decode


def _steps() -> bytes:
    """Four bytes for each value of a step's bits: the bits used, how many symbols, and those symbols."""
    pack = Struct("4B").pack
    codes = [(bits, REQUEST_CODES[byte], byte) for byte, bits in enumerate(_CODE_BITS) if bits <= _STEP_BITS]
    steps = [bytes(4)] * (1 << _STEP_BITS)
    for bits, code, first in codes:
        left = _STEP_BITS - bits
        steps[code << left : (code + 1) << left] = [pack(bits, 1, first, 0)] * (1 << left)
        for more_bits, more_code, second in codes:
            if (spare := left - more_bits) >= 0:
                start = (code << more_bits | more_code) << spare
                steps[start : start + (1 << spare)] = [pack(bits + more_bits, 2, first, second)] * (
                    1 << spare
                )
    return b"".join(steps)


def _long_codes() -> list[tuple[int, int, list[int]]]:
    """For each length beyond a step's, its first code and its symbols, whose codes are consecutive."""
    by_length: dict[int, list[int]] = {}
    for symbol, bits in enumerate(REQUEST_CODES_LENGTH):
        if bits > _STEP_BITS:
            by_length.setdefault(bits, []).append(symbol)
    return [(bits, REQUEST_CODES[symbols[0]], symbols) for bits, symbols in sorted(by_length.items())]


_STEPS: Final = _steps()
_LONG_CODES: Final = _long_codes()


def huffman_string(text: bytes) -> bytes:
    """With its length prefix."""
    field: bytes = Encoder().encode([(b"a", text, True)], True)
    return field[3:]  # after the kind of field and its name


def decode_by_table(coded: bytes) -> tuple[bytes, bool]:
    steps, padded = _STEPS, coded + _ONES
    end: i64 = 8 * len(coded)
    # Room for the most that it can hold, since a step always writes two symbols.
    text = BytesWriter()
    text.write(padded)
    text.write(coded)
    at: i64 = 0  # in bits
    size: i64 = 0
    is_printable = True  # as every symbol with a short code is
    while at < end:
        window = read_i64_be(padded, at >> 3)
        last_step = (at & ~7) + 64 - _STEP_BITS
        used: i64 = 0
        for _step in range(4):
            step = (window >> (last_step - at) & ((1 << _STEP_BITS) - 1)) << 2
            used = steps[step]
            text[size] = steps[step + 2]
            text[size + 1] = steps[step + 3]
            size += steps[step + 1]
            at += used
        if not used:
            bits = read_i64_be(padded, at >> 3) >> (64 - _LONGEST_CODE - (at & 7)) & (
                (1 << _LONGEST_CODE) - 1
            )
            if bits == (1 << _LONGEST_CODE) - 1:
                break
            symbol = _long_symbol(bits)
            is_printable = is_printable and 0x20 <= symbol < 0x7F
            text[size] = symbol
            size += 1
            at += _CODE_BITS[symbol]
    if not 0 <= end - at <= 7:
        raise ValueError(_BAD_PADDING)
    text.truncate(size)
    return text.getvalue(), is_printable


def _long_symbol(longest: int) -> int:
    for bits, first_code, symbols in _LONG_CODES:
        if (place := (longest >> (_LONGEST_CODE - bits)) - first_code) < len(symbols):
            return symbols[place]
    raise ValueError(_BAD_CODE)


def decode_by_jh2(coded: bytes) -> tuple[bytes, bool]:
    """It panics on a truncated block and accepts wrong padding. So it gets one string, framed as a field."""
    size = len(coded)
    if size < 0x7F:
        opening = b"\x01%c" % (0x80 | size)
    else:
        rest = size - 0x7F
        opening = bytes(
            [1, 0xFF, rest & 0x7F | 0x80, rest >> 7 & 0x7F | 0x80, rest >> 14 & 0x7F | 0x80, rest >> 21]
        )
    try:
        text: bytes = _decode_field(opening + coded, True)[0][1]
    except HPACKError:
        raise ValueError(_BAD_CODE) from None
    if size and not 0 <= size * 8 - sum(text.translate(_CODE_BITS)) <= _MOST_PADDING[coded[-1]]:
        raise ValueError(_BAD_PADDING)
    return text, not text.translate(None, _PRINTABLE)


def _is_compiled(function: Callable[[bytes], object]) -> bool:
    return not isfunction(function)


_BY_TABLE: Final = _is_compiled(decode_by_table)


def decode_huffman(coded: bytes) -> tuple[bytes, bool]:
    """The text, and whether it is all printable ASCII. Raises ValueError."""
    return decode_by_table(coded) if _BY_TABLE else decode_by_jh2(coded)
