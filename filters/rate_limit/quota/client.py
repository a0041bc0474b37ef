"""The buckets of one domain, and the conversation about them with an RLQS server.

Invariants:
- Every call is counted in its bucket until a report takes the count. A lost report's counts are put back.
- A bucket with unreported usage is never dropped. Nor is a spent one, unless the server abandons it.
- There is one timer for each reporting interval in use, and none for a call or a bucket.
"""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence
from itertools import islice
from time import monotonic

from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaResponse
from google.protobuf.message import DecodeError

from filters.core.base.backoff import Backoff
from filters.core.base.channel import Channel
from filters.core.base.metrics import Metrics
from filters.core.base.sparse_log import SparseLog
from filters.core.base.status import Status
from filters.core.chain.context import Shared
from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.values import seconds
from filters.rate_limit.quota.bucket import Behavior, Bucket, BucketId
from filters.rate_limit.quota.strategy import read_strategy
from filters.rate_limit.quota.stream import ReportStream, Usage

MAX_BUCKETS = 10_000
BUCKETS_PER_REPORT = 200
# How long an unused bucket waits for its first assignment.
UNASSIGNED_SECONDS = 60.0
# A server that answers every report with a new assignment would otherwise be reported to without a pause.
SHORTEST_PROMPT_GAP = 0.1
# An answered stream that lasted this long starts the backoff over.
STABLE_SECONDS = 1.0
CLOSING_SECONDS = 5.0
WARNING_GAP = 60.0

_log = logging.getLogger(__name__)


class QuotaClient(Shared):
    def __init__(self, channel: Channel, domain: str, metrics: Metrics, labels: Mapping[str, str]) -> None:
        self.buckets: dict[BucketId, Bucket] = {}
        self.domain = domain
        self._channel = channel
        self._by_interval: dict[float, dict[BucketId, Bucket]] = {}
        self._timers: dict[float, asyncio.TimerHandle] = {}
        self._due: dict[BucketId, Bucket] = {}
        self._stream: ReportStream | None = None
        self._sending: asyncio.Handle | None = None  # the next turn to send, or to connect
        self._backoff = Backoff(0.5, 15.0)
        self._is_closed = False
        self._log = SparseLog(_log, seconds=WARNING_GAP)
        self._size = metrics.gauge(
            "matchgate_quota_buckets", "Quota buckets in memory.", domain=domain, **labels
        )
        self._stream_errors, self._bad_responses = (
            metrics.counter(
                "matchgate_quota_errors_total", "Faults of the quota server.", kind=kind, **labels
            )
            for kind in ("stream_closed", "bad_response")
        )

    def subscribe(self, id: BucketId, overflow_id: BucketId, behavior: Behavior, now: float) -> Bucket:
        """The bucket for an id that has none. A constant id is its own `overflow_id`, so it always fits."""
        overflow = self.buckets.get(overflow_id)
        if len(self.buckets) >= MAX_BUCKETS:
            if overflow is not None:
                return overflow
            id = overflow_id
        bucket = Bucket(id, behavior, now)
        if overflow is not None:
            bucket.spend_like(overflow, now)
        self._insert(bucket)
        self._report_soon(bucket)
        return bucket

    def adopt(self, bucket: Bucket, behavior: Behavior, now: float) -> None:
        """Gives a bucket the settings of the rule that has just matched it, which a swap may have changed."""
        if behavior.reporting_interval != bucket.behavior.reporting_interval:
            # Rules that take turns at a bucket must not carry it away from each timer before that fires.
            self._report_soon_unless_recent(bucket, now)
            self._unschedule(bucket)
            self._schedule(bucket, behavior.reporting_interval)
        bucket.adopt(behavior, now)

    def start(self) -> None:
        self._is_closed = False
        for interval in self._by_interval:
            self._start_timer(interval)

    def close(self) -> None:
        self._is_closed = True
        for timer in self._timers.values():
            timer.cancel()
        self._timers.clear()
        self._due = {id: bucket for id, bucket in self.buckets.items() if bucket.allowed or bucket.denied}
        self._send()
        if self._stream is not None:
            asyncio.get_running_loop().call_later(CLOSING_SECONDS, self._give_up, self._stream)

    async def flush(self) -> None:
        self.close()
        if self._stream is not None:
            await asyncio.shield(self._stream.closed)

    def on_response(self, message: bytes) -> None:
        try:
            response = RateLimitQuotaResponse.FromString(message)
        except DecodeError:
            self._bad_response("it is not a RateLimitQuotaResponse")
            return
        now = monotonic()
        for action in response.bucket_action:
            # An answer about a bucket that has gone is late, not wrong.
            if (bucket := self.buckets.get(tuple(sorted(action.bucket_id.bucket.items())))) is not None:
                try:
                    self._apply(action, bucket, now)
                except ConfigError as error:
                    self._bad_response(str(error))

    def on_writable(self) -> None:
        self._send_soon()

    def on_stream_closed(self, status: Status, message: str, lost: Sequence[Usage]) -> None:
        stream, self._stream = self._stream, None
        assert stream is not None
        for bucket, allowed, denied, since in lost:
            if bucket.id not in self.buckets:
                self._insert(bucket)
            holder = self.buckets[bucket.id]
            holder.allowed += allowed
            holder.denied += denied
            holder.reported_at = min(holder.reported_at, since)
        self._cancel_sending()
        if self._is_closed:
            return
        if not stream.is_ending:
            self._stream_errors.value += 1
            self._warn(f"the stream closed with {status.name} {message[:200]!r}")
        if stream.was_answered and monotonic() - stream.opened_at >= STABLE_SECONDS:
            self._backoff.reset()
        self._due = self.buckets.copy()  # the next stream has to subscribe to them all
        self._sending = asyncio.get_running_loop().call_later(self._backoff.next_delay(), self._send)

    def _apply(self, action: RateLimitQuotaResponse.BucketAction, bucket: Bucket, now: float) -> None:
        if action.HasField("abandon_action"):
            if bucket.allowed or bucket.denied:
                # These calls crossed the server's message, so they start a new subscription.
                bucket.abandon(now)
                self._report_soon_unless_recent(bucket, now)
            else:
                self._remove(bucket)
            return
        where = Where("quota_assignment_action")
        if not action.HasField("quota_assignment_action"):
            raise where.error("this field or abandon_action is required")
        assignment = action.quota_assignment_action
        has_strategy = assignment.rate_limit_strategy.WhichOneof("strategy") is not None
        strategy = read_strategy(assignment.rate_limit_strategy, where) if has_strategy else True
        if bucket.assign(strategy, seconds(assignment, "assignment_time_to_live", where, math.inf), now):
            self._report_soon_unless_recent(bucket, now)

    def _tick(self, interval: float) -> None:
        del self._timers[interval]
        now = monotonic()
        is_crowded = len(self.buckets) >= MAX_BUCKETS
        for bucket in list(self._by_interval[interval].values()):
            bucket.age(now)
            if _can_forget(bucket, now, is_crowded):
                self._remove(bucket)
            else:
                self._due[bucket.id] = bucket
        if self._by_interval[interval]:
            self._start_timer(interval)
        else:
            del self._by_interval[interval]
        self._send_soon()

    def _send(self) -> None:
        self._cancel_sending()
        if self._stream is None:
            if not self._due:
                return
            self._stream = ReportStream(self._channel, self.domain, self)
        stream = self._stream
        if self._due and stream.is_writable and not stream.is_ending:
            stream.report([self._due.pop(id) for id in list(islice(self._due, BUCKETS_PER_REPORT))])
            if self._due and stream.is_writable:
                self._send_soon()
        if self._is_closed and not (self._due or stream.is_ending):
            stream.end()

    def _send_soon(self) -> None:
        if self._sending is None:
            self._sending = asyncio.get_running_loop().call_soon(self._send)

    def _cancel_sending(self) -> None:
        if self._sending is not None:
            self._sending.cancel()
            self._sending = None

    def _give_up(self, stream: ReportStream) -> None:
        if self._is_closed or stream.is_ending:
            stream.cancel()

    def _report_soon(self, bucket: Bucket) -> None:
        self._due[bucket.id] = bucket
        self._send_soon()

    def _report_soon_unless_recent(self, bucket: Bucket, now: float) -> None:
        if now - bucket.prompted_at >= SHORTEST_PROMPT_GAP:
            bucket.prompted_at = now
            self._report_soon(bucket)

    def _insert(self, bucket: Bucket) -> None:
        self.buckets[bucket.id] = bucket
        self._size.value = len(self.buckets)
        self._schedule(bucket, bucket.behavior.reporting_interval)

    def _remove(self, bucket: Bucket) -> None:
        del self.buckets[bucket.id]
        self._size.value = len(self.buckets)
        self._due.pop(bucket.id, None)
        self._unschedule(bucket)

    def _schedule(self, bucket: Bucket, interval: float) -> None:
        self._by_interval.setdefault(interval, {})[bucket.id] = bucket
        self._start_timer(interval)

    def _unschedule(self, bucket: Bucket) -> None:
        del self._by_interval[bucket.behavior.reporting_interval][bucket.id]

    def _start_timer(self, interval: float) -> None:
        if interval not in self._timers and not self._is_closed:
            self._timers[interval] = asyncio.get_running_loop().call_later(interval, self._tick, interval)

    def _bad_response(self, cause: str) -> None:
        self._bad_responses.value += 1
        self._warn(f"an answer was ignored: {cause}")

    def _warn(self, text: str) -> None:
        self._log.warning(f"quota server {self._channel.target.cluster}, domain {self.domain!r}: {text}")


def _can_forget(bucket: Bucket, now: float, is_crowded: bool) -> bool:
    if bucket.allowed or bucket.denied or not bucket.is_full(now):
        return False
    if bucket.state == "abandoned":
        return True
    if bucket.state == "no assignment":
        return is_crowded or now - bucket.used_at >= UNASSIGNED_SECONDS
    return is_crowded and bucket.strategy is not False
