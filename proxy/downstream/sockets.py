"""Opening the sockets that listeners accept on."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Container
from typing import Any

from config.addresses import Address
from config.listeners.listener import Binding
from config.resources import Key, Kind, ResourceErrors
from config.snapshot import Snapshot
from filters.errors import ConfigError
from filters.substitution import join_address


def open_new_sockets(
    snapshot: Snapshot, already_open: Container[Address], copies: int = 1
) -> dict[Address, list[socket.socket]]:
    """`copies` sockets for each new address, or none at all: raises ResourceErrors."""
    opened: dict[Address, list[socket.socket]] = {}
    errors: dict[Key, ConfigError] = {}
    for name, listener in snapshot.listeners.items():
        for binding in listener.bindings:
            if binding.address not in already_open:
                try:
                    opened[binding.address] = open_sockets(binding, copies)
                except ConfigError as error:
                    errors[Key(Kind.LISTENER, name)] = error
    if errors:
        for sockets in opened.values():
            for sock in sockets:
                sock.close()
        raise ResourceErrors(errors)
    return opened


def open_sockets(binding: Binding, copies: int = 1) -> list[socket.socket]:
    """Listening sockets for one address. The kernel spreads TCP connections evenly over several."""
    try:
        with contextlib.ExitStack() as cleanup:
            if binding.address.is_unix:
                first = cleanup.enter_context(_listen_unix(binding))
                sockets = [first, *(cleanup.enter_context(first.dup()) for _ in range(copies - 1))]
            else:
                # First alone, so that a port which another process shares is still found to be in use.
                sockets = [cleanup.enter_context(_listen_tcp(binding, binding.address.port, False))]
                if copies > 1:
                    port = sockets[0].getsockname()[1]
                    sockets[0].close()
                    sockets = [cleanup.enter_context(_listen_tcp(binding, port, True)) for _ in range(copies)]
            cleanup.pop_all()
    except OSError as error:
        cause = (
            "the address is already in use"
            if error.errno == errno.EADDRINUSE
            else os.strerror(error.errno or 0)
        )
        raise binding.where.error(f"cannot listen on {binding.address}: {cause}") from None
    return sockets


def host_and_port(address: Any) -> tuple[str, int]:
    """From what `getsockname` gives. A Unix socket's host is its path, and IPv4 is never shown as IPv6."""
    if isinstance(address, tuple):
        host = address[0]
        return host.removeprefix("::ffff:") if "." in host else host, address[1]
    path = address.decode(errors="replace") if isinstance(address, bytes) else address or ""
    return path.replace("\0", "@"), 0


def describe_socket(sock: socket.socket) -> str:
    return join_address(*host_and_port(sock.getsockname()))


def _listen_tcp(binding: Binding, port: int, shared: bool) -> socket.socket:
    is_ipv6 = ":" in binding.address.host
    return socket.create_server(
        (binding.address.host, port),
        family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
        backlog=binding.backlog,
        reuse_port=shared,
        dualstack_ipv6=is_ipv6 and binding.dual_stack and socket.has_dualstack_ipv6(),
    )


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
