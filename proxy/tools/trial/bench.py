"""Takes calls through a config's admission, filters and routes as the proxy would, without sockets."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from config.build.bootstrap import Bootstrap
from config.build.builder import Builder
from config.report.explain import cluster_views
from config.resources.listeners.connection_manager import ConnectionManager
from filters.cel.descriptor_sets import Schema
from filters.core.base.call import Connection
from filters.core.base.credentials import ASSUMED_CLAIMS
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange, Hooks, Sink
from filters.rate_limit.local.buckets import Buckets
from filters.routing.paths import BAD_AUTHORITY, NOT_PLAIN, claims_grpc, is_authority, is_plain
from filters.routing.route import Route
from proxy.process.settings import ConfigFlags
from proxy.tools.trial.stand_ins import StandIns

# How long filters may hold a call up.
MAX_SECONDS = 10.0

_NO_FILTERS = Chain()
_HELD = Reply.grpc(Status.DEADLINE_EXCEEDED, f"a filter held the call for {MAX_SECONDS:g}s", reason="held")


class Outcome(NamedTuple):
    status: Status
    reply: Reply | None  # the proxy's own, as the client gets it
    filter: str  # the one that refused
    rule: str


PASSED = Outcome(Status.OK, None, "", "")
CLOSED = Outcome(Status.UNAVAILABLE, Reply(503, b"no filter chain takes the connection", "no_chain"), "", "")


class Bench:
    """A config that is ready for calls. Its rate limits go by `now`, in seconds from its start."""

    def __init__(self, bootstrap: Bootstrap, flags: ConfigFlags) -> None:
        self.bootstrap, self.servers, self.now = bootstrap, StandIns(), 0.0
        self._flags = flags.suited_to(bootstrap)
        self._environment = replace(self._flags.environment(self.servers), node=bootstrap.message.node)
        self._build()

    def start_afresh(self) -> None:
        """Forgets what calls have spent or left behind. The rules keep their counts."""
        self.now = 0.0
        if self.snapshot.shared:
            registry = self._flags.environment().registry
            self._environment = replace(self._environment, shared=WeakValueDictionary(), registry=registry)
            self._build()

    def managers(self) -> Iterator[ConnectionManager]:
        return (chain.manager for each in self.snapshot.listeners.values() for chain in each.chains)

    def input_type(self, method: str) -> Any:
        """The descriptor of a method's requests, if the config has a schema with it."""
        short = self.bootstrap.short
        schemas = [short.protos.schema] if short and short.protos else []
        schemas += [each for each in self._environment.compiled.values() if isinstance(each, Schema)]
        return next((schema.inputs[method] for schema in schemas if method in schema.inputs), None)

    def name_of(self, filter_name: str) -> str:
        """A filter in the file's own words."""
        for rule in self.bootstrap.short.rules if self.bootstrap.short else ():
            inner = f"{rule.name}/{rule.entry.verb}"  # within a composite
            if filter_name in (rule.name, rule.name_for_other_methods, rule.name_for_repeats, inner):
                return f"{rule.name} (line {rule.entry.spot.line})"
        return f"filter {filter_name}"

    def cause_of(self, outcome: Outcome) -> str:
        if not outcome.filter:
            return outcome.reply.reason.replace("_", " ") if outcome.reply else "the backend"
        has_rule = outcome.rule not in ("", outcome.filter) and self.bootstrap.short is None
        return self.name_of(outcome.filter) + (f", rule {outcome.rule}" if has_rule else "")

    def _build(self) -> None:
        self.snapshot = self.bootstrap.build_static(
            Builder(self._environment, self.bootstrap.cluster_defaults)
        )
        self.clusters = cluster_views(self.snapshot)
        for state in self.snapshot.shared.values():
            if isinstance(state, Buckets):
                state.clock = lambda: self.now


class TrialCall(Sink):
    """One call. Its backend answers OK once it has the whole request. `outcome` is None until the end."""

    def __init__(
        self,
        bench: Bench,
        manager: ConnectionManager,
        connection: Connection,
        headers: Headers,
        end: bool,
        edit: Callable[[Chain], Chain] = lambda chain: chain,
    ) -> None:
        self._bench, self.admission, self._edit = bench, manager.admission, edit
        self.exchange = call = Exchange(headers, end, connection, _NO_FILTERS, self)
        call.clusters, call.header_limits = bench.clusters, manager.settings.http2
        self.state = call.state  # which the exchange lets go of at its end
        self.outcome: Outcome | None = None
        self.was_forwarded = self._has_backend = False
        self._sent: Reply | None = None
        self._ended: asyncio.Future[None] | None = None

    def start(self, claims: dict[str, Any] | None, body: bytes | None) -> None:
        """Without a body, the call ends when its headers have passed."""
        call = self.exchange
        self._has_backend = body is not None
        if claims is not None:
            call.state[ASSUMED_CLAIMS] = claims
        self._take(self.admission.admit(call))
        self._admitted_path = call.request_headers.index.get(b":path")
        self.full_chain = self.route.chain
        call.chain = self._edit(self.full_chain)
        call.run_request_hooks()
        if body is not None and not (call.finished or call.request_headers_only):
            call.on_request_data(body, True)

    async def end(self) -> Outcome:
        if self.outcome is None:
            self._ended = asyncio.get_running_loop().create_future()
            await asyncio.wait([self._ended], timeout=MAX_SECONDS)
        if self.outcome is None:
            self._finish(Outcome(_HELD.status, _HELD, "", ""))
        assert self.outcome is not None
        return self.outcome

    def filters_met(self) -> list[str]:
        names = [name for name, _ in self.full_chain.filters]
        last = self.outcome.filter if self.outcome and not self.was_forwarded else ""
        return names[: names.index(last) + 1] if last in names else names

    def choose_route_again(self) -> Hooks:
        self._take(self.admission.find_route(self.exchange))
        return self._follow(self.route.chain)

    def on_conversion(self, changes_route: bool) -> Hooks:
        route, chain = self.admission.after_conversion(self.exchange, self.route, changes_route)
        self._take(route)
        return self._follow(chain)

    def forward_request_headers(self, end: bool) -> None:
        call, route, headers = self.exchange, self.route, self.exchange.request_headers
        # A cluster that is missing here may come by CDS.
        is_known = route.cluster in call.clusters or self._bench.bootstrap.has_dynamic_clusters
        if route.reply is not None or not is_known:
            call.reply(route.reply or route.no_cluster)
            return
        for change in route.request_changes:
            change(headers, call)
        path = headers.index.get(b":path", b"")
        if path is not self._admitted_path and (call.is_grpc or claims_grpc(headers)) and not is_plain(path):
            call.reply(NOT_PLAIN)
        elif route.request_changes and not is_authority(headers.index.get(b":authority", b"")):
            call.reply(BAD_AUTHORITY)
        elif self._has_backend:
            self.was_forwarded = True
            self.forward_request_data(b"", end)
        else:
            self.was_forwarded = True
            self._finish(PASSED)

    def forward_request_data(self, data: bytes, end: bool) -> None:
        if end and self.was_forwarded:
            asyncio.get_running_loop().call_soon(self._respond)

    def forward_request_trailers(self, trailers: Headers) -> None:
        self.forward_request_data(b"", True)

    def reword(self, reply: Reply) -> Reply:
        self._sent = self.admission.reword(reply, self.exchange, self.route)
        return self._sent

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        self.forward_response_data(b"", end)

    def forward_response_data(self, data: bytes, end: bool) -> None:
        if end:
            self.abort()

    def forward_response_trailers(self, trailers: Headers) -> None:
        self.exchange.response_trailers = trailers
        self.abort()

    def abort(self) -> None:
        call = self.exchange
        reply = self._sent or call.local_reply
        if reply is None:
            self._finish(PASSED._replace(status=call.grpc_status or Status.OK))
            return
        is_success = not call.is_grpc and reply.http_status < 300
        status = Status.OK if is_success else reply.status
        self._finish(Outcome(status, reply, call.record.refused_by, call.record.refusing_rule))

    def _respond(self) -> None:
        call = self.exchange
        if call.finished or call.local_reply is not None:
            return
        content_type = {"content-type": "application/grpc"} if call.is_grpc else {}
        call.on_response_headers(Headers.of({":status": "200", **content_type}), not call.is_grpc)
        if call.is_grpc and not call.finished and call.local_reply is None:
            call.on_response_data(bytes(5), False)  # an empty message
            call.on_response_trailers(Headers.of({"grpc-status": "0"}))

    def _take(self, route: Route) -> None:
        self.route = route
        self.exchange.route = route if route.summary else None

    def _follow(self, chain: Chain) -> Chain:
        self.full_chain = chain
        return self._edit(chain)

    def _finish(self, outcome: Outcome) -> None:
        if self.outcome is None:
            self.outcome = outcome
            self.exchange.finish()
            if self._ended is not None:
                self._ended.set_result(None)
