"""A tap that lets a body through at a given speed."""

import asyncio
from time import monotonic

from filters.core.base.verdict import Verdict
from filters.core.chain.body import Tap
from filters.core.chain.context import Shared

USUAL_INTERVAL = 0.05


class ByteBucket(Shared):
    """Saves up a second's bytes at most, and hands them out an interval's at a time."""

    def __init__(self, kib_per_second: int, interval: float = USUAL_INTERVAL, is_full: bool = False) -> None:
        self._rate = kib_per_second * 1024
        self.portion = max(1, int(self._rate * interval))
        self._level = float(self._rate if is_full else self.portion)
        self._filled_at: float | None = None

    def take(self, size: int) -> float:
        """The seconds until that many bytes may go."""
        now = monotonic()
        if self._filled_at is not None:
            self._level = min(self._rate, self._level + (now - self._filled_at) * self._rate)
        self._filled_at = now
        self._level -= size
        return max(0.0, -self._level / self._rate)

    def give_back(self, size: int) -> None:
        self._level += size


class Throttle(Tap):
    """It holds one chunk. What follows waits in the flow's queue, which slows the sender."""

    def __init__(self, bucket: ByteBucket) -> None:
        super().__init__()
        self.seconds_waited = 0.0
        self._bucket = bucket
        self._held = 0

    @property
    def buffered_bytes(self) -> int:
        return self._held

    def on_data(self, data: bytes, end: bool) -> Verdict:
        if data and self._bucket.take(len(data)):
            self._bucket.give_back(len(data))
            self._held = len(data)
            return self._trickle(data, end)
        self.let_through(data, end)
        return None

    def let_through(self, data: bytes, end: bool) -> None:
        self.send_data(data, end)

    async def _trickle(self, data: bytes, end: bool) -> None:
        bucket = self._bucket
        for start in range(0, len(data), bucket.portion):
            portion = data[start : start + bucket.portion]
            wait = bucket.take(len(portion))
            try:
                await asyncio.sleep(wait)
            except asyncio.CancelledError:
                bucket.give_back(len(portion))
                raise
            self.seconds_waited += wait
            self._held -= len(portion)
            self.let_through(portion, end and not self._held)
