"""One call to a cluster: choosing a host, waiting for a connection, and sending it again.

Invariants:
- Until response headers arrive, this object receives the stream and keeps what was sent, to send it again.
  From then on the receiver does, and nothing is sent again.
- A call is sent again without a policy only if its stream says that it never ran.
- The receiver is never called from inside one of the methods that it calls.
"""

import asyncio
from functools import partial
from time import monotonic
from typing import Final

from filters.core.base.call import UpstreamDetails
from filters.core.base.headers import Field, Headers
from filters.core.base.timers import Timer
from filters.routing.retries import RetryPolicy
from proxy.stream.engine import HeadersTooLargeError, UnsendableError
from proxy.stream.stream import Frames, Handler, Reset, Stream
from proxy.upstream.attempts import MAX_REFUSALS, Attempts
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.pool import Pool, PooledConnection
from proxy.upstream.probing import probe
from proxy.upstream.receiver import UNSENDABLE, Failure, Receiver, reset_kind
from proxy.upstream.replay import Ending, Replay

_TOO_LARGE: Final = Failure("overflow", "the headers are over the backend's limit", "headers_too_large")


class UpstreamRequest(Handler):
    _connection: PooledConnection  # set with `stream`

    def __init__(self, receiver: Receiver, cluster: Cluster, headers_only: bool) -> None:
        self.cluster = cluster
        self.host: Host | None = None
        self.local_address: str | None = None
        self._sent_at = self._waiting_since = 0.0  # of the latest attempt
        self.named_hosts: list[Host] | None = None  # by the call; each attempt takes the first
        self.may_use_http1 = self.is_upgrade = False  # to be set before `start`
        self.stream: Stream | None = None
        self._receiver: Receiver | None = receiver  # None once closed
        self._replay = Replay(headers_only)
        self._pool: Pool | None = None  # of the attempt that is under way
        self._reading_paused = False
        self._timer: Timer | None = None
        self._duration_timer: Timer | None = None
        self._retry: RetryPolicy | None = None
        self._attempts: Attempts | None = None  # only once the first has failed
        self._call_hash: int | None = None

    @property
    def attempt_count(self) -> int:
        return 1 if self._attempts is None else 1 + self._attempts.refusals + self._attempts.retries

    @property
    def retries_used_up(self) -> bool:
        return self._attempts is not None and self._attempts.is_used_up

    @property
    def host_address(self) -> str | None:
        return None if self.host is None else str(self.host.endpoint.address)

    @property
    def details(self) -> UpstreamDetails | None:
        if self.host is None:
            return None
        endpoint, sent_at = self.host.endpoint, self._sent_at
        tls = self._connection.tls_facts() if sent_at else None
        waited = sent_at - (self._waiting_since or sent_at)
        return UpstreamDetails(
            endpoint.metadata, endpoint.locality_metadata, endpoint.locality, tls, sent_at, waited
        )

    @property
    def host_name(self) -> str:
        return "" if self.host is None else self.host.endpoint.hostname

    @property
    def kept_bytes(self) -> int:
        return self._replay.size

    def start(self, retry: RetryPolicy | None = None, call_hash: int | None = None) -> Failure | None:
        """Returns a failure that is known at once."""
        cluster = self.cluster
        active = cluster.stats.active_calls
        active.value += 1
        self._retry, self._call_hash = retry, call_hash
        if retry is not None and retry.body_limit is not None:
            self._replay.make_room_for(retry.body_limit)
        if active.value > cluster.max_requests and self._is_one_too_many():
            return self._give_up(Failure("overflow"))
        failure = self._attempt(self.named_hosts.pop(0) if self.named_hosts else cluster.pick(call_hash))
        return None if failure is None else self._give_up(failure)

    def send_data(self, data: bytes, end: bool) -> bool:
        """False asks the sender to wait for `on_upstream_writable`."""
        if self._receiver is None:
            return True
        stream = self.stream
        self._replay.add(data, end)
        if stream is not None:
            self._replay.drop_if_too_large()
        if end and self._retry is not None:
            self._time_this_try()
        return stream is not None and stream.send_data(data, end)

    def send_frames(self, frames: Frames) -> bool:
        stream = self.stream
        if stream is None:
            return self.send_data(frames.joined(), False)
        self._replay.add_frames(frames)
        self._replay.drop_if_too_large()
        return stream.send_frames(frames)

    def send_trailers(self, trailers: Headers) -> None:
        self._replay.ending, self._replay.trailers = Ending.TRAILERS, trailers.fields
        if self.stream is not None:
            self._time_this_try()
            self._send_trailers(self.stream, trailers.fields)

    def stop_keeping(self) -> None:
        """Gives up the chance to send the request again. What has not been sent at all stays."""
        if self.stream is not None:
            self._replay.chunks = None

    def hold_response(self, hold: bool) -> None:
        self._reading_paused = hold
        if self.stream is None:
            return
        if hold:
            self.stream.pause_reading()
        else:
            self.stream.resume_reading()

    def note_load(self, headers: Headers) -> None:
        """The response's headers or trailers may hold a load report."""
        if self.cluster.loads is not None and self.host is not None:
            self.cluster.loads.note(self.host, headers)

    def note_fault(self, cause: str) -> None:
        """Counts a call that its receiver has given up on: a timeout, or a reset in mid-response."""
        if self._receiver is not None:
            self.cluster.stats.failures[cause].value += 1
            self._blame_host(504 if cause == "timeout" else 503)

    def close(self) -> None:
        """Cancels the call unless it has ended. The receiver hears nothing more."""
        if self._receiver is None:
            return
        self._receiver = self._replay.chunks = None
        self.cluster.stats.active_calls.value -= 1
        self._end_attempt()
        if self._attempts is not None:
            self._attempts.release(self.cluster)

    # The pool's side.

    def on_connection(self, connection: PooledConnection) -> None:
        if self._receiver is not None and self._is_one_too_many():
            self._receiver.on_upstream_failure(self._give_up(Failure("overflow")))
            return
        self._open(connection)
        if self.stream is not None and self._send_kept() and self._receiver is not None:
            self._receiver.on_upstream_writable()

    def on_connect_failure(self, reason: str, timed_out: bool) -> None:
        attempts = self._attempts
        if attempts is not None and (host := attempts.host_for_owed_run(self.cluster, self.host)):
            self._blame_host(503)
            attempts.count_refusal(self.cluster)
            self._end_attempt()
            self._attempt_on(host)
        else:
            failure = Failure("connect", reason, "connection_timeout" if timed_out else "")
            self._fail(failure, self._retry is not None and self._retry.on_connect_failure)

    def on_shed(self) -> None:
        # No fault of the backend's, so nothing is counted against it.
        if (receiver := self._receiver) is not None:
            self.close()
            receiver.on_shed()

    # The stream's side, until the response begins.

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        receiver, stream = self._receiver, self.stream
        assert receiver is not None and stream is not None and self.host is not None
        if self.cluster.outliers is not None:
            self.cluster.outliers.note_response(self.host, headers)
        self.note_load(headers)
        if self.host.fail_check is not None and b"x-envoy-immediate-health-check-fail" in headers.index:
            self.host.fail_check()
        if self._retry is not None:
            if self._retry.retries_response(headers) and self._retry_by_policy(headers):
                return
            self._retry = None
            self._stop_timer()
            if self._attempts is not None:
                self._attempts.release(self.cluster)
        self._replay.chunks = None
        stream.handler = receiver
        receiver.on_response_headers(headers, end)

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        if self._receiver is None:
            return
        if cause == Reset.CONNECTION_LOST and self._pool is not None and self._connection.may_be_misspoken():
            probe(self._pool).add_done_callback(partial(self._after_probe, self.stream, detail))
        else:
            self._on_reset(cause, detail)

    def _after_probe(self, stream: Stream | None, detail: str, task: object) -> None:
        if self._pool is not None and self.stream is stream:
            self._on_reset(Reset.NEVER_RAN if self._pool.needs_http2 else Reset.CONNECTION_LOST, detail)

    def _on_reset(self, cause: Reset, detail: str) -> None:
        is_oversized = self._pool is not None and self._pool.is_annex
        if is_oversized and (cause != Reset.NEVER_RAN or self.attempt_count > 2):
            # The headers are the likely cause, so the host is not blamed and no policy sends them again.
            self._end_with(_TOO_LARGE)
            return
        if cause != Reset.NEVER_RAN:
            failure = Failure("reset", detail, reset_kind(cause))
            self._fail(failure, self._retry is not None and self._retry.on_reset)
            return
        attempts = self._attempts = self._attempts or Attempts()
        self._connection.on_refusal()
        if self._replay.chunks is None or attempts.refusals >= MAX_REFUSALS:
            self._fail(Failure("refused", detail), self._retry is not None and self._retry.on_refusal)
            return
        pause = attempts.count_refusal(self.cluster)
        self._end_attempt()
        if pause:
            self._timer = Timer(pause, self._attempt_again)
        else:
            self._attempt_again()

    def on_interim_headers(self, headers: Headers) -> None:
        if self._receiver is not None:
            self._receiver.on_interim_headers(headers)

    def on_upstream_writable(self) -> None:
        if self._receiver is not None:
            self._receiver.on_upstream_writable()

    # Attempts.

    def _is_one_too_many(self) -> bool:
        """Calls that wait for a connection have a limit of their own."""
        stats = self.cluster.stats
        return stats.active_calls.value - stats.pending_calls.value > self.cluster.max_requests

    def _attempt(self, host: Host | None) -> Failure | None:
        if host is None:
            return Failure("no_host")
        pool = host.pool
        if pool.has_branches and self._receiver is not None:
            pool = self._receiver.branch_of(host)
        if self.may_use_http1:
            pool = pool.for_http1()
        connection = None if pool.waiters else pool.find_room()
        cluster = self.cluster
        if connection is None and cluster.stats.pending_calls.value >= cluster.spec.breakers.max_pending:
            return Failure("overflow")
        self.host, self._pool = host, pool
        host.active_calls += 1
        if connection is None:
            self._sent_at, self._waiting_since = 0.0, monotonic()
            pool.wait(self)
        else:
            self._waiting_since = 0.0
            self._open(connection)
        return None

    def _open(self, connection: PooledConnection) -> None:
        assert self._receiver is not None and self.host is not None
        self._connection, self.local_address = connection, connection.local_address()
        self._sent_at = monotonic()
        fields = self._receiver.fields_for(self.host)
        try:
            self.stream = stream = connection.open_stream(
                self, fields, self._replay.ending is Ending.HEADERS, self.is_upgrade
            )
        except HeadersTooLargeError:
            self._move_to_annex()
            return
        except UnsendableError as error:
            asyncio.get_running_loop().call_soon(self._end_with, Failure("reset", str(error), UNSENDABLE))
            return
        if stream is None:
            return
        self.cluster.stats.calls.value += 1
        if duration := self.host.pool.http2.max_stream_duration:
            self._duration_timer = Timer(duration, self._on_too_long)
        if self._reading_paused:
            stream.pause_reading()
        if self._retry is not None and self._replay.ending is not Ending.NOT_YET:
            self._time_this_try()

    def _move_to_annex(self) -> None:
        assert self._pool is not None
        if self.cluster.stats.pending_calls.value >= self.cluster.spec.breakers.max_pending:
            asyncio.get_running_loop().call_soon(self._end_with, Failure("overflow"))
            return
        self._pool = self._pool.for_oversized()
        self._sent_at, self._waiting_since = 0.0, self._waiting_since or monotonic()
        self._pool.wait(self)

    def _send_trailers(self, stream: Stream, trailers: list[Field]) -> None:
        if self._connection.backend_takes(trailers):
            stream.send_trailers(trailers)
        else:
            asyncio.get_running_loop().call_soon(self._end_with, _TOO_LARGE)

    def _end_with(self, failure: Failure) -> None:
        if (receiver := self._receiver) is not None:
            receiver.on_upstream_failure(self._give_up(failure))

    def _on_too_long(self) -> None:
        kind = "too_long_in_request" if self._replay.ending is Ending.NOT_YET else "too_long_in_response"
        failure = Failure("timeout", "the cluster's max_stream_duration was reached", kind)
        self._fail(failure, self._retry is not None and self._retry.on_reset)

    def _send_kept(self) -> bool:
        stream, replay = self.stream, self._replay
        assert stream is not None and replay.chunks is not None
        writable = not replay.chunks or stream.send_data(
            b"".join(replay.chunks), replay.ending is Ending.DATA
        )
        if replay.trailers is not None:
            self._send_trailers(stream, replay.trailers)
        replay.drop_if_too_large()
        return writable

    def _attempt_again(self) -> None:
        assert self._attempts is not None
        self._timer = None
        named = self.named_hosts.pop(0) if self.named_hosts else None
        self._attempt_on(named or self._attempts.pick(self.cluster, self._call_hash, self._retry))

    def _attempt_on(self, host: Host | None) -> None:
        receiver = self._receiver
        assert receiver is not None
        failure = self._attempt(host)
        if failure is not None:
            receiver.on_upstream_failure(self._give_up(failure))
        elif self.stream is not None and self._send_kept():
            receiver.on_upstream_writable()

    def _end_attempt(self) -> None:
        if self._timer is not None:
            self._stop_timer()
        if self._duration_timer is not None:
            self._duration_timer.cancel()
            self._duration_timer = None
        pool, stream = self._pool, self.stream
        if pool is None or self.host is None:
            return
        self._pool = self.stream = None
        self.host.active_calls -= 1
        if stream is None:
            pool.stop_waiting(self)
            return
        # A stream that has closed has no handler.
        if stream.handler is not None:
            self._connection.cancel(stream, is_early=stream.handler is self)
        if pool.waiters:
            pool.dispatch_soon()

    def _fail(self, failure: Failure, may_retry: bool) -> None:
        receiver = self._receiver
        assert receiver is not None
        self._blame_host(504 if failure.cause == "timeout" else 503)
        if not (may_retry and self._retry_by_policy(failure)):
            receiver.on_upstream_failure(self._give_up(failure))

    def _give_up(self, failure: Failure) -> Failure:
        self.cluster.stats.failures[failure.cause].value += 1
        self.close()
        was_retried = self._attempts is not None and self._attempts.retries > 0
        return Failure(failure.cause, failure.detail, failure.kind, was_retried)

    def _blame_host(self, http_status: int) -> None:
        # Between attempts, `host` is one that has had its blame.
        if self.cluster.outliers is not None and self.host is not None and self._pool is not None:
            self.cluster.outliers.note_failure(self.host, http_status)

    def _retry_by_policy(self, outcome: Headers | Failure) -> bool:
        assert self._retry is not None and self._receiver is not None
        attempts = self._attempts = self._attempts or Attempts()
        if not self._replay.is_whole_within(self._retry.body_limit):
            return False
        if not attempts.allow_retry(self.cluster, self._retry, self.host):
            return False
        self._receiver.on_retry(outcome)
        self._end_attempt()
        self._timer = Timer(attempts.delay_of_retry(self._retry, outcome), self._attempt_again)
        return True

    def _time_this_try(self) -> None:
        retry = self._retry
        if retry is not None and retry.per_try_timeout and self.stream is not None and self._timer is None:
            self._timer = Timer(
                retry.per_try_timeout, partial(self._fail, Failure("timeout"), retry.on_reset)
            )

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
