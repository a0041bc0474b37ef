"""Tests a filter's file without sockets. Everything here without an underscore is public for ever.

tenants = FilterTester("tenants.py", {"allowed": ["acme"]})
assert tenants.call(headers={"x-tenant": "other"}).status == "PERMISSION_DENIED"
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from filters.core.base.call import Certificate, Connection
from filters.core.base.framing import MessageReader, frame
from filters.core.base.headers import HeaderPairs, Headers
from filters.core.base.status import Status, parse_status
from filters.core.chain.api import BuildContext, Environment, Registry
from filters.core.chain.chain import Chain
from filters.core.chain.recording import Received, RecordedCall
from filters.core.reading.errors import Where
from filters.python.call import HttpAnswer, SideCallError
from filters.python.fake_servers import FakeServers
from filters.python.filter import PythonFilter
from filters.python.header_view import HeaderView
from filters.python.settings import read_values
from filters.python.source import load_file
from filters.python.state import FilterState

__all__ = ["FilterTester", "HttpAnswer", "Result", "SideCallError"]

_TIMEOUT = 30
_ANY_SIZE = 1 << 32


@dataclass(frozen=True, slots=True)
class Result:
    """What the client got, and what reached the backend."""

    status: str
    details: str
    headers: Mapping[str, str]
    messages: list[bytes]
    trailers: Mapping[str, str]
    backend_headers: Mapping[str, str] | None  # None if the call never got there
    backend_messages: list[bytes]
    rerouted: bool
    error: BaseException | None  # what a hook raised


class FilterTester:
    """Loads a filter as the proxy would. `servers` maps a cluster to a function that stands in for it."""

    def __init__(
        self,
        path: str | Path,
        settings: Mapping[str, Any] | None = None,
        servers: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        source, where = load_file(Path(path).stem, Path(path)), Where("settings")
        context = BuildContext(
            Environment(FakeServers(servers or {}), registry=Registry(())), "test", source.name
        )
        self._metrics = context.metrics
        self._filter_state = _RecordingState(context)
        values = read_values(source, settings or {}, where)
        self._chain = Chain([(source.name, PythonFilter(source, self._filter_state, values, where))])

    @property
    def shared(self) -> dict[Any, Any]:
        return self._filter_state.shared

    @property
    def counts(self) -> dict[str, int]:
        labelled = [(dict(sample.labels), int(sample.value)) for sample in self._metrics.samples()]
        return {labels["event"]: value for labels, value in labelled if "event" in labels}

    def call(self, *arguments: Any, **options: Any) -> Result:
        """`call_async`, for a test that has no event loop."""
        return asyncio.run(self.call_async(*arguments, **options))

    async def call_async(
        self,
        path: str = "/test.Service/Method",
        headers: HeaderPairs = (),
        messages: Sequence[bytes] = (b"",),
        *,
        client_identity: str | None = None,
        backend_messages: Sequence[bytes] | None = None,
        backend_status: str = "OK",
    ) -> Result:
        """Makes one whole call. Unless given `backend_messages`, the backend echoes what it gets."""
        start = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "localhost"}
        request = Headers.of(headers)
        for name, value in {**start, "content-type": "application/grpc", "te": "trailers"}.items():
            request[name] = request.get(name) or value
        peer = None if client_identity is None else Certificate(client_identity)
        call = RecordedCall(self._chain, request, False, Connection(peer_certificate=peer))
        errors_before = len(self._filter_state.errors)
        async with asyncio.timeout(_TIMEOUT):
            call.run_request_hooks()
            call.on_request_data(b"".join(map(frame, messages)), True)
            await _until(lambda: call.backend.ended or call.local_reply is not None)
            if call.local_reply is None:
                replies = _messages(call.backend) if backend_messages is None else backend_messages
                _respond(call, replies, Status[backend_status])
            await _until(lambda: call.finished)
            await self._filter_state.flush()
        return _result(call, next(iter(self._filter_state.errors[errors_before:]), None))


class _RecordingState(FilterState):
    def __init__(self, context: BuildContext) -> None:
        super().__init__(context)
        self.errors: list[BaseException] = []

    def report(self, hook: str, error: BaseException) -> None:
        self.errors.append(error)
        super().report(hook, error)


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(0.001)


def _respond(call: RecordedCall, messages: Sequence[bytes], status: Status) -> None:
    start = {":status": "200", "content-type": "application/grpc"}
    end = {"grpc-status": str(status.value)}
    if not messages:
        call.on_response_headers(Headers.of(start | end), True)
        return
    call.on_response_headers(Headers.of(start), False)
    if call.local_reply is None:
        call.on_response_data(b"".join(map(frame, messages)), False)
    if call.local_reply is None:
        call.on_response_trailers(Headers.of(end))


def _messages(received: Received) -> list[bytes]:
    return [message for message, _ in MessageReader(_ANY_SIZE).feed(received.body)]


def _result(call: RecordedCall, error: BaseException | None) -> Result:
    client, backend = call.client, call.backend
    headers = client.headers or Headers.of()
    trailers = client.trailers or headers
    return Result(
        status=parse_status(trailers.index.get(b"grpc-status")).name,
        details=unquote(trailers.get("grpc-message") or ""),
        headers=HeaderView(headers),
        messages=_messages(client),
        trailers=HeaderView(trailers),
        backend_headers=None if backend.headers is None else HeaderView(backend.headers),
        backend_messages=_messages(backend),
        rerouted=call.times_rerouted > 0,
        error=error,
    )
