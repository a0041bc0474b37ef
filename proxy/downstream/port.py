"""An address that this process accepts on. It and its connections outlast every swap that keeps it."""

import asyncio
import contextlib
import errno
import logging
import socket
from collections.abc import Callable
from time import monotonic

from config.resources.listeners.bindings import Binding
from config.resources.listeners.listener import Listener
from filters.core.base.metrics import Metrics
from filters.core.base.sparse_log import SparseLog
from proxy.call.generation import Generation, Service
from proxy.call.stats import ListenerStats
from proxy.downstream.balance import LOOK_AGAIN_SECONDS, Turns
from proxy.downstream.connection import ClientConnection, PortState
from proxy.downstream.sockets import describe_socket, reserved_descriptors
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.headcounts import ALL_CONNECTIONS, key_for
from proxy.net.network import Network
from proxy.stream.engine import OPENING

# In a drain, a client that has only just connected has this long to begin.
_OPENING_GRACE_SECONDS = 1.0
_PAUSE_SECONDS = 0.1
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

_log = logging.getLogger(__name__)


class Port:
    stats: ListenerStats
    binding: Binding
    headcount_key: bytes

    def __init__(self, network: Network, metrics: Metrics) -> None:
        self.network = network
        self._counts = network.open_counts
        self.state = PortState()
        self.connections = self.state.connections = set[ClientConnection]()
        self.bound_to = ""  # with the port that the system chose, if it was 0
        self._sockets: dict[int, socket.socket] = {}
        self._turns: Turns | None = None
        self._last_accept = 0.0
        self._has_stopped = False
        self.accepted = 0  # and not yet closed
        # With an overload manager: why a new connection is to be closed, or nothing.
        self.refusal: Callable[[], str] | None = None
        self._metrics = metrics
        self._name: str | None = None
        self._adopting: set[asyncio.Task[None]] = set()
        self._starved_log = SparseLog(_log)
        self._on_empty: Callable[[], None] | None = None

    def serve(self, listener: Listener, binding: Binding, generation: Generation) -> None:
        """The swap: the next call on any of this port's connections sees these."""
        if listener.name != self._name:
            self._name, self.stats = listener.name, ListenerStats(self._metrics, listener.name)
            self._announce()
        self.binding, self.headcount_key = binding, key_for(f"port {binding.address}")
        self.state.listener, self.state.service = listener, Service(generation, self.stats, self.network)

    def accept_on(self, index: int, sock: socket.socket) -> None:
        """Takes a copy of one of the address's listening sockets."""
        if self._has_stopped:
            sock.close()
            return
        self._sockets[index] = sock
        sock.setblocking(False)
        self._resume(sock)
        if not self.bound_to:
            self.bound_to = describe_socket(sock)
            self._announce()

    def stop_accepting_on(self, index: int) -> None:
        if (sock := self._sockets.pop(index, None)) is not None:
            self.network.loop.remove_reader(sock)
            sock.close()

    def withdraw(self, withdrawal: Withdrawal) -> None:
        """A connection that comes later is told to leave once it has begun a call, as in Envoy."""
        if withdrawal.stops_listening:
            self._stop_accepting()
        share = withdrawal.share_to_drain(self.binding.drains_when_unhealthy)
        if share > self.state.share_to_drain:
            for connection in [each for each in self.connections if each.is_among(share)]:
                connection.drain()
        self.state.share_to_drain = share

    def take_turns(self, turns: Turns) -> None:
        self._turns = turns
        self._count(0)

    @property
    def is_busy(self) -> bool:
        if monotonic() < self._last_accept + _OPENING_GRACE_SECONDS and (
            self._adopting or any(connection.phase is OPENING for connection in self.connections)
        ):
            return True
        return any(connection.is_busy() for connection in self.connections)

    @property
    def is_empty(self) -> bool:
        return not (self.connections or self._adopting)

    def close(self, on_empty: Callable[[], None]) -> None:
        """Stops accepting, and lets each connection finish its calls."""
        self._on_empty = on_empty
        self.state.is_open = False
        self._stop_accepting()
        for connection in list(self.connections):
            connection.drain()

    def _stop_accepting(self) -> None:
        self._has_stopped, self._turns = True, None
        for index in list(self._sockets):
            self.stop_accepting_on(index)

    def _announce(self) -> None:
        if self.bound_to:
            _log.info("listener %r serves on %s", self._name, self.bound_to)

    def _count(self, change: int) -> None:
        self._counts.connections += change
        self.accepted += change
        for key in (ALL_CONNECTIONS, self.headcount_key):
            self._counts.headcounts.add(key, change)
        if self._turns is not None:
            self._turns.report(self.accepted)

    def _on_closed(self) -> None:
        self._count(-1)
        self._tell_if_empty()

    def _on_adopted(self, task: asyncio.Task[None]) -> None:
        self._adopting.discard(task)
        self._tell_if_empty()

    def _tell_if_empty(self) -> None:
        if self._on_empty is not None and self.is_empty:
            self._on_empty()

    def _resume(self, sock: socket.socket) -> None:
        if sock.fileno() >= 0:
            self.network.loop.add_reader(sock, self._accept, sock)

    def _pause(self, sock: socket.socket, seconds: float) -> None:
        self.network.loop.remove_reader(sock)
        self.network.loop.call_later(seconds, self._resume, sock)

    def _accept(self, sock: socket.socket) -> None:
        reserved = reserved_descriptors()
        for _ in range(self.binding.accepts_per_turn):
            if self._turns is not None and self.binding.exact_balance and not self._turns.is_mine():
                self._pause(sock, LOOK_AGAIN_SECONDS)
                return
            try:
                client, source = sock.accept()
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno in _OUT_OF_RESOURCES:
                    self._report_starving(error.strerror)
                    self._pause(sock, _PAUSE_SECONDS)
                    return
                continue
            if client.fileno() in reserved:
                self._report_starving("the remaining file descriptors are kept for backends and logs")
                self._refuse(client, "out_of_descriptors")
            else:
                self._admit(client, source)

    def _admit(self, client: socket.socket, source: object) -> None:
        if self._counts.connections >= self._counts.max_connections:
            self._refuse(client, "too_many_connections")
            return
        if self.refusal is not None and (cause := self.refusal()):
            self._refuse(client, cause)
            return
        self._count(1)
        self._last_accept = monotonic()
        task = self.network.loop.create_task(self._adopt(client, source))
        self._adopting.add(task)
        task.add_done_callback(self._on_adopted)

    def _refuse(self, client: socket.socket, cause: str) -> None:
        self.stats.connection_errors(cause).value += 1
        client.close()

    def _report_starving(self, cause: str | None) -> None:
        self._starved_log.warning(f"listener {self._name!r} cannot accept connections: {cause}")

    async def _adopt(self, client: socket.socket, source: object) -> None:
        connection = ClientConnection(self.state, source, self._on_closed)
        if isinstance(source, tuple):
            # Not through the transport, which would make a second socket object for it.
            with contextlib.suppress(OSError):
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            await self.network.loop.connect_accepted_socket(connection.as_protocol, client)
        except OSError:
            client.close()
            if not connection.was_made:
                self._count(-1)
