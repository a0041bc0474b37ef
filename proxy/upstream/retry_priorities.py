"""The `previous_priorities` policy: a retry goes to a priority that the call has not tried."""

import random
from collections import defaultdict
from collections.abc import Collection, Iterable

from proxy.upstream.host import Host


def pick_elsewhere(hosts: Iterable[Host], avoided: Collection[int], overprovisioning: float) -> Host | None:
    """None if no other priority has a healthy host. Load spills from one to the next as it always does."""
    levels: dict[int, list[Host]] = defaultdict(list)
    for host in hosts:
        if host.endpoint.priority not in avoided:
            levels[host.endpoint.priority].append(host)
    candidates, loads, left = [], [], 1.0
    for _, level in sorted(levels.items()):
        if left > 0 and (healthy := [host for host in level if host.is_healthy]):
            candidates.append(healthy)
            loads.append(min(left, overprovisioning * len(healthy) / len(level)))
            left -= loads[-1]
    if not any(loads):
        return None
    healthy = random.choices(candidates, loads)[0]
    return random.choices(healthy, [host.endpoint.weight for host in healthy])[0]
