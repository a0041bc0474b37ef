"""Checks through `http_service`: the call's own method, path and some headers go to a plain HTTP server."""

import asyncio
import math
import random
import re
from collections.abc import Callable, Sequence
from time import monotonic

from envoy.config.core.v3.base_pb2 import HeaderValueOption
from envoy.extensions.filters.http.ext_authz.v3 import ext_authz_pb2 as pb
from google.protobuf.message import Message
from google.protobuf.struct_pb2 import Struct

from filters.core.base.channel import HttpClient, HttpResponse, RpcError, SideRetries
from filters.core.base.headers import Field, Headers, to_bytes, to_text
from filters.core.base.status import Status
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Problems, Where
from filters.core.reading.later_fields import later
from filters.core.reading.side_retries import HTTP_CONDITIONS, covers, read_side_retries
from filters.core.reading.string_match import StringTest, read_name_patterns
from filters.core.reading.values import required, seconds
from filters.ext_authz.answers import Answers
from filters.ext_authz.body import Body
from filters.ext_authz.decision import Decision, Failure
from filters.ext_authz.service import PARTIAL_BODY_HEADER, HeaderChoice, Result, as_string
from filters.formats.header_changes import HeaderChange, read_addition
from filters.formats.header_edits import Action, Edit

# Common servers take any request within these. Past them, an error or a timeout may be the client's doing.
ORDINARY_BYTES = 8 << 10
ORDINARY_HEADERS = 64

_SHORTEST_TIMEOUT = 0.001  # zero would mean none
_REMOVALS_HEADER = b"x-envoy-auth-headers-to-remove"
_ALWAYS_TO_CLIENT = frozenset({b"www-authenticate", b"location"})
# The proxy speaks for itself in its replies.
_NEVER_TO_CLIENT = frozenset({b"date", b"server"})
_PRINTABLE = re.compile(rb"[\x20-\x7e]*")


class HttpService:
    def __init__(
        self,
        service: pb.HttpService,
        where: Where,
        context: BuildContext,
        choice: HeaderChoice,
        answers: Answers,
    ) -> None:
        self._answers = answers
        self._choice = choice
        self.cluster = service.server_uri.cluster
        self._prefix = service.path_prefix
        self._fixed_path: str = later(service, "path_override")
        problems = Problems()
        with problems:
            self._timeout = _read_server_uri(service, where)
            self._client = context.http_client(self.cluster, where / "server_uri" / "cluster")
        if self._prefix and not self._prefix.startswith("/"):
            problems.add((where / "path_prefix").error('a path prefix must start with "/"'))
        if self._fixed_path and (self._prefix or not self._fixed_path.startswith("/")):
            problems.add(
                (where / "path_override").error('this must start with "/", and excludes path_prefix')
            )
        with problems:
            self._retries = _read_retries(service, where / "retry_policy")
        with problems:
            self._read_request(service.authorization_request, where / "authorization_request")
        with problems:
            self._read_response(service.authorization_response, where / "authorization_response")
        problems.raise_if_any()

    def _read_request(self, request: pb.AuthorizationRequest, where: Where) -> None:
        if request.HasField("allowed_headers") and self._choice.allowed is not None:
            raise (where / "allowed_headers").error("set this or the filter's allowed_headers, not both")
        self._allowed = self._choice.allowed or _names(request, "allowed_headers", where)
        self._additions: list[HeaderChange] = []
        for at, header in enumerate(request.headers_to_add):
            option = HeaderValueOption(
                header=header, append_action=HeaderValueOption.OVERWRITE_IF_EXISTS_OR_ADD
            )
            self._additions.append(read_addition(option, where / "headers_to_add" / at))

    def _read_response(self, response: pb.AuthorizationResponse, where: Where) -> None:
        self._to_set = _names(response, "allowed_upstream_headers", where)
        self._to_add = _names(response, "allowed_upstream_headers_to_append", where)
        self._on_success = _names(response, "allowed_client_headers_on_success", where)
        self._to_metadata = _names(response, "dynamic_metadata_from_headers", where)
        self._on_denial: StringTest = lambda name: name not in _NEVER_TO_CLIENT
        if response.HasField("allowed_client_headers"):
            listed = _names(response, "allowed_client_headers", where)
            self._on_denial = lambda name: name in _ALWAYS_TO_CLIENT or listed(name)

    def metadata_of(self, call: Exchange) -> bytes:
        return b""

    def check(
        self, call: Exchange, body: Body | None, conclude: Callable[[Exchange, Decision], Result]
    ) -> asyncio.Future[Result]:
        index = call.request_headers.index
        method, path = to_text(index.get(b":method", b"")), self._fixed_path or self._prefix + call.path
        headers = self._headers_for(call, body)
        client = call.traced_http(self._client, self.cluster)

        async def ask() -> Result:
            return conclude(
                call, await self._decide(client, method, path, headers, body.data if body else b"")
            )

        return asyncio.ensure_future(ask())

    def _headers_for(self, call: Exchange, body: Body | None) -> Headers:
        source = call.request_headers
        given = source.fields if self._choice.raw else [(n, v, False) for n, v in source.index.items()]
        fields = [(b":authority", source.index.get(b":authority", b""), False)]
        fields += [field for field in given if self._shows(field[0])]
        headers = Headers(fields)
        if body is not None:
            headers.set(PARTIAL_BODY_HEADER, b"true" if body.is_partial else b"false")
        headers.set(b"x-envoy-internal", b"true")
        if self._timeout:
            headers.set(b"x-envoy-expected-rq-timeout-ms", b"%d" % round(self._timeout * 1000))
        for add in self._additions:
            add(headers, call)
        return headers

    def _shows(self, name: bytes) -> bool:
        is_allowed = name == b"authorization" or self._allowed(name)
        return is_allowed and not name.startswith(b":") and not self._choice.forbids(name)

    async def _decide(
        self, client: HttpClient, method: str, path: str, headers: Headers, body: bytes
    ) -> Decision:
        try:
            response = await (self._request if self._retries is None else self._retry)(
                client, method, path, headers, body
            )
        except RpcError as error:
            is_outage = error.status is Status.UNAVAILABLE or (
                error.status in (Status.INTERNAL, Status.DEADLINE_EXCEEDED)
                and _is_ordinary(path, headers.fields, body)
            )
            return Failure(str(error), is_outage)
        if response.status >= 500:
            # 501 is how a server turns down a method, and the client chose the method.
            is_outage = response.status != 501 and _is_ordinary(path, headers.fields, body)
            return Failure(f"it answered with HTTP status {response.status}", is_outage)
        return self._read(response)

    async def _request(
        self, client: HttpClient, method: str, path: str, headers: Headers, body: bytes
    ) -> HttpResponse:
        """Asks twice if need be: a client can time its call to meet the close of an idle connection."""
        deadline = monotonic() + self._timeout
        try:
            return await client.request(method, path, headers, body, self._timeout)
        except RpcError as error:
            # A request that may have brought the server down must not find it unreachable, and so fail open.
            if error.status is not Status.INTERNAL or not _is_ordinary(path, headers.fields, body):
                raise
        time_left = self._timeout and max(deadline - monotonic(), _SHORTEST_TIMEOUT)
        return await client.request(method, path, headers, body, time_left)

    async def _retry(
        self, client: HttpClient, method: str, path: str, headers: Headers, body: bytes
    ) -> HttpResponse:
        """Asks as often as `retry_policy` allows, within the one timeout."""
        assert self._retries is not None
        retries, made = self._retries, 0
        is_ordinary = _is_ordinary(path, headers.fields, body)
        deadline = monotonic() + (self._timeout or math.inf)
        while True:
            timeout = max(min(deadline - monotonic(), retries.max_interval), _SHORTEST_TIMEOUT)
            try:
                response = await client.request(method, path, headers, body, timeout)
            except RpcError as error:
                # As above, a request that may have brought the server down is not sent again.
                may_repeat = is_ordinary or error.status is Status.UNAVAILABLE
                if made == retries.count or not (may_repeat and covers(retries, error.status.name)):
                    raise
            else:
                if made == retries.count or not (is_ordinary and covers(retries, response.status)):
                    return response
            pause = random.uniform(0, min(retries.base_interval * 2 ** min(made, 30), retries.max_interval))
            await asyncio.sleep(min(pause, deadline - monotonic()))
            if monotonic() >= deadline:
                raise RpcError(Status.DEADLINE_EXCEEDED, "the server did not answer in time")
            made += 1

    def _read(self, response: HttpResponse) -> Decision:
        pairs = [(name, value) for name, value, _ in response.headers.fields if name != _REMOVALS_HEADER]
        metadata = None
        if noted := {as_string(n): as_string(v) for n, v in pairs if self._to_metadata(n)}:
            metadata = Struct()
            metadata.update(noted)
        if response.status != 200:
            pairs = [pair for pair in pairs if self._on_denial(pair[0])]
            lasting = response.status in (401, 403)
            return self._answers.deny(response.status, pairs, response.body, lasting, metadata)
        request: list[Edit] = [(Action.SET, name, value) for name, value in pairs if self._to_set(name)]
        request += [(Action.ADD, name, value) for name, value in pairs if self._to_add(name)]
        removals = response.headers.index.get(_REMOVALS_HEADER, b"").lower().split(b",")
        request += [(Action.REMOVE, name.strip(), b"") for name in removals if name.strip()]
        to_client = [(Action.ADD, name, value) for name, value in pairs if self._on_success(name)]
        return self._answers.allow(request, to_client, (), metadata)


def _read_retries(service: pb.HttpService, where: Where) -> SideRetries | None:
    if not service.HasField("retry_policy"):
        return None
    if service.retry_policy.retry_host_predicate:
        raise (where / "retry_host_predicate").error("this is supported only for a gRPC service")
    return read_side_retries(service.retry_policy, where, HTTP_CONDITIONS)


def _is_ordinary(path: str, fields: Sequence[Field], body: bytes) -> bool:
    head = to_bytes(path) + b"".join(name + value for name, value, _ in fields)
    is_small = len(fields) <= ORDINARY_HEADERS and len(head) + len(body) <= ORDINARY_BYTES
    return is_small and _PRINTABLE.fullmatch(head) is not None


def _read_server_uri(service: pb.HttpService, where: Where) -> float:
    uri, where = service.server_uri, where / "server_uri"
    for field in ("uri", "cluster", "timeout"):
        required(uri, field, where)
    return seconds(uri, "timeout", where)


def _names(message: Message, field: str, where: Where) -> StringTest:
    return read_name_patterns(message, field, where) or (lambda name: False)
