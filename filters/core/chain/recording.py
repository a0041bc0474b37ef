"""A call with no sockets, which records what the filters let through. For tests of filters."""

from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange, Hooks, RouteView, Sink


class Received:
    """What one peer has been sent so far."""

    def __init__(self) -> None:
        self.headers: Headers | None = None
        self.body = b""
        self.trailers: Headers | None = None
        self.ended = False
        self.reset = False

    def _record(self, data: bytes, end: bool) -> None:
        if self.headers is None or self.ended:
            raise AssertionError("a body or trailers must come between the headers and the end")
        self.body += data
        self.ended = end


class RecordedCall(Exchange):
    """Play the client with `run_request_hooks` and `on_request_*`, and the backend with `on_response_*`."""

    def __init__(
        self,
        chain: Chain,
        headers: Headers,
        end: bool = False,
        connection: Connection | None = None,
        route: RouteView | None = None,
    ) -> None:
        super().__init__(headers, end, connection or Connection(), chain, _Recorder(self))
        self.route = route
        self.backend = Received()
        self.client = Received()
        self.client_held = self.backend_held = False
        self.times_rerouted = 0
        self.conversion_changes_route = False

    def choose_route_again(self) -> Hooks:
        self.times_rerouted += 1
        return self.chain


class _Recorder(Sink):
    def __init__(self, call: RecordedCall) -> None:
        self._call = call

    def forward_request_headers(self, end: bool) -> None:
        self._call.backend.headers, self._call.backend.ended = self._call.request_headers.copy(), end

    def forward_request_data(self, data: bytes, end: bool) -> None:
        if not self._call.backend.reset:
            self._call.backend._record(data, end)

    def forward_request_trailers(self, trailers: Headers) -> None:
        if not self._call.backend.reset:
            self._call.backend._record(b"", True)
            self._call.backend.trailers = trailers

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        self._call.client.headers, self._call.client.ended = headers.copy(), end
        if end:
            self._call.finish()

    def forward_response_data(self, data: bytes, end: bool) -> None:
        self._call.client._record(data, end)
        if end:
            self._call.finish()

    def forward_response_trailers(self, trailers: Headers) -> None:
        self._call.client.trailers = self._call.response_trailers = trailers
        self.forward_response_data(b"", True)

    def hold_client(self, hold: bool) -> None:
        self._call.client_held = hold

    def hold_backend(self, hold: bool) -> None:
        self._call.backend_held = hold

    def drop_upstream(self) -> None:
        self._call.backend.reset = True

    def on_conversion(self, changes_route: bool) -> Hooks | None:
        self._call.conversion_changes_route = changes_route
        return None

    def abort(self) -> None:
        self._call.client.reset = True
        self._call.finish()

    def choose_route_again(self) -> Hooks | None:
        return self._call.choose_route_again()
