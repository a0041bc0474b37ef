"""Delays between attempts to reach a server."""

import random


class Backoff:
    """Doubles from `base` up to `cap`. Each delay is drawn from the upper half, so a fleet spreads out."""

    def __init__(self, base: float = 0.5, cap: float = 30.0) -> None:
        self._base = self._ceiling = min(base, cap)
        self._cap = cap

    def next_delay(self) -> float:
        delay = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling = min(self._ceiling * 2, self._cap)
        return delay

    def reset(self) -> None:
        self._ceiling = self._base
