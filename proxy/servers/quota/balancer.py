"""The one task that reassigns shares: for every bucket at each interval, and for a joined bucket at once."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

from proxy.servers.quota.fleet import Fleet, FleetBucket
from proxy.servers.quota.replicas import Claim, Replicas

BUCKETS_PER_BATCH = 200


class Balancer:
    def __init__(self, fleet: Fleet, replicas: Replicas | None) -> None:
        self._fleet = fleet
        self._replicas = replicas
        self._woken = asyncio.Event()

    def wake(self) -> None:
        self._woken.set()

    async def run(self) -> None:
        while True:
            next_round = monotonic() + self._fleet.settings.rebalance_interval
            await self.rebalance_all()
            with suppress(TimeoutError):
                while (left := next_round - monotonic()) > 0:
                    async with asyncio.timeout(left):
                        await self._woken.wait()
                    await self._rebalance_urgent()

    async def rebalance_all(self) -> None:
        fleet = self._fleet
        if self._replicas is not None:
            # The only try of this round if Redis is away, so that it cannot hold up every batch.
            await self._replicas.exchange([])
        for batch in _batches(list(fleet.buckets.values())):
            await self._rebalance(batch)
            now = monotonic()
            for bucket in batch:
                fleet.tidy(bucket, now)
            await self._rebalance_urgent()

    async def _rebalance_urgent(self) -> None:
        self._woken.clear()
        for batch in _batches(list(self._fleet.urgent)):
            await self._rebalance(batch)

    async def _rebalance(self, buckets: Sequence[FleetBucket]) -> None:
        fleet, replicas = self._fleet, self._replicas
        fleet.urgent.difference_update(buckets)
        now = monotonic()
        accounts, claims = [], []
        for bucket in buckets:
            if (account := bucket.account) is not None:
                charge = account.charge(now)
                weight = fleet.weight(bucket, now)
                accounts.append(account)
                claims.append(
                    Claim(bucket.domain, bucket.id, weight, charge, account.full_at - now, account.most_debt)
                )
        if replicas is not None and replicas.is_reachable and (answers := await replicas.exchange(claims)):
            for account, claim, (others, debt) in zip(accounts, claims, answers, strict=True):
                account.portion = claim.weight / (claim.weight + others) if claim.weight else None
                account.full_at = now + debt
        for account in accounts:
            if account.portion is None:
                account.portion = 1.0 if replicas is None else 1 / replicas.count
        now = monotonic()
        for bucket in buckets:
            fleet.assign(bucket, now)
        await asyncio.sleep(0)


def _batches(buckets: list[FleetBucket]) -> list[list[FleetBucket]]:
    return [buckets[at : at + BUCKETS_PER_BATCH] for at in range(0, len(buckets), BUCKETS_PER_BATCH)]
