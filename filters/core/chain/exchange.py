"""Takes one call through a filter chain. A subclass says where the results go.

Invariants:
- A direction that no filter pauses or taps has no `Flow`, task, future or timer.
- A hook that raises, or returns something that is no verdict, ends its call with INTERNAL.
- After `finish`, no hook but `on_done` runs, and nothing is forwarded.
"""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from operator import length_hint
from typing import Any, Protocol

from filters.core.base.call import Call, Connection
from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status, encode_grpc_message
from filters.core.base.verdict import Reply
from filters.core.chain.body import Flow, Tap
from filters.core.chain.chain import Chain, Hook

MAX_REROUTES = 4
# Clients refuse a large header block, and would then report that in place of the status.
MAX_GRPC_MESSAGE_BYTES = 4096

FILTER_FAILED = Reply.grpc(Status.INTERNAL, "a filter failed", reason="filter_error")

_log = logging.getLogger(__name__)


class RouteView(Protocol):
    """What a filter may know of the chosen route."""

    @property
    def name(self) -> str: ...

    @property
    def virtual_host(self) -> str: ...

    @property
    def cluster(self) -> str:
        """Empty unless the route forwards."""

    @property
    def metadata(self) -> Any | None:
        """Its `envoy.config.core.v3.Metadata`."""


class Exchange(Call):
    """A live call: what hooks receive."""

    __slots__ = (
        "_deferred",
        "_interrupted",
        "_reroutes",
        "chain",
        "finished",
        "request_flow",
        "request_headers_only",
        "response_flow",
        "response_headers_only",
        "response_started",
        "response_trailers",
    )

    def __init__(self, headers: Headers, end: bool, connection: Connection, chain: Chain) -> None:
        Call.__init__(self, headers, connection)
        self.chain = chain
        self.finished = False
        self.request_headers_only = end
        self.response_headers_only = False  # for gRPC: trailers-only
        self.response_started = False  # the response headers have left for the client
        self.response_trailers: Headers | None = None  # set as they leave
        self.request_flow: Flow | None = None
        self.response_flow: Flow | None = None
        self._deferred: list[Callable[[], object]] | None = None
        self._interrupted = False  # one flag for the request hooks to check: reply, reroute or finish
        self._reroutes = 0

    # For filters.

    @property
    def route(self) -> RouteView | None:
        return None

    def tap_request(self, tap: Tap) -> None:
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
        self._interrupted = True

    def reply(self, reply: Reply) -> None:
        """Ends the call in the backend's place, at any time. A hook can return the reply instead."""
        if self.finished:
            return
        first_response = self.response_headers is None
        self.local_reply = reply
        self._interrupted = True
        self.drop_upstream()
        for flow in (self.request_flow, self.response_flow):
            if flow is not None:
                flow.close()
        self.response_flow = None
        if self.response_started:
            if self.is_grpc:
                self.forward_response_trailers(Headers(_grpc_status_fields(reply)))
            else:
                self.abort()
            return
        body = b"" if self.is_grpc or self.request_headers.index.get(b":method") == b"HEAD" else reply.body
        headers = Headers(_grpc_reply_fields(reply) if self.is_grpc else _http_reply_fields(reply))
        self.response_headers, self.response_headers_only = headers, not body
        # Response hooks run once: a reply that replaces a response under way goes straight out.
        self._run_response_hooks(iter(self.chain.response_hooks if first_response else ()))
        if body and self.local_reply is reply and not self.finished:
            self.on_response_data(body, True)

    def fail(self, error: BaseException) -> None:
        """Ends the call with INTERNAL, because a filter's code raised."""
        _log.error("a filter failed on %r", self.path, exc_info=error)
        self.reply(FILTER_FAILED)

    # From the client and the backend.

    def run_request_hooks(self, remaining: Iterator[Hook] | None = None) -> None:
        if remaining is None:
            remaining = iter(self.chain.request_hooks)
        verdict = None
        try:
            if not self._interrupted:
                for hook in remaining:
                    verdict = hook(self)
                    if verdict is not None or self._interrupted:
                        break
        except Exception as error:
            self.fail(error)
            return
        if type(verdict) is Reply:
            if self.local_reply is None:
                self.reply(verdict)
        elif verdict is not None:
            self._flow_of_request().obey(verdict, partial(self.run_request_hooks, remaining))
        elif self._interrupted:
            if self.local_reply is None and not self.finished:
                self._follow_new_route(len(self.chain.request_hooks) - length_hint(remaining))
        elif (flow := self.request_flow) is None:
            self.forward_request_headers(self.request_headers_only)
        else:
            self.forward_request_headers(self.request_headers_only and not flow.has_output)
            flow.open()

    def on_request_data(self, data: bytes, end: bool) -> None:
        if self.request_flow is None:
            self.forward_request_data(data, end)
        else:
            self.request_flow.feed_data(data, end)

    def on_request_trailers(self, trailers: Headers) -> None:
        if self.request_flow is None:
            self.forward_request_trailers(trailers)
        else:
            self.request_flow.feed_trailers(trailers)

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        self.response_headers, self.response_headers_only = headers, end
        self._run_response_hooks(iter(self.chain.response_hooks))

    def on_response_data(self, data: bytes, end: bool) -> None:
        if self.response_flow is None:
            self.forward_response_data(data, end)
        else:
            self.response_flow.feed_data(data, end)

    def on_response_trailers(self, trailers: Headers) -> None:
        if self.response_flow is None:
            self.forward_response_trailers(trailers)
        else:
            self.response_flow.feed_trailers(trailers)

    def finish(self) -> None:
        """The subclass calls this once the response has ended or the client has gone."""
        if self.finished:
            return
        self.finished = self._interrupted = True
        if self.request_flow is not None:
            self.request_flow.close()
            self.request_flow = None
        if self.response_flow is not None:
            self.response_flow.close()
            self.response_flow = None
        if self._deferred is not None or self.chain.done_hooks:
            callbacks = [*(self._deferred or ()), *(partial(hook, self) for hook in self.chain.done_hooks)]
            self._deferred = None
            for callback in callbacks:
                try:
                    callback()
                except Exception:
                    _log.exception("a filter failed after the end of %r", self.path)
        self._state = None

    def conclude(self, verdict: object, go_on: Callable[[], None]) -> None:
        """Acts on a verdict that is no longer awaited."""
        if verdict is None:
            go_on()
        elif isinstance(verdict, Reply):
            self.reply(verdict)
        else:
            self.fail(TypeError(f"a hook returned {type(verdict).__name__}, not None or a reply"))

    # For the subclass to provide. After `drop_upstream`, request data and trailers must be discarded.

    def forward_request_headers(self, end: bool) -> None:
        raise NotImplementedError

    def forward_request_data(self, data: bytes, end: bool) -> None:
        raise NotImplementedError

    def forward_request_trailers(self, trailers: Headers) -> None:
        raise NotImplementedError

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        raise NotImplementedError

    def forward_response_data(self, data: bytes, end: bool) -> None:
        raise NotImplementedError

    def forward_response_trailers(self, trailers: Headers) -> None:
        raise NotImplementedError

    def hold_client(self, hold: bool) -> None:
        raise NotImplementedError

    def hold_backend(self, hold: bool) -> None:
        raise NotImplementedError

    def drop_upstream(self) -> None:
        """Cancels the call to the backend, if there is one."""
        raise NotImplementedError

    def abort(self) -> None:
        """Resets the client's stream, and finishes."""
        raise NotImplementedError

    def choose_route_again(self) -> Chain:
        return self.chain

    def _follow_new_route(self, hooks_run: int) -> None:
        self._reroutes += 1
        if self._reroutes > MAX_REROUTES:
            self.reply(Reply.grpc(Status.INTERNAL, "re-routed too often", reason="too_many_reroutes"))
            return
        self._interrupted = False
        old_metadata = self.route and self.route.metadata
        chain = self.choose_route_again()
        if self._interrupted:
            return
        new_metadata = (self.route and self.route.metadata) != old_metadata
        if chain is not self.chain or new_metadata:
            self.chain = self.chain.continued_by(chain, hooks_run, new_metadata)
        self.run_request_hooks(iter(self.chain.request_hooks[hooks_run:]))

    def _run_response_hooks(self, remaining: Iterator[Hook]) -> None:
        headers = self.response_headers
        assert headers is not None
        for hook in remaining:
            try:
                verdict = hook(self)
            except Exception as error:
                self.fail(error)
                return
            if self.finished or self.response_headers is not headers:
                _discard(verdict)
                return
            if verdict is not None:
                self._flow_of_response().obey(verdict, partial(self._run_response_hooks, remaining))
                return
        self.response_started = True
        flow = self.response_flow
        self.forward_response_headers(headers, self.response_headers_only and not (flow and flow.has_output))
        if flow is not None:
            flow.open()

    def _flow_of_request(self) -> Flow:
        if self.request_flow is not None:
            return self.request_flow
        flow = Flow(self, self.forward_request_data, self.forward_request_trailers, self.hold_client)
        if self.finished or self.local_reply is not None:
            flow.close()
        else:
            self.request_flow = flow
        return flow

    def _flow_of_response(self) -> Flow:
        if self.response_flow is not None:
            return self.response_flow
        flow = Flow(self, self.forward_response_data, self.forward_response_trailers, self.hold_backend)
        if self.finished:
            flow.close()
        else:
            self.response_flow = flow
        return flow


def _discard(verdict: Any) -> None:
    """Lets go of a future or coroutine that will not be awaited."""
    for method in ("cancel", "close"):
        if hasattr(verdict, method):
            getattr(verdict, method)()
            return


def _grpc_status_fields(reply: Reply) -> list[Field]:
    fields = [(b"grpc-status", b"%d" % reply.status, False)]
    if reply.body:
        fields.append((b"grpc-message", encode_grpc_message(reply.body[:MAX_GRPC_MESSAGE_BYTES]), False))
    own = {b"content-type", b"content-length", *(field[0] for field in fields)}
    return fields + [field for field in reply.headers if field[0] not in own and field[0][0] != 0x3A]


def _grpc_reply_fields(reply: Reply) -> list[Field]:
    start = [(b":status", b"200", False), (b"content-type", b"application/grpc", False)]
    return start + _grpc_status_fields(reply)


def _http_reply_fields(reply: Reply) -> list[Field]:
    fields = [(b":status", b"%d" % reply.http_status, False)]
    fields += [field for field in reply.headers if field[0] != b"content-length" and field[0][0] != 0x3A]
    if reply.body:
        fields.append((b"content-length", b"%d" % len(reply.body), False))
        if all(field[0] != b"content-type" for field in fields):
            fields.append((b"content-type", b"text/plain", False))
    return fields
