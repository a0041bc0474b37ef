"""A token bucket's size and rate.

A bucket's whole state is one number: the time at which it is full again. A time in the past means full, so a
full bucket can be forgotten without loss, and no timer refills anything.
"""

import math
from dataclasses import dataclass

from envoy.type.v3.token_bucket_pb2 import TokenBucket

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, positive_seconds

TOKEN_BUCKET = Fields({TokenBucket: "max_tokens tokens_per_fill fill_interval"})

UNIT_SECONDS = {
    "SECOND": 1,
    "MINUTE": 60,
    "HOUR": 3600,
    "DAY": 86400,
    "WEEK": 7 * 86400,
    "MONTH": 30 * 86400,
    "YEAR": 365 * 86400,
}


@dataclass(frozen=True, slots=True)
class Limit:
    max_tokens: int
    token_seconds: float  # how long one token takes to come back

    @property
    def window(self) -> float:
        """How long an empty bucket takes to fill."""
        return self.max_tokens * self.token_seconds

    def spend(self, full_at: float, now: float, tokens: int) -> float | None:
        """The bucket's new state, or None if it holds too few tokens."""
        start = full_at if full_at > now else now
        if start - now > (self.max_tokens - tokens) * self.token_seconds:
            return None
        return start + tokens * self.token_seconds

    def remaining(self, debt: float) -> int:
        """The whole tokens in a bucket that is full in `debt` seconds."""
        return max(0, self.max_tokens - math.ceil(debt / self.token_seconds))

    def next_token_in(self, debt: float) -> float:
        return max(0.0, debt - self.window + self.token_seconds)

    def __str__(self) -> str:
        return f"{self.max_tokens} tokens, refilled at {1 / self.token_seconds:g} a second"


def read_token_bucket(bucket: TokenBucket, where: Where, shortest_interval: float = 0.0) -> Limit:
    """As in Envoy, a bucket of no tokens refuses everything."""
    interval = positive_seconds(bucket, "fill_interval", where)
    if interval < shortest_interval and bucket.max_tokens:
        raise (where / "fill_interval").error(f"this must be at least {shortest_interval:g}s")
    return Limit(bucket.max_tokens, interval / bounded(bucket, "tokens_per_fill", where, 1, 1))
