"""Opening the sockets that listeners accept on."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Callable, Container, Iterator
from typing import TypeVar

from config.build.snapshot import Snapshot
from config.loading.kinds import Key, Kind, ResourceErrors
from config.resources.listeners.listener import Binding
from filters.core.reading.addresses import Address, join_address
from filters.core.reading.errors import ConfigError


class SharedSocket:
    """An address that the supervisor holds for its workers, each of which gets a socket of its own."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        # Opened alone first, so that a port which another process shares is still found to be in use.
        self._socket = open_socket(binding)
        if not binding.address.is_unix:
            family, address = self._socket.family, self._socket.getsockname()
            self._socket.close()
            # Bound but not listening: it keeps the port, and the kernel gives it no connection.
            self._socket = socket.socket(family)
            with _explained(binding):
                for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
                    self._socket.setsockopt(socket.SOL_SOCKET, option, 1)
                if family == socket.AF_INET6:
                    self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not binding.dual_stack)
                self._socket.bind(address)

    def new_copy(self) -> socket.socket:
        """The kernel spreads TCP connections evenly over the copies."""
        if self._binding.address.is_unix:
            return self._socket.dup()
        return _listen_tcp(self._binding, self._socket.getsockname()[1], shared=True)

    def close(self) -> None:
        self._socket.close()


_Opened = TypeVar("_Opened", socket.socket, SharedSocket)


def open_new_sockets(
    snapshot: Snapshot, already_open: Container[Address], open_one: Callable[[Binding], _Opened]
) -> dict[Address, _Opened]:
    """Opens every new address, or none at all: raises ResourceErrors."""
    opened: dict[Address, _Opened] = {}
    errors: dict[Key, ConfigError] = {}
    for name, listener in snapshot.listeners.items():
        for binding in listener.bindings:
            if binding.address not in already_open:
                try:
                    opened[binding.address] = open_one(binding)
                except ConfigError as error:
                    errors[Key(Kind.LISTENER, name)] = error
    if errors:
        for sock in opened.values():
            sock.close()
        raise ResourceErrors(errors)
    return opened


def open_socket(binding: Binding) -> socket.socket:
    """Raises ConfigError."""
    with _explained(binding):
        if binding.address.is_unix:
            return _listen_unix(binding)
        return _listen_tcp(binding, binding.address.port, shared=False)


@contextlib.contextmanager
def _explained(binding: Binding) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        in_use = error.errno == errno.EADDRINUSE
        cause = "the address is already in use" if in_use else os.strerror(error.errno or 0)
        raise binding.where.error(f"cannot listen on {binding.address}: {cause}") from None


def host_and_port(address: object) -> tuple[str, int]:
    """From what `getsockname` gives. A Unix socket's host is its path, and IPv4 is never shown as IPv6."""
    if isinstance(address, tuple):
        host = address[0]
        return host.removeprefix("::ffff:") if "." in host else host, address[1]
    path = address.decode(errors="replace") if isinstance(address, bytes) else str(address or "")
    return path.replace("\0", "@"), 0


def describe_socket(sock: socket.socket) -> str:
    return join_address(*host_and_port(sock.getsockname()))


def _listen_tcp(binding: Binding, port: int, shared: bool) -> socket.socket:
    is_ipv6 = ":" in binding.address.host
    sock = socket.create_server(
        (binding.address.host, port),
        family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
        backlog=binding.backlog,
        reuse_port=shared,
        dualstack_ipv6=is_ipv6 and binding.dual_stack and socket.has_dualstack_ipv6(),
    )
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(sock)
        for option in binding.socket_options:
            sock.setsockopt(*option)
        cleanup.pop_all()
    return sock


def _listen_unix(binding: Binding) -> socket.socket:
    path = binding.address.socket_path
    is_file = not path.startswith("\0")
    if is_file and _is_abandoned(path):
        os.unlink(path)
    with contextlib.ExitStack() as cleanup:
        sock = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        sock.bind(path)
        if is_file and binding.mode:
            os.chmod(path, binding.mode)
        sock.listen(binding.backlog)
        cleanup.pop_all()
    return sock


def _is_abandoned(path: str) -> bool:
    """Whether this is a socket file that nothing listens on."""
    if not os.path.exists(path) or not stat.S_ISSOCK(os.stat(path).st_mode):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) == errno.ECONNREFUSED
