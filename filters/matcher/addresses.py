"""IP addresses as strings of bits, so that a CIDR range is a prefix."""

import ipaddress
from collections.abc import Sequence
from functools import lru_cache

from filters.core.reading.errors import Where
from filters.matcher.inputs import Input
from filters.matcher.messages import AnyCidr
from filters.matcher.predicates import Value
from filters.matcher.prefixes import PrefixSearch

MAX_CACHED_ADDRESSES = 1024
_LONGEST_ADDRESS = 45
_LONGEST_PREFIX = 128
_RANGES_SHOWN = 5


def address_bits(text: bytes) -> bytes:
    """The IP version, then a byte for each bit. Empty if `text` is no address."""
    return _parse(text) if len(text) <= _LONGEST_ADDRESS else b""


@lru_cache(maxsize=MAX_CACHED_ADDRESSES)
def _parse(text: bytes) -> bytes:
    try:
        address = ipaddress.ip_address(text.decode("ascii"))
    except ValueError:
        return b""
    return f"{address.version}{int(address):0{address.max_prefixlen}b}".encode()


def read_range(cidr: AnyCidr, where: Where) -> bytes:
    """A `CidrRange`, Envoy's or xDS's, as a prefix of `address_bits`."""
    bits = address_bits(cidr.address_prefix.encode())
    if not bits:
        raise (where / "address_prefix").error(f"{cidr.address_prefix!r} is not an IP address")
    # As in Envoy, an IPv4 prefix that is longer than the address is the whole address.
    if cidr.prefix_len.value > _LONGEST_PREFIX:
        raise (where / "prefix_len").error(f"this can be at most {_LONGEST_PREFIX}")
    return bits[: cidr.prefix_len.value + 1]


def range_text(cidr: AnyCidr) -> str:
    return f"{ipaddress.ip_address(cidr.address_prefix.partition('%')[0])}/{cidr.prefix_len.value}"


def in_ranges(source: Input, ranges: Sequence[tuple[AnyCidr, Where]]) -> Value:
    search = PrefixSearch({read_range(cidr, where): True for cidr, where in ranges}).find
    shown = ", ".join(range_text(cidr) for cidr, _ in ranges[:_RANGES_SHOWN])
    rest = f" or {len(ranges) - _RANGES_SHOWN} more ranges" if len(ranges) > _RANGES_SHOWN else ""
    return Value(source, lambda value: bool(search(address_bits(value))), f"is in {shown}{rest}")
