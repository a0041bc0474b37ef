"""Choosing a host: first a priority level by health, then a host in it by the cluster's policy."""

import heapq
import random
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import accumulate, cycle
from math import ceil

from xxhash import xxh64_intdigest

from config.resources.clusters.balancing import Balancing
from proxy.upstream.host import Host

# Takes the call's hash, if its route has a hash policy.
Picker = Callable[[int | None], Host | None]
_Weighted = list[tuple[Host, float]]


def build_picker(hosts: Sequence[Host], balancing: Balancing, overprovisioning: float) -> Picker:
    by_priority: dict[int, list[Host]] = defaultdict(list)
    for host in hosts:
        by_priority[host.endpoint.priority].append(host)
    levels = [by_priority[priority] for priority in sorted(by_priority)]
    healthy_shares = [sum(host.is_healthy for host in level) / len(level) for level in levels]
    healths = [min(1.0, overprovisioning * share) for share in healthy_shares]
    total = min(1.0, sum(healths))
    # In a panic health is ignored: a few healthy hosts would only be overrun.
    panics = [total < 1.0 and share < balancing.panic_threshold for share in healthy_shares]

    loads: list[float] = []
    for level, health in zip(levels, healths, strict=True):
        if all(panics):
            loads.append(len(level) / len(hosts))
        else:
            loads.append(min(1.0 - sum(loads), health / total) if total else 0.0)

    pickers, shares = [], []
    for level, load, panic in zip(levels, loads, panics, strict=True):
        weighted = _weigh(level, balancing, overprovisioning, panic)
        if load > 1e-9 and weighted:
            pickers.append(
                _POLICIES[balancing.policy](weighted, balancing) if len(weighted) > 1 else _only(weighted)
            )
            shares.append(load)
    if len(pickers) <= 1:
        return pickers[0] if pickers else no_host
    bounds = list(accumulate(shares))

    def pick(call_hash: int | None) -> Host | None:
        point = random.random() if call_hash is None else (call_hash % 100 + 0.5) / 100
        return pickers[bisect_left(bounds, point * bounds[-1])](call_hash)

    return pick


def no_host(call_hash: int | None) -> None:
    return None


def _weigh(level: list[Host], balancing: Balancing, overprovisioning: float, panic: bool) -> _Weighted:
    if panic or not (balancing.by_locality and any(host.endpoint.locality_weight for host in level)):
        return [(host, host.endpoint.weight) for host in level if panic or host.is_healthy]
    localities: dict[int, list[Host]] = defaultdict(list)
    for host in level:
        localities[host.endpoint.locality].append(host)
    weighted: _Weighted = []
    for members in localities.values():
        healthy = [host for host in members if host.is_healthy]
        share = members[0].endpoint.locality_weight * min(1.0, overprovisioning * len(healthy) / len(members))
        total = sum(host.endpoint.weight for host in healthy)
        weighted += [(host, share * host.endpoint.weight / total) for host in healthy if share]
    return weighted


def _only(weighted: _Weighted) -> Picker:
    host = weighted[0][0]
    return lambda call_hash: host


def _is_even(weighted: _Weighted) -> bool:
    return len({weight for _, weight in weighted}) == 1


def _by_earliest_deadline(weighted: _Weighted, cost: Callable[[Host], int]) -> Picker:
    """Spreads each host's turns evenly, in proportion to its weight over its cost."""
    heap = [(random.random() / weight, at) for at, (_, weight) in enumerate(weighted)]
    heapq.heapify(heap)

    def pick(call_hash: int | None) -> Host:
        deadline, at = heap[0]
        host, weight = weighted[at]
        heapq.heapreplace(heap, (deadline + cost(host) / weight, at))
        return host

    return pick


def _round_robin(weighted: _Weighted, balancing: Balancing) -> Picker:
    if not _is_even(weighted):
        return _by_earliest_deadline(weighted, lambda host: 1)
    # A random start, so that frequent updates and many workers do not favour the first host.
    start = random.randrange(len(weighted))
    turns = cycle([host for host, _ in weighted[start:] + weighted[:start]])
    return lambda call_hash: next(turns)


def _least_request(weighted: _Weighted, balancing: Balancing) -> Picker:
    if not _is_even(weighted):
        return _by_earliest_deadline(weighted, lambda host: host.active_calls + 1)
    hosts = [host for host, _ in weighted]
    count = min(balancing.choice_count, len(hosts))
    return lambda call_hash: min(random.sample(hosts, count), key=lambda host: host.active_calls)


def _random(weighted: _Weighted, balancing: Balancing) -> Picker:
    hosts = [host for host, _ in weighted]
    bounds = list(accumulate(weight for _, weight in weighted))
    return lambda call_hash: random.choices(hosts, cum_weights=bounds)[0]


def _ring_hash(weighted: _Weighted, balancing: Balancing) -> Picker:
    """The same ring as Envoy's and gRPC's (gRFC A42), so that a key finds the same host through each."""
    total = sum(weight for _, weight in weighted)
    smallest = min(weight for _, weight in weighted) / total
    scale = min(ceil(smallest * balancing.min_ring_size) / smallest, balancing.max_ring_size)
    ring: dict[int, Host] = {}
    placed, target = 0, 0.0
    for host, weight in weighted:
        target += scale * (weight / total)
        name, count = str(host.endpoint.address).encode(), max(0, ceil(target) - placed)
        ring.update((xxh64_intdigest(b"%s_%d" % (name, replica)), host) for replica in range(count))
        placed += count
    points = sorted(ring)

    def pick(call_hash: int | None) -> Host:
        at = bisect_left(points, random.getrandbits(64) if call_hash is None else call_hash)
        return ring[points[at % len(points)]]

    return pick


_POLICIES = {
    "ROUND_ROBIN": _round_robin,
    "LEAST_REQUEST": _least_request,
    "RANDOM": _random,
    "RING_HASH": _ring_hash,
}
