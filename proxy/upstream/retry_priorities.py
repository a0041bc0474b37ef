"""The `previous_priorities` policy: a retry goes to a priority that the call has not tried."""

import random
from collections import defaultdict
from collections.abc import Collection, Iterable

from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host


class PreviousPriorities:
    def __init__(self, attempts_per_priority: int) -> None:
        self._attempts_per_priority = attempts_per_priority
        self._tried: list[int] = []
        self._avoided: set[int] = set()

    def note(self, host: Host) -> None:
        self._tried.append(host.endpoint.priority)
        if len(self._tried) % self._attempts_per_priority == 0:
            self._avoided = set(self._tried)

    def pick(self, cluster: Cluster) -> Host | None:
        """None leaves the choice to the cluster. Once every priority has been tried, all begin again."""
        if not self._avoided:
            return None
        host = _pick_elsewhere(
            cluster.hosts.values(), self._avoided, cluster.spec.assignment.overprovisioning
        )
        if host is None:
            self._tried, self._avoided = [], set()
        return host


def _pick_elsewhere(hosts: Iterable[Host], avoided: Collection[int], overprovisioning: float) -> Host | None:
    """None if no other priority has a healthy host. Load spills from one to the next as it always does."""
    levels: dict[int, list[Host]] = defaultdict(list)
    for host in hosts:
        if host.endpoint.priority not in avoided:
            levels[host.endpoint.priority].append(host)
    candidates, loads, left = [], [], 1.0
    for _, level in sorted(levels.items()):
        if left > 0 and (healthy := [host for host in level if host.is_available]):
            candidates.append(healthy)
            loads.append(min(left, overprovisioning * len(healthy) / len(level)))
            left -= loads[-1]
    if not any(loads):
        return None
    healthy = random.choices(candidates, loads)[0]
    return random.choices(healthy, [host.endpoint.weight for host in healthy])[0]
