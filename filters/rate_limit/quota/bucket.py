"""One quota bucket: its assignment, its tokens and the usage that is still to be reported.

    no assignment --assign--> active --time to live--> expired --timeout--> no assignment (abandoned)

Time moves a bucket on only when it is looked at, so it needs no timer.
"""

import math
from dataclasses import dataclass
from typing import Literal

from filters.rate_limit.common.limit import Limit
from filters.rate_limit.quota.strategy import Strategy

# Its pairs, sorted by key.
BucketId = tuple[tuple[str, str], ...]
State = Literal["no assignment", "active", "expired", "abandoned"]


@dataclass(frozen=True, slots=True)
class Behavior:
    """What config says of a bucket."""

    reporting_interval: float
    unassigned: Strategy = True
    expired: Strategy | None = None  # None goes on with the last assignment
    expired_timeout: float = 0.0


class Bucket:
    __slots__ = (
        "_full_at",
        "_limit",
        "_state_ends_at",
        "allowed",
        "behavior",
        "denied",
        "id",
        "prompted_at",
        "reported_at",
        "state",
        "strategy",
        "used_at",
    )

    def __init__(self, id: BucketId, behavior: Behavior, now: float) -> None:
        self.id = id
        self.behavior = behavior
        self.allowed = self.denied = 0
        self.reported_at = self.used_at = now
        self.prompted_at = -math.inf  # when a new assignment last caused a report
        # The last limit and its tokens. They outlast a blanket rule, so that no change refills the bucket.
        self._limit: Limit | None = None
        self._full_at = 0.0
        self._enter("no assignment", behavior.unassigned, math.inf, now)

    def admit(self, now: float) -> bool:
        if now >= self._state_ends_at:
            self.age(now)
        self.used_at = now
        strategy = self.strategy
        if type(strategy) is Limit and (full_at := strategy.spend(self._full_at, now, 1)) is not None:
            self._full_at = full_at
        elif strategy is not True:
            self.denied += 1
            return False
        self.allowed += 1
        return True

    def would_admit(self, now: float) -> bool:
        strategy = self.strategy
        return strategy if isinstance(strategy, bool) else strategy.spend(self._full_at, now, 1) is not None

    def is_full(self, now: float) -> bool:
        return self._full_at <= now

    def assign(self, strategy: Strategy, time_to_live: float, now: float) -> bool:
        """Whether this is a new assignment, and not an extension of the active one."""
        self.age(now)
        is_new = self.state != "active" or strategy != self.strategy
        self._enter("active", strategy, now + time_to_live, now)
        return is_new

    def abandon(self, now: float) -> None:
        self._enter("abandoned", self.behavior.unassigned, math.inf, now)

    def age(self, now: float) -> None:
        if self.state == "active" and now >= self._state_ends_at:
            behavior, expired_at = self.behavior, self._state_ends_at
            strategy = self.strategy if behavior.expired is None else behavior.expired
            if behavior.expired_timeout:
                self._enter("expired", strategy, expired_at + behavior.expired_timeout, expired_at)
        if now >= self._state_ends_at:
            self.abandon(self._state_ends_at)

    def adopt(self, behavior: Behavior, now: float) -> None:
        self.age(now)
        self.behavior = behavior
        if self.state in ("no assignment", "abandoned"):
            self._enter(self.state, behavior.unassigned, math.inf, now)
        elif self.state == "expired" and behavior.expired is not None:
            self._enter(self.state, behavior.expired, self._state_ends_at, now)

    def spend_like(self, other: "Bucket", now: float) -> None:
        if not other.is_full(now):
            self._limit, self._full_at = other._limit, other._full_at
            self._enter(self.state, self.strategy, self._state_ends_at, now)

    def _enter(self, state: State, strategy: Strategy, until: float, now: float) -> None:
        self.state: State = state
        self.strategy: Strategy = strategy
        self._state_ends_at = until
        if isinstance(strategy, Limit):
            if self._limit is not None and self._full_at > now:
                # The bucket stays as full as it was, in proportion.
                self._full_at = now + (self._full_at - now) / self._limit.window * strategy.window
            self._limit = strategy
