"""A client's call, from its first header to its log line. This is the hot path.

It hears both streams and hands what they say to its `Exchange`, which runs the filters and hands back what
they let through. No exception may leave a method that the backend's side calls: that connection serves
other clients too.
"""

from functools import partial
from time import monotonic
from typing import Final, Protocol

from filters.core.base.call import Connection
from filters.core.base.headers import Field, Headers
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange, Hooks, Sink
from filters.routing.hashing import set_cookies
from filters.routing.retries import RetryPolicy
from filters.routing.route import Route
from proxy.call import replies
from proxy.call.books import count_in, count_out
from proxy.call.clock import Clock
from proxy.call.generation import Service, Terms
from proxy.call.holdings import held_by, holdings_of
from proxy.call.mirror import Mirrors
from proxy.call.obstacles import answer_expectation, is_dropped, recheck_target
from proxy.call.tunnel import NOT_ALLOWED, Tunnel
from proxy.call.upstream_log import UpstreamLog
from proxy.net.buffers import UNCOUNTED_BYTES, Holding
from proxy.stream.stream import Frames, Reset, Stream
from proxy.telemetry.trace import CallTrace
from proxy.upstream.host import Host
from proxy.upstream.pool import Pool
from proxy.upstream.receiver import Failure, Receiver
from proxy.upstream.request import UpstreamRequest

_NO_FILTERS: Final = Hooks((), (), ())
_NOT_KEPT: Final[list[Field]] = []
# Not allowed in trailers (RFC 9110, 6.5.1). Envoy answers them by closing the connection, which others share.
_NOT_TRAILERS: Final = (b"host", b"content-length")
_BYTES_PER_CHUNK: Final = 64  # what holding a chunk may cost beside its bytes


class Client(Protocol):
    def crash(self) -> None:
        """Logs the exception that is being handled, and drops the client's connection."""


class ProxyCall(Sink, Receiver):
    # 1. Admit: count the call, prepare its headers and find its route.

    def __init__(
        self,
        client: Client,
        connection: Connection,
        terms: Terms,
        service: Service,
        stream: Stream,
        headers: Headers,
        end: bool,
    ) -> None:
        self._arrived = headers.fields.copy()  # filters change them, and a refusal is explained from these
        self._tunnel: Tunnel | None = None
        if b"upgrade" in headers.index:
            self._tunnel, end = Tunnel(stream, headers, end), True
        self.exchange = call = Exchange(headers, end, connection, _NO_FILTERS, self)
        call.protocol, call.clusters = stream.protocol, service.generation.clusters
        call.header_limits = terms.header_limits
        self._client, self._service, self._stream = client, service, stream
        self._admission, self._logs = terms.admission, terms.access_logs
        of_tries = terms.upstream_logs
        self._upstream_log = None if of_tries is None else UpstreamLog(of_tries, call, service)
        self._upstream: UpstreamRequest | None = None
        self._retry: RetryPolicy | None = None
        self._mirrors: Mirrors | None = None
        self._backend_has_ended = self._has_cluster_policies = False
        stream.handler = self
        self._uncounted = 0
        service.network.buffers.changed.add(self)
        refusal = count_in(call, service)

        self._route = route = self._admission.admit(call)
        call.route = route if route.summary else None
        self._trace: CallTrace | None = None
        if (tracing := terms.tracing) is not None:
            call.trace = self._trace = CallTrace(tracing, call, route.tracing)
        self._clock = Clock(route.timeouts, call.record.started, end)
        self._admitted_path = headers.index.get(b":path")
        self._admitted_authority = headers.index.get(b":authority")
        if headers.came_with_repeats:
            # Only by repeating a name can a few bytes on the wire stand for much more.
            service.network.bytes_until_count -= held_by(headers)
        if refusal is None and self._tunnel is not None and self._tunnel.is_refused_by(route):
            refusal = NOT_ALLOWED
        if refusal is not None:
            call.refuse(refusal, route.chain)
            return
        if b"expect" in headers.index and terms.answers_expect:
            answer_expectation(call, stream)
        call.chain = route.chain if service.watch is None else service.watch(call, route.chain)
        self._clock.start(call, call.record.started, self._on_timer)
        call.run_request_hooks()

    # 2. Request filters: the body follows the headers into them, and one may ask for another route.

    def on_request_data(self, data: bytes, end: bool) -> None:
        self.exchange.record.bytes_received += len(data)
        self._note_bytes(len(data))
        now = self._note_activity()
        if self._tunnel is not None:
            self._tunnel.from_client(data, end)
            return
        if end:
            self._clock.request_ended = now
        self.exchange.on_request_data(data, end)

    def on_request_trailers(self, trailers: Headers) -> None:
        if self._tunnel is not None:
            self.on_request_data(b"", True)
            return
        self._clock.request_ended = self._note_activity()
        self.exchange.on_request_trailers(trailers)

    def choose_route_again(self) -> Hooks | None:
        self._take_route(self._admission.find_route(self.exchange))
        return self._route.chain

    def on_conversion(self, changes_route: bool) -> Hooks | None:
        route, chain = self._admission.after_conversion(self.exchange, self._route, changes_route)
        self._take_route(route)
        return chain

    def _take_route(self, route: Route) -> None:
        self._route = route
        self.exchange.route = route if route.summary else None
        self._clock.timeouts = route.timeouts
        self._clock.start(self.exchange, monotonic(), self._on_timer)

    # 3. Route: the filters have let the headers through, and the route answers or names a cluster.

    def forward_request_headers(self, end: bool) -> None:
        call, route, headers = self.exchange, self._route, self.exchange.request_headers
        cluster = self._service.generation.clusters.get(route.cluster)
        if route.reply is not None or cluster is None:
            call.reply(route.reply or route.no_cluster)
            return
        if not cluster.is_ordinary and cluster.spec.policies is not None:
            route, self._has_cluster_policies = cluster.spec.policies.over(route), True
        try:
            if self._trace is not None:
                self._trace.on_forward(call, route.tracing)
            for change in route.request_changes:
                change(headers, call)
            call_hash = None if route.hash_of is None else route.hash_of(call)
            if route.mirrors and self._tunnel is None:
                self._mirrors = Mirrors(route, call, self._service.generation.clusters)
        except Exception as error:
            call.fail(error)
            return
        if (refusal := recheck_target(call, self._admitted_path, self._admitted_authority)) is not None:
            call.reply(refusal)
        elif self._tunnel is not None and self._tunnel.is_refused_by(route):
            call.reply(NOT_ALLOWED)
        elif self._clock.has_no_time:
            self._on_timer()
        elif not cluster.is_ordinary and is_dropped(cluster):
            call.reply(replies.DROPPED)
        else:
            named: list[Host] | None = None
            if cluster.has_host_sources or call.record.wanted_host is not None:
                named = cluster.hosts_named_by(call)
                if named is None:
                    call.reply(replies.reply_for(Failure("no_host")))
                    return
            self._retry = retry = None if route.retry is None else route.retry.for_request(headers)
            self._upstream = upstream = UpstreamRequest(self, cluster, end)
            call.record.upstream = upstream
            if not (call.chain.request_hooks or call.chain.response_hooks):
                self._arrived = _NOT_KEPT  # from here on only a filter can refuse it
            upstream.is_upgrade = self._tunnel is not None and self._tunnel.prepare(headers)
            upstream.may_use_http1 = cluster.may_use_http1(
                call.is_grpc and not upstream.is_upgrade, call.protocol
            )
            upstream.named_hosts = named
            if self._trace is not None:
                self._trace.begin_try()
            failure = upstream.start(retry, call_hash)
            if failure is not None:
                self.on_upstream_failure(failure)
            elif self._mirrors is not None:
                self._mirrors.start(end, call_hash)

    # 4. Upstream: the request goes to a host, perhaps more than once.

    def branch_of(self, host: Host) -> Pool:
        return host.pool.branch_for(self.exchange.request_headers, self.exchange.connection)

    def fields_for(self, host: Host) -> list[Field]:
        call, changes = self.exchange, self._route.attempt_headers
        if self._clock.has_deadline:
            per_try = 0.0 if self._retry is None else self._retry.per_try_timeout
            self._clock.pass_deadline_on(call, per_try, self._on_timer)
        if changes is not None and self._upstream is not None:
            has_tls = host.pool.settings.tls is not None
            changes.apply(call, host.endpoint.hostname, has_tls, self._upstream.attempt_count)
        if self._upstream_log is not None:
            self._upstream_log.on_stream()
        if self._trace is not None:
            self._trace.on_send(call.request_headers)
        return call.request_headers.fields

    def on_retry(self, outcome: Headers | Failure) -> None:
        if self._upstream_log is not None:
            self._upstream_log.on_retry(outcome)
        if self._trace is not None:
            told = replies.reply_for(outcome) if isinstance(outcome, Failure) else outcome
            self._trace.on_retry(self.exchange, self._route.tracing, told)

    def forward_request_data(self, data: bytes, end: bool) -> None:
        if (messages := self.exchange.record.messages) is not None:
            messages.on_request_data(data)
        if self._upstream is not None and not self._upstream.send_data(data, end):
            self.exchange.set_backend_full(True)
        if self._mirrors is not None:
            self._mirrors.send_data(data, end)

    def forward_request_trailers(self, trailers: Headers) -> None:
        trailers = Headers([field for field in trailers.fields if field[0] not in _NOT_TRAILERS])
        if self._upstream is not None:
            self._upstream.send_trailers(trailers)
        if self._mirrors is not None:
            self._mirrors.send_trailers(trailers)

    # 5. Response filters: what the backend sends goes into them, and what comes out goes to the client.

    def on_interim_headers(self, headers: Headers) -> None:
        if self.exchange.is_grpc and self.exchange.protocol == "HTTP/2":
            return  # gRPC clients take the first status for the final one
        try:
            self._stream.send_interim(headers.fields)
        except Exception:
            self._crash()

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        self._backend_has_ended = end
        self._note_activity()
        self._service.network.buffers.changed.add(self)
        try:
            if self._has_cluster_policies:
                set_cookies(headers, self.exchange)
            if self._tunnel is None:
                self.exchange.on_response_headers(headers, end)
            else:
                self._tunnel.pass_answer(self.exchange, self._upstream, headers, end)
        except Exception:
            self._crash()

    def on_response_data(self, data: bytes, end: bool) -> None:
        self._backend_has_ended = end
        self._note_activity()
        if self.exchange.response_flow is not None or self.exchange.converted_from:
            self._note_bytes(len(data))
        try:
            if self._tunnel is None or self._tunnel.backend is None:
                if (messages := self.exchange.record.messages) is not None:
                    messages.on_response_data(data)
                self.exchange.on_response_data(data, end)
            else:
                self.exchange.record.bytes_sent += len(data)
                self._tunnel.from_backend(data, end)
                if self._tunnel.has_ended:
                    self._finish()
        except Exception:
            self._crash()

    def on_response_trailers(self, trailers: Headers) -> None:
        if self._tunnel is not None and self._tunnel.backend is not None:
            self.on_response_data(b"", True)
            return
        self._backend_has_ended = True
        try:
            if self._upstream is not None:
                self._upstream.note_load(trailers)
            self.exchange.on_response_trailers(trailers)
        except Exception:
            self._crash()

    def reword(self, reply: Reply) -> Reply:
        return self._admission.reword(reply, self.exchange, self._route)

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        if self._trace is not None:
            self._trace.on_response(headers, self._route.tracing)
        if self._admission.marks_responses or b"server" in headers.index:
            self._admission.mark_response(self.exchange, headers)
        if self._tunnel is not None and self.exchange.local_reply is None and self._tunnel.open(headers):
            self._clock.stop_waiting_for_response()
            end = self._tunnel.has_ended
        else:
            self._stream.send_headers(headers.fields, end)
        if end:
            self._finish()

    def forward_response_data(self, data: bytes, end: bool) -> None:
        self.exchange.record.bytes_sent += len(data)
        if not self._stream.send_data(data, end):
            self.exchange.set_client_full(True)
        if end:
            self._finish()

    def forward_response_trailers(self, trailers: Headers) -> None:
        self.exchange.response_trailers = trailers
        self._stream.send_trailers(trailers.fields)
        self._finish()

    # 6. Finish: however it ended, let go of both streams, run the last hooks, count it and log it.

    def _finish(self) -> None:
        call, service = self.exchange, self._service
        if call.finished:
            return
        if self._stream.handler is not None:
            self._stream.abandon()
        self._clock.stop()
        self.drop_upstream()
        call.finish()
        service.network.buffers.forget(self)
        count_out(call, service, self._route, self._arrived, self._logs, self._upstream_log, self._trace)

    # At any time: large data, which is not copied unless something is to read it.

    def on_request_frames(self, frames: Frames) -> None:
        call, upstream = self.exchange, self._upstream
        if (
            upstream is None
            or call.request_flow is not None
            or self._mirrors is not None
            or self._reads_data()
        ):
            self.on_request_data(frames.joined(), False)
            return
        call.record.bytes_received += frames.size
        self._note_bytes(frames.size + frames.slack)
        self._note_activity()
        if not upstream.send_frames(frames):
            call.set_backend_full(True)

    def on_response_frames(self, frames: Frames) -> None:
        call = self.exchange
        if call.response_flow is not None or call.outlet is not self or self._reads_data():
            self.on_response_data(frames.joined(), False)
            return
        call.record.bytes_sent += frames.size
        self._note_activity()
        try:
            if not self._stream.send_frames(frames):
                call.set_client_full(True)
        except Exception:
            self._crash()

    def _reads_data(self) -> bool:
        return self._tunnel is not None or self.exchange.record.messages is not None

    # At any time: the ways to end early.

    def on_downstream_reset(self, cause: Reset, detail: str) -> None:
        self.exchange.record.client_left = True
        self.exchange.record.connection_lost = cause == Reset.CONNECTION_LOST
        self._finish()

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        if self._backend_has_ended:
            # The backend wants no more of the request; its response is still on its way through the filters.
            self.drop_upstream()
            self.on_upstream_writable()
        elif self._upstream is not None:
            self._upstream.note_fault("reset")
            self.exchange.record.upstream_detail = detail
            self._give_up(replies.reset_in_response(cause))

    def on_upstream_failure(self, failure: Failure) -> None:
        self.exchange.record.upstream_detail = failure.detail
        self._give_up(replies.reply_for(failure))

    def on_shed(self) -> None:
        self._give_up(replies.OVER_BUDGET)

    def drop_upstream(self) -> None:
        if self._upstream is not None:
            self._upstream.close()
        if self._mirrors is not None:
            self._mirrors.let_go()

    def abort(self) -> None:
        self._stream.reset(Reset.INTERNAL)
        self._finish()

    def _on_timer(self) -> None:
        call = self.exchange
        reply = self._clock.check(call, self._on_timer)
        if reply is None:
            return
        if reply is replies.RESPONSE_TIMEOUT and self._upstream is not None:
            self._upstream.note_fault("timeout")
        call.reply_from(None, reply)
        if not call.finished:
            # A response hook has paused the reply. It gets a moment, and then the reply goes out without it.
            self._clock.wake_in(1.0, partial(call.reply, reply))

    def _give_up(self, reply: Reply) -> None:
        try:
            self.exchange.reply_from(
                None, replies.DEADLINE_EXCEEDED if self._clock.is_past_deadline() else reply
            )
        except Exception:
            self._crash()

    def _crash(self) -> None:
        """The client's connection goes too, because a header block may be half encoded."""
        self._client.crash()
        self._finish()

    # At any time: back-pressure. A full receiver slows the sender, through any filters between them.

    def on_downstream_writable(self) -> None:
        self._clock.last_activity = monotonic()
        if self._tunnel is not None and self._tunnel.is_open:
            self._tunnel.on_client_writable()
        else:
            self.exchange.set_client_full(False)

    def on_upstream_writable(self) -> None:
        self._clock.last_activity = monotonic()
        try:
            if self._tunnel is None:
                self.exchange.set_backend_full(False)
            else:
                self._tunnel.on_backend_writable()
        except Exception:
            self._crash()

    def hold_client(self, hold: bool) -> None:
        if hold:
            self._note_bytes(UNCOUNTED_BYTES)
            self._stream.pause_reading()
        else:
            self._stream.resume_reading()

    def hold_backend(self, hold: bool) -> None:
        self._note_bytes(UNCOUNTED_BYTES)
        if self._upstream is not None:
            self._upstream.hold_response(hold)

    def _note_activity(self) -> float:
        self._clock.last_activity = now = max(self._clock.last_activity, self._service.network.read_at)
        return now

    def _note_bytes(self, size: int) -> None:
        self._uncounted += size + _BYTES_PER_CHUNK
        if self._uncounted > UNCOUNTED_BYTES and not self.exchange.finished:
            self._uncounted = 0
            self._service.network.buffers.changed.add(self)

    def holdings(self) -> list[Holding]:
        return holdings_of(
            self.exchange, self._upstream, self._tunnel, self._clock.last_activity, self.on_shed
        )
