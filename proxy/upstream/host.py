"""One address of a cluster, with all that is known of it. It outlasts swaps that keep the address."""

from config.resources.clusters.endpoints import Endpoint
from proxy.upstream.pool import Pool


class Host:
    __slots__ = ("active_calls", "ejected", "endpoint", "passes_checks", "pool")

    def __init__(self, endpoint: Endpoint, pool: Pool, is_checked: bool) -> None:
        self.endpoint = endpoint
        self.pool = pool
        self.active_calls = 0
        # None until the first health check has ended.
        self.passes_checks: bool | None = None if is_checked else True
        self.ejected = False

    @property
    def is_healthy(self) -> bool:
        return self.endpoint.healthy and bool(self.passes_checks) and not self.ejected
