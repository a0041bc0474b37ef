"""One process's data plane: its ports, clusters and shared filter state, and the swap of its config."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from config.build.snapshot import Snapshot
from filters.core.base.channel import Channel, GrpcTarget, HttpClient
from filters.core.base.metrics import Metrics
from filters.core.chain.context import Shared
from filters.core.reading.addresses import Address
from proxy.call.generation import Generation
from proxy.call.replies import SHUTTING_DOWN
from proxy.downstream.port import Port
from proxy.downstream.sockets import open_new_sockets, open_socket
from proxy.net.limits import ServeOptions
from proxy.net.network import Network
from proxy.telemetry.log_files import LogFiles
from proxy.upstream.cluster import Cluster
from proxy.upstream.monitor import ClusterMonitor
from proxy.upstream.side_call import ClusterChannel

if TYPE_CHECKING:
    from proxy.upstream.http_client import Session
    from proxy.upstream.pool import Pool

# A swap waits this long for a new cluster's first DNS answers and health checks.
MAX_WARMING_SECONDS = 5.0
# At exit, filters have this long to report to their servers.
MAX_FLUSH_SECONDS = 2.0

_POLL_SECONDS = 0.02

_log = logging.getLogger(__name__)


class Runtime:
    """Also the `Services` that filters are built with."""

    def __init__(self, options: ServeOptions, metrics: Metrics, shared_memory_fd: int | None = None) -> None:
        self.shared_memory_fd = shared_memory_fd
        self.network = Network(options, metrics)
        self.ports: dict[Address, Port] = {}
        # Those of the current generation, and of older ones that still have calls.
        self.clusters: dict[str, Cluster] = {}
        self.logs = LogFiles(metrics)
        self.generation = Generation(Snapshot(), {}, {})
        self._metrics = metrics
        self._monitors: dict[str, ClusterMonitor] = {}
        self._replaced: set[Generation] = set()
        self._warming: Mapping[str, Cluster] = {}
        self._shared: dict[int, Shared] = {}
        self._http_sessions: dict[Pool, Session] = {}
        self._closed_ports: list[Port] = []
        self._is_draining = False
        self._tidy_due = False

    def channel(self, target: GrpcTarget) -> Channel:
        return ClusterChannel(target, self.clusters.get)

    def http_client(self, cluster: str) -> HttpClient:
        from proxy.upstream.http_client import ClusterHttpClient

        return ClusterHttpClient(self.clusters, cluster, self._http_sessions)

    async def install(self, snapshot: Snapshot) -> None:
        """Raises ResourceErrors, and then nothing has changed."""
        self.logs.check(snapshot)
        await self.install_on(snapshot, open_new_sockets(snapshot, self.ports, open_socket))

    async def install_on(self, snapshot: Snapshot, sockets: Mapping[Address, socket.socket]) -> None:
        """As `install`, with the sockets for the new addresses given. One install runs at a time."""
        fresh = {
            name: Cluster(spec, self.network, self._metrics)
            for name, spec in snapshot.clusters.items()
            if name not in self.clusters
        }
        self.clusters.update(fresh)
        self._monitors.update({name: ClusterMonitor(cluster) for name, cluster in fresh.items()})
        self._warming = clusters = {name: self.clusters[name] for name in snapshot.clusters}
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(MAX_WARMING_SECONDS):
                for monitor in [self._monitors[name] for name in fresh]:
                    await monitor.warm.wait()

        # No await from here on: no call sees half of a swap.
        for name, spec in snapshot.clusters.items():
            self._monitors[name].update(spec)
        if snapshot.changes_more_than_endpoints(self.generation.snapshot):
            for state in self._shared.values():
                state.on_config_change()
        for state in snapshot.shared.values():
            if id(state) not in self._shared:
                self._shared[id(state)] = state
                state.start()
        old, self._warming = self.generation, {}
        self.generation = Generation(snapshot, clusters, self.logs.by_path)
        if self._is_draining:
            for sock in sockets.values():
                sock.close()
        else:
            self._swap_ports(snapshot, sockets)
        old.on_last_call = self._tidy_soon
        self._replaced.add(old)
        self._tidy()

    async def drain(self, seconds: float) -> None:
        """Stops accepting and waits for open calls. Those that are left then end with UNAVAILABLE."""
        self._is_draining = True
        self._close_ports(list(self.ports))
        await self._until_closed(seconds)
        for port in self._closed_ports:
            for connection in list(port.connections):
                for call in connection.calls():
                    call.exchange.reply(SHUTTING_DOWN)
        await self._until_closed(0.25)

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(MAX_FLUSH_SECONDS):
                await asyncio.gather(
                    *(state.flush() for state in self._shared.values()), return_exceptions=True
                )
        self._close_ports(list(self.ports))
        self._release(set(), set())
        await asyncio.gather(*(session.close() for session in self._http_sessions.values()))
        self.network.close()
        # One more turn of the loop ends, and so logs, the calls that were just cut.
        await asyncio.sleep(0)
        self.logs.close()

    def _swap_ports(self, snapshot: Snapshot, sockets: Mapping[Address, socket.socket]) -> None:
        wanted = {b.address: listener for listener in snapshot.listeners.values() for b in listener.bindings}
        self._close_ports([address for address in self.ports if address not in wanted])
        for address, sock in sockets.items():
            self.ports[address] = Port(sock, self.network, self._metrics)
        for address, port in self.ports.items():
            port.serve(wanted[address], self.generation)

    def _close_ports(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._closed_ports.append(self.ports.pop(address))
            self._closed_ports[-1].close(self._tidy_soon)

    async def _until_closed(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while any(port.is_busy for port in self._closed_ports):
                    await asyncio.sleep(_POLL_SECONDS)

    def _tidy_soon(self) -> None:
        if not self._tidy_due:
            self._tidy_due = True
            self.network.loop.call_soon(self._tidy)

    def _tidy(self) -> None:
        """Closes what only finished generations used."""
        self._tidy_due = False
        # A closed port's connections may still start a call, in the generation that the port last served.
        self._closed_ports = [port for port in self._closed_ports if not port.is_empty]
        pinned = {port.state.service.generation for port in self._closed_ports}
        self._replaced = {old for old in self._replaced if old.calls or old in pinned}
        live = [self.generation, *self._replaced]
        self.logs.keep_open([generation.snapshot for generation in live])
        self._release(
            {*self._warming, *(name for generation in live for name in generation.clusters)},
            {id(state) for generation in live for state in generation.snapshot.shared.values()},
        )

    def _release(self, clusters_in_use: set[str], shared_in_use: set[int]) -> None:
        for key in self._shared.keys() - shared_in_use:
            try:
                self._shared.pop(key).close()
            except Exception:
                _log.exception("closing a filter's state failed")
        for name in self.clusters.keys() - clusters_in_use:
            del self.clusters[name]
            self._monitors.pop(name).close()
