"""The policies that choose among the hosts of one level or locality."""

import heapq
import random
from itertools import accumulate, cycle
from time import monotonic
from typing import Final

from config.resources.clusters.balancing import Balancing, SlowStart
from proxy.upstream.hashing import maglev, ring_hash
from proxy.upstream.host import Host, Picker, Weighted

# A turn is never put off for longer than a host with this share of its weight would wait.
_LEAST_SHARE: Final = 0.001


class Schedule:
    """Spreads each entry's turns evenly, in proportion to its weight: the earliest deadline goes first."""

    def __init__(self, weights: list[float]) -> None:
        self._heap = [(random.random() / weight, at) for at, weight in enumerate(weights)]
        heapq.heapify(self._heap)

    @property
    def next_up(self) -> int:
        return self._heap[0][1]

    def advance(self, weight: float) -> None:
        """Takes the turn of `next_up`, whose weight may have changed."""
        deadline, at = self._heap[0]
        heapq.heapreplace(self._heap, (deadline + 1.0 / weight, at))


def pick_among(weighted: Weighted, balancing: Balancing) -> Picker:
    if len(weighted) == 1:
        host = weighted[0][0]
        return lambda call_hash: host
    picker = _POLICIES[balancing.policy](weighted, balancing)
    slow_start = balancing.slow_start
    return picker if slow_start is None else _with_slow_start(weighted, balancing, slow_start, picker)


def _is_even(weighted: Weighted) -> bool:
    return len({weight for _, weight in weighted}) == 1


def _bias_of(balancing: Balancing) -> float:
    return balancing.active_call_bias if balancing.policy == "LEAST_REQUEST" else 0.0


def _eased(host: Host, weight: float, bias: float) -> float:
    return weight / float(float(host.active_calls + 1) ** bias) if bias else weight


def _by_weight(weighted: Weighted, bias: float) -> Picker:
    turns = Schedule([weight for _, weight in weighted])

    def pick(call_hash: int | None) -> Host | None:
        host, weight = weighted[turns.next_up]
        turns.advance(_eased(host, weight, bias))
        return host

    return pick


def _with_slow_start(
    weighted: Weighted, balancing: Balancing, slow_start: SlowStart, usual: Picker
) -> Picker:
    ends = max([host.healthy_since for host, _ in weighted]) + slow_start.window
    built = monotonic()
    if built >= ends:
        return usual
    bias = _bias_of(balancing)
    turns = Schedule([weight * _warmth(host, slow_start, built) for host, weight in weighted])

    def pick(call_hash: int | None) -> Host | None:
        now = monotonic()
        if now >= ends:
            return usual(call_hash)
        host, weight = weighted[turns.next_up]
        turns.advance(_eased(host, weight * _warmth(host, slow_start, now), bias))
        return host

    return pick


def _warmth(host: Host, slow_start: SlowStart, now: float) -> float:
    """The share of its weight that a host has reached."""
    elapsed = min(1.0, max(0.0, now - host.healthy_since) / slow_start.window)
    return max(float(elapsed ** (1.0 / slow_start.aggression)), slow_start.least_share, _LEAST_SHARE)


def _round_robin(weighted: Weighted, balancing: Balancing) -> Picker:
    if not _is_even(weighted):
        return _by_weight(weighted, 0.0)
    # A random start, so that frequent updates and many workers do not favour the first host.
    start = random.randrange(len(weighted))
    turns = cycle([host for host, _ in weighted[start:] + weighted[:start]])
    return lambda call_hash: next(turns)


def _least_request(weighted: Weighted, balancing: Balancing) -> Picker:
    if not _is_even(weighted):
        return _by_weight(weighted, balancing.active_call_bias)
    hosts = [host for host, _ in weighted]
    count = min(balancing.choice_count, len(hosts))
    return lambda call_hash: min(random.sample(hosts, count), key=lambda host: host.active_calls)


def _random(weighted: Weighted, balancing: Balancing) -> Picker:
    hosts = [host for host, _ in weighted]
    bounds = list(accumulate([weight for _, weight in weighted]))
    return lambda call_hash: random.choices(hosts, cum_weights=bounds)[0]


_POLICIES: Final = {
    "ROUND_ROBIN": _round_robin,
    "LEAST_REQUEST": _least_request,
    "RANDOM": _random,
    "RING_HASH": ring_hash,
    "MAGLEV": maglev,
}
