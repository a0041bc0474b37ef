"""Checks through `envoy.service.auth.v3.Authorization`."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from envoy.config.core.v3.base_pb2 import HeaderValueOption
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse, OkHttpResponse
from google.protobuf.message import DecodeError
from google.protobuf.struct_pb2 import Struct

from filters.core.base.channel import OUTAGES, Channel, RpcError, UnaryCall
from filters.core.base.protobufs import LENGTH_DELIMITED, wire_fields
from filters.core.base.status import Status
from filters.core.chain.exchange import Exchange
from filters.ext_authz.answers import Answers
from filters.ext_authz.body import Body
from filters.ext_authz.check_request import CheckRequests
from filters.ext_authz.decision import PLAIN_ALLOW, Decision, Deny, Failure, Invalid
from filters.ext_authz.service import Result
from filters.formats.header_edits import Action, Edit, action_of
from filters.formats.side_metadata import CallMetadata

# When a check is larger than this, a timeout or an error in the server may be the client's doing.
ORDINARY_BYTES = 16 << 10
MAX_REMEMBERED_REPLIES = 1024
MAX_REMEMBERED_REPLY_BYTES = 512

_METHOD = b"/envoy.service.auth.v3.Authorization/Check"

# Status OK and nothing else, with and without the empty `status` and `ok_response`.
_PLAIN_REPLIES = frozenset({b"", b"\x0a\x00", b"\x1a\x00", b"\x0a\x00\x1a\x00"})
_ABOUT_THE_CALLER = frozenset({Status.PERMISSION_DENIED, Status.UNAUTHENTICATED})


@dataclass(frozen=True, slots=True)
class GrpcService:
    channel: Channel
    timeout: float | None
    requests: CheckRequests
    replies: "Replies"
    call_metadata: CallMetadata | None = None
    extensions: bytes = b""

    @property
    def cluster(self) -> str:
        return self.channel.target.cluster

    def check(
        self, call: Exchange, body: Body | None, conclude: Callable[[Exchange, Decision], Result]
    ) -> asyncio.Future[Result]:
        request = self.requests.encode(call, body, self.extensions)
        metadata = () if self.call_metadata is None else self.call_metadata(call)
        check = _Check(call.traced(self.channel), _METHOD, request, self.timeout, metadata)
        size = len(request) + (sum(len(field[1]) for field in metadata) if metadata else 0)
        check.context = call, conclude, self.replies, size
        return check

    def metadata_of(self, call: Exchange) -> bytes:
        sent = b"" if self.call_metadata is None else ascii(self.call_metadata(call)).encode()
        return sent + self.requests.metadata_of(call)


class _Check(UnaryCall):
    __slots__ = ("context",)
    context: tuple[Exchange, Callable[[Exchange, Decision], Any], "Replies", int]

    def on_reply(self, reply: bytes) -> Any:
        call, conclude, replies, _ = self.context
        return conclude(call, replies[reply])

    def on_error(self, error: RpcError) -> Any:
        call, conclude, replies, size = self.context
        # A refusal stands even if the stream broke after it.
        if self._reply is not None and isinstance(said := replies[self._reply], Deny | Invalid):
            return conclude(call, said)
        is_outage = error.status is Status.UNAVAILABLE or (size <= ORDINARY_BYTES and error.status in OUTAGES)
        return conclude(call, Failure(str(error), is_outage))


class Replies(dict[bytes, Decision]):
    """What each reply means. A server says the same few things again and again, so small ones are kept."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers

    def __missing__(self, reply: bytes) -> Decision:
        decision = PLAIN_ALLOW if reply in _PLAIN_REPLIES else _read_reply(reply, self._answers)
        if len(reply) <= MAX_REMEMBERED_REPLY_BYTES:
            if len(self) >= MAX_REMEMBERED_REPLIES:
                self.clear()
            self[reply] = decision
        return decision


def _read_reply(reply: bytes, answers: Answers) -> Decision:
    try:
        response = CheckResponse.FromString(reply)
    except DecodeError:
        return _read_damaged(reply, answers)
    kind, code = response.WhichOneof("http_response"), response.status.code
    metadata = response.dynamic_metadata if response.HasField("dynamic_metadata") else None
    if kind == "error_response":
        error = response.error_response
        return answers.error(error.status.code, _pairs(error.headers), error.body.encode())
    if code or kind == "denied_response":
        denied = response.denied_response
        status = denied.status.code
        lasting = code in _ABOUT_THE_CALLER and status != 429 and status < 500
        return answers.deny(status, _pairs(denied.headers), denied.body.encode(), lasting, metadata)
    return _read_ok(response.ok_response, metadata, answers)


def _read_ok(ok: OkHttpResponse, metadata: Struct | None, answers: Answers) -> Decision:
    # As in Envoy, `append_action` plays no part here: its default would keep a client's forged value.
    request = [(Action.JOIN if o.append.value else Action.SET, *_pair(o)) for o in ok.headers]
    request += [(Action.REMOVE, name.encode().lower(), b"") for name in ok.headers_to_remove]
    response: list[Edit] = []
    for option in ok.response_headers_to_add:
        if (action := action_of(option)) is not None:
            response.append((action, *_pair(option)))
        elif answers.validate:
            return Invalid(f"{option.append_action} is not a known append_action")
    to_set = [(each.key.encode(), each.value.encode()) for each in ok.query_parameters_to_set]
    to_remove = [(name.encode(), None) for name in ok.query_parameters_to_remove]
    metadata = ok.dynamic_metadata if ok.HasField("dynamic_metadata") else metadata
    return answers.allow(request, response, [*to_set, *to_remove], metadata)


def _pair(option: HeaderValueOption) -> tuple[bytes, bytes]:
    header = option.header
    return header.key.encode().lower(), header.value.encode() or header.raw_value


def _pairs(options: Iterable[HeaderValueOption]) -> list[tuple[bytes, bytes]]:
    return [_pair(option) for option in options]


def _read_damaged(reply: bytes, answers: Answers) -> Decision:
    """A server that copies a client's bytes into a string makes its reply unreadable, but not an outage."""
    parts = {f.field_number: f.data for f in wire_fields(reply) if f.wire_type == LENGTH_DELIMITED}
    status = parts.get(CheckResponse.STATUS_FIELD_NUMBER, b"")
    has_code = any(field.field_number == 1 and field.data for field in wire_fields(status))
    if has_code or CheckResponse.DENIED_RESPONSE_FIELD_NUMBER in parts:
        return answers.deny(403, (), b"", False, None)
    return Failure("its reply is not a valid CheckResponse", is_outage=not parts)
