"""`ip()`, `cidr()` and their methods."""

import ipaddress
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from filters.cel.errors import EvaluationError
from filters.cel.overloads import Overload
from filters.cel.types import BOOL, CIDR, INT, IP, STRING, Type
from filters.cel.values import Opaque, quote

_LONGEST_ADDRESS = 45
_PREFIX_LENGTH = re.compile(rb"0|[1-9][0-9]{0,2}")
_PARSING, _ARITHMETIC = (30, 64), (5, 64)

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


@dataclass(frozen=True, slots=True)
class Ip(Opaque):
    TYPE = IP
    address: _Address

    def __str__(self) -> str:
        return str(self.address)


@dataclass(frozen=True, slots=True)
class Cidr(Opaque):
    """It keeps the host's bits, until `masked()`."""

    TYPE = CIDR
    address: _Address
    length: int

    def __str__(self) -> str:
        return f"{self.address}/{self.length}"

    def masked(self) -> "Cidr":
        spare = self.address.max_prefixlen - self.length
        return Cidr(type(self.address)(int(self.address) >> spare << spare), self.length)

    def holds(self, address: _Address) -> bool:
        spare = self.address.max_prefixlen - self.length
        return address.version == self.address.version and not (int(address) ^ int(self.address)) >> spare


def _address(text: bytes) -> _Address:
    """Refuses a zone, and IPv4's dots inside IPv6."""
    if len(text) <= _LONGEST_ADDRESS and b"%" not in text and not (b":" in text and b"." in text):
        try:
            return ipaddress.ip_address(text.decode())
        except ValueError:
            pass
    raise EvaluationError(f"{quote(text)} is not an IP address")


def _ip(text: bytes) -> Ip:
    """An IPv4 address is the same in its IPv6 spelling, so that no rule on it can be passed that way."""
    address = _address(text)
    return Ip(getattr(address, "ipv4_mapped", None) or address)


def _cidr(text: bytes) -> Cidr:
    host, _, length = text.partition(b"/")
    address = _address(host)
    is_mapped = getattr(address, "ipv4_mapped", None) is not None
    if is_mapped or not _PREFIX_LENGTH.fullmatch(length) or int(length) > address.max_prefixlen:
        raise EvaluationError(f"{quote(text)} is not a CIDR range")
    return Cidr(address, int(length))


def _parses(parse: Callable[[bytes], object], text: bytes) -> bool:
    try:
        parse(text)
    except EvaluationError:
        return False
    return True


def _is_global_unicast(ip: Ip) -> bool:
    """Private ranges count too."""
    address = ip.address
    is_special = (
        address.is_unspecified or address.is_loopback or address.is_multicast or address.is_link_local
    )
    return not is_special and address.packed != b"\xff" * 4


def _is_link_local_multicast(ip: Ip) -> bool:
    packed = ip.address.packed
    return packed[:3] == b"\xe0\0\0" if len(packed) == 4 else packed[0] == 0xFF and packed[1] & 0xF == 2


def _contains(outer: Cidr, inner: Cidr) -> bool:
    return outer.length <= inner.length and outer.holds(inner.address)


def _overload(
    name: str, result: Type, run: Callable[..., Any], *given: Type, is_method: bool = True
) -> Overload:
    identifier = "_".join([name, *(each.kind for each in given)]).replace(".", "_")
    is_text = STRING in (*given, result)
    return Overload(
        name, identifier, given, result, run, is_method, price=_PARSING if is_text else _ARITHMETIC
    )


def _overloads() -> Iterator[Overload]:
    function = partial(_overload, is_method=False)
    yield function("ip", IP, _ip, STRING)
    yield function("cidr", CIDR, _cidr, STRING)
    yield function("isIP", BOOL, partial(_parses, _ip), STRING)
    yield function("isCIDR", BOOL, partial(_parses, _cidr), STRING)
    yield function("ip.isCanonical", BOOL, lambda text: str(_ip(text)).encode() == text, STRING)
    for type_ in (IP, CIDR):
        yield function("string", STRING, lambda value: str(value).encode(), type_)
    yield _overload("family", INT, lambda ip: ip.address.version, IP)
    yield _overload("isUnspecified", BOOL, lambda ip: ip.address.is_unspecified, IP)
    yield _overload("isLoopback", BOOL, lambda ip: ip.address.is_loopback, IP)
    yield _overload("isGlobalUnicast", BOOL, _is_global_unicast, IP)
    yield _overload("isLinkLocalUnicast", BOOL, lambda ip: ip.address.is_link_local, IP)
    yield _overload("isLinkLocalMulticast", BOOL, _is_link_local_multicast, IP)
    yield _overload("containsIP", BOOL, lambda cidr, ip: cidr.holds(ip.address), CIDR, IP)
    yield _overload("containsIP", BOOL, lambda cidr, text: cidr.holds(_ip(text).address), CIDR, STRING)
    yield _overload("containsCIDR", BOOL, _contains, CIDR, CIDR)
    yield _overload("containsCIDR", BOOL, lambda cidr, text: _contains(cidr, _cidr(text)), CIDR, STRING)
    yield _overload("ip", IP, lambda cidr: Ip(cidr.address), CIDR)
    yield _overload("masked", CIDR, Cidr.masked, CIDR)
    yield _overload("prefixLength", INT, lambda cidr: cidr.length, CIDR)


OVERLOADS = list(_overloads())
