"""Opening the sockets that listeners accept on."""

import contextlib
import errno
import os
import resource
import socket
import stat
from collections.abc import Iterator, Sequence

from config.resources.listeners.bindings import Binding
from config.resources.listeners.socket_options import SUPPORTED, Option
from filters.core.reading.addresses import join_address

# Clients leave a quarter of the file descriptors to logs, backends and the admin server, up to this many.
MAX_RESERVED_DESCRIPTORS = 4096

# Linux reports twice the size that was set.
_BUFFERS = ((socket.SOL_SOCKET, socket.SO_RCVBUF), (socket.SOL_SOCKET, socket.SO_SNDBUF))


def reserved_descriptors() -> range:
    """The highest numbers. A new descriptor takes the lowest free one, so one of these means few are left."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return range(limit - min(limit // 4, MAX_RESERVED_DESCRIPTORS), limit)


def listen_on(binding: Binding, port: int) -> socket.socket:
    if binding.address.is_unix:
        return _listen_unix(binding)
    sock = _bind_tcp(binding, port, shared=binding.reuse_port is not False and port != 0)
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(sock)
        # Only now for port 0, or the kernel might choose a port that another socket shares.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, binding.reuse_port is not False)
        set_options(sock, binding.socket_options, ())
        sock.listen(binding.backlog)
        cleanup.pop_all()
    return sock


def check_free(binding: Binding) -> None:
    """Raises OSError also for a port that its holder would share."""
    if not binding.address.is_unix:
        _bind_tcp(binding, binding.address.port, shared=False).close()


def check_options(binding: Binding) -> None:
    """Raises ConfigError if the system refuses one of the socket options."""
    if not binding.address.is_unix:
        with explained(binding), socket.socket() as scratch:
            set_options(scratch, binding.socket_options, ())


def set_options(sock: socket.socket, options: Sequence[Option], earlier: Sequence[Option] | None) -> None:
    """Those of `earlier` that are no longer wanted get the system's default. None stands for any."""
    dropped = set(SUPPORTED if earlier is None else (each[:2] for each in earlier))
    if dropped := dropped - {each[:2] for each in options}:
        with socket.socket() as fresh:
            for level, name in dropped:
                if sock.getsockopt(level, name) != (default := fresh.getsockopt(level, name)):
                    sock.setsockopt(level, name, default // 2 if (level, name) in _BUFFERS else default)
    for option in options:
        sock.setsockopt(*option)


@contextlib.contextmanager
def explained(binding: Binding) -> Iterator[None]:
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


def _bind_tcp(binding: Binding, port: int, shared: bool) -> socket.socket:
    is_ipv6 = ":" in binding.address.host
    with contextlib.ExitStack() as cleanup:
        sock = cleanup.enter_context(socket.socket(socket.AF_INET6 if is_ipv6 else socket.AF_INET))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, shared)
        if is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not binding.dual_stack)
        sock.bind((binding.address.host, port))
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
