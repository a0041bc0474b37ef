"""The fast engine's HPACK decoder (RFC 7541).

The table holds finished fields, so an indexed field costs no new object, no hashing and no second check of
its value, and a block that expands enormously is only a list of references.
"""

from typing import Any, Final

from mypy_extensions import i64

from filters.core.base.headers import Field, is_valid_value, size_of
from proxy.http2.huffman import decode_huffman
from proxy.http2.limits import Settings, max_expanded_bytes, too_much
from proxy.http2.shapes import NO_FIELDS, USUAL_NAMES, Shape, shape_of
from proxy.http2.wire import DEFAULT_TABLE_SIZE, FIELD_OVERHEAD, STATIC_TABLE, ConnectionFault, ErrorCode

MAX_INTEGER_BYTES: Final = 5
MAX_SIZE_UPDATE_BYTES: Final = 128
# Long values, such as tokens and cookies, come again and again, but soon fall out of a peer's table.
MIN_CACHED_BYTES: Final = 127
MAX_CACHED_BYTES: Final = 8 << 10
MAX_CACHE_BYTES: Final = 4 << 20

# An indexed field's byte is 0x80 plus its index, so the table starts there and the byte is the position.
_INDEXED: Final = 0x80
_UNUSED: Final = [(b"", b"", False)] * (_INDEXED + 1)
_STATIC: Final = _UNUSED + [(USUAL_NAMES.get(name, name), value, False) for name, value in STATIC_TABLE]
_NEWEST: Final = len(_STATIC)
_LARGEST_STATIC: Final = max(len(name) + len(value) for name, value, _ in _STATIC)

# Changes exactly the bytes that need a closer look.
_PLAIN: Final = bytes(byte if is_valid_value(bytes([byte])) and byte != 0x09 else 0x3F for byte in range(256))


class LongValues:
    """Plain values by their Huffman strings, for all connections. It starts afresh when it is full."""

    def __init__(self) -> None:
        self.values: dict[bytes, bytes] = {}
        self.size = 0

    def keep(self, coded: bytes, value: bytes) -> None:
        size = len(coded) + len(value)
        if self.size + size > MAX_CACHE_BYTES:
            self.values.clear()
            self.size = 0
        self.values[coded] = value
        self.size += size


_long_values: Final = LongValues()


class HpackDecoder:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # Of fields. Typed as such, mypyc would take each apart and build it again at every use.
        self._table: list[Any] = _STATIC.copy()
        self._used: i64 = 0
        self._capacity: i64 = DEFAULT_TABLE_SIZE
        self._allowed: i64 = max(settings.header_table_size, DEFAULT_TABLE_SIZE)
        self._largest: i64 = _LARGEST_STATIC
        # Whether the table has ever held a value that is not plain.
        self._tainted = False
        # While this stays the same, a block decodes to the same fields.
        self.version = 0
        # Of the last block that had an index, and the one before. Responses and trailers take turns.
        self.shape = self._other_shape = NO_FIELDS

    def settings_acknowledged(self) -> None:
        self._allowed = self._settings.header_table_size
        self.version += 1

    def decode(self, block: bytes) -> tuple[list[Field], dict[bytes, bytes] | None]:
        """The fields, and their index if they are plain: within the limits, with no name repeated, no empty
        cookie, and no control character, tab or outer space in a value. Names are not checked."""
        table = self._table
        fields: list[Any] = []
        plain = not self._tainted
        at: i64 = 0
        size: i64 = len(block)
        try:
            while at < size:
                first: i64 = block[at]
                at += 1
                if first > _INDEXED:
                    if first == 0xFF:
                        first, at = _integer(block, at, first)
                    fields.append(table[first])
                    continue
                if first == _INDEXED or 0x20 <= first < 0x40:
                    if first == _INDEXED or fields:
                        raise ValueError("index 0, or a table size update after a field")
                    at = self._resize(block, at, first - 0x20)
                    continue

                to_index, never_index = first >= 0x40, 0x10 <= first < 0x20
                prefix: i64 = 0x3F if to_index else 0x0F
                position = first & prefix
                if position == prefix:
                    position, at = _integer(block, at, position)
                if position:
                    field: Field = table[_INDEXED + position]
                    name = field[0]
                else:
                    name, is_coded, at = _string(block, at)
                    if is_coded:
                        name = decode_huffman(name)[0]
                    name = USUAL_NAMES.get(name, name)

                value, is_coded, at = _string(block, at)
                if is_coded and not never_index and MIN_CACHED_BYTES <= len(value) <= MAX_CACHED_BYTES:
                    value, is_plain = _long_value(value)
                elif is_coded:
                    value, is_plain = _coded_value(value)
                else:
                    is_plain = _is_plain(value, False)
                if not is_plain:
                    plain = False
                    self._tainted |= to_index

                shared: object = (name, value, never_index)
                if to_index:
                    self._insert(shared, len(name) + len(value) + FIELD_OVERHEAD)
                fields.append(shared)
            if self._capacity > self._allowed:
                raise ValueError("the table is larger than allowed")
        except IndexError:
            raise _undecodable("a field is cut short or not in the table") from None
        except ValueError as error:
            raise _undecodable(str(error)) from None

        count: i64 = len(fields)
        settings = self._settings
        # Huffman codes are at least five bits long, so this is more than the fields can add up to.
        if count > settings.max_header_count or count * self._largest + 2 * size > settings.max_header_bytes:
            total = size_of(fields)
            if total + count * FIELD_OVERHEAD > max_expanded_bytes(settings):
                raise too_much("a header block expands too far")
            if count > settings.max_header_count or total > settings.max_header_bytes:
                plain = False
        if not plain:
            return fields, None
        shape = self._shape_of(fields)
        if shape.has_repeats or not shape.is_kept:
            return fields, None
        if shape is not self.shape:
            self.shape, self._other_shape = shape, self.shape
        index = shape.index(fields)
        return fields, None if shape.has_cookie and not index[b"cookie"] else index

    def _shape_of(self, fields: list[Field]) -> Shape:
        if self.shape.fits(fields):
            return self.shape
        return self._other_shape if self._other_shape.fits(fields) else shape_of(fields)

    def _insert(self, field: object, size: i64) -> None:
        self.version += 1
        self._table.insert(_NEWEST, field)
        if size > self._largest:
            self._largest = size
        self._used += size
        self._evict()

    def _evict(self) -> None:
        while self._used > self._capacity:
            oldest: Field = self._table.pop()
            self._used -= len(oldest[0]) + len(oldest[1]) + FIELD_OVERHEAD

    def _resize(self, block: bytes, at: i64, capacity: i64) -> i64:
        if at > MAX_SIZE_UPDATE_BYTES:
            raise ValueError("too many table size updates")
        if capacity == 0x1F:
            capacity, at = _integer(block, at, capacity)
        if capacity > self._allowed:
            raise ValueError("the table is larger than allowed")
        self.version += 1
        self._capacity = capacity
        self._evict()
        return at


def _string(block: bytes, at: i64) -> tuple[bytes, bool, i64]:
    """As it was sent, whether that is in Huffman codes, and where it ends."""
    first: i64 = block[at]
    length, start = first & 0x7F, at + 1
    if length == 0x7F:
        length, start = _integer(block, start, length)
    stop = start + length
    if stop > len(block):
        raise ValueError("a string is cut short")
    return block[start:stop], first >= 0x80, stop


def _is_plain(value: bytes, is_printable: bool) -> bool:
    if len(value) and (value[0] == 0x20 or value[-1] == 0x20):
        return False
    return is_printable or value.translate(_PLAIN) == value


def _coded_value(coded: bytes) -> tuple[bytes, bool]:
    """Decoded, and whether it is plain."""
    value, is_printable = decode_huffman(coded)
    return value, _is_plain(value, is_printable)


def _long_value(coded: bytes) -> tuple[bytes, bool]:
    value = _long_values.values.get(coded)
    if value is None:
        value, is_plain = _coded_value(coded)
        if not is_plain:
            return value, False
        _long_values.keep(coded, value)
    return value, True


def _integer(block: bytes, at: i64, number: i64) -> tuple[i64, i64]:
    """Adds the continuation bytes at `at` to a full prefix."""
    count: i64
    for count in range(MAX_INTEGER_BYTES):
        byte: i64 = block[at + count]
        number += (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return number, at + count + 1
    raise ValueError("an integer is too long")


def _undecodable(why: str) -> ConnectionFault:
    return ConnectionFault(f"a header block cannot be decoded: {why}", ErrorCode.COMPRESSION_ERROR)
