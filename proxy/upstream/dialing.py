"""Connecting to a host that has several addresses, by Happy Eyeballs (RFC 8305)."""

import socket

from aiohappyeyeballs import AddrInfoType, start_connection

from filters.core.reading.addresses import Address
from proxy.upstream.pool import Pool

# The next address is tried when one fails, or has not answered for this long.
_HEAD_START_SECONDS = 0.3


async def dial(pool: Pool) -> socket.socket:
    """The first connection that any of the pool's addresses takes. Raises OSError."""
    source = pool.settings.sockets.source
    return await start_connection(
        [_info_of(each) for each in (pool.address, *pool.fallbacks)],
        local_addr_infos=[_info_of(Address(*source))] if source else None,
        happy_eyeballs_delay=_HEAD_START_SECONDS,
    )


def _info_of(address: Address) -> AddrInfoType:
    return family_of(address), socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (address.host, address.port)


def family_of(address: Address) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address.host else socket.AF_INET
