"""HPACK as grpc-go writes it: every field goes in the table, in Huffman codes where those are shorter.

The hpack package takes about a millisecond for a token, which would make the load the bottleneck.
"""

import functools
from collections import deque
from collections.abc import Iterable

from hpack.huffman_constants import REQUEST_CODES, REQUEST_CODES_LENGTH
from hpack.table import HeaderTable

Field = tuple[bytes, bytes]

_TABLE_BYTES = 4096
_ENTRY_OVERHEAD = 32
_BITS = [f"{code:0{length}b}" for code, length in zip(REQUEST_CODES, REQUEST_CODES_LENGTH, strict=True)]
_STATIC: dict[Field | bytes, int] = {}
for _index, _field in enumerate(HeaderTable.STATIC_TABLE, 1):
    _STATIC[_field] = _index
    _STATIC.setdefault(_field[0], _index)


@functools.cache
def _integer(flags: int, limit: int, value: int) -> bytes:
    if value < limit:
        return bytes([flags | value])
    coded, value = [flags | limit], value - limit
    while value >= 0x80:
        coded.append(0x80 | value & 0x7F)
        value >>= 7
    return bytes([*coded, value])


@functools.lru_cache(8192)
def _string(text: bytes) -> bytes:
    bits = "".join(map(_BITS.__getitem__, text))
    size = (len(bits) + 7) // 8
    if size >= len(text):
        return _integer(0, 0x7F, len(text)) + text
    return _integer(0x80, 0x7F, size) + int(bits.ljust(8 * size, "1"), 2).to_bytes(size)


class Encoder:
    def __init__(self) -> None:
        self._entries: deque[Field] = deque()
        self._size = self._added = 0
        self._added_as: dict[Field | bytes, int] = {}  # by field and by name

    def encode(self, fields: Iterable[Field]) -> bytes:
        parts = []
        for field in fields:
            if index := self._index(field):
                parts.append(_integer(0x80, 0x7F, index))
                continue
            index = self._index(field[0])
            parts += [_integer(0x40, 0x3F, index), b"" if index else _string(field[0]), _string(field[1])]
            self._add(field)
        return b"".join(parts)

    def _index(self, key: Field | bytes) -> int:
        if key in self._added_as:
            return _STATIC.get(key) or len(HeaderTable.STATIC_TABLE) + self._added - self._added_as[key]
        return _STATIC.get(key, 0)

    def _add(self, field: Field) -> None:
        self._entries.append(field)
        self._added_as[field] = self._added_as[field[0]] = self._added
        self._added += 1
        self._size += len(field[0]) + len(field[1]) + _ENTRY_OVERHEAD
        while self._size > _TABLE_BYTES:
            name, value = self._entries.popleft()
            self._size -= len(name) + len(value) + _ENTRY_OVERHEAD
            if self._added_as.pop((name, value)) == self._added_as[name]:
                del self._added_as[name]
