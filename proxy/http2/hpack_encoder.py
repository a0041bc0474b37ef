"""The fast engine's HPACK encoder (RFC 7541).

A field enters the table only when it is seen again, so request ids and deadlines never push out the fields
that repeat. Huffman coding costs both ends more CPU than the bytes are worth, except in a large block: some
peers close the connection at an encoded size that they expect only of an attacker.
"""

from typing import Final

from librt.strings import BytesWriter, read_i64_le
from mypy_extensions import i64, u8

from filters.core.base.headers import Field
from proxy.http2.huffman import huffman_string
from proxy.http2.limits import LARGE_HEADER_BYTES
from proxy.http2.wire import DEFAULT_TABLE_SIZE, FIELD_OVERHEAD, STATIC_TABLE

MAX_CANDIDATES: Final = 256
MAX_NAMES: Final = 256
MAX_NAME_BYTES: Final = 128
# From this size a value costs too much to hash, and is indexed only if it comes twice in a row.
LONG_VALUE_BYTES: Final = 256
# The entries whose index fits in one byte. The peer may keep older ones, which are never referred to.
MAX_ENTRIES: Final = 65

# Under a name whose values do not repeat, only the first so many of each period are looked at.
_PATIENCE: Final = 64
_REST_PERIOD: Final = 512
_MARK_BITS: Final = (1 << 30) - 1  # a larger int costs more to make
_NEWEST_BYTE: Final = 0x80 + len(STATIC_TABLE) + 1
_STATIC_NAMES: Final = {name: number for number, (name, _) in enumerate(STATIC_TABLE, 1)}
_STATIC_VALUES: Final[dict[bytes, dict[bytes, int]]] = {}
for _number, (_name, _value) in enumerate(STATIC_TABLE, 1):
    if _value:
        _STATIC_VALUES.setdefault(_name, {})[_value] = -(0x80 + _number)


class _Name:
    """What the tables hold under one name."""

    def __init__(self, name: bytes) -> None:
        self.static_index: i64 = _STATIC_NAMES.get(name, 0)
        # A dynamic entry's byte is `_top` less its number. A static one's is its number, negated.
        self.numbers: dict[bytes, int] = _STATIC_VALUES.get(name, {}).copy()
        # The one that was used last, since most names keep their value. Zero if there is none.
        self.usual_number: i64 = 0
        self.usual_value = b""
        self.long_mark: i64 = 0
        self.misses: i64 = 0  # values since the last that was indexed
        self.salt: i64 = hash(name) & _MARK_BITS


class HpackEncoder:
    def __init__(self) -> None:
        self._names: dict[bytes, _Name] = {}
        self._top: i64 = _NEWEST_BYTE
        self._entries: list[tuple[_Name, bytes, int]] = []  # each with its size, the oldest first
        self._used = 0
        self._capacity = DEFAULT_TABLE_SIZE
        # The smallest capacity since the last block, if the peer has yet to be told of a change.
        self._lowest: int | None = None
        self._candidates: set[int] = set()

    def resize(self, allowed: int) -> None:
        capacity = min(allowed, DEFAULT_TABLE_SIZE)
        if capacity != self._capacity:
            self._capacity = capacity
            self._lowest = capacity if self._lowest is None else min(capacity, self._lowest)
            self._evict()

    def encode(self, fields: list[Field], out: BytesWriter) -> None:
        start = len(out)
        if self._lowest is not None:
            for size in sorted({self._lowest, self._capacity}):
                _write_integer(out, size, 0x20, 0x1F)
            self._lowest = None
        names = self._names
        for name, value, never_index in fields:
            known = names.get(name) or self._learn(name)
            if never_index:
                _write_name(out, name, known.static_index, 0x10, 0x0F)
            elif number := _number_of(known, value):
                _write_byte(out, self._top - number if number > 0 else -number)
                continue
            elif self._repeats(known, value) and self._insert(known, name, value):
                _write_name(out, name, known.static_index, 0x40, 0x3F)
            else:
                _write_name(out, name, known.static_index, 0, 0x0F)
            if len(value) >= 0x7F and len(out) - start + len(value) > LARGE_HEADER_BYTES:
                coded = huffman_string(value)
                if len(coded) < len(value):
                    out.write(coded)
                    continue
            _write_integer(out, len(value), 0, 0x7F)
            out.write(value)

    def _learn(self, name: bytes) -> _Name:
        known = _Name(name)
        if len(name) <= MAX_NAME_BYTES:
            if len(self._names) >= MAX_NAMES:
                self._names.clear()
            self._names[name] = known
        return known

    def _repeats(self, known: _Name, value: bytes) -> bool:
        """A guess, which decides only whether to index it."""
        size: i64 = len(value)
        if size >= LONG_VALUE_BYTES:
            earlier = known.long_mark
            known.long_mark = read_i64_le(value, size - 8) ^ (read_i64_le(value, size >> 1) >> 1)
            return known.long_mark == earlier
        known.misses += 1
        if known.misses % _REST_PERIOD >= _PATIENCE:
            return False
        mark: i64 = hash(value)
        candidates = self._candidates
        count = len(candidates)
        candidates.add((mark & _MARK_BITS) ^ known.salt)
        if count >= MAX_CANDIDATES:
            candidates.clear()
        return len(candidates) == count

    def _insert(self, known: _Name, name: bytes, value: bytes) -> bool:
        size = len(name) + len(value) + FIELD_OVERHEAD
        if size > self._capacity // 2 or len(name) > MAX_NAME_BYTES:
            return False
        self._top += 1
        known.misses = 0
        known.numbers[value] = self._top - _NEWEST_BYTE
        self._entries.append((known, value, size))
        self._used += size
        self._evict()
        return True

    def _evict(self) -> None:
        while self._used > self._capacity or len(self._entries) > MAX_ENTRIES:
            known, value, size = self._entries.pop(0)
            if known.numbers.pop(value) == known.usual_number:
                known.usual_number, known.usual_value = 0, b""
            self._used -= size


def _number_of(known: _Name, value: bytes) -> i64:
    """Zero if neither table holds it."""
    if known.usual_number and value == known.usual_value:
        return known.usual_number
    number = known.numbers.get(value) if known.numbers else None
    if number is None:
        return 0
    known.usual_number, known.usual_value = number, value
    return number


def _write_name(out: BytesWriter, name: bytes, static_index: i64, pattern: i64, prefix: i64) -> None:
    _write_integer(out, static_index, pattern, prefix)
    if not static_index:
        _write_integer(out, len(name), 0, 0x7F)
        out.write(name)


def _write_integer(out: BytesWriter, number: i64, pattern: i64, prefix: i64) -> None:
    if number < prefix:
        _write_byte(out, pattern | number)
        return
    _write_byte(out, pattern | prefix)
    number -= prefix
    while number >= 0x80:
        _write_byte(out, 0x80 | (number & 0x7F))
        number >>= 7
    _write_byte(out, number)


def _write_byte(out: BytesWriter, number: int) -> None:
    byte: u8 = number  # only of this type is it appended without a Python call
    out.append(byte)
