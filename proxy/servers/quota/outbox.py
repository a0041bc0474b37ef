"""The actions that are waiting to be sent to one proxy."""

import asyncio
import math
from itertools import islice

from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaResponse
from envoy.type.v3.ratelimit_strategy_pb2 import RateLimitStrategy

from filters.rate_limit.quota.bucket import BucketId
from proxy.servers.quota.settings import FleetLimit

ACTIONS_PER_RESPONSE = 200
# A bucket takes one unit of room in a table, and another for each this many characters of its id.
ID_CHARACTERS_PER_UNIT = 256
# Beyond this many units of waiting actions, a proxy that does not read gets no more.
MAX_WAITING_UNITS = 50_000
# The whole limit is spread over at least this many tokens a fill, so that rounding a share costs little.
TOKENS_PER_FILL = 1000
LONGEST_FILL_INTERVAL = 1_000_000_000

ALLOW_ALL = RateLimitStrategy(blanket_rule=RateLimitStrategy.ALLOW_ALL)
DENY_ALL = RateLimitStrategy(blanket_rule=RateLimitStrategy.DENY_ALL)


def units(id: BucketId) -> int:
    return 1 + sum(len(key) + len(value) + 16 for key, value in id) // ID_CHARACTERS_PER_UNIT


def token_bucket(limit: FleetLimit, share: float) -> RateLimitStrategy:
    """Envoy needs a fill interval in whole seconds, and does not notice when only that changes."""
    interval = min(math.ceil(TOKENS_PER_FILL / limit.rate), LONGEST_FILL_INTERVAL)
    strategy = RateLimitStrategy()
    strategy.token_bucket.max_tokens = max(1, round(limit.burst * share))
    strategy.token_bucket.tokens_per_fill.value = max(1, round(limit.rate * interval * share))
    strategy.token_bucket.fill_interval.seconds = interval
    return strategy


class Outbox:
    """Holds only the latest action for each bucket."""

    def __init__(self, time_to_live: float) -> None:
        self._time_to_live = round(time_to_live * 1000)
        self._waiting: dict[BucketId, RateLimitStrategy | None] = {}
        self._units = 0
        self._stirred = asyncio.Event()
        self._is_closed = False

    def put(self, id: BucketId, strategy: RateLimitStrategy | None) -> None:
        """Assigns a strategy, or with None abandons the bucket."""
        if id not in self._waiting:
            if self._units >= MAX_WAITING_UNITS:
                return
            self._units += units(id)
        self._waiting[id] = strategy
        self._stirred.set()

    def close(self) -> None:
        self._is_closed = True
        self._stirred.set()

    async def next_response(self) -> RateLimitQuotaResponse | None:
        """None once the outbox is closed and empty."""
        while not (self._waiting or self._is_closed):
            self._stirred.clear()
            await self._stirred.wait()
        return self.take()

    def take(self) -> RateLimitQuotaResponse | None:
        if not self._waiting:
            return None
        response = RateLimitQuotaResponse()
        for id in list(islice(self._waiting, ACTIONS_PER_RESPONSE)):
            self._units -= units(id)
            action = response.bucket_action.add()
            action.bucket_id.bucket.update(id)
            if (strategy := self._waiting.pop(id)) is None:
                action.abandon_action.SetInParent()
            else:
                action.quota_assignment_action.rate_limit_strategy.CopyFrom(strategy)
                action.quota_assignment_action.assignment_time_to_live.FromMilliseconds(self._time_to_live)
        return response
