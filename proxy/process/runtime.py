"""One process's data plane: its ports, clusters and shared filter state, and the swap of its config."""

import asyncio
import contextlib
import gc
import logging
from collections.abc import Iterable
from functools import partial

from config.build.snapshot import Snapshot
from config.resources.listeners.listener import Listener
from filters.core.base.channel import Channel, GrpcTarget, HttpClient
from filters.core.base.export import Destination
from filters.core.base.metrics import Metrics
from filters.core.chain.context import Exporter, Health, Shared
from filters.core.reading.addresses import Address
from proxy.call.generation import Generation
from proxy.call.replies import SHUTTING_DOWN
from proxy.downstream.listening import HeldAddresses
from proxy.downstream.port import Port
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.limits import TICK_SECONDS, ServeOptions
from proxy.net.network import Network
from proxy.process.holdings import Holdings
from proxy.process.overload import OverloadManager
from proxy.telemetry.log_files import LogFiles
from proxy.upstream.cluster_set import ClusterSet
from proxy.upstream.side_call import ClusterChannel

# At exit, filters have this long to report to their servers.
MAX_FLUSH_SECONDS = 2.0

LARGE_SWAP_CLUSTERS = 200

_POLL_SECONDS = 0.02

_log = logging.getLogger(__name__)


class Runtime:
    """Also the `Services` that filters are built with."""

    def __init__(self, options: ServeOptions, metrics: Metrics, shared_memory_fd: int | None = None) -> None:
        self.shared_memory_fd = shared_memory_fd
        self.network = Network(options, metrics)
        self.ports: dict[Address, Port] = {}
        self._addresses = HeldAddresses()
        self.logs = LogFiles(metrics)
        self._cluster_set = ClusterSet(self.network, metrics, self.logs.write_event)
        # Those of the current generation, and of older ones that still have calls.
        self.clusters = self._cluster_set.by_name
        self.generation = Generation(Snapshot(), {}, {})
        self._metrics = metrics
        # Replaced generations that may have ended. The others are held only by their calls.
        self._idle: set[Generation] = set()
        self._clusters_held = Holdings[str]()
        self._shared_held = Holdings[int]()
        self._listeners_held = Holdings[int]()
        self._listeners: dict[int, Listener] = {}
        self._shared: dict[int, Shared] = {}
        self._closed_ports: list[Port] = []
        self._overload = OverloadManager(self.network.open_counts, options.concurrency, metrics)
        self.health = Health(count_hosts=self._count_hosts)
        self._withdrawal = Withdrawal()
        self._rechecker = None
        if options.recheck_open_calls:
            from proxy.process.recheck import Rechecker

            self._rechecker = Rechecker(metrics)
        self._is_draining = False
        self._tidy_due = False

    def channel(self, target: GrpcTarget) -> Channel:
        return ClusterChannel(target, self.clusters.get)

    def http_client(self, cluster: str) -> HttpClient:
        from proxy.upstream.http_client import ClusterHttpClient

        return ClusterHttpClient(self.clusters, cluster)

    def exporter(self, destination: Destination) -> Exporter:
        from proxy.telemetry.exporter import BatchExporter

        return BatchExporter(destination, self, self._metrics)

    async def install(self, snapshot: Snapshot) -> None:
        """Raises ResourceErrors, and then nothing has changed."""
        self.logs.check(snapshot)
        opened = self._addresses.open_new(snapshot)
        await self.install_unbound(snapshot)
        self._addresses.follow(snapshot, opened)
        for address in opened.keys() & self.ports.keys():
            for index, sock in enumerate(opened[address].sockets):
                self.ports[address].accept_on(index, sock.dup())

    async def install_unbound(self, snapshot: Snapshot) -> None:
        """As `install`, but a new port has no socket until it is given one. One install runs at a time."""
        self._clusters_held.take(snapshot.clusters)
        await self._cluster_set.prepare(snapshot.clusters)

        # No await until the end: no call sees half of a swap.
        clusters = self._cluster_set.commit()
        if changes_rules := snapshot.changes_more_than_endpoints(self.generation.snapshot):
            for state in self._shared.values():
                state.on_config_change()
        for state in snapshot.shared.values():
            if id(state) not in self._shared:
                self._shared[id(state)] = state
                state.start()
        self._shared_held.take(map(id, snapshot.shared.values()))
        self._listeners_held.take(map(id, snapshot.listeners.values()))
        if fresh := {
            id(each): each for each in snapshot.listeners.values() if id(each) not in self._listeners
        }:
            self._listeners |= fresh
            self._match_logs()
        old, self.generation = self.generation, Generation(snapshot, clusters, self.logs.by_path)
        if not self._is_draining:
            self._swap_ports(snapshot)
            self._overload.apply(snapshot.settings.overload, self.ports.values())
            if self._rechecker is not None:
                self._rechecker.follow_swap(self.ports.values(), changes_rules)
        old.on_last_call = partial(self._note_idle, old)
        self._idle.add(old)
        self._tidy()
        before = old.snapshot.clusters
        changed = sum(before.get(name) is not spec for name, spec in snapshot.clusters.items())
        await self._cluster_set.settle()
        self.logs.keep_event_logs(snapshot)
        if changed >= LARGE_SWAP_CLUSTERS:
            # As after a large build: a collection that visited all that was made would stall calls.
            gc.freeze()

    @property
    def all_ports(self) -> list[Port]:
        """Also those that are closed and still have connections."""
        return [*self.ports.values(), *self._closed_ports]

    def withdraw(self, withdrawal: Withdrawal) -> None:
        self._withdrawal = withdrawal
        self.health.is_failing = (
            self._is_draining or withdrawal.fails_health_checks or withdrawal.awaits_first_config
        )
        if withdrawal.stops_listening:
            self._addresses.close()
        self._keep_withdrawing(withdrawal)

    async def drain(self, seconds: float) -> None:
        """Stops accepting and waits for open calls. Those that are left then end with UNAVAILABLE."""
        self._is_draining = self.health.is_failing = True
        self._addresses.close()
        self._close_ports(list(self.ports))
        await self._until_closed(seconds)
        for port in self._closed_ports:
            for connection in list(port.connections):
                for call in connection.calls():
                    call.exchange.reply_from(None, SHUTTING_DOWN)
        await self._until_closed(0.25)

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(MAX_FLUSH_SECONDS):
                await asyncio.gather(
                    *(state.flush() for state in self._shared.values()), return_exceptions=True
                )
        self._addresses.close()
        self._close_ports(list(self.ports))
        self._close_shared(list(self._shared))
        self._cluster_set.close()
        self._overload.close()
        self.network.close()
        # One more turn of the loop ends, and so logs, the calls that were just cut.
        await asyncio.sleep(0)
        self.logs.close()

    def _keep_withdrawing(self, withdrawal: Withdrawal) -> None:
        if withdrawal is self._withdrawal:
            if withdrawal.is_spreading:
                self.network.loop.call_later(TICK_SECONDS, self._keep_withdrawing, withdrawal)
            for port in self.ports.values():
                port.withdraw(withdrawal)

    def _count_hosts(self, name: str) -> tuple[int, int] | None:
        if (cluster := self.generation.clusters.get(name)) is None:
            return None
        return sum(host.is_available for host in cluster.hosts.values()), len(cluster.hosts)

    def _swap_ports(self, snapshot: Snapshot) -> None:
        wanted = {b.address: (each, b) for each in snapshot.listeners.values() for b in each.bindings}
        self._close_ports([address for address in self.ports if address not in wanted])
        for address in wanted.keys() - self.ports.keys():
            self.ports[address] = Port(self.network, self._metrics)
        for address, port in self.ports.items():
            port.serve(*wanted[address], self.generation)
            port.withdraw(self._withdrawal)

    def _close_ports(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._closed_ports.append(self.ports.pop(address))
            self._closed_ports[-1].close(self._tidy_soon)

    async def _until_closed(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while any(port.is_busy for port in self._closed_ports):
                    await asyncio.sleep(_POLL_SECONDS)

    def _note_idle(self, generation: Generation) -> None:
        self._idle.add(generation)
        self._tidy_soon()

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
        idle, self._idle = self._idle, self._idle & pinned
        for generation in idle - pinned:
            if not generation.calls and generation.on_last_call is not None:
                generation.on_last_call = None
                self._release(generation.snapshot)

    def _release(self, snapshot: Snapshot) -> None:
        self._close_shared(self._shared_held.release(map(id, snapshot.shared.values())))
        self._cluster_set.remove(self._clusters_held.release(snapshot.clusters))
        if unused := self._listeners_held.release(map(id, snapshot.listeners.values())):
            for key in unused:
                del self._listeners[key]
            self._match_logs()

    def _match_logs(self) -> None:
        self.logs.keep_open([Snapshot({each.name: each}) for each in self._listeners.values()])

    def _close_shared(self, keys: Iterable[int]) -> None:
        for key in self._shared.keys() & keys:
            try:
                self._shared.pop(key).close()
            except Exception:
                _log.exception("closing a filter's state failed")
