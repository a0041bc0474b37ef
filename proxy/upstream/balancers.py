"""Choosing a host: a priority level by health, then perhaps a locality, then a host by the policy."""

import random
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

from config.resources.clusters.balancing import Balancing
from config.resources.clusters.endpoints import Assignment, Zone
from proxy.upstream.host import Host, Picker, Weighted, no_host
from proxy.upstream.policies import Schedule, pick_among
from proxy.upstream.zones import Fleet, by_zone, zone_shares


class _Level:
    """The hosts of one priority."""

    def __init__(self, hosts: list[Host], balancing: Balancing, assignment: Assignment) -> None:
        self.hosts = hosts
        self.healthy = [host for host in hosts if host.is_healthy]
        self.degraded = [host for host in hosts if host.is_degraded]
        # A host that leaves on purpose, or has yet to arrive, is no sign of trouble.
        self.counted = [
            host
            for host in hosts
            if not (host.says_draining or host.endpoint.status == "DRAINING")
            and not (balancing.ignores_unchecked and host.passes_checks is None)
        ]
        available = (len(self.healthy) + len(self.degraded)) / max(1, len(self.counted))
        self.is_below_threshold = available < balancing.panic_threshold
        self._assignment = assignment

    def capacity(self, serving: list[Host]) -> float:
        """The share of all calls that these of its hosts can take."""
        if self._assignment.weighs_health:
            part, whole = _total_weight(serving), _total_weight(self.counted)
        else:
            part, whole = len(serving), len(self.counted)
        return min(1.0, self._assignment.overprovisioning * part / max(1, whole))


def build_picker(
    hosts: Sequence[Host], balancing: Balancing, assignment: Assignment, fleet: Fleet | None = None
) -> Picker:
    by_priority: dict[int, list[Host]] = {}
    for host in hosts:
        by_priority.setdefault(host.endpoint.priority, []).append(host)
    levels = [_Level(by_priority[priority], balancing, assignment) for priority in sorted(by_priority)]
    # Degraded hosts take only what the healthy ones of every level cannot.
    tiers = [(level, level.healthy) for level in levels] + [(level, level.degraded) for level in levels]
    total = min(1.0, sum([level.capacity(serving) for level, serving in tiers]))
    may_panic = total < 1.0
    all_panic = may_panic and all(level.is_below_threshold for level in levels)

    pickers: list[Picker] = []
    loads: list[float] = []
    for level, serving in tiers[: len(levels)] if all_panic else tiers:
        if all_panic:
            load = len(level.hosts) / len(hosts)
        else:
            load = min(1.0 - sum(loads), level.capacity(serving) / total) if total else 0.0
        if load < 1e-9:
            continue
        loads.append(load)
        if may_panic and level.is_below_threshold:
            # In a panic health is ignored: a few healthy hosts would only be overrun.
            fails = balancing.zone_aware.fails_in_panic
            pickers.append(no_host if fails else _among(level.hosts, balancing))
        elif balancing.by_locality:
            pickers.append(_by_locality(level, serving, balancing, assignment.overprovisioning))
        elif fleet is not None and serving is level.healthy and not serving[0].endpoint.priority:
            pickers.append(_near_first(level, balancing, fleet))
        else:
            pickers.append(_among(serving, balancing))
    return _by_chance(pickers, loads, balancing.is_hashing)


def is_in_panic(hosts: list[Host], balancing: Balancing) -> bool:
    return _Level(hosts, balancing, Assignment()).is_below_threshold


def _total_weight(hosts: list[Host]) -> int:
    return sum([host.endpoint.weight for host in hosts])


def _shares(hosts: list[Host], portion: float) -> Weighted:
    """Rounded just as in Envoy: a last bit can change the order in which hosts fill a Maglev table."""
    total = sum([host.weight for host in hosts])
    return [(host, host.weight * portion / total) for host in hosts]


def _among(hosts: list[Host], balancing: Balancing) -> Picker:
    if balancing.is_hashing:
        return pick_among(_shares(hosts, 1.0), balancing)
    return pick_among([(host, float(host.weight)) for host in hosts], balancing)


def _by_chance(pickers: list[Picker], shares: list[float], by_hash: bool) -> Picker:
    if len(pickers) <= 1:
        return pickers[0] if pickers else no_host
    bounds = list(accumulate(shares))

    def pick(call_hash: int | None) -> Host | None:
        point = (call_hash % 100 + 0.5) / 100 if by_hash and call_hash is not None else random.random()
        return pickers[bisect_left(bounds, point * bounds[-1])](call_hash)

    return pick


def _by_locality(level: _Level, serving: list[Host], balancing: Balancing, overprovisioning: float) -> Picker:
    # If a locality is listed twice, its last weight holds.
    weights: dict[Zone, int] = {
        host.endpoint.locality: host.endpoint.locality_weight
        for host in level.hosts
        if host.endpoint.locality_weight
    }
    groups = {zone: members for zone, members in by_zone(serving).items() if zone in weights}
    if not groups:
        return _among(serving, balancing)
    if balancing.is_hashing:
        # One table for all, so that a key keeps its host.
        weighted: Weighted = []
        total = sum([weights[zone] for zone in groups])
        for zone, members in groups.items():
            weighted += _shares(members, weights[zone] / total)
        return pick_among(weighted, balancing)
    pickers = [_among(members, balancing) for members in groups.values()]
    if len(pickers) == 1:
        return pickers[0]
    counted = by_zone(level.counted)
    shares = [
        weights[zone] * min(1.0, overprovisioning * len(members) / len(counted[zone]))
        for zone, members in groups.items()
    ]
    turns = Schedule(shares)

    def pick(call_hash: int | None) -> Host | None:
        at = turns.next_up
        turns.advance(shares[at])
        return pickers[at](call_hash)

    return pick


def _near_first(level: _Level, balancing: Balancing, fleet: Fleet) -> Picker:
    settings = balancing.zone_aware
    anywhere = _among(level.healthy, balancing)
    shares = {} if balancing.is_hashing else zone_shares(level.hosts, settings, fleet)
    if not shares:
        return anywhere
    if fleet.is_in_panic:
        near: Picker = no_host if settings.fails_in_panic else anywhere
    else:
        groups = by_zone(level.healthy)
        pickers = [_among(groups[zone], balancing) for zone in shares]
        near = _by_chance(pickers, list(shares.values()), False)
    if settings.share == 1.0:
        return near
    return _by_chance([near, anywhere], [settings.share, 1.0 - settings.share], False)
