"""One address of a cluster, with all that is known of it. It outlasts swaps that keep the address."""

from typing import TYPE_CHECKING

from config.resources.clusters.endpoints import Endpoint
from proxy.upstream.pool import Pool

if TYPE_CHECKING:
    from proxy.upstream.cluster import Cluster


class Host:
    __slots__ = ("active_calls", "ejected", "endpoint", "passes_checks", "pool")

    def __init__(self, cluster: "Cluster", endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.pool = Pool(cluster, endpoint.address, endpoint.hostname)
        self.active_calls = 0
        # None until the first health check has ended.
        self.passes_checks: bool | None = None if cluster.spec.health_checks else True
        self.ejected = False

    def renew_pool(self) -> None:
        """New calls get new connections, and the old ones close after their last call."""
        self.pool.retire()
        self.pool = Pool(self.pool.cluster, self.endpoint.address, self.endpoint.hostname)

    @property
    def is_healthy(self) -> bool:
        return self.endpoint.healthy and bool(self.passes_checks) and not self.ejected
