"""A cluster as a call meets it. It is updated in place, so that its hosts and their pools outlast swaps."""

from collections.abc import Iterable

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Endpoint
from filters.core.base.metrics import Metrics
from filters.core.reading.addresses import Address
from proxy.net.network import Network
from proxy.upstream.balancers import Picker, build_picker, no_host
from proxy.upstream.host import Host
from proxy.upstream.http2_connection import Http2Upstream
from proxy.upstream.outliers import OutlierDetector
from proxy.upstream.pool import Pool, PoolGroup
from proxy.upstream.stats import ClusterStats


class Cluster:
    def __init__(self, spec: ClusterSpec, network: Network, metrics: Metrics) -> None:
        self.spec = ClusterSpec(spec.name)
        self.network = network
        self.stats = ClusterStats(metrics, spec.name)
        self.hosts: dict[Address, Host] = {}
        self.pick: Picker = no_host
        self.outliers: OutlierDetector | None = None
        self._pools = PoolGroup(spec, network, self.stats)
        self.update(spec)

    def update(self, spec: ClusterSpec) -> None:
        """The endpoints of a DNS cluster come later, by `set_endpoints`."""
        old = self.spec
        self.spec = self._pools.spec = spec
        if old.outliers != spec.outliers:
            if self.outliers is not None:
                self.outliers.close()
            self.outliers = None if spec.outliers is None else OutlierDetector(self, spec.outliers)
        for host in self.hosts.values():
            if spec.health_checks is None:
                host.passes_checks = True
            if old.transport != spec.transport:
                self.renew_pool(host)
        if spec.dns is None:
            self.set_endpoints(spec.assignment.endpoints)
        self.rebalance()

    def close(self) -> None:
        """Open calls go on, and each connection closes after its last one."""
        self.update(ClusterSpec(self.spec.name, transport=self.spec.transport, breakers=self.spec.breakers))
        self.pick = no_host  # not a bound method, which would be a cycle

    def set_endpoints(self, endpoints: Iterable[Endpoint]) -> None:
        wanted: dict[Address, Endpoint] = {}
        for endpoint in endpoints:
            wanted.setdefault(endpoint.address, endpoint)
        if list(wanted.values()) == [host.endpoint for host in self.hosts.values()]:
            return
        for address, host in self.hosts.items():
            if address not in wanted:
                host.pool.retire()
        is_checked = self.spec.health_checks is not None
        self.hosts = {
            address: self.hosts.get(address) or Host(endpoint, self._new_pool(endpoint), is_checked)
            for address, endpoint in wanted.items()
        }
        for address, host in self.hosts.items():
            host.endpoint = wanted[address]
            if host.endpoint.hostname != host.pool.hostname:
                # TLS may send and check that name.
                self.renew_pool(host)
        self.rebalance()

    def renew_pool(self, host: Host) -> None:
        """New calls get new connections, and the old ones close after their last call."""
        host.pool.retire()
        host.pool = self._new_pool(host.endpoint)

    def rebalance(self) -> None:
        # Put off to the next call, so that many changes at once cost one rebuild.
        self.pick = self._pick_afresh

    def _pick_afresh(self, call_hash: int | None) -> Host | None:
        spec = self.spec
        self.pick = build_picker(list(self.hosts.values()), spec.balancing, spec.assignment.overprovisioning)
        return self.pick(call_hash)

    def _new_pool(self, endpoint: Endpoint) -> Pool:
        return Pool(self._pools, endpoint.address, endpoint.hostname, Http2Upstream)
