"""What the converters share.

A converter rewrites the request ahead of every other filter, and its `Outlet` rewrites the response after
them all. So filters, routes and the proxy's own replies deal in gRPC alone.
"""

import binascii
from urllib.parse import unquote_to_bytes

from google.protobuf.message import DecodeError
from google.rpc import status_pb2

from filters.core.base.call import Call, is_grpc_content_type
from filters.core.base.framing import frame
from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter, Role, Step
from filters.core.chain.body import Tap
from filters.core.chain.exchange import Exchange, Sink
from filters.core.chain.explanation import reply_step
from filters.core.chain.outer import client_of
from filters.routing.paths import NOT_PLAIN, PATH_AS_SENT, is_plain

MAX_BODY_BYTES = 4 * 1024 * 1024  # of a body that is held whole; gRPC's own default for a message

STATUS_HEADERS = (b"grpc-status", b"grpc-message", b"grpc-status-details-bin")
NO_STATUS = Reply.grpc(Status.INTERNAL, "the response ended without a status", reason="missing_grpc_status")
REQUEST_TOO_LARGE = Reply(413, b"the request is too large", "request_too_large", Status.RESOURCE_EXHAUSTED)
RESPONSE_TOO_LARGE = Reply(500, b"the response is too large", "response_too_large", Status.RESOURCE_EXHAUSTED)

TE_TRAILERS: Field = (b"te", b"trailers", False)


class Converter(Filter):
    role = Role.CONVERTS

    def on_request_headers(self, call: Exchange) -> Reply | None:
        raise NotImplementedError

    def explain(self, call: Call) -> list[Step]:
        """Converts the call for real, which spends nothing: later filters must see what they would."""
        assert isinstance(call, Exchange)
        before = call.converted_from
        reply = self.on_request_headers(call)
        if call.converted_from == before:
            steps = [Step("no_match", "the request is left as it is")]
        else:
            facts = {"protocol": call.converted_from, "path": call.path}
            steps = [Step("conversion", f"{call.converted_from} becomes a gRPC call of {call.path}", facts)]
        return steps if reply is None else [*steps, reply_step(reply)]


def path_refusal(call: Exchange) -> Reply | None:
    """The plain-path rule. As for gRPC, it is not enough that the path has become plain by normalizing."""
    path = call.request_headers.index[b":path"]
    if call.has_state and PATH_AS_SENT in call.state:
        path = call.state[PATH_AS_SENT].partition(b"?")[0]
    return None if is_plain(path) else NOT_PLAIN


def is_grpc_response(headers: Headers, end: bool) -> bool:
    index = headers.index
    if index[b":status"] != b"200":
        return False
    return is_grpc_content_type(index.get(b"content-type", b"")) or (end and b"grpc-status" in index)


def status_message(trailers: Headers) -> str:
    return unquote_to_bytes(trailers.index.get(b"grpc-message", b"")).decode(errors="replace")


def status_details(trailers: Headers) -> status_pb2.Status | None:
    if (encoded := trailers.index.get(b"grpc-status-details-bin")) is None:
        return None
    try:
        return status_pb2.Status.FromString(binascii.a2b_base64(encoded + b"=="))
    except (binascii.Error, DecodeError):
        return None


class WholeBody(Tap):
    """Holds a request's body, up to `limit`, and sends on what `convert` makes of it."""

    def __init__(self, limit: int = MAX_BODY_BYTES, compressed: bool = False) -> None:
        super().__init__()
        self._limit, self._compressed = limit, compressed
        self._held = bytearray()

    @property
    def buffered_bytes(self) -> int:
        return len(self._held)

    def convert(self, body: bytes) -> bytes | Reply:
        return frame(body, self._compressed and bool(body))

    def attach(self, call: Exchange) -> Reply | None:
        call.tap_request(self)
        return self.on_data(b"", True) if call.request_headers_only else None

    def on_data(self, data: bytes, end: bool) -> Reply | None:
        if len(self._held) + len(data) > self._limit:
            return REQUEST_TOO_LARGE
        if self._held or not end:
            self._held += data
            if not end:
                return None
            data, self._held = bytes(self._held), bytearray()
        converted = self.convert(data)
        if isinstance(converted, Reply):
            return converted
        self.send_data(converted, True)
        return None

    def on_trailers(self, trailers: Headers) -> Reply | None:
        return self.on_data(b"", True)


class Outlet(Sink):
    """Takes a gRPC response, the backend's or a reply, and gives it to the client in the client's protocol.

    A subclass gets `begin`, any number of `on_data`, then `end`; or for trailers-only `end` alone, with the
    headers. To give up, it calls `call.reply`, which comes back as `end`. What is not gRPC goes through.
    """

    def __init__(self, call: Exchange) -> None:
        self.call = call
        self.client = client_of(call)
        self.reply: Reply | None = None  # as reworded, if the proxy answered before any response
        self._passes = False

    @property
    def buffered_bytes(self) -> int:
        return self.client.buffered_bytes

    def begin(self, headers: Headers) -> None:
        raise NotImplementedError

    def on_data(self, data: bytes) -> None:
        raise NotImplementedError

    def end(self, headers: Headers, trailers: Headers) -> None:
        raise NotImplementedError

    def pass_on(self, headers: Headers, end: bool) -> None:
        self.client.forward_response_headers(headers, end)

    def send_whole(self, headers: Headers, body: bytes) -> None:
        self.client.forward_response_headers(headers, not body)
        if body:
            self.client.forward_response_data(body, True)

    def reword(self, reply: Reply) -> Reply:
        self.reply = self.client.reword(reply)
        return self.reply

    def forward_response_headers(self, headers: Headers, end: bool) -> None:
        if not is_grpc_response(headers, end):
            self._passes = True
            self.pass_on(headers, end)
        elif end:
            self.call.response_trailers = headers.copy()
            self.end(headers, headers)
        else:
            self.begin(headers)

    def forward_response_data(self, data: bytes, end: bool) -> None:
        if self._passes:
            self.client.forward_response_data(data, end)
            return
        if data:
            self.on_data(data)
        if end:
            self.call.reply(NO_STATUS)

    def forward_response_trailers(self, trailers: Headers) -> None:
        call = self.call
        if not self._passes:
            assert call.response_headers is not None
            call.response_trailers = trailers
            self.end(call.response_headers, trailers)
        elif call.local_reply is None:
            self.client.forward_response_trailers(trailers)
        else:
            self.client.abort()


class WholeResponse(Outlet):
    """Holds a response until its status is known."""

    def __init__(self, call: Exchange, limit: int = MAX_BODY_BYTES) -> None:
        super().__init__(call)
        self.limit = limit
        self.held = bytearray()

    @property
    def buffered_bytes(self) -> int:
        return len(self.held) + self.client.buffered_bytes

    def begin(self, headers: Headers) -> None:
        pass

    def on_data(self, data: bytes) -> None:
        self.held += data
        if len(self.held) > self.limit + 5:
            self.held.clear()
            self.call.reply(RESPONSE_TOO_LARGE)

    def only_message(self) -> bytes | None:
        """The one message of a call that succeeded. Without exactly one, it ends the call."""
        held = self.held
        if len(held) >= 5 and held[0] <= 1 and int.from_bytes(held[1:5]) == len(held) - 5:
            return bytes(held[5:])
        held.clear()
        self.call.reply(_NOT_ONE_MESSAGE)
        return None


_NOT_ONE_MESSAGE = Reply.grpc(
    Status.INTERNAL, "the response is not exactly one message", reason="malformed_response"
)
