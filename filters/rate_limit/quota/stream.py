"""One RLQS stream, and which of its reports may not have arrived.

RLQS has no acknowledgements. A report is taken as lost if the stream closes before the report has left the
proxy, or if the server refuses the stream: it ends it at once, with an error and without an answer.
"""

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import Protocol

from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaUsageReports

from filters.core.base.channel import Channel
from filters.core.base.status import Status
from filters.rate_limit.quota.bucket import Bucket

METHOD = b"/envoy.service.rate_limit_quota.v3.RateLimitQuotaService/StreamRateLimitQuotas"
# A stream that lasts this long after its first report has left was not refused.
PROBATION_SECONDS = 1.0

# A bucket, the calls that it allowed and denied, and since when.
Usage = tuple[Bucket, int, int, float]


class StreamOwner(Protocol):
    def on_response(self, message: bytes) -> None: ...

    def on_writable(self) -> None: ...

    def on_stream_closed(self, status: Status, message: str, lost: Sequence[Usage]) -> None: ...


class ReportStream:
    def __init__(self, channel: Channel, domain: str, owner: StreamOwner) -> None:
        self.is_writable = True
        self.is_ending = False
        self.was_answered = False
        self.opened_at = monotonic()
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._owner = owner
        self._domain = domain
        self._queued: list[Usage] = []
        self._on_probation: list[Usage] = []
        self._first_left_at: float | None = None
        self._stream = channel.open(METHOD, self)

    def report(self, buckets: Sequence[Bucket]) -> None:
        """Sends the buckets' usage, and starts their counts afresh."""
        now = monotonic()
        # The protocol asks for the domain only once, but its validation rules and Envoy have it every time.
        reports = RateLimitQuotaUsageReports(domain=self._domain)
        for bucket in buckets:
            usage = reports.bucket_quota_usages.add(
                num_requests_allowed=bucket.allowed, num_requests_denied=bucket.denied
            )
            usage.bucket_id.bucket.update(bucket.id)
            elapsed = usage.time_elapsed
            elapsed.seconds, elapsed.nanos = divmod(max(1, int((now - bucket.reported_at) * 1e9)), 10**9)
            if bucket.allowed or bucket.denied:
                self._queued.append((bucket, bucket.allowed, bucket.denied, bucket.reported_at))
            bucket.allowed, bucket.denied, bucket.reported_at = 0, 0, now
        self.is_writable = self._stream.send(reports.SerializeToString())
        if self.is_writable:
            self._note_departure()

    def end(self) -> None:
        self.is_ending = True
        self._stream.half_close()

    def cancel(self) -> None:
        self._stream.cancel()
        self.on_close(Status.CANCELLED, "the server did not end the stream in time")

    def on_message(self, message: bytes) -> None:
        self.was_answered = True
        self._owner.on_response(message)

    def on_writable(self) -> None:
        self.is_writable = True
        self._note_departure()
        self._owner.on_writable()

    def on_close(self, status: Status, message: str) -> None:
        if not self.closed.done():
            self.closed.set_result(None)
            refused = self._on_probation if status and self._is_on_probation() else []
            self._owner.on_stream_closed(status, message, refused + self._queued)

    def _note_departure(self) -> None:
        if self._first_left_at is None:
            self._first_left_at = monotonic()
        if self._is_on_probation():
            self._on_probation += self._queued
        else:
            self._on_probation.clear()
        self._queued.clear()

    def _is_on_probation(self) -> bool:
        left_at = self._first_left_at
        return not self.was_answered and (left_at is None or monotonic() - left_at < PROBATION_SECONDS)
