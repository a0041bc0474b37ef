"""The `call` that a hook receives. Everything here without an underscore is public for ever."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from filters.core.base.channel import GrpcTarget, RpcError, UnaryCall
from filters.core.base.headers import HeaderPairs, Headers, Text, to_bytes
from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.chain.message_tap import DROP
from filters.core.reading.mutation_rules import is_well_formed
from filters.python.header_view import HeaderView
from filters.python.state import FilterState

_REASON = "python_filter"


class SideCallError(Exception):
    """A side call got no answer, or a gRPC status other than OK. `status` is a name such as "UNAVAILABLE"."""

    def __init__(self, status: str, message: str = "") -> None:
        super().__init__(f"{status}: {message}")
        self.status = status
        self.message = message


@dataclass(frozen=True, slots=True)
class HttpAnswer:
    status: int
    headers: Mapping[str, str]
    body: bytes


class Call:
    __slots__ = (
        "_can_reroute",
        "_exchange",
        "_filter_state",
        "_in_plain_hook",
        "_reply",
        "_trailers",
        "settings",
        "state",
    )

    DROP = DROP
    SideCallError = SideCallError

    def __init__(self, exchange: Exchange, filter_state: FilterState, settings: Mapping[str, Any]) -> None:
        self._exchange = exchange
        self._filter_state = filter_state
        self._trailers: Headers | None = None
        self._can_reroute = False
        self._in_plain_hook = False
        self._reply: Reply | None = None
        self.settings = settings
        self.state: dict[Any, Any] = {}

    @property
    def path(self) -> str:
        return self._exchange.path

    @property
    def route(self) -> str:
        route = self._exchange.route
        return "" if route is None else route.name

    @property
    def client_address(self) -> str:
        return self._exchange.remote_address

    @property
    def client_identity(self) -> str | None:
        certificate = self._exchange.connection.peer_certificate
        return None if certificate is None else certificate.principal

    @property
    def request_headers(self) -> HeaderView:
        return HeaderView(self._exchange.request_headers)

    @property
    def response_headers(self) -> HeaderView | None:
        headers = self._exchange.response_headers
        return None if headers is None else HeaderView(headers)

    @property
    def response_trailers(self) -> HeaderView | None:
        trailers = self._final_block()
        return None if trailers is None else HeaderView(trailers)

    @property
    def status(self) -> str | None:
        """The name of the gRPC status, or None while it is not known."""
        block = self._final_block()
        if block is not None and b"grpc-status" in block.index:
            return parse_status(block.index[b"grpc-status"]).name
        headers = self._exchange.response_headers
        http_status = 200 if headers is None else int(headers.index[b":status"])
        if block is not None or http_status != 200:
            return status_from_http(http_status).name
        return Status.CANCELLED.name if self._exchange.finished else None

    @property
    def shared(self) -> dict[Any, Any]:
        return self._filter_state.shared

    @property
    def metadata(self) -> dict[str, dict[str, Any]]:
        return self._exchange.lend_metadata()

    def deny(self, status: str = "PERMISSION_DENIED", message: Text = "", headers: HeaderPairs = ()) -> None:
        """Takes effect whatever the hook returns, so that forgetting a `return` lets nothing through."""
        code = Status.__members__.get(status)
        if not code:
            raise ValueError(f"{status!r} is not the name of a gRPC status other than OK")
        self._end(Reply.grpc(code, message, reason=_REASON, headers=headers))

    def reply(self, http_status: int, body: Text = b"", headers: HeaderPairs = ()) -> None:
        if not 200 <= http_status < 600:
            raise ValueError(f"{http_status} is not an HTTP status from 200 to 599")
        fields = tuple(Headers.of(headers).fields)
        self._end(Reply(http_status, to_bytes(body), _REASON, None, fields))

    def reroute(self) -> None:
        if not self._can_reroute:
            raise RuntimeError("only on_request_headers can re-route a call")
        self._exchange.reroute()

    def count(self, event: str, amount: int = 1) -> None:
        if not isinstance(amount, int) or amount < 0:
            raise ValueError("a counter can only go up, by a whole number")
        self._filter_state.count(event, amount)

    async def grpc(
        self, cluster: str, method: str, message: bytes, *, headers: HeaderPairs = (), timeout: float = 1.0
    ) -> bytes:
        if not is_well_formed(b":path", to_bytes(method)):
            raise ValueError(f"{method!r} is not a method such as /package.Service/Method")
        if not isinstance(message, bytes):
            raise TypeError(f"a message must be bytes, not {type(message).__name__}")
        metadata = Headers.of(headers)
        authority = metadata.get(":authority") or cluster
        fields = [field for field in metadata.fields if not field[0].startswith(b":")]
        channel = self._filter_state.services.channel(GrpcTarget(cluster, to_bytes(authority)))
        try:
            reply: bytes = await UnaryCall(
                self._exchange.traced(channel), to_bytes(method), message, timeout, fields
            )
        except RpcError as error:
            raise SideCallError(error.status.name, error.message) from None
        return reply

    async def http(
        self,
        cluster: str,
        method: str,
        path: str,
        body: Text = b"",
        *,
        headers: HeaderPairs = (),
        timeout: float = 1.0,
    ) -> HttpAnswer:
        client = self._exchange.traced_http(self._filter_state.services.http_client(cluster), cluster)
        try:
            response = await client.request(method, path, Headers.of(headers), to_bytes(body), timeout)
        except RpcError as error:
            raise SideCallError(error.status.name, error.message) from None
        return HttpAnswer(response.status, HeaderView(response.headers), response.body)

    def _end(self, reply: Reply) -> None:
        """A plain hook finishes first, so that other hooks never run in the middle of it."""
        if self._in_plain_hook:
            self._reply = self._reply or reply
        else:
            self._exchange.reply(reply)

    def _final_block(self) -> Headers | None:
        exchange = self._exchange
        if exchange.response_headers_only:
            return exchange.response_headers
        return exchange.response_trailers or self._trailers
