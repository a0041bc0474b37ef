"""A client's call, relayed through its route's filters to a backend. This is the hot path.

No exception may leave a method that the backend's side calls: that connection serves other clients too.
"""

from collections.abc import Iterator
from math import inf
from time import monotonic
from typing import TYPE_CHECKING

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from filters.core.reading.values import sampled
from filters.routing.paths import BAD_AUTHORITY, NOT_PLAIN, is_authority, is_plain
from proxy.call import deadlines, replies
from proxy.call.timed_call import TimedCall
from proxy.http2.interface import ErrorCode
from proxy.http2.streams import Stream
from proxy.net.connection import Holding
from proxy.upstream.request import Failure, UpstreamRequest

if TYPE_CHECKING:
    from proxy.downstream.connection import ClientConnection

_NO_FILTERS = Chain()
# Not allowed in trailers (RFC 9110, 6.5.1). Envoy answers them by closing the connection, which others share.
_NOT_TRAILERS = (b"host", b"content-length")
# Headers up to this size are part of a call's fixed cost, which the limit on calls bounds.
UNCOUNTED_HEADER_BYTES = 4096


class ProxyCall(TimedCall):
    __slots__ = (
        "_admitted_authority",
        "_admitted_path",
        "_client",
        "_engine",
        "_generation",
        "_response_received",
        "_stream",
        "bytes_received",
        "bytes_sent",
        "client_left",
        "upstream_detail",
    )

    def __init__(self, client: "ClientConnection", stream: Stream, headers: Headers, end: bool) -> None:
        Exchange.__init__(self, headers, end, client.info, _NO_FILTERS)
        stream.handler = self
        port = client.port
        self._client = client
        self._engine = client.engine
        self._stream = stream
        self._manager = manager = client.chain.manager
        self._generation = port.generation
        self.started = self._last_activity = now = monotonic()
        self._request_ended = now if end else 0.0
        self._deadline = inf
        self._timer = None
        self._response_received = self.client_left = False
        self.upstream = None
        self.upstream_detail = ""  # why the backend gave no response, for the access log
        self.bytes_received = self.bytes_sent = 0
        self._generation.calls += 1
        client.stats.active_calls.value += 1
        census = port.census
        census.calls += 1

        self._route = route = manager.admit(self)
        index = headers.index
        self._admitted_path = index.get(b":path")
        self._admitted_authority = index.get(b":authority")
        if len(index) != len(headers.fields):
            # Only by repeating a name can a few bytes on the wire stand for more than HPACK's table holds.
            client.network.bytes_until_count -= _size_of(headers)
        if census.calls > census.max_calls:
            self.reply(replies.TOO_MANY_CALLS)
            return
        self.chain = route.chain
        self._start_clock(now)
        self.run_request_hooks()

    # From the client.

    def on_request_data(self, data: bytes, end: bool) -> None:
        self.bytes_received += len(data)
        self._last_activity = monotonic()
        if end:
            self._request_ended = self._last_activity
        if self.request_flow is not None:
            self.request_flow.feed_data(data, end)
        elif self.upstream is not None and not self.upstream.send_data(data, end):
            self._set_backend_full(True)

    def on_request_trailers(self, trailers: Headers) -> None:
        self._request_ended = self._last_activity = monotonic()
        Exchange.on_request_trailers(self, trailers)

    def on_downstream_writable(self) -> None:
        self._last_activity = monotonic()
        self._set_client_full(False)

    def on_downstream_reset(self, code: int, reason: str) -> None:
        self.client_left = True
        self.finish()

    # To the backend.

    def forward_request_headers(self, end: bool) -> None:
        route, headers = self._route, self.request_headers
        if route.reply is not None:
            self.reply(route.reply)
            return
        cluster = self._generation.clusters.get(route.cluster)
        if cluster is None:
            self.reply(route.no_cluster)
            return
        try:
            for change in route.request_changes:
                change(headers, self)
            call_hash = None if route.hash_of is None else route.hash_of(self)
        except Exception as error:
            self.fail(error)
            return
        path = headers.index.get(b":path", b"")
        if path is not self._admitted_path and self.is_grpc and not is_plain(path):
            self.reply(NOT_PLAIN)
            return
        authority = headers.index.get(b":authority", b"")
        if authority is not self._admitted_authority and not is_authority(authority):
            self.reply(BAD_AUTHORITY)
            return
        if cluster.spec.assignment.drop_share and sampled(cluster.spec.assignment.drop_share):
            cluster.stats.failures["dropped"].value += 1
            self.reply(replies.DROPPED)
            return
        retry = route.retry
        self.upstream = upstream = UpstreamRequest(self, cluster, end)
        failure = upstream.start(retry if retry is None or retry.applies_to(headers) else None, call_hash)
        if failure is not None:
            self.on_upstream_failure(failure)

    def forward_request_data(self, data: bytes, end: bool) -> None:
        if self.upstream is not None and not self.upstream.send_data(data, end):
            self._set_backend_full(True)

    def forward_request_trailers(self, trailers: Headers) -> None:
        if self.upstream is not None:
            self.upstream.send_trailers(Headers([f for f in trailers.fields if f[0] not in _NOT_TRAILERS]))

    def hold_backend(self, hold: bool) -> None:
        if self.upstream is not None:
            self.upstream.hold_response(hold)

    def drop_upstream(self) -> None:
        if self.upstream is not None:
            self.upstream.close()

    def choose_route_again(self) -> Chain:
        self._route = self._manager.find_route(self)
        self._restart_clock(monotonic())
        return self._route.chain

    # From the backend.

    def on_upstream_writable(self) -> None:
        self._last_activity = monotonic()
        try:
            self._set_backend_full(False)
        except Exception:
            self._crash()

    def on_interim_headers(self, headers: Headers) -> None:
        try:
            self._engine.send_headers(self._stream, headers.fields, False)
        except Exception:
            self._crash()

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        self._response_received = end
        self._last_activity = monotonic()
        self.response_headers, self.response_headers_only = headers, end
        try:
            if self.chain.response_hooks or self.response_flow is not None:
                self._run_response_hooks(iter(self.chain.response_hooks))
            else:
                self.response_started = True
                self.forward_response_headers(headers, end)
        except Exception:
            self._crash()

    def on_response_data(self, data: bytes, end: bool) -> None:
        self._response_received = end
        self._last_activity = monotonic()
        try:
            if self.response_flow is None:
                self.forward_response_data(data, end)
            else:
                self.response_flow.feed_data(data, end)
        except Exception:
            self._crash()

    def on_response_trailers(self, trailers: Headers) -> None:
        self._response_received = True
        try:
            if self.response_flow is None:
                self.forward_response_trailers(trailers)
            else:
                self.response_flow.feed_trailers(trailers)
        except Exception:
            self._crash()

    def on_upstream_reset(self, code: int, reason: str) -> None:
        if self._response_received:
            # The backend wants no more of the request; its response is still on its way through the filters.
            self.drop_upstream()
            self.on_upstream_writable()
            return
        assert self.upstream is not None
        self.upstream.note_fault("reset")
        self.upstream_detail = reason
        self._give_up(replies.RESET_IN_RESPONSE)

    def on_upstream_failure(self, failure: Failure) -> None:
        self.upstream_detail = failure.detail
        self._give_up(replies.reply_for(failure))

    def on_shed(self) -> None:
        """What the call had buffered, in either direction, has to go."""
        self._give_up(replies.OVER_BUDGET)

    def _give_up(self, reply: Reply) -> None:
        try:
            self.reply(deadlines.DEADLINE_EXCEEDED if self._is_past_deadline() else reply)
        except Exception:
            self._crash()

    def _crash(self) -> None:
        """The client's connection goes too, because a header block may be half encoded."""
        self._client.crash()
        self.finish()

    # To the client.

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        if self._manager.marks_responses:
            self._manager.mark_response(self, headers)
        self._engine.send_headers(self._stream, headers.fields, end)
        if end:
            self.finish()

    def forward_response_data(self, data: bytes, end: bool) -> None:
        self.bytes_sent += len(data)
        if not self._engine.send_data(self._stream, data, end):
            self._set_client_full(True)
        if end:
            self.finish()

    def forward_response_trailers(self, trailers: Headers) -> None:
        self.response_trailers = trailers
        self._engine.send_headers(self._stream, trailers.fields, True)
        self.finish()

    def hold_client(self, hold: bool) -> None:
        if hold:
            self._engine.pause_reading(self._stream)
        else:
            self._engine.resume_reading(self._stream)

    def abort(self) -> None:
        self._engine.reset(self._stream, ErrorCode.INTERNAL_ERROR)
        self.finish()

    def finish(self) -> None:
        if self.finished:
            return
        if self._stream.handler is not None:
            self._engine.abandon(self._stream)
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self.upstream is not None:
            self.upstream.close()
        Exchange.finish(self)

        stats = self._client.stats
        stats.active_calls.value -= 1
        stats.durations.observe(monotonic() - self.started)
        self._client.port.census.calls -= 1
        trailers, generation = self.response_trailers, self._generation
        try:
            if trailers is not None and trailers.index.get(b"grpc-status") == b"0":
                stats.ok_calls.value += 1
            else:
                stats.calls(self._outcome()).value += 1
            if self.local_reply is not None:
                stats.local_replies(self.local_reply.reason).value += 1
            for log in self._manager.settings.access_logs:
                if log.accepts is None or log.accepts(self):
                    generation.log_files[log.path].write(log.format(self))
        except Exception:
            self._client.network.report_bug("a call is missing from the access log")
        generation.calls -= 1
        if generation.on_last_call is not None and not generation.calls:
            generation.on_last_call()

    def holdings(self) -> Iterator[Holding]:
        upstream = self.upstream
        held = sum(
            flow.buffered_bytes for flow in (self.request_flow, self.response_flow) if flow is not None
        )
        for headers in (self.request_headers, self.response_headers):
            if headers is not None and (size := _size_of(headers)) > UNCOUNTED_HEADER_BYTES:
                held += size
        if upstream is not None and upstream.stream is None:
            held += upstream.kept_bytes
        elif upstream is not None and upstream.kept_bytes:
            yield Holding(upstream.kept_bytes, upstream.stop_keeping, harmless=True)
        if held:
            yield Holding(held, self.on_shed)

    # Back-pressure: a full receiver stops the sender's window credit, through any filters between them.

    def _set_backend_full(self, full: bool) -> None:
        if self.request_flow is None:
            self.hold_client(full)
        else:
            self.request_flow.set_receiver_full(full)

    def _set_client_full(self, full: bool) -> None:
        if self.response_flow is None:
            self.hold_backend(full)
        else:
            self.response_flow.set_receiver_full(full)


def _size_of(headers: Headers) -> int:
    return sum(map(len, headers.index)) + sum(map(len, headers.index.values()))
