"""The limit on buffered bytes. No count looks at a call that is idle and holds little.

Invariants:
- Whatever may have come to hold more is in `changed`, or is a connection, which the network asks.
- So each size in `_sizes` is right or too large. All are made right before anything is shed.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from time import monotonic
from typing import Final, NamedTuple, Protocol

from filters.core.base.metrics import Metrics

# A call may take this much before it is counted again, and this little is part of its fixed cost.
UNCOUNTED_BYTES: Final = 4096
# What has stood still for this long is all equally stuck, and the largest goes first.
STUCK_SECONDS: Final = 1.0
# What has moved this lately is shed only to get under the limit, not to make room below it.
MOVING_SECONDS: Final = 0.1


class Holding(NamedTuple):
    """Buffered bytes, and how to free them, if they may be. A harmless release fails no call."""

    size: int
    release: Callable[[], object] | None
    harmless: bool = False
    moved_at: float = 0.0  # when any of them last went on; zero if they are not waiting to


class Holder(Protocol):
    def holdings(self) -> Iterable[Holding]: ...


class Buffers:
    def __init__(self, limit: int, metrics: Metrics) -> None:
        self.limit = limit
        self.changed: set[Holder] = set()
        self._sizes: dict[Holder, int] = {}  # the least lately counted first
        self._total = metrics.gauge(
            "matchgate_buffered_bytes", "Bytes held for slow peers and filters, at the last count."
        )
        self._shed = metrics.counter(
            "matchgate_buffer_overflows_total",
            "Streams and connections ended to keep buffered bytes in bounds.",
        )

    @property
    def room(self) -> int:
        return self.limit - int(self._total.value)

    def forget(self, holder: Holder) -> None:
        self.changed.discard(holder)
        if self._sizes:
            self._total.value -= self._sizes.pop(holder, 0)

    def doubt_oldest(self, count: int) -> None:
        """Nothing says when a holder has let go, so each is asked again in its turn."""
        self.changed.update(islice(self._sizes, count))

    def count(self, at_most: int) -> None:
        for _ in range(min(at_most, len(self.changed))):
            self._recount(self.changed.pop())

    def enforce(self) -> None:
        """Over the limit, frees a quarter of it: what costs no call first, and then what is most stuck."""
        if self.room >= 0:
            return
        holders = list(self._sizes)
        holdings = [(holding, holder) for holder in holders for holding in self._recount(holder)]
        total, now = self.limit - self.room, monotonic()
        if total <= self.limit:
            return
        holdings.sort(key=lambda pair: (pair[0].harmless, _stall(pair[0], now), pair[0].size), reverse=True)
        touched: set[Holder] = set()
        for holding, holder in holdings:
            is_moving = not holding.harmless and _stall(holding, now) < MOVING_SECONDS
            if total <= (self.limit if is_moving else self.limit * 3 // 4):
                break
            if holding.release is not None:
                holding.release()
                touched.add(holder)
                total -= holding.size
                self._shed.value += not holding.harmless
        for holder in touched:
            if holder in self._sizes:
                self._recount(holder)

    def _recount(self, holder: Holder) -> list[Holding]:
        holdings = list(holder.holdings())
        self._total.value -= self._sizes.pop(holder, 0)
        if (size := sum(holding.size for holding in holdings)) > UNCOUNTED_BYTES:
            self._sizes[holder] = size
            self._total.value += size
        return holdings


def _stall(holding: Holding, now: float) -> float:
    return min(now - holding.moved_at, STUCK_SECONDS) if holding.moved_at else 0.0
