"""A cluster as a call meets it. It is updated in place, so that its hosts and their pools outlast swaps."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING, Final

from config.resources.clusters.cluster import Choice, ClusterSpec
from config.resources.clusters.endpoints import Endpoint
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import Address
from proxy.net.network import Network
from proxy.upstream.balancers import build_picker, is_in_panic
from proxy.upstream.connection import BackendConnection
from proxy.upstream.host import Host, Picker, no_host
from proxy.upstream.named_hosts import named_hosts
from proxy.upstream.outliers import OutlierDetector
from proxy.upstream.pool import Pool, PoolGroup
from proxy.upstream.stats import ClusterStats
from proxy.upstream.zones import Fleet

if TYPE_CHECKING:
    from proxy.upstream.load_reports import LoadWeights

# How many hosts that discovery has dropped may stay because they pass their health checks.
MAX_REMOVED_HOSTS: Final = 1024


class Cluster:
    def __init__(self, spec: ClusterSpec, network: Network, stats: ClusterStats) -> None:
        self.spec = self._applied = ClusterSpec(spec.name)
        self.network = network
        self.stats = stats
        self.hosts: dict[Address, Host] = {}
        self.pick: Picker = no_host
        self.outliers: OutlierDetector | None = None
        self.loads: LoadWeights | None = None
        # Applies a change that has been put off. The next pick calls it, unless somebody else has by then.
        self.catch_up: Callable[[], None] | None = None
        self.local_cluster: Cluster | None = None  # the proxies themselves, for zone-aware routing
        self.revision = 0  # rises whenever a host or its health changes
        self._pools = PoolGroup(spec, network, self.stats)
        self.update(spec)

    def update(self, spec: ClusterSpec) -> None:
        """The endpoints of a DNS cluster come later, by `set_endpoints`."""
        old = self._applied
        self.spec = self._applied = self._pools.spec = spec
        # Copied for each call to read, since the spec is not compiled.
        self.is_ordinary = spec.policies is None and not spec.assignment.drop_share
        self.has_host_sources = bool(spec.balancing.host_sources)
        self.max_requests = spec.breakers.max_requests
        if old.outliers != spec.outliers:
            if self.outliers is not None:
                self.outliers.close()
            self.outliers = None if spec.outliers is None else OutlierDetector(self, spec.outliers)
        if old.balancing.load_reports != spec.balancing.load_reports:
            self._follow_load_reports()
        if old.transport != spec.transport:
            for host in self.hosts.values():
                self.renew_pool(host)
        if spec.dns is None:
            self.set_endpoints(
                spec.assignment.endpoints, bool(spec.eds_name) and spec.eds_name == old.eds_name
            )
        self.rebalance()

    def close(self) -> None:
        """Open calls go on, and each connection closes after its last one."""
        spec = self._applied
        self.update(ClusterSpec(spec.name, transport=spec.transport, breakers=spec.breakers))
        self.pick = no_host  # not a bound method, which would be a cycle
        self.catch_up = self.local_cluster = None

    def set_endpoints(self, endpoints: Iterable[Endpoint], is_discovery: bool) -> None:
        """If discovery, not new config, drops a host that passes its health checks, the host stays."""
        spec, old_hosts = self._applied, self.hosts
        hosts: dict[Address, Host] = {}
        for address, endpoint in _by_address(endpoints, not spec.eds_name).items():
            is_checked = spec.health_checks is not None and not endpoint.check.disabled
            host = hosts[address] = old_hosts.get(address) or Host(
                endpoint, self._new_pool(endpoint), is_checked
            )
            self._assign(host, endpoint, is_checked)
        may_stay = is_discovery and spec.health_checks is not None and not spec.removes_hosts_at_once
        room = MAX_REMOVED_HOSTS if may_stay else 0
        for address, host in old_hosts.items():
            if address in hosts:
                continue
            if room and host.passes_checks and host.endpoint.healthy and not host.endpoint.check.disabled:
                hosts[address], host.is_removed = host, True
                room -= 1
            else:
                host.pool.retire()
        self.hosts = hosts
        if spec.balancing.reconnects_on_change and hosts.keys() != old_hosts.keys():
            for address in hosts.keys() & old_hosts.keys():
                self.renew_pool(hosts[address])
        self.rebalance()

    def may_use_http1(self, is_grpc: bool, client_protocol: str) -> bool:
        if is_grpc or (choice := self.spec.transport.choice) is Choice.HTTP2:
            return False
        return choice is not Choice.AS_CLIENT or client_protocol != "HTTP/2"

    def drop(self, host: Host) -> None:
        del self.hosts[host.endpoint.address]
        host.pool.retire()
        self.rebalance()

    def renew_pool(self, host: Host) -> None:
        """New calls get new connections, and the old ones close after their last call."""
        host.pool.retire()
        host.pool = self._new_pool(host.endpoint)

    def rebalance(self) -> None:
        # Put off to the next call, so that many changes at once cost one rebuild.
        self.pick = self._pick_afresh
        self.revision += 1

    def hosts_named_by(self, call: Exchange) -> list[Host] | None:
        if self.catch_up is not None:
            self.catch_up()
        return named_hosts(call, self.spec.balancing.host_sources, self.hosts)

    def _follow_load_reports(self) -> None:
        if self.loads is not None:
            self.loads.close()
            self.loads = None
        if (settings := self.spec.balancing.load_reports) is not None:
            from proxy.upstream import load_reports

            self.loads = load_reports.LoadWeights(settings, lambda: self.hosts.values(), self.rebalance)

    def _assign(self, host: Host, endpoint: Endpoint, is_checked: bool) -> None:
        if endpoint.healthy and not host.endpoint.healthy:
            host.healthy_since = monotonic()
        host.endpoint, host.is_removed, host.pool.fallbacks = endpoint, False, endpoint.fallbacks
        if not is_checked:
            host.passes_checks, host.check_fault = True, ""
            host.says_degraded = host.says_draining = False
        transport = self._applied.transport
        # TLS may send and check the host's name.
        if endpoint.hostname != host.pool.hostname or (
            transport.differs_by_endpoint and transport.for_endpoint(endpoint) != host.pool.settings
        ):
            self.renew_pool(host)

    def _pick_afresh(self, call_hash: int | None) -> Host | None:
        if self.catch_up is not None:
            self.catch_up()
        spec, hosts, local = self.spec, list(self.hosts.values()), self.local_cluster
        if local is None or spec.balancing.by_locality or len({host.endpoint.locality for host in hosts}) < 2:
            self.pick = build_picker(hosts, spec.balancing, spec.assignment)
        else:
            self.pick = self._zone_aware_picker(hosts, local)
        return self.pick(call_hash)

    def _zone_aware_picker(self, hosts: list[Host], local: "Cluster") -> Picker:
        spec, revision = self.spec, local.revision
        proxies = [host for host in local.hosts.values() if not host.endpoint.priority]
        fleet = Fleet(spec.own_zone, proxies, is_in_panic(proxies, spec.balancing))
        picker = build_picker(hosts, spec.balancing, spec.assignment, fleet)
        return lambda call_hash: (
            picker(call_hash) if local.revision == revision else self._pick_afresh(call_hash)
        )

    def _new_pool(self, endpoint: Endpoint) -> Pool:
        settings = self._applied.transport.for_endpoint(endpoint)
        pool = Pool(self._pools, endpoint.address, endpoint.hostname, BackendConnection, settings)
        pool.fallbacks = endpoint.fallbacks
        return pool


def _by_address(endpoints: Iterable[Endpoint], repeats_count: bool) -> dict[Address, Endpoint]:
    """An address that is listed again serves at its best priority. Outside EDS, its weights add up."""
    found: dict[Address, Endpoint] = {}
    for endpoint in endpoints:
        first = found.get(endpoint.address)
        if first is None or (not endpoint.healthy, endpoint.priority) < (not first.healthy, first.priority):
            found[endpoint.address] = endpoint
        elif repeats_count and (endpoint.priority, endpoint.status) == (first.priority, first.status):
            found[endpoint.address] = replace(first, weight=first.weight + endpoint.weight)
    return found
