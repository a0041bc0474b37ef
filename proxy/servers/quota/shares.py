"""Dividing one bucket's limit among the proxies that use it.

Each proxy gets the limit in proportion to its demand: the calls it sees, allowed or not. So in an overload
all proxies deny the same fraction, as one limiter in front of them all would.

Shares alone cannot hold a fleet to its limit: a proxy that joins brings a full bucket, and a client may move
between proxies. So reported calls are also charged to one fleet-wide token bucket, whose `debt` is the
seconds until it is full. While that is overdrawn, all shares shrink.
"""

import math
from dataclasses import dataclass

from proxy.servers.quota.settings import FleetLimit

# What an idle proxy counts as wanting, as a fraction of the limit, so that its next call can pass.
IDLE_WEIGHT = 0.01
# A change of share smaller than this is not worth a new assignment.
SMALLEST_CHANGE = 0.02
# Reports come late and in lumps, so the fleet's bucket may be charged as of this long ago.
REPORT_LAG = 10.0
SMALLEST_THROTTLE = 0.1
# Demand is averaged over at least the time in which the limit allows this many calls.
CALLS_AVERAGED = 10
# A proxy that misses this many reports no longer counts as wanting anything.
MISSED_REPORTS = 3


@dataclass(slots=True)
class Member:
    """A proxy's subscription to a bucket."""

    demand: float  # calls a second; a guess until `is_measured`
    measured_at: float
    reported_at: float
    used_at: float
    is_measured: bool = False
    unmeasured_calls: int = 0
    longest_gap: float = 0.0
    share: float = 0.0  # of the limit, as last assigned
    assigned_at: float = -math.inf

    def record(self, calls: int, now: float, interval: float, averaged_over: float) -> None:
        """Time is the server's own, since Envoy reports `time_elapsed` in whole seconds."""
        self.longest_gap = max(self.longest_gap, now - self.reported_at)
        self.reported_at = now
        if calls:
            self.used_at = now
        self.unmeasured_calls += calls
        if (elapsed := now - self.measured_at) >= interval / 2:
            weight = 1 - math.exp(-elapsed / averaged_over) if self.is_measured else 1.0
            self.demand += weight * (self.unmeasured_calls / elapsed - self.demand)
            self.is_measured, self.unmeasured_calls, self.measured_at = True, 0, now

    def weight(self, limit: FleetLimit, now: float, interval: float) -> float:
        is_silent = now - self.reported_at > MISSED_REPORTS * max(self.longest_gap, 2 * interval)
        return IDLE_WEIGHT * limit.rate + (0.0 if is_silent else self.demand)


@dataclass(slots=True)
class Account:
    """What a replica knows of a bucket across the fleet."""

    limit: FleetLimit
    full_at: float = -math.inf
    # This replica's part of the limit. None until the other replicas have been heard.
    portion: float | None = None
    # Seconds of the limit that have been spent here and not yet charged.
    uncharged: float = 0.0

    @property
    def window(self) -> float:
        return self.limit.burst / self.limit.rate

    @property
    def most_debt(self) -> float:
        """An overdraft is capped, so that one flood cannot hold a bucket down for long."""
        return self.window + max(self.window, REPORT_LAG)

    def spend(self, allowed: int, elapsed: float) -> None:
        """A report that reaches back further than the lag is credited with what came in meanwhile."""
        self.uncharged += max(0.0, allowed / self.limit.rate - max(0.0, elapsed - REPORT_LAG))

    def charge(self, now: float) -> float:
        """Settles what was spent here, and returns that amount."""
        amount, self.uncharged = self.uncharged, 0.0
        self.full_at = min(max(self.full_at, now - REPORT_LAG) + amount, now + self.most_debt)
        return amount

    def throttle(self, now: float) -> float:
        overdraft = max(0.0, self.full_at - now - self.window)
        return max(SMALLEST_THROTTLE, 1 - overdraft / (self.most_debt - self.window))


def averaging_time(limit: FleetLimit, interval: float) -> float:
    return max(interval, CALLS_AVERAGED / limit.rate)


def has_changed(old_share: float, new_share: float) -> bool:
    return abs(new_share - old_share) > SMALLEST_CHANGE * old_share
