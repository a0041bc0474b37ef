"""Consistent hashing. The ring and the table are Envoy's, so a key finds the same host in both.

The weights given here are shares of one.
"""

import heapq
import random
from bisect import bisect_left
from math import ceil

from xxhash import xxh64_intdigest

from config.resources.clusters.balancing import MAGLEV_SLOTS_PER_CALL, Balancing
from proxy.upstream.host import Host, Picker, Weighted


def _key_of(host: Host, balancing: Balancing) -> bytes:
    endpoint = host.endpoint
    name = endpoint.hostname if balancing.hashes_hostname else ""
    return (endpoint.hash_key or name or str(endpoint.address)).encode()


def ring_hash(weighted: Weighted, balancing: Balancing) -> Picker:
    """gRPC has the same ring (gRFC A42)."""
    smallest = min([weight for _, weight in weighted])
    scale = min(ceil(smallest * balancing.min_ring_size) / smallest, float(balancing.max_ring_size))
    ring: dict[int, Host] = {}
    placed, target = 0, 0.0
    for host, weight in weighted:
        target += scale * weight
        name, count = _key_of(host, balancing), max(0, ceil(target) - placed)
        for replica in range(count):
            ring[xxh64_intdigest(b"%s_%d" % (name, replica))] = host
        placed += count
    points = sorted(ring)

    def pick(call_hash: int | None) -> Host | None:
        at = bisect_left(points, random.getrandbits(64) if call_hash is None else call_hash)
        return ring[points[at % len(points)]]

    return pick


def maglev(weighted: Weighted, balancing: Balancing) -> Picker:
    return _MaglevTable(weighted, balancing).pick


class _Claimant:
    """A host as it walks the table, in an order of its own, and takes the free slots."""

    def __init__(self, host: Host, key: bytes, share: float, size: int) -> None:
        self.host = host
        self.key = key
        self.share = share
        self.due = 0.0
        self.slot: int = xxh64_intdigest(key) % size
        self.step: int = xxh64_intdigest(key, 1) % (size - 1) + 1

    def next_round(self, after: int) -> int:
        """A host with a third of the largest share takes a slot in every third round."""
        found = max(after + 1, int(self.due / self.share) - 1)
        while found * self.share < self.due:
            found += 1
        return found


class _MaglevTable:
    """Filled only as far as calls need it: the last slots cost by far the most, and few keys land there."""

    def __init__(self, weighted: Weighted, balancing: Balancing) -> None:
        size = balancing.table_size
        claimants = [_Claimant(host, _key_of(host, balancing), share, size) for host, share in weighted]
        self._claimants = sorted(claimants, key=lambda claimant: claimant.key)
        self._largest_share = max([claimant.share for claimant in claimants])
        self._slots: list[Host | None] = [None] * size
        # A heap of each claimant's next turn. Turns are numbered round after round, and rounds from one.
        self._turns = [len(claimants) + at for at in range(len(claimants))]

    def pick(self, call_hash: int | None) -> Host | None:
        slot = random.randrange(len(self._slots)) if call_hash is None else call_hash % len(self._slots)
        host = self._slots[slot]
        if host is None:
            self._fill_until(slot)
            host = self._slots[slot] or self._claimants[slot % len(self._claimants)].host
        return host

    def _fill_until(self, wanted: int) -> None:
        slots, claimants, turns = self._slots, self._claimants, self._turns
        size, count = len(slots), len(claimants)
        left = MAGLEV_SLOTS_PER_CALL
        while slots[wanted] is None and left:
            this_round, at = turns[0] // count, turns[0] % count
            claimant = claimants[at]
            slot, step = claimant.slot, claimant.step
            while slots[slot] is not None:
                slot = (slot + step) % size
            slots[slot], claimant.slot = claimant.host, slot
            claimant.due += self._largest_share
            heapq.heapreplace(turns, claimant.next_round(this_round) * count + at)
            left -= 1
