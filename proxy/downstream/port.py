"""A listening socket. It and its connections outlast every swap that keeps its address."""

import asyncio
import errno
import logging
import socket
from collections.abc import Callable

from config.resources.listeners.listener import Listener
from filters.core.base.metrics import Metrics
from proxy.call.generation import Generation, Service
from proxy.call.stats import ListenerStats
from proxy.downstream.connection import ClientConnection, PortState
from proxy.downstream.sockets import describe_socket
from proxy.net.network import Network

_ACCEPTS_PER_TURN = 64
_PAUSE_SECONDS = 0.1
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

_log = logging.getLogger(__name__)


class Port:
    stats: ListenerStats

    def __init__(self, sock: socket.socket, network: Network, metrics: Metrics) -> None:
        self.network = network
        self._counts = network.open_counts
        self.state = PortState()
        self.connections = self.state.connections = set[ClientConnection]()
        self._socket = sock
        self._metrics = metrics
        self._name: str | None = None
        self._adopting: set[asyncio.Task[None]] = set()
        self._is_starved = False
        self._on_empty: Callable[[], None] | None = None
        sock.setblocking(False)
        self._resume()

    def serve(self, listener: Listener, generation: Generation) -> None:
        """The swap: the next call on any of this port's connections sees these."""
        if listener.name != self._name:
            self._name, self.stats = listener.name, ListenerStats(self._metrics, listener.name)
            _log.info("listener %r serves on %s", listener.name, describe_socket(self._socket))
        self.state.listener, self.state.service = listener, Service(generation, self.stats, self.network)

    @property
    def is_busy(self) -> bool:
        return any(connection.is_busy() for connection in self.connections)

    @property
    def is_empty(self) -> bool:
        return not (self.connections or self._adopting)

    def close(self, on_empty: Callable[[], None]) -> None:
        """Stops accepting, and lets each connection finish its calls."""
        self._on_empty = on_empty
        self.state.is_open = False
        self.network.loop.remove_reader(self._socket)
        self._socket.close()
        for connection in list(self.connections):
            connection.drain()

    def _on_closed(self) -> None:
        self._counts.connections -= 1
        self._tell_if_empty()

    def _on_adopted(self, task: asyncio.Task[None]) -> None:
        self._adopting.discard(task)
        self._tell_if_empty()

    def _tell_if_empty(self) -> None:
        if self._on_empty is not None and self.is_empty:
            self._on_empty()

    def _resume(self) -> None:
        if self.state.is_open:
            self.network.loop.add_reader(self._socket, self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                client, source = self._socket.accept()
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno in _OUT_OF_RESOURCES:
                    self._pause(error)
                    return
                continue
            self._is_starved = False
            if self._counts.connections >= self._counts.max_connections:
                self.stats.connection_errors("too_many_connections").value += 1
                client.close()
                continue
            self._counts.connections += 1
            task = self.network.loop.create_task(self._adopt(client, source))
            self._adopting.add(task)
            task.add_done_callback(self._on_adopted)

    def _pause(self, error: OSError) -> None:
        if not self._is_starved:
            _log.warning("listener %r cannot accept connections: %s", self._name, error.strerror)
        self._is_starved = True
        self.network.loop.remove_reader(self._socket)
        self.network.loop.call_later(_PAUSE_SECONDS, self._resume)

    async def _adopt(self, client: socket.socket, source: object) -> None:
        connection = ClientConnection(self.state, source, self._on_closed)
        try:
            await self.network.loop.connect_accepted_socket(connection.as_protocol, client)
        except OSError:
            client.close()
            if not connection.was_made:
                self._counts.connections -= 1
