"""One look-up of one name. None of them waits for another."""

import asyncio
import contextlib
import random
import socket
import threading
from typing import NamedTuple

import pycares
from pycares import errno

from config.resources.clusters.dns import Resolver

_ONLY = {"V4_ONLY": socket.AF_INET, "V6_ONLY": socket.AF_INET6}
_PREFERRED = {"AUTO": socket.AF_INET6, "V4_PREFERRED": socket.AF_INET, **_ONLY}
_NO_SUCH_NAME = (errno.ARES_ENOTFOUND, errno.ARES_ENODATA)
_GETADDRINFO_TTL = 60  # it tells none; this is what Envoy takes


class Record(NamedTuple):
    family: int
    ip: str
    ttl: int


async def resolve(name: str, family: str, resolver: Resolver) -> list[Record]:
    """Empty if the name is known to have no address. Raises OSError if nothing was learnt."""
    only = _ONLY.get(family, socket.AF_UNSPEC)
    if resolver.is_getaddrinfo:
        records = await _ask_system(name, only)
    elif name == "localhost" and not resolver.servers:
        # c-ares would add ::1, also on a machine whose hosts file leaves it out because it has no IPv6.
        records = await _ask_system(name, socket.AF_UNSPEC)
    else:
        records = await _Query(resolver).ask(name, only)
    preferred = [record for record in records if record.family == _PREFERRED.get(family)]
    return preferred if preferred or family in _ONLY else records


class _Query:
    """Has a c-ares channel of its own. A shared one would answer from its cache."""

    def __init__(self, resolver: Resolver) -> None:
        self._loop = asyncio.get_running_loop()
        self._answer: asyncio.Future[tuple[pycares.AddrInfoResult | None, int | None]] = asyncio.Future()
        self._sockets: set[int] = set()
        flags = pycares.ARES_FLAG_EDNS
        flags |= pycares.ARES_FLAG_USEVC if resolver.over_tcp else 0
        flags |= 0 if resolver.searches else pycares.ARES_FLAG_NOSEARCH
        servers = resolver.servers
        try:
            self._channel = pycares.Channel(
                flags=flags,
                timeout=resolver.timeout,
                tries=resolver.tries,
                servers=random.sample(servers, len(servers)) if resolver.rotates else servers,
                rotate=resolver.rotates,
                sock_state_cb=self._watch,
            )
        except pycares.AresError as error:
            raise OSError(str(error)) from None

    async def ask(self, name: str, family: socket.AddressFamily) -> list[Record]:
        channel = self._channel
        try:
            channel.getaddrinfo(name, None, family=family, type=socket.SOCK_STREAM, callback=self._on_answer)
            while not self._answer.done():
                # c-ares sends a query again, or gives up, only when it is called.
                due = channel.timeout(1.0)  # type: ignore[no-untyped-call]
                await asyncio.wait([self._answer], timeout=max(0.01, due))
                channel.process_fd(pycares.ARES_SOCKET_BAD, pycares.ARES_SOCKET_BAD)
        finally:
            channel.cancel()
            # The channel is destroyed on another thread, which must find nothing left to tell the loop.
            for descriptor in list(self._sockets):
                self._watch(descriptor, False, False)
            channel.close()
        result, error = self._answer.result()
        if error in _NO_SUCH_NAME:
            return []
        if result is None:
            raise OSError(errno.strerror(error or 0))
        return [Record(node.family, _text(node.addr[0]), node.ttl) for node in result.nodes]

    def _on_answer(self, result: pycares.AddrInfoResult | None, error: int | None) -> None:
        if not self._answer.done():
            self._answer.set_result((result, error))

    def _watch(self, descriptor: int, readable: bool, writable: bool) -> None:
        loop, channel = self._loop, self._channel
        if descriptor in self._sockets:
            self._sockets.remove(descriptor)
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)
        if readable:
            loop.add_reader(descriptor, channel.process_read_fd, descriptor)
        if writable:
            loop.add_writer(descriptor, channel.process_write_fd, descriptor)
        if readable or writable:
            self._sockets.add(descriptor)


def _text(ip: str | bytes) -> str:
    return ip if isinstance(ip, str) else ip.decode()


async def _ask_system(name: str, family: socket.AddressFamily) -> list[Record]:
    """On a thread of its own: in a pool, a few look-ups that hang would hold up all others."""
    loop = asyncio.get_running_loop()
    outcomes: asyncio.Queue[list[Record] | OSError] = asyncio.Queue(1)

    def ask() -> None:
        outcome: list[Record] | OSError
        try:
            found = socket.getaddrinfo(name, None, family, socket.SOCK_STREAM)
            outcome = [Record(each[0], str(each[4][0]), _GETADDRINFO_TTL) for each in found]
        except OSError as error:
            outcome = [] if error.errno in (socket.EAI_NONAME, socket.EAI_NODATA) else error
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(outcomes.put_nowait, outcome)

    threading.Thread(target=ask, name="matchgate-dns", daemon=True).start()
    outcome = await outcomes.get()
    if isinstance(outcome, OSError):
        raise outcome
    return outcome
