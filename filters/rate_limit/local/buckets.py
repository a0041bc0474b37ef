"""Token buckets in this process's memory.

Only a full bucket is forgotten. Keys that find no room share one overflow bucket, and a key that gets room
later starts as spent as that bucket is. So no key ever gets more than its limit, whatever other keys do.
"""

import hashlib
import heapq
from collections.abc import Callable
from time import monotonic

from filters.core.chain.context import Shared
from filters.rate_limit.common.limit import Limit

# A longer key is kept as its digest.
MAX_KEY_BYTES = 64


class Buckets(Shared):
    """The buckets of one limit: a single one, which ignores `key`, or one for each key."""

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self.clock: Callable[[], float] | None = None  # for calls that are not live

    def take(self, key: bytes = b"", tokens: int = 1) -> bool:
        """Spends all the tokens or none."""
        raise NotImplementedError

    def debt(self, key: bytes = b"") -> float:
        """The seconds until the bucket is full."""
        raise NotImplementedError

    def _now(self) -> float:
        return monotonic() if self.clock is None else self.clock()


class SingleBucket(Buckets):
    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        self._full_at = 0.0

    def take(self, key: bytes = b"", tokens: int = 1) -> bool:
        full_at = self.limit.spend(self._full_at, self._now(), tokens)
        if full_at is None:
            return False
        self._full_at = full_at
        return True

    def debt(self, key: bytes = b"") -> float:
        return max(0.0, self._full_at - self._now())


class KeyedBuckets(Buckets):
    def __init__(self, limit: Limit, capacity: int) -> None:
        super().__init__(limit)
        self._capacity = capacity
        self._full_at: dict[bytes, float] = {}
        self._overflow_full_at = 0.0
        # Every key once, under a time no later than the one at which its bucket is full.
        self._soonest_full: list[tuple[float, bytes]] = []

    def take(self, key: bytes = b"", tokens: int = 1) -> bool:
        if len(key) > MAX_KEY_BYTES:
            key = _digest(key)
        now = self._now()
        own = self._full_at.get(key)
        full_at = self.limit.spend(self._overflow_full_at if own is None else own, now, tokens)
        if full_at is None:
            return False
        if own is not None:
            self._full_at[key] = full_at
        elif len(self._full_at) < self._capacity or self._forget_a_full_bucket(now):
            self._full_at[key] = full_at
            heapq.heappush(self._soonest_full, (full_at, key))
        else:
            self._overflow_full_at = full_at
        return True

    def debt(self, key: bytes = b"") -> float:
        if len(key) > MAX_KEY_BYTES:
            key = _digest(key)
        return max(0.0, self._full_at.get(key, self._overflow_full_at) - self._now())

    def _forget_a_full_bucket(self, now: float) -> bool:
        heap = self._soonest_full
        while heap[0][0] <= now:
            key = heap[0][1]
            if (full_at := self._full_at[key]) <= now:
                heapq.heappop(heap)
                del self._full_at[key]
                return True
            heapq.heapreplace(heap, (full_at, key))
        return False


def _digest(key: bytes) -> bytes:
    return hashlib.blake2b(key, digest_size=16).digest()
