"""The fast engine's HPACK encoder (RFC 7541).

A field enters the table only when it is seen again, so request ids and deadlines never push out the fields
that repeat. Huffman coding costs both ends more CPU than the bytes are worth, except in a large block: some
peers close the connection at an encoded size that they expect only of an attacker.
"""

from collections import deque
from typing import Any, Final

from hpack.table import HeaderTable

from filters.core.base.headers import Field
from proxy.http2.huffman import huffman_string
from proxy.http2.limits import LARGE_HEADER_BYTES
from proxy.http2.wire import DEFAULT_TABLE_SIZE, FIELD_OVERHEAD

MAX_CANDIDATES: Final = 256
MAX_CACHED_NAMES: Final = 1024
MAX_CACHED_NAME_BYTES: Final = 64
# The entries whose index fits in one byte. The peer may keep older ones, which are never referred to.
MAX_ENTRIES: Final = 65

_NEWEST_BYTE: Final = 0x80 + len(HeaderTable.STATIC_TABLE) + 1
_STATIC_FIELDS: Final = {
    (name, value, False): -(0x80 + number) for number, (name, value) in enumerate(HeaderTable.STATIC_TABLE, 1)
}
_STATIC_NAMES: Final = {name: number for number, (name, _) in enumerate(HeaderTable.STATIC_TABLE, 1)}

# How a literal begins that is not to be indexed, or never to be, by name.
_openings: Final[dict[bytes, bytes]] = {}
_never_openings: Final[dict[bytes, bytes]] = {}


class HpackEncoder:
    def __init__(self) -> None:
        # A dynamic entry's byte is `_top` less its number here. A static entry's is its number, negated.
        self._known: dict[Any, int] = _STATIC_FIELDS.copy()
        self._top = _NEWEST_BYTE
        self._entries: deque[Field] = deque()
        self._used = 0
        self._capacity = DEFAULT_TABLE_SIZE
        # The smallest capacity since the last block, if the peer has yet to be told of a change.
        self._lowest: int | None = None
        self._candidates: set[int] = set()
        # While this stays the same, a block that was encoded earlier means the same.
        self.version = 0

    def resize(self, allowed: int) -> None:
        capacity = min(allowed, DEFAULT_TABLE_SIZE)
        if capacity != self._capacity:
            self.version += 1
            self._capacity = capacity
            self._lowest = capacity if self._lowest is None else min(capacity, self._lowest)
            self._evict()

    def encode(self, fields: list[Any]) -> bytes:
        """Takes fields. Typed as such, mypyc would take each apart and build it again for its look-up."""
        block = bytearray() if self._lowest is None else self._size_updates(self._lowest)
        known, candidates, top = self._known, self._candidates, self._top
        for field in fields:
            number = known.get(field)
            if number is not None:
                block.append(top - number if number > 0 else -number)
                continue
            name, value, never_index = field
            if never_index:
                block += _never_openings.get(name) or _cache_opening(_never_openings, name, 0x10)
            elif (mark := hash(field)) in candidates and self._insert(field):
                block += _opening(name, 0x40, 0x3F)
                top += 1
            else:
                candidates.add(mark)
                block += _openings.get(name) or _cache_opening(_openings, name, 0)
            if len(value) < 0x7F:
                block.append(len(value))
            elif len(block) + len(value) > LARGE_HEADER_BYTES and len(coded := huffman_string(value)) < len(
                value
            ):
                block += coded
                continue
            else:
                block += _integer(len(value), 0, 0x7F)
            block += value
        if len(candidates) > MAX_CANDIDATES:
            candidates.clear()
        return bytes(block)

    def _size_updates(self, lowest: int) -> bytearray:
        self._lowest = None
        self.version += 1
        sizes = sorted({lowest, self._capacity})
        return bytearray().join(_integer(size, 0x20, 0x1F) for size in sizes)

    def _insert(self, field: Field) -> bool:
        size = len(field[0]) + len(field[1]) + FIELD_OVERHEAD
        if size > self._capacity // 2:
            return False
        self.version += 1
        self._top += 1
        self._known[field] = self._top - _NEWEST_BYTE
        self._entries.append(field)
        self._used += size
        self._evict()
        return True

    def _evict(self) -> None:
        while self._used > self._capacity or len(self._entries) > MAX_ENTRIES:
            field = self._entries.popleft()
            del self._known[field]
            self._used -= len(field[0]) + len(field[1]) + FIELD_OVERHEAD


def _cache_opening(cache: dict[bytes, bytes], name: bytes, pattern: int) -> bytes:
    opening = _opening(name, pattern, 0x0F)
    if len(name) <= MAX_CACHED_NAME_BYTES:
        if len(cache) >= MAX_CACHED_NAMES:
            cache.clear()
        cache[name] = opening
    return opening


def _opening(name: bytes, pattern: int, prefix: int) -> bytes:
    if number := _STATIC_NAMES.get(name):
        return _integer(number, pattern, prefix)
    return bytes([pattern]) + _integer(len(name), 0, 0x7F) + name


def _integer(number: int, pattern: int, prefix: int) -> bytes:
    if number < prefix:
        return bytes([pattern | number])
    encoded = [pattern | prefix]
    number -= prefix
    while number >= 0x80:
        encoded.append(0x80 | (number & 0x7F))
        number >>= 7
    return bytes([*encoded, number])
