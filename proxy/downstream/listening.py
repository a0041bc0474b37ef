"""The addresses that a proxy holds. One process keeps their sockets, and those that serve get copies."""

import errno
import logging
import os
import socket
from collections.abc import Mapping

from config.build.snapshot import Snapshot
from config.loading.kinds import Key, Kind, ResourceErrors
from config.resources.listeners.bindings import Binding
from filters.core.reading.addresses import Address
from filters.core.reading.errors import ConfigError
from proxy.downstream.handover import Offer, inherit
from proxy.downstream.sockets import check_free, check_options, explained, listen_on, set_options

_log = logging.getLogger(__name__)


class HeldAddress:
    """One socket for each worker where the kernel can spread connections over several, or else one."""

    def __init__(self, binding: Binding, workers: int = 1) -> None:
        """Raises ConfigError."""
        self.binding = binding
        self._workers = workers
        with explained(binding):
            self.sockets, door = _open(binding)
        self.offer = Offer(binding.address, self.sockets, door)
        self._apply(binding, None if door else binding)

    def update(self, binding: Binding) -> None:
        earlier, self.binding = self.binding, binding
        if binding is not earlier:
            self._apply(binding, earlier)

    def close(self) -> None:
        self.offer.close()
        for sock in self.sockets:
            sock.close()

    def _apply(self, binding: Binding, earlier: Binding | None) -> None:
        """Without `earlier`, nothing is known of the sockets' settings."""
        first = self.sockets[0]
        try:
            for sock in self.sockets:
                sock.listen(binding.backlog)
            if binding.address.is_unix:
                if not binding.address.host.startswith("@") and (
                    earlier is None or earlier.mode != binding.mode
                ):
                    os.chmod(binding.address.host, binding.mode or _usual_mode())
                return
            for sock in self.sockets:
                set_options(sock, binding.socket_options, None if earlier is None else earlier.socket_options)
            can_spread = bool(first.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT))
            if can_spread != (binding.reuse_port is not False):
                _warn_unchanged(binding, "enable_reuse_port")
            if binding.address.host == "::" and binding.dual_stack != _takes_ipv4(first):
                _warn_unchanged(binding, "ipv4_compat")
                return
            spreads = can_spread and binding.reuse_port is not False and not binding.exact_balance
            while spreads and len(self.sockets) < self._workers:
                self.sockets.append(listen_on(binding, first.getsockname()[1]))
        except OSError as error:
            _log.error("cannot apply the socket settings of %s: %s", binding.address, error.strerror)


class HeldAddresses:
    def __init__(self, workers: int = 1) -> None:
        self.by_address: dict[Address, HeldAddress] = {}
        self._workers = workers
        self._is_closed = False

    def open_new(self, snapshot: Snapshot) -> dict[Address, HeldAddress]:
        """Opens every new address, or none at all: raises ResourceErrors."""
        opened: dict[Address, HeldAddress] = {}
        errors: dict[Key, ConfigError] = {}
        for name, listener in snapshot.listeners.items() if not self._is_closed else ():
            for binding in listener.bindings:
                held = self.by_address.get(binding.address)
                try:
                    if held is None:
                        opened[binding.address] = HeldAddress(binding, self._workers)
                    elif held.binding.socket_options != binding.socket_options:
                        check_options(binding)
                except ConfigError as error:
                    errors[Key(Kind.LISTENER, name)] = error
        if errors:
            for held in opened.values():
                held.close()
            raise ResourceErrors(errors)
        return opened

    def follow(self, snapshot: Snapshot, opened: Mapping[Address, HeldAddress]) -> None:
        wanted = {b.address: b for listener in snapshot.listeners.values() for b in listener.bindings}
        self.by_address.update(opened)
        for address, held in list(self.by_address.items()):
            if address in wanted and not self._is_closed:
                held.update(wanted[address])
            else:
                self.by_address.pop(address).close()

    def close(self) -> None:
        self._is_closed = True
        self.follow(Snapshot(), {})


def _open(binding: Binding) -> tuple[list[socket.socket], socket.socket | None]:
    address = binding.address
    try:
        check_free(binding)
        return [listen_on(binding, address.port)], None
    except OSError as error:
        if error.errno != errno.EADDRINUSE or binding.reuse_port is False:
            raise
        if inherited := inherit(address):
            _log.warning("%s is held by another Matchgate; both serve it until one is stopped", address)
            return inherited
        if not binding.reuse_port:
            raise
    return [listen_on(binding, address.port)], None


def _takes_ipv4(sock: socket.socket) -> bool:
    return not sock.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)


def _usual_mode() -> int:
    # The mask can only be read by setting it. A file that another thread makes meanwhile is private.
    os.umask(mask := os.umask(0o077))
    return 0o777 & ~mask


def _warn_unchanged(binding: Binding, field: str) -> None:
    _log.warning("%s keeps its old %s until every process has closed that address", binding.address, field)
