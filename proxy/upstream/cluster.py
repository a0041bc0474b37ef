"""A cluster at run time. It is updated in place, so that its hosts and their pools outlast swaps."""

import asyncio
from collections.abc import Iterable

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Assignment, Endpoint
from filters.core.base.metrics import Metrics
from filters.core.reading.addresses import Address
from proxy.net.network import Network
from proxy.upstream.balancers import Picker, build_picker, no_host
from proxy.upstream.dns import follow_names
from proxy.upstream.health import watch_health
from proxy.upstream.host import Host
from proxy.upstream.outliers import OutlierDetector
from proxy.upstream.pool import Pool
from proxy.upstream.stats import ClusterStats


class Cluster:
    def __init__(self, spec: ClusterSpec, network: Network, metrics: Metrics) -> None:
        self.spec = ClusterSpec(spec.name)
        self.network = network
        self.stats = ClusterStats(metrics, spec.name)
        self.hosts: dict[Address, Host] = {}
        self.pick: Picker = self._pick_afresh
        self.outliers: OutlierDetector | None = None
        # Set once names have been looked up and every host has had its first health check.
        self.warm = asyncio.Event()
        # Pools that would open a connection but for the cluster's limit.
        self.starved: set[Pool] = set()
        self._resolving: asyncio.Task[None] | None = None
        self._answers: dict[str, list[str]] = {}  # by name; they outlast a change of config
        self._checks: dict[Host, asyncio.Task[None]] = {}
        self._has_addresses = False
        self.update(spec)

    def update(self, spec: ClusterSpec) -> None:
        old, self.spec = self.spec, spec
        if old is spec:
            return
        if old.outliers != spec.outliers:
            if self.outliers is not None:
                self.outliers.close()
            self.outliers = None if spec.outliers is None else OutlierDetector(self, spec.outliers)
        if (old.health_checks, old.transport) != (spec.health_checks, spec.transport):
            for host in self.hosts.values():
                self._stop_checking(host)
                host.passes_checks = host.passes_checks if spec.health_checks else True
        if old.transport != spec.transport:
            for host in self.hosts.values():
                host.renew_pool()
        if self._resolving is not None and (old.dns, old.assignment) != (spec.dns, spec.assignment):
            self._resolving.cancel()
            self._resolving = None
        if spec.dns is None:
            self._set_endpoints(spec.assignment.endpoints)
        elif self._resolving is None:
            names = follow_names(spec.assignment.endpoints, spec.dns, self._answers, self._set_endpoints)
            self._resolving = asyncio.create_task(names)
        self._start_checks()
        self.rebalance()

    def close(self) -> None:
        """Open calls go on, and each connection closes after its last one."""
        self.update(ClusterSpec(self.spec.name, transport=self.spec.transport, breakers=self.spec.breakers))
        self.pick = no_host  # not a bound method, which would be a cycle

    def probe_of(self, host: Host) -> "Cluster":
        """A cluster for a host's health checks, which must not wait behind calls nor count as calls."""
        alone = Assignment((Endpoint(host.endpoint.address, host.endpoint.hostname),))
        return Cluster(ClusterSpec(self.spec.name, alone, None, self.spec.transport), self.network, Metrics())

    def rebalance(self) -> None:
        # Put off to the next call, so that many changes at once cost one rebuild.
        self.pick = self._pick_afresh

    def on_health_known(self) -> None:
        self.rebalance()
        if self._has_addresses and all(host.passes_checks is not None for host in self.hosts.values()):
            self.warm.set()

    def on_connection_closed(self) -> None:
        while self.starved:
            self.starved.pop().dispatch_soon()

    def _pick_afresh(self, call_hash: int | None) -> Host | None:
        spec = self.spec
        self.pick = build_picker(list(self.hosts.values()), spec.balancing, spec.assignment.overprovisioning)
        return self.pick(call_hash)

    def _set_endpoints(self, endpoints: Iterable[Endpoint]) -> None:
        wanted: dict[Address, Endpoint] = {}
        for endpoint in endpoints:
            wanted.setdefault(endpoint.address, endpoint)
        if self._has_addresses and list(wanted.values()) == [host.endpoint for host in self.hosts.values()]:
            return
        for address, host in self.hosts.items():
            if address not in wanted:
                self._stop_checking(host)
                host.pool.retire()
        self.hosts = {address: self.hosts.get(address) or Host(self, e) for address, e in wanted.items()}
        for address, host in self.hosts.items():
            host.endpoint = wanted[address]
            if host.endpoint.hostname != host.pool.hostname:
                # TLS may send and check that name.
                self._stop_checking(host)
                host.renew_pool()
        self._has_addresses = True
        self._start_checks()
        self.on_health_known()

    def _start_checks(self) -> None:
        if self.spec.health_checks is not None:
            for host in self.hosts.values():
                if host not in self._checks:
                    self._checks[host] = asyncio.create_task(
                        watch_health(self, host, self.spec.health_checks)
                    )

    def _stop_checking(self, host: Host) -> None:
        if host in self._checks:
            self._checks.pop(host).cancel()
