"""Filters that stand before a converter and work on the client's own HTTP, such as a compressor of JSON."""

from dataclasses import dataclass

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import Filter, Role, Step
from filters.core.chain.exchange import Exchange, Hook, Hooks, Sink


@dataclass(frozen=True)
class Outer(Filter):
    """Sees a converted call's response once that is back in the client's protocol."""

    filter: Filter
    role = Role.WRAPS

    def on_request_headers(self, call: Exchange) -> Verdict:
        if call.converted_from:
            return None
        call.state.setdefault(Outer, []).append(self.filter.on_response_headers)
        return self.filter.on_request_headers(call)

    def on_response_headers(self, call: Exchange) -> Verdict:
        return None if call.converted_from else self.filter.on_response_headers(call)

    def on_done(self, call: Exchange) -> None:
        self.filter.on_done(call)

    def explain(self, call: Call) -> list[Step]:
        return self.filter.explain(call)


def client_of(call: Exchange) -> Sink:
    """Where a converter sends the response."""
    hooks: list[Hook] | None = call.state.get(Outer) if call.has_state else None
    return call.outlet if hooks is None else _IntoFilters(call, hooks)


class _IntoFilters(Sink):
    """Runs the response hooks on a call of their own, which is not gRPC."""

    def __init__(self, call: Exchange, hooks: list[Hook]) -> None:
        self._call, self._client = call, call.outlet
        chain = Hooks((), tuple(reversed(hooks)), ())
        self._outer = outer = Exchange(call.request_headers, True, call.connection, chain, _ToClient(call))
        outer.is_grpc, outer.record = False, call.record
        outer.run_request_hooks()
        call.defer(outer.finish)

    @property
    def buffered_bytes(self) -> int:
        return 0 if self._outer.response_flow is None else self._outer.response_flow.buffered_bytes

    def reword(self, reply: Reply) -> Reply:
        return self._client.reword(reply)

    def abort(self) -> None:
        self._client.abort()

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        call, outer = self._call, self._outer
        outer.state.update(call.state)
        outer.route = call.route
        outer.on_response_headers(headers, end)

    def forward_response_data(self, data: bytes, end: bool) -> None:
        self._outer.on_response_data(data, end)

    def forward_response_trailers(self, trailers: Headers) -> None:
        self._outer.on_response_trailers(trailers)


class _ToClient(Sink):
    def __init__(self, call: Exchange) -> None:
        self._call, self._client = call, call.outlet

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        self._client.forward_response_headers(headers, end)

    def forward_response_data(self, data: bytes, end: bool) -> None:
        self._client.forward_response_data(data, end)

    def forward_response_trailers(self, trailers: Headers) -> None:
        self._client.forward_response_trailers(trailers)

    def hold_backend(self, hold: bool) -> None:
        self._call.set_client_full(hold)

    def abort(self) -> None:
        self._client.abort()
