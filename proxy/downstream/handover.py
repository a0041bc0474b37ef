"""Passing listening sockets to a successor, so that a restart leaves no moment without a listener.

Beside each address, its holder listens on an abstract Unix socket that is named after it. A process of the
same user that finds the address taken asks there. Both then accept from the same queue, so none of it is lost
when one of them leaves. Only Linux has abstract sockets.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import socket
import struct
import sys
from collections.abc import Callable, Sequence

from filters.core.reading.addresses import Address

MAX_WAIT_SECONDS = 5.0

_MORE, _LAST = b"+", b"."
_PAUSE_SECONDS = 0.1
_CREDENTIALS = struct.Struct("iII")

_log = logging.getLogger(__name__)
_offered: set[str] = set()


class Offer:
    """Gives out the sockets of an address until it is closed."""

    def __init__(
        self, address: Address, sockets: Sequence[socket.socket], door: socket.socket | None
    ) -> None:
        """`door` is what `inherit` gave, if anything."""
        self.on_taken: Callable[[], None] = lambda: None
        self._address = address
        self._sockets = sockets
        self._loop = asyncio.get_running_loop()
        self._door = door or _open_door(address)
        self._name = _name(address)
        _offered.add(self._name)
        self._listen()

    def close(self) -> None:
        _offered.discard(self._name)
        if self._door is not None:
            self._loop.remove_reader(self._door)
            self._door.close()
            self._door = None

    def _listen(self) -> None:
        if self._door is not None:
            self._door.setblocking(False)
            self._loop.add_reader(self._door, self._answer, self._door)

    def _answer(self, door: socket.socket) -> None:
        try:
            with door.accept()[0] as peer:
                if not _is_trusted(peer):
                    return
                peer.settimeout(_PAUSE_SECONDS)
                for sock in self._sockets:
                    socket.send_fds(peer, [_MORE], [sock.fileno()])
                socket.send_fds(peer, [_LAST], [door.fileno()])
        except OSError:
            self._loop.remove_reader(door)
            self._loop.call_later(_PAUSE_SECONDS, self._listen)
            return
        _log.info("a successor now listens on %s too", self._address)
        self.on_taken()


def inherit(address: Address) -> tuple[list[socket.socket], socket.socket] | None:
    """The listening sockets and the door of the Matchgate that holds an address, if one does."""
    # This process would wait for its own answer, if a listener had the admin server's address.
    if sys.platform != "linux" or _name(address) in _offered:
        return None
    with contextlib.suppress(OSError), contextlib.ExitStack() as unless_complete, _new_socket() as link:
        link.settimeout(MAX_WAIT_SECONDS)
        link.connect(_name(address))
        received: list[socket.socket] = []
        while _is_trusted(link):
            word, descriptors, _, _ = socket.recv_fds(link, 1, 1)
            if not descriptors:
                break
            os.set_inheritable(descriptors[0], False)
            sock = unless_complete.enter_context(socket.socket(fileno=descriptors[0]))
            if word == _LAST:
                unless_complete.pop_all()
                return received, sock
            received.append(sock)
    return None


def _open_door(address: Address) -> socket.socket | None:
    if sys.platform != "linux" or not (address.port or address.is_unix):
        return None
    with contextlib.suppress(OSError), contextlib.ExitStack() as unless_open:
        door = unless_open.enter_context(_new_socket())
        door.bind(_name(address))
        door.listen()
        unless_open.pop_all()
        return door
    return None


def _new_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def _name(address: Address) -> str:
    is_file = address.is_unix and not address.host.startswith("@")
    text = os.path.realpath(address.host) if is_file else str(address)
    return f"\0matchgate/{os.geteuid()}/{hashlib.sha256(os.fsencode(text)).hexdigest()[:32]}"


def _is_trusted(peer: socket.socket) -> bool:
    """Anyone can reach an abstract socket, or take its name, so both sides check the other's user."""
    _, user, _ = _CREDENTIALS.unpack(
        peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    )
    return bool(user == os.geteuid())
