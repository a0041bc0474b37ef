"""One address of a cluster, with all that is known of it. It outlasts swaps that keep the address."""

from collections.abc import Callable
from time import monotonic

from config.resources.clusters.endpoints import Endpoint
from proxy.upstream.pool import Pool


class Host:
    __slots__ = (
        "active_calls",
        "check_fault",
        "ejected",
        "endpoint",
        "fail_check",
        "healthy_since",
        "is_removed",
        "passes_checks",
        "pool",
        "reported_weight",
        "says_degraded",
        "says_draining",
    )

    def __init__(self, endpoint: Endpoint, pool: Pool, is_checked: bool) -> None:
        self.endpoint = endpoint
        self.pool = pool
        self.active_calls = 0
        # None until the first health check has ended.
        self.passes_checks: bool | None = None if is_checked else True
        self.check_fault = ""  # why the last check failed, if it did
        # For a response that asks for that. None unless the host is checked.
        self.fail_check: Callable[[], None] | None = None
        # By the backend's own word, in `x-envoy-degraded` and `x-envoy-immediate-health-check-fail`.
        self.says_degraded = self.says_draining = False
        self.ejected = False
        self.reported_weight = 0  # by its load reports, if the cluster goes by those
        self.is_removed = False  # discovery has dropped it, and it stays while it passes its checks
        self.healthy_since = monotonic()

    @property
    def weight(self) -> int:
        return self.reported_weight or self.endpoint.weight

    @property
    def is_available(self) -> bool:
        """Healthy or degraded."""
        return self.endpoint.healthy and bool(self.passes_checks) and not self.ejected

    @property
    def is_degraded(self) -> bool:
        return (self.says_degraded or self.endpoint.status == "DEGRADED") and self.is_available

    @property
    def is_healthy(self) -> bool:
        return self.is_available and not self.says_degraded and self.endpoint.status != "DEGRADED"

    @property
    def last_error(self) -> str:
        """Why the last connection for calls, or else the last health check, failed. Empty if neither did."""
        return self.pool.latest_error or self.check_fault


# Takes the call's hash, if its route has a hash policy.
Picker = Callable[[int | None], Host | None]
Weighted = list[tuple[Host, float]]


def no_host(call_hash: int | None) -> Host | None:
    return None
