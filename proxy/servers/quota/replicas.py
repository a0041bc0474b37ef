"""Sharing demand and debt with other replicas, through Redis.

A bucket is one hash. It holds the time at which the fleet's token bucket is full, and for each replica its
weight and when that lapses. Times are Redis's own, so the replicas' clocks need not agree.
"""

import asyncio
import hashlib
import json
import logging
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from redis import RedisError
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from filters.rate_limit.quota.bucket import BucketId
from proxy.servers.quota.shares import REPORT_LAG

KEY_PREFIX = "matchgate:quota:"
TIMEOUT = 1.0

# ARGV: the replica, how long its weights last, the report lag; then four values for each key, as in `Claim`.
_EXCHANGE = """
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local me, lease, lag = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local answers = {}
for at, key in ipairs(KEYS) do
  local weight, charge = tonumber(ARGV[at * 4]), tonumber(ARGV[at * 4 + 1])
  local full_at, most_debt = now + ARGV[at * 4 + 2], tonumber(ARGV[at * 4 + 3])
  local others, last_lapse = 0, now + lease
  local fields = redis.call('HGETALL', key)
  for i = 1, #fields, 2 do
    local name, value = fields[i], fields[i + 1]
    if name == 'full_at' then
      full_at = math.max(full_at, math.max(tonumber(value), now - lag) + charge)
    elseif name ~= me then
      local theirs, lapses_at = string.match(value, '(%S+) (%S+)')
      if tonumber(lapses_at) > now then
        others, last_lapse = others + theirs, math.max(last_lapse, lapses_at)
      else
        redis.call('HDEL', key, name)
      end
    end
  end
  full_at = math.min(full_at, now + most_debt)
  redis.call('HSET', key, 'full_at', string.format('%.6f', full_at),
    me, string.format('%.17g %.3f', weight, now + lease))
  redis.call('EXPIRE', key, math.min(math.ceil(math.max(full_at, last_lapse) - now), 1e9))
  answers[at] = string.format('%.17g %.6f', others, full_at - now)
end
return answers
"""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Claim:
    """What this replica says of a bucket."""

    domain: str
    id: BucketId
    weight: float
    charge: float  # seconds of the limit spent since the last claim
    debt: float  # as known here, the charge included; this restores what Redis has lost
    most_debt: float


class Replicas:
    def __init__(self, url: str, lease: float) -> None:
        """Raises ValueError for a bad URL. A replica that has been silent for `lease` seconds has gone."""
        self.is_reachable = True
        self.count = 1  # as last known, this one included
        self._name = secrets.token_hex(8)
        self._lease = lease
        # A script that timed out may have run, so it must not be sent again.
        self._redis = Redis.from_url(url, retry=Retry(NoBackoff(), 0))
        self._script = self._redis.register_script(_EXCHANGE)

    async def exchange(self, claims: Sequence[Claim]) -> list[tuple[float, float]] | None:
        """For each claim, the other replicas' weight and the fleet's debt. None if Redis did not answer."""
        # Replicas count themselves as claims of weight 1 on a bucket that no proxy can name.
        claims = [Claim("", (), 1, 0, 0, 0), *claims]
        arguments: list[str | float] = [self._name, self._lease, REPORT_LAG]
        for claim in claims:
            arguments += (claim.weight, claim.charge, claim.debt, claim.most_debt)
        try:
            async with asyncio.timeout(TIMEOUT):
                replies = await self._script([_key(claim) for claim in claims], arguments)
            answers = [(float(others), float(debt)) for others, debt in (each.split() for each in replies)]
        except (RedisError, OSError, ValueError, TypeError) as error:
            if self.is_reachable:
                _log.warning("Redis failed, so this replica keeps its last part of each limit: %r", error)
            self.is_reachable = False
            return None
        if not self.is_reachable:
            _log.info("Redis is back")
        self.is_reachable = True
        self.count = 1 + round(answers[0][0])
        return answers[1:]

    async def close(self) -> None:
        await self._redis.aclose()


def _key(claim: Claim) -> str:
    return KEY_PREFIX + hashlib.sha256(json.dumps([claim.domain, claim.id]).encode()).hexdigest()[:32]
