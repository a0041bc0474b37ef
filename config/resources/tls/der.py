"""Just enough ASN.1 to read what OpenSSL has accepted, which strict X.509 libraries may refuse.

Nothing here verifies anything. Every function raises ValueError for bytes that it cannot read.
"""

import base64
import re
from typing import NamedTuple

SEQUENCE = 0x30
_MAX_DEPTH = 16
_PEM_BLOCK = re.compile(rb"-----BEGIN ([A-Z0-9 ]+)-----([^-]*)-----END \1-----")


class Value(NamedTuple):
    tag: int
    content: bytes
    encoded: bytes  # with the tag and the length

    @property
    def parts(self) -> list["Value"]:
        found, position = [], 0
        while position < len(self.content):
            found.append(read_value(self.content, position))
            position += len(found[-1].encoded)
        return found

    @property
    def oid(self) -> str:
        arcs, arc = [], 0
        for byte in self.content:
            arc = arc << 7 | byte & 0x7F
            if byte < 0x80:
                arcs.append(arc)
                arc = 0
        if not arcs:
            raise ValueError("an empty object identifier")
        root = min(arcs[0] // 40, 2)
        return ".".join(map(str, [root, arcs[0] - 40 * root, *arcs[1:]]))


def read_value(data: bytes, position: int = 0, depth: int = 0) -> Value:
    """The value that starts at `position`."""
    tag, length = data[position : position + 2]
    start = position + 2
    if length == 0x80:  # BER: the parts go on until two zero bytes
        if depth > _MAX_DEPTH:
            raise ValueError("values are nested too deeply")
        end = start
        while data[end : end + 2] != b"\0\0":
            end += len(read_value(data, end, depth + 1).encoded)
        return Value(tag, data[start:end], data[position : end + 2])
    if length > 0x80:
        start += length - 0x80
        length = int.from_bytes(data[position + 2 : start])
    if start + length > len(data):
        raise ValueError("a value is cut short")
    return Value(tag, data[start : start + length], data[position : start + length])


def pem_blocks(text: bytes, label: bytes) -> list[bytes]:
    """The blocks whose label ends so, still in PEM form."""
    return [found[0] + b"\n" for found in _PEM_BLOCK.finditer(text) if found[1].endswith(label)]


def decode_pem(block: bytes) -> Value:
    return read_value(base64.b64decode(block.split(b"-----")[2]))
