"""Being out of service while running: at the start, or as Envoy's admin routes ask for it."""

from dataclasses import dataclass
from time import monotonic


@dataclass(frozen=True, slots=True)
class Withdrawal:
    """Plain data, which every worker is sent."""

    # A probe's listener may be live before the others are, and must not yet draw traffic.
    awaits_first_config: bool = False
    fails_health_checks: bool = False
    # When connections began to be told to leave, by the monotonic clock, and how long that is spread over.
    drain_began: float | None = None
    drain_seconds: float = 0.0
    stops_listening: bool = False

    @property
    def is_spreading(self) -> bool:
        return self.drain_began is not None and monotonic() < self.drain_began + self.drain_seconds

    def share_to_drain(self, drains_when_unhealthy: bool) -> float:
        """Of a listener's connections, by now."""
        if self.fails_health_checks and drains_when_unhealthy:
            return 1.0
        if self.drain_began is None:
            return 0.0
        return min(1.0, (monotonic() - self.drain_began) / self.drain_seconds) if self.drain_seconds else 1.0
