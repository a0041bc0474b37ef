"""Reading and writing the header of HAProxy's PROXY protocol, versions 1 and 2."""

import ipaddress
import re
import struct
from collections.abc import Collection, Sequence
from typing import NamedTuple

from config.resources.proxy_protocol import MAX_TLV_BYTES, Tlv

SIGNATURES = {1: b"PROXY ", 2: b"\r\n\r\n\0\r\nQUIT\n"}
MAX_LINE_BYTES = 108
_LINE = re.compile(
    rb"PROXY (?:UNKNOWN(?: .*)?|TCP([46]) ([0-9a-fA-F:.]+) ([0-9a-fA-F:.]+) (\d{1,5}) (\d{1,5})) *"
)
_FIXED = struct.Struct(">12xBBH")
_LOCAL, _ON_BEHALF = 0x20, 0x21
_ADDRESSES = {1: struct.Struct(">4s4sHH"), 2: struct.Struct(">16s16sHH")}
_STREAM, _DATAGRAM = 1, 2
_BROADCAST = ipaddress.IPv4Address("255.255.255.255")

# The source's address and port, then the destination's.
Ends = tuple[str, int, str, int]


class Header(NamedTuple):
    size: int  # zero if the bytes do not begin with a header
    ends: Ends | None = None  # None if the sender speaks for itself
    tlvs: tuple[Tlv, ...] = ()


def read_header(data: bytes | bytearray, versions: Collection[int]) -> Header | None:
    """None until there is enough to tell. Raises ValueError for a malformed one."""
    for version in versions:
        if data.startswith(SIGNATURES[version]):
            return _read_line(data) if version == 1 else _read_binary(data)
    return None if any(SIGNATURES[version].startswith(data) for version in versions) else Header(0)


def write_header(version: int, ends: Ends | None, tlvs: Sequence[Tlv] = ()) -> bytes:
    """Ends that are not IP addresses of one family are left out, and so are TLVs that do not fit."""
    family, packed = 0, b""
    if ends is not None and ends[1] and ends[3] and (":" in ends[0]) == (":" in ends[2]):
        ends = ends[0].partition("%")[0], ends[1], ends[2].partition("%")[0], ends[3]
        family = 2 if ":" in ends[0] else 1
        source, destination = (ipaddress.ip_address(text).packed for text in (ends[0], ends[2]))
        packed = _ADDRESSES[family].pack(source, destination, ends[1], ends[3])
    if ends is None or not family:
        return b"PROXY UNKNOWN\r\n" if version == 1 else SIGNATURES[2] + bytes([_LOCAL, 0, 0, 0])
    if version == 1:
        return f"PROXY TCP{4 if family == 1 else 6} {ends[0]} {ends[2]} {ends[1]} {ends[3]}\r\n".encode()
    more = bytearray()
    for kind, value in tlvs:
        if len(more) + 3 + len(value) <= MAX_TLV_BYTES:
            more += struct.pack(">BH", kind, len(value)) + value
    fixed = struct.pack(">BBH", _ON_BEHALF, family << 4 | _STREAM, len(packed) + len(more))
    return SIGNATURES[2] + fixed + packed + more


def _read_line(data: bytes | bytearray) -> Header | None:
    end = data.find(b"\r\n", 0, MAX_LINE_BYTES)
    if end < 0 and len(data) < MAX_LINE_BYTES:
        return None
    if end < 0 or (line := _LINE.fullmatch(bytes(data[:end]))) is None:
        raise ValueError("its line is malformed")
    if line[1] is None:
        return Header(end + 2)
    if any((b":" in line[at]) != (line[1] == b"6") for at in (2, 3)):
        raise ValueError("an address is of the wrong family")
    return Header(end + 2, _ends(line[2].decode(), line[3].decode(), int(line[4]), int(line[5])))


def _read_binary(data: bytes | bytearray) -> Header | None:
    if len(data) < _FIXED.size:
        return None
    command, protocol, length = _FIXED.unpack_from(data)
    layout, size = _ADDRESSES.get(protocol >> 4), _FIXED.size + length
    if command == _LOCAL:
        return Header(size) if len(data) >= size else None
    if (
        command != _ON_BEHALF
        or protocol & 15 not in (_STREAM, _DATAGRAM)
        or layout is None
        or length < layout.size
    ):
        raise ValueError("its command or address family is not supported")
    if len(data) < size:
        return None
    tlvs, position = [], _FIXED.size + layout.size
    while position < size:
        end = position + 3 + int.from_bytes(data[position + 1 : position + 3])
        if end > size:
            raise ValueError("a TLV is cut short")
        tlvs.append((data[position], bytes(data[position + 3 : end])))
        position = end
    return Header(size, _ends(*layout.unpack_from(data, _FIXED.size)), tuple(tlvs))


def _ends(source: str | bytes, destination: str | bytes, source_port: int, destination_port: int) -> Ends:
    if max(source_port, destination_port) > 0xFFFF:
        raise ValueError("a port is out of range")
    return _unicast(source), source_port, _unicast(destination), destination_port


def _unicast(spelled: str | bytes) -> str:
    address = ipaddress.ip_address(spelled)
    # As for a socket's own peer, or a rule on an IPv4 range would miss it.
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped is not None:
        address = address.ipv4_mapped
    if address.is_unspecified or address.is_multicast or address == _BROADCAST:
        raise ValueError("an address is not unicast")
    return str(address)
