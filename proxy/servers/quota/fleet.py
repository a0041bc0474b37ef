"""The buckets that proxies have subscribed to at this replica. It does no I/O, and is told the time."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaUsageReports as UsageReports

from filters.rate_limit.quota.bucket import BucketId
from proxy.servers.quota.outbox import ALLOW_ALL, DENY_ALL, Outbox, token_bucket, units
from proxy.servers.quota.settings import RENEWALS_PER_TTL, FleetLimit, Settings
from proxy.servers.quota.shares import Account, Member, averaging_time, has_changed

# The units of its buckets, plus one for each subscription. Each limit has its own room, so a flood under one
# leaves the others alone.
MAX_UNITS_PER_LIMIT = 100_000
MAX_DOMAIN_BYTES = 1024

_Usage = UsageReports.BucketQuotaUsage


class BadReportError(ValueError):
    """The proxy broke the protocol."""


@dataclass(slots=True, eq=False)
class Proxy:
    """One stream."""

    outbox: Outbox
    domain: str = ""
    buckets: dict[BucketId, "FleetBucket"] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class FleetBucket:
    domain: str
    id: BucketId
    limit: FleetLimit | None
    account: Account | None  # None where there is nothing to divide: no limit, or a limit of 0
    members: dict[Proxy, Member] = field(default_factory=dict)


class Fleet:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.buckets: dict[tuple[str, BucketId], FleetBucket] = {}
        # Buckets that a proxy has just joined, which should not wait for the next round.
        self.urgent: set[FleetBucket] = set()
        self.refusals = 0
        self._units: Counter[FleetLimit | None] = Counter()

    def report(self, proxy: Proxy, reports: UsageReports, now: float) -> None:
        proxy.domain = proxy.domain or reports.domain
        if not 0 < len(proxy.domain.encode()) <= MAX_DOMAIN_BYTES:
            raise BadReportError(f"the first report needs a domain, of at most {MAX_DOMAIN_BYTES} bytes")
        for usage in reports.bucket_quota_usages:
            id = tuple(sorted(usage.bucket_id.bucket.items()))
            if (bucket := proxy.buckets.get(id)) is None:
                bucket = self._join(proxy, id, now)
            else:
                self._measure(bucket, bucket.members[proxy], usage, now)
            if bucket is not None and bucket.account is not None:
                bucket.account.spend(usage.num_requests_allowed, usage.time_elapsed.seconds)

    def disconnect(self, proxy: Proxy) -> None:
        for bucket in list(proxy.buckets.values()):
            self._leave(bucket, proxy)

    def weight(self, bucket: FleetBucket, now: float) -> float:
        return sum(self._weights(bucket, now))

    def assign(self, bucket: FleetBucket, now: float) -> None:
        """Tells each member its share, if that has changed or is due for renewal."""
        renew_before = now - self.settings.assignment_ttl / RENEWALS_PER_TTL
        account = bucket.account
        weights = list(self._weights(bucket, now))
        total = sum(weights)
        part = 1.0 if account is None else (account.portion or 0.0) * account.throttle(now)
        for (proxy, member), weight in zip(bucket.members.items(), weights, strict=True):
            share = 1.0 if account is None else part * weight / total
            if has_changed(member.share, share):
                member.share = share
            elif member.assigned_at > renew_before:
                continue
            member.assigned_at = now
            if account is None:
                proxy.outbox.put(bucket.id, ALLOW_ALL if bucket.limit is None else DENY_ALL)
            else:
                proxy.outbox.put(bucket.id, token_bucket(account.limit, member.share))

    def tidy(self, bucket: FleetBucket, now: float) -> None:
        """Abandons idle subscriptions and forgets the bucket, but never while that would refill it."""
        account = bucket.account
        idle_before = now - max(self.settings.abandon_after, 0.0 if account is None else account.window)
        for proxy, member in list(bucket.members.items()):
            if member.used_at < idle_before:
                proxy.outbox.put(bucket.id, None)
                self._leave(bucket, proxy)
        if not bucket.members and (account is None or (account.full_at <= now and not account.uncharged)):
            del self.buckets[bucket.domain, bucket.id]
            self.urgent.discard(bucket)
            self._units[bucket.limit] -= units(bucket.id)

    def _join(self, proxy: Proxy, id: BucketId, now: float) -> FleetBucket | None:
        if not id:
            raise BadReportError("a usage report needs a bucket id")
        bucket = self.buckets.get((proxy.domain, id))
        limit = self.settings.limit_for(proxy.domain, dict(id)) if bucket is None else bucket.limit
        if self._units[limit] >= MAX_UNITS_PER_LIMIT:
            self.refusals += 1
            proxy.outbox.put(id, ALLOW_ALL if limit is None else DENY_ALL)
            return None
        if bucket is None:
            account = Account(limit) if limit is not None and limit.rate else None
            bucket = self.buckets[proxy.domain, id] = FleetBucket(proxy.domain, id, limit, account)
            self._units[limit] += units(id)
        # Until it has been measured, a newcomer is taken to be like the others.
        others = [member.demand for member in bucket.members.values()] or [
            0.0 if limit is None else limit.rate
        ]
        bucket.members[proxy] = Member(sum(others) / len(others), now, now, now)
        proxy.buckets[bucket.id] = bucket
        self._units[limit] += 1
        self.urgent.add(bucket)
        return bucket

    def _measure(self, bucket: FleetBucket, member: Member, usage: _Usage, now: float) -> None:
        if usage.time_elapsed.seconds + usage.time_elapsed.nanos / 1e9 < (now - member.reported_at) / 2:
            # This does not reach back to the last report, so the proxy dropped the bucket and began again.
            member.assigned_at = -math.inf
            self.urgent.add(bucket)
        interval = self.settings.rebalance_interval
        averaged_over = interval if bucket.account is None else averaging_time(bucket.account.limit, interval)
        member.record(usage.num_requests_allowed + usage.num_requests_denied, now, interval, averaged_over)

    def _leave(self, bucket: FleetBucket, proxy: Proxy) -> None:
        del bucket.members[proxy], proxy.buckets[bucket.id]
        self._units[bucket.limit] -= 1

    def _weights(self, bucket: FleetBucket, now: float) -> Iterable[float]:
        if (account := bucket.account) is None:
            return [1.0] * len(bucket.members)
        interval = self.settings.rebalance_interval
        return (member.weight(account.limit, now, interval) for member in bucket.members.values())
