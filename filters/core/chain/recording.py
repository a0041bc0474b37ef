"""A call with no sockets, which records what the filters let through. For tests of filters."""

from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange, RouteView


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
        super().__init__(headers, end, connection or Connection(), chain)
        self.backend = Received()
        self.client = Received()
        self.client_held = False
        self.backend_held = False
        self.times_rerouted = 0
        self._route = route

    @property
    def route(self) -> RouteView | None:
        return self._route

    def forward_request_headers(self, end: bool) -> None:
        self.backend.headers, self.backend.ended = self.request_headers.copy(), end

    def forward_request_data(self, data: bytes, end: bool) -> None:
        if not (self.backend.reset or self.finished):
            self.backend._record(data, end)

    def forward_request_trailers(self, trailers: Headers) -> None:
        if not (self.backend.reset or self.finished):
            self.backend._record(b"", True)
            self.backend.trailers = trailers

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        self.client.headers, self.client.ended = headers.copy(), end
        if end:
            self.finish()

    def forward_response_data(self, data: bytes, end: bool) -> None:
        if not self.finished:
            self.client._record(data, end)
            if end:
                self.finish()

    def forward_response_trailers(self, trailers: Headers) -> None:
        if not self.finished:
            self.client.trailers = self.response_trailers = trailers
            self.forward_response_data(b"", True)

    def hold_client(self, hold: bool) -> None:
        self.client_held = hold

    def hold_backend(self, hold: bool) -> None:
        self.backend_held = hold

    def drop_upstream(self) -> None:
        self.backend.reset = True

    def abort(self) -> None:
        self.client.reset = True
        self.finish()

    def choose_route_again(self) -> Chain:
        self.times_rerouted += 1
        return self.chain
