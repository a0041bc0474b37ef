"""Takes one call through a filter chain, and hands what comes out to a `Sink`.

Invariants:
- The phase changes only as `NEXT_PHASES` allows. An event that would change it otherwise does nothing.
- A direction that no filter pauses or taps has no `Flow`, task, future or timer.
- A hook that raises, or returns something that is no verdict, ends its call with INTERNAL.
- After `finish`, no hook but `on_done` runs, and nothing is forwarded.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from functools import partial
from typing import Final

from mypy_extensions import mypyc_attr

from filters.core.base.call import Call, Connection, Record
from filters.core.base.headers import Headers
from filters.core.base.phase import NEXT_PHASES, Phase
from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.body import Flow, Tap
from filters.core.chain.views import NO_SITE, USUAL_HEADER_LIMITS, ClusterView, HeaderLimits
from filters.core.chain.views import RouteView as RouteView

MAX_REROUTES: Final = 4
FILTER_FAILED: Final = Reply.grpc(Status.INTERNAL, "a filter failed", reason="filter_error")

Hook = Callable[["Exchange"], Verdict]

_log = logging.getLogger(__name__)


@mypyc_attr(allow_interpreted_subclasses=True)
class Hooks:
    """A chain as a call meets it: the hooks in use, in the order in which they run."""

    def __init__(self, request: tuple[Hook, ...], response: tuple[Hook, ...], done: tuple[Hook, ...]) -> None:
        self.request_hooks, self.response_hooks, self.done_hooks = request, response, done

    def name_of(self, request_hook: object) -> str:
        """The name of the filter that it belongs to."""
        return ""

    def continued_by(self, other: "Hooks", hooks_run: int, new_metadata: bool) -> "Hooks":
        """For a re-routed call: the filters that have run, then those of `other` that are owed a say."""
        raise NotImplementedError

    def for_refusal(self) -> "Hooks":
        """What a call meets if it is refused on arrival: the filters that help a client read a reply."""
        return self


@mypyc_attr(allow_interpreted_subclasses=True)
class Sink:
    """Takes what the filters let through, in both directions. This base drops it.

    It calls `Exchange.finish` once the response has ended or the client has gone.
    """

    def forward_request_headers(self, end: bool) -> None: ...

    def forward_request_data(self, data: bytes, end: bool) -> None: ...

    def forward_request_trailers(self, trailers: Headers) -> None: ...

    def forward_response_headers(self, headers: Headers, end: bool) -> None: ...

    def forward_response_data(self, data: bytes, end: bool) -> None: ...

    def forward_response_trailers(self, trailers: Headers) -> None: ...

    def hold_client(self, hold: bool) -> None: ...

    def hold_backend(self, hold: bool) -> None: ...

    def drop_upstream(self) -> None:
        """Cancels the call to the backend, if there is one, and discards the rest of the request."""

    def reword(self, reply: Reply) -> Reply:
        """One of the proxy's own replies, as config says that the client is to get it."""
        return reply

    def abort(self) -> None:
        """Resets the client's stream, and finishes."""

    def choose_route_again(self) -> Hooks | None:
        """Sets `Exchange.route`, and returns that route's chain."""
        return None

    def on_conversion(self, changes_route: bool) -> Hooks | None:
        """The call has become gRPC. Returns the chain that it must now obey."""
        return None

    @property
    def buffered_bytes(self) -> int:
        return 0


NOWHERE: Final = Sink()
_NO_CLUSTERS: Final[Mapping[str, ClusterView]] = {}


@mypyc_attr(allow_interpreted_subclasses=True)
class Exchange(Call):
    """A live call: what hooks receive."""

    def __init__(self, headers: Headers, end: bool, connection: Connection, chain: Hooks, sink: Sink) -> None:
        super().__init__(headers, connection)
        self.chain = chain
        self.phase = Phase.REQUEST_FILTERS
        self.record = Record()
        self.route: RouteView | None = None
        self.clusters = _NO_CLUSTERS
        self.site = NO_SITE
        self.header_limits: HeaderLimits = USUAL_HEADER_LIMITS
        self.request_headers_only = end
        self.response_headers_only = False  # for gRPC: trailers-only
        self.response_trailers: Headers | None = None  # set as they leave
        self.request_flow: Flow | None = None
        self.response_flow: Flow | None = None
        self._sink = sink
        self.outlet = sink  # takes the response
        self._converted_chain: Hooks | None = None
        self._deferred: list[Callable[[], object]] | None = None
        self._reroutes = 0
        self.deciding_rule = ""  # a request hook may name the rule that it follows, in case it refuses
        self._judge: object = None  # the request hook that runs or is paused, or whose tap replies

    # For filters.

    @property
    def finished(self) -> bool:
        return self.phase is Phase.ENDED or self.phase is Phase.ABANDONED

    @property
    def response_started(self) -> bool:
        return self.phase is Phase.RESPONDING or self.phase is Phase.ENDED

    @property
    def grpc_status(self) -> Status | None:
        """How the call ended for a gRPC client. None for any other request."""
        if not self.is_grpc:
            return None
        if self.local_reply is not None and self.phase is Phase.RESPONSE_FILTERS:
            return self.local_reply.status
        if self.converted_from and self.response_trailers is not None:
            return parse_status(self.response_trailers.index.get(b"grpc-status"))
        headers = self.response_headers if self.response_started else None
        if headers is not None and headers.index[b":status"] != b"200":
            return status_from_http(int(headers.index[b":status"]))
        last = self.response_trailers or (headers if self.response_headers_only else None)
        return Status.CANCELLED if last is None else parse_status(last.index.get(b"grpc-status"))

    def exceeds_header_limits(self, headers: Headers) -> bool:
        limits, fields = self.header_limits, headers.fields
        size = sum(len(field[0]) + len(field[1]) for field in fields)
        return len(fields) > limits.max_header_count or size > limits.max_header_bytes

    def tap_request(self, tap: Tap) -> None:
        tap.origin = self._judge
        self._flow_of_request().add(tap)

    def tap_response(self, tap: Tap) -> None:
        self._flow_of_response().add(tap)

    def defer(self, callback: Callable[[], object]) -> None:
        """Runs `callback` when the call ends: the place to cancel a side call or a timer."""
        if self.finished:
            callback()
        elif self._deferred is None:
            self._deferred = [callback]
        else:
            self._deferred.append(callback)

    def reroute(self) -> None:
        """From a request headers hook: once it is done, choose the route again and obey that route."""
        self._enter(Phase.REROUTING)

    def convert(self, protocol: str, outlet: Sink, changes_route: bool) -> None:
        """From a request headers hook that has made the request gRPC. `outlet` turns the response back."""
        self.is_grpc, self.converted_from, self.outlet = True, protocol, outlet
        chain = self._sink.on_conversion(changes_route)
        if chain is not None and chain is not self.chain and self._enter(Phase.REROUTING):
            self._converted_chain = chain

    def refuse(self, reply: Reply, chain: Hooks) -> None:
        """In place of `run_request_hooks`: replies in the client's protocol, and asks no rule."""
        self.chain = chain.for_refusal()
        for hook in self.chain.request_hooks:
            _discard(hook(self))
        self.reply(reply)

    def reply(self, reply: Reply) -> None:
        """Ends the call in the backend's place, at any time. A hook can return the reply instead."""
        if self.finished:
            return
        # Response hooks run once: a reply that replaces a response under way goes straight out.
        first_hook = len(self.chain.response_hooks) if self.phase is Phase.RESPONSE_FILTERS else 0
        is_in_time = self._enter(Phase.RESPONSE_FILTERS)
        if self.local_reply is None and (reply.http_status >= 300 or reply.grpc_status):
            self.record.refused_by = reply.filter or self.chain.name_of(self._judge)
            self.record.refusing_rule = reply.rule or self.deciding_rule or self.record.refused_by
        self.local_reply = reply
        self._sink.drop_upstream()
        self._close_flows()
        if is_in_time:
            sent = self.outlet.reword(reply)
            is_head = self.request_headers.index.get(b":method") == b"HEAD"
            body = b"" if self.is_grpc or is_head else sent.content
            self.response_headers, self.response_headers_only = sent.as_headers(self.is_grpc), not body
            self._run_response_hooks(first_hook)
            if body and self.local_reply is reply:
                self.on_response_data(body, True)
        elif self.is_grpc:
            self.outlet.forward_response_trailers(reply.as_trailers())
        else:
            self._sink.abort()

    def reply_from(self, origin: object, reply: Reply) -> None:
        """`origin` is the request hook of the filter that replies, or None for the proxy itself."""
        if origin is not self._judge:
            self._judge, self.deciding_rule = origin, ""
        self.reply(reply)

    def fail(self, error: BaseException) -> None:
        """Ends the call with INTERNAL, because a filter's code raised."""
        _log.error("a filter failed on %r", self.path, exc_info=error)
        self.reply(FILTER_FAILED)

    def note_body(self, flow: Flow) -> None:
        """A tap may give a body to a direction that had none. Later filters must know, or they miss it."""
        if flow is self.request_flow:
            self.request_headers_only = False
        else:
            self.response_headers_only = False

    # From the client and the backend.

    def run_request_hooks(self, hooks_run: int = 0) -> None:
        hooks = self.chain.request_hooks
        verdict: object = None
        try:
            while verdict is None and hooks_run < len(hooks) and self.phase is Phase.REQUEST_FILTERS:
                self._judge = hook = hooks[hooks_run]
                self.deciding_rule = ""
                verdict = hook(self)
                hooks_run += 1
        except Exception as error:
            self.fail(error)
            return
        if verdict is not None:
            if type(verdict) is not Reply:
                self._flow_of_request().obey(verdict, partial(self.run_request_hooks, hooks_run), self._judge)
            elif self.local_reply is None:
                self.reply(verdict)
        elif self._enter(Phase.UPSTREAM):
            flow, self._judge, self.deciding_rule = self.request_flow, None, ""
            self._sink.forward_request_headers(self.request_headers_only and not (flow and flow.has_output))
            if flow is not None:
                flow.open()
        elif self._enter(Phase.REQUEST_FILTERS):
            self._follow_new_route(hooks_run)

    def on_request_data(self, data: bytes, end: bool) -> None:
        if self.request_flow is None:
            self._sink.forward_request_data(data, end)
        else:
            self.request_flow.feed_data(data, end)

    def on_request_trailers(self, trailers: Headers) -> None:
        if self.request_flow is None:
            self._sink.forward_request_trailers(trailers)
        else:
            self.request_flow.feed_trailers(trailers)

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        if self._enter(Phase.RESPONSE_FILTERS):
            self.response_headers, self.response_headers_only = headers, end
            self._run_response_hooks(0)

    def on_response_data(self, data: bytes, end: bool) -> None:
        if self.response_flow is None:
            self.outlet.forward_response_data(data, end)
        else:
            self.response_flow.feed_data(data, end)

    def on_response_trailers(self, trailers: Headers) -> None:
        if self.response_flow is None:
            self.outlet.forward_response_trailers(trailers)
        else:
            self.response_flow.feed_trailers(trailers)

    def set_backend_full(self, full: bool) -> None:
        if self.request_flow is None:
            self._sink.hold_client(full)
        else:
            self.request_flow.set_receiver_full(full)

    def set_client_full(self, full: bool) -> None:
        if self.response_flow is None:
            self._sink.hold_backend(full)
        else:
            self.response_flow.set_receiver_full(full)

    def finish(self) -> None:
        if not (self._enter(Phase.ENDED) or self._enter(Phase.ABANDONED)):
            return
        self._sink = self.outlet = NOWHERE  # which also frees both without the cycle collector
        self._close_flows()
        self.request_flow = None
        if self._deferred is not None or self.chain.done_hooks:
            callbacks = self._deferred or []
            self._deferred = None
            for callback in callbacks + [partial(hook, self) for hook in self.chain.done_hooks]:
                try:
                    callback()
                except Exception:
                    _log.exception("a filter failed after the end of %r", self.path)
        self._state = None

    def _enter(self, phase: Phase) -> bool:
        is_allowed = phase in NEXT_PHASES[self.phase]
        if is_allowed:
            self.phase = phase
        return is_allowed

    def _follow_new_route(self, hooks_run: int) -> None:
        self._reroutes += 1
        if self._reroutes > MAX_REROUTES:
            self.reply(Reply.grpc(Status.INTERNAL, "re-routed too often", reason="too_many_reroutes"))
            return
        old_metadata = None if self.route is None else self.route.metadata
        chain = self._converted_chain or self._sink.choose_route_again() or self.chain
        self._converted_chain = None
        new_metadata = (None if self.route is None else self.route.metadata) != old_metadata
        if chain is not self.chain or new_metadata:
            self.chain = self.chain.continued_by(chain, hooks_run, new_metadata)
        self.run_request_hooks(hooks_run)

    def _run_response_hooks(self, hooks_run: int) -> None:
        headers, hooks = self.response_headers, self.chain.response_hooks
        assert headers is not None
        while hooks_run < len(hooks):
            try:
                verdict = hooks[hooks_run](self)
            except Exception as error:
                self.fail(error)
                return
            hooks_run += 1
            if self.finished or self.response_headers is not headers:
                _discard(verdict)
                return
            if verdict is not None:
                self._flow_of_response().obey(verdict, partial(self._run_response_hooks, hooks_run))
                return
        self._enter(Phase.RESPONDING)
        flow = self.response_flow
        end = self.response_headers_only and not (flow and flow.has_output)
        self.outlet.forward_response_headers(headers, end)
        if flow is not None:
            flow.open()

    def _flow_of_request(self) -> Flow:
        if self.request_flow is not None:
            return self.request_flow
        sink = self._sink
        flow = Flow(self, sink.forward_request_data, sink.forward_request_trailers, sink.hold_client)
        if self.finished or self.local_reply is not None:
            flow.close()
        else:
            self.request_flow = flow
        return flow

    def _flow_of_response(self) -> Flow:
        if self.response_flow is not None:
            return self.response_flow
        out = self.outlet
        flow = Flow(self, out.forward_response_data, out.forward_response_trailers, self._sink.hold_backend)
        if self.finished:
            flow.close()
        else:
            self.response_flow = flow
        return flow

    def _close_flows(self) -> None:
        """The request's stays in place, to swallow what the client still sends."""
        if self.request_flow is not None:
            self.request_flow.close()
        if self.response_flow is not None:
            self.response_flow.close()
            self.response_flow = None


def _discard(verdict: object) -> None:
    """Lets go of a future or coroutine that will not be awaited."""
    if isinstance(verdict, asyncio.Future):
        verdict.cancel()
    elif isinstance(verdict, Coroutine):
        verdict.close()
