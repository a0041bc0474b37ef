"""The fast engine's HPACK decoder (RFC 7541).

The table holds finished fields, so an indexed field costs no new object, no hashing and no second check of
its value, and a block that expands enormously is only a list of references.
"""

from typing import Any, Final

from hpack.table import HeaderTable

from filters.core.base.headers import Field, is_valid_value
from proxy.http2.huffman import HuffmanDecoder
from proxy.http2.limits import Settings, max_expanded_bytes, too_much
from proxy.http2.wire import DEFAULT_TABLE_SIZE, FIELD_OVERHEAD, ConnectionFault, ErrorCode

MAX_INTEGER_BYTES: Final = 5
MAX_SIZE_UPDATE_BYTES: Final = 128
MAX_CACHED_TOKENS: Final = 1024

# An indexed field's byte is 0x80 plus its index, so the table starts there and the byte is the position.
_INDEXED: Final = 0x80
_UNUSED: Final = [(b"", b"", False)] * (_INDEXED + 1)
_STATIC: Final = _UNUSED + [(name, value, False) for name, value in HeaderTable.STATIC_TABLE]
_NEWEST: Final = len(_STATIC)
_LARGEST_STATIC: Final = max(len(name) + len(value) for name, value, _ in _STATIC)

# Changes exactly the bytes that need a closer look.
_PLAIN: Final = bytes(byte if is_valid_value(bytes([byte])) and byte != 0x09 else 0x3F for byte in range(256))

_NAME_FOLLOWS: Final = 0
_NAME_CONTINUES: Final = -1
_NOT_A_LITERAL: Final = -2

# nghttp2 never indexes these, though they repeat. Their decoded values are kept, by their Huffman strings.
_OFTEN_UNINDEXED: Final = frozenset({b":path", b"content-length"})
_tokens: Final[dict[bytes, bytes]] = {}


def _name_position(first: int) -> int:
    """Where a literal that begins with this byte has its name."""
    if first == _INDEXED or 0x20 <= first < 0x40:
        return _NOT_A_LITERAL
    prefix = 0x3F if first >= 0x40 else 0x0F
    number = first & prefix
    return _NAME_CONTINUES if number == prefix else _INDEXED + number if number else _NAME_FOLLOWS


_NAME_POSITIONS: Final = [_name_position(first) for first in range(_INDEXED + 1)]


class HpackDecoder:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._huffman = HuffmanDecoder()
        # Of fields. Typed as such, mypyc would take each apart and build it again at every use.
        self._table: list[Any] = _STATIC.copy()
        self._sizes: list[int] = []
        self._used = 0
        self._capacity = DEFAULT_TABLE_SIZE
        self._allowed = max(settings.header_table_size, DEFAULT_TABLE_SIZE)
        self._largest = _LARGEST_STATIC
        # Whether the table has ever held a value that is not plain.
        self._tainted = False
        # While this stays the same, a block decodes to the same fields.
        self.version = 0

    def settings_acknowledged(self) -> None:
        self._allowed = self._settings.header_table_size
        self.version += 1

    def decode(self, block: bytes) -> tuple[list[Field], dict[bytes, bytes] | None]:
        """The fields, and their index if they are plain: within the limits, with no name repeated, no empty
        cookie, and no control character, tab or outer space in a value. Names are not checked."""
        table = self._table
        fields: list[Any] = []
        index: dict[bytes, bytes] = {}
        plain = not self._tainted
        at, size = 0, len(block)
        try:
            while at < size:
                first = block[at]
                at += 1
                if first > 0x80:
                    if first == 0xFF:
                        first, at = _integer(block, at, first)
                    field = table[first]
                    fields.append(field)
                    index[field[0]] = field[1]
                    continue

                position = _NAME_POSITIONS[first]
                if position > 0:
                    name = table[position][0]
                elif position == _NAME_CONTINUES:
                    position, at = _integer(block, at, 0x3F if first == 0x7F else 0x0F)
                    name = table[_INDEXED + position][0]
                elif position == _NAME_FOLLOWS:
                    if (length := block[at]) < 0x7F:
                        start = at + 1
                        at = start + length
                        name = block[start:at]
                    else:
                        name, at = self._string(block, at)
                elif first == _INDEXED or fields:
                    raise ValueError("index 0, or a table size update after a field")
                else:
                    at = self._resize(block, at, first - 0x20)
                    continue

                start = at
                length = block[at]
                value = None
                if length < 0x7F:
                    at += 1 + length
                    value = block[start + 1 : at]
                    if value.translate(_PLAIN).strip() != value:
                        value = None
                elif 0x80 < length < 0xFF and (at := at + length - 0x7F) <= size:
                    string = block[start:at]
                    if first >= 0x10:
                        value = self._huffman.decode_token(string, length - 0x80)
                    else:
                        value = _tokens.get(string) or self._cache_token(name, string)
                if value is None:
                    value, at = self._string(block, start)
                    if value.translate(_PLAIN).strip() != value:
                        plain = False
                        self._tainted |= first >= 0x40

                if first >= 0x40:
                    field = (name, value, False)
                    self._insert(field, len(name) + len(value) + FIELD_OVERHEAD)
                else:
                    field = (name, value, first >= 0x10)
                fields.append(field)
                index[name] = value
            if at > size:
                raise ValueError("a string is cut short")
            if self._capacity > self._allowed:
                raise ValueError("the table is larger than allowed")
        except IndexError:
            raise _undecodable("a field is cut short or not in the table") from None
        except ValueError as error:
            raise _undecodable(str(error)) from None

        count = len(fields)
        settings = self._settings
        # Huffman codes are at least five bits long, so this is more than the fields can add up to.
        if count > settings.max_header_count or count * self._largest + 2 * size > settings.max_header_bytes:
            total = sum(len(name) + len(value) for name, value, _ in fields)
            if total + count * FIELD_OVERHEAD > max_expanded_bytes(settings):
                raise too_much("a header block expands too far")
            if count > settings.max_header_count or total > settings.max_header_bytes:
                plain = False
        return fields, index if plain and len(index) == count and index.get(b"cookie") != b"" else None

    def _string(self, block: bytes, at: int) -> tuple[bytes, int]:
        first = block[at]
        length, start = first & 0x7F, at + 1
        if length == 0x7F:
            length, start = _integer(block, start, length)
        stop = start + length
        if stop > len(block):
            raise ValueError("a string is cut short")
        if first < 0x80:
            return block[start:stop], stop
        return self._huffman.decode(block[at:stop], length), stop

    def _cache_token(self, name: bytes, string: bytes) -> bytes | None:
        token = self._huffman.decode_token(string, len(string) - 1)
        if token is not None and name in _OFTEN_UNINDEXED:
            if len(_tokens) >= MAX_CACHED_TOKENS:
                _tokens.clear()
            _tokens[string] = token
        return token

    def _insert(self, field: Any, size: int) -> None:
        self.version += 1
        self._table.insert(_NEWEST, field)
        self._sizes.insert(0, size)
        if size > self._largest:
            self._largest = size
        used = self._used + size
        while used > self._capacity:
            self._table.pop()
            used -= self._sizes.pop()
        self._used = used

    def _resize(self, block: bytes, at: int, capacity: int) -> int:
        if at > MAX_SIZE_UPDATE_BYTES:
            raise ValueError("too many table size updates")
        if capacity == 0x1F:
            capacity, at = _integer(block, at, capacity)
        if capacity > self._allowed:
            raise ValueError("the table is larger than allowed")
        self.version += 1
        self._capacity = capacity
        while self._used > capacity:
            self._table.pop()
            self._used -= self._sizes.pop()
        return at


def _integer(block: bytes, at: int, number: int) -> tuple[int, int]:
    """Adds the continuation bytes at `at` to a full prefix."""
    if (byte := block[at]) < 0x80:
        return number + byte, at + 1
    for count in range(MAX_INTEGER_BYTES):
        byte = block[at + count]
        number += (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return number, at + count + 1
    raise ValueError("an integer is too long")


def _undecodable(why: str) -> ConnectionFault:
    return ConnectionFault(f"a header block cannot be decoded: {why}", ErrorCode.COMPRESSION_ERROR)
