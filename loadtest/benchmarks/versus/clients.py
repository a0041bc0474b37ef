"""The load. A call counts as answered only if its whole message came back, and then its trailers."""

import asyncio
import contextlib
import functools
import re
import subprocess
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import httptools

from loadtest.benchmarks.versus import credentials, wire
from loadtest.benchmarks.versus.traffic import MESSAGE, Traffic

_MAX_RUN_SECONDS = 120


class UnansweredError(Exception):
    pass


@dataclass(slots=True)
class Run:
    count: int = 0
    seconds: float = 0.0
    latencies: list[float] = field(default_factory=list)


class _Client(wire.Peer):
    def __init__(self, blocks: list[bytes]) -> None:
        super().__init__(is_client=True)
        self.blocks = blocks
        self.begun = 0
        self.latencies: list[float] = []
        self.on_echo: Callable[[int], None] | None = None
        self.on_answer: Callable[[], None] | None = None
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._started: dict[int, float] = {}
        self._received: dict[int, int] = {}

    def begin(self, end: bool = True) -> None:
        stream_id = 2 * self.begun + 1
        self.output.append(wire.frame(wire.HEADERS, wire.END_HEADERS, stream_id, self.blocks[self.begun]))
        self.output.append(wire.frame(wire.DATA, end, stream_id, MESSAGE))
        self._started[stream_id], self._received[stream_id] = time.perf_counter(), 0
        self.begun += 1

    def on_frame(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        if kind == wire.DATA:
            self._received[stream_id] += len(payload)
            if self.on_echo is not None and self._received[stream_id] == len(MESSAGE):
                self._received[stream_id] = 0
                self.on_echo(stream_id)
        elif kind != wire.HEADERS:
            self._fail(f"a frame of type {kind} on stream {stream_id}: {payload!r}")
        elif flags & wire.END_STREAM:
            if self._received.pop(stream_id) != len(MESSAGE):
                self._fail(f"stream {stream_id} ended without its message")
            self.latencies.append(time.perf_counter() - self._started.pop(stream_id))
            if self.on_answer is not None:
                self.on_answer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail("the connection closed")

    def _fail(self, why: str) -> None:
        if not self.failure.done():
            self.failure.set_exception(UnansweredError(why))


class _Http1Client(_Client):
    """Its blocks are whole requests, and it has one open at a time."""

    def __init__(self, requests: list[bytes]) -> None:
        super().__init__(requests)
        self.output.clear()
        self._parser = httptools.HttpResponseParser(self)
        self._body = b""

    def begin(self, end: bool = True) -> None:
        self.output.append(self.blocks[self.begun])
        self.begun += 1

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)
        self.flush()

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        body, self._body = self._body, b""
        is_whole = b"grpc-status:0" in body if body.startswith(MESSAGE) else body.rstrip().endswith(b"5}")
        if self._parser.get_status_code() != 200 or not is_whole:
            self._fail(f"status {self._parser.get_status_code()}: {body!r}")
        elif self.on_answer is not None:
            self.on_answer()


async def _connect(client: _Client, port: int, traffic: Traffic) -> None:
    tls, name = (credentials.client_context(), credentials.HOST) if traffic.tls else (None, None)
    loop = asyncio.get_running_loop()
    await loop.create_connection(lambda: client, "127.0.0.1", port, ssl=tls, server_hostname=name)


@contextlib.asynccontextmanager
async def _connected(port: int, traffic: Traffic, calls_each: int) -> AsyncIterator[list[_Client]]:
    kind = _Client if traffic.protocol == "grpc" else _Http1Client
    clients = [kind(traffic.requests(number, calls_each)) for number in range(traffic.connections)]
    for client in clients:
        await _connect(client, port, traffic)
    try:
        yield clients
    finally:
        for client in clients:
            client.failure.cancel()
            client.transport.abort()


async def _until(done: asyncio.Future[None], clients: list[_Client]) -> None:
    for client in clients:
        client.flush()
    waits = [done, *(client.failure for client in clients)]
    finished, _ = await asyncio.wait(waits, timeout=_MAX_RUN_SECONDS, return_when=asyncio.FIRST_COMPLETED)
    if not finished:
        raise UnansweredError("the run did not end")
    for future in finished:
        future.result()


class _Countdown(asyncio.Future[None]):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.left = count

    def tick(self) -> None:
        self.left -= 1
        if not self.left:
            self.set_result(None)


Measure = Callable[[], contextlib.AbstractContextManager[None]]


async def unary(port: int, count: int, traffic: Traffic, measure: Measure) -> Run:
    """Each stream makes its next call as soon as the last is answered."""
    connections, streams = traffic.connections, traffic.streams
    each = max(1, count // connections)
    done = _Countdown(each * connections)

    def go_on(client: _Client) -> None:
        done.tick()
        if client.begun < each:
            client.begin()

    async with _connected(port, traffic, each) as clients:
        with measure():
            started = time.perf_counter()
            for client in clients:
                client.on_answer = functools.partial(go_on, client)
                for _ in range(min(streams, each)):
                    client.begin()
            await _until(done, clients)
            seconds = time.perf_counter() - started
        return Run(each * connections, seconds, [value for client in clients for value in client.latencies])


async def handshakes(port: int, count: int, traffic: Traffic, measure: Measure) -> Run:
    """Each call has a connection of its own, with a full handshake."""
    blocks = [traffic.requests(number, 1) for number in range(count)]

    async def call_in_turn() -> None:
        while blocks:
            client, done = _Client(blocks.pop()), _Countdown(1)
            client.on_answer = done.tick
            client.begin()
            await _connect(client, port, traffic)
            await _until(done, [client])
            client.failure.cancel()
            client.transport.close()

    with measure():
        started = time.perf_counter()
        await asyncio.gather(*(call_in_turn() for _ in range(traffic.connections)))
        return Run(count, time.perf_counter() - started)


async def messages(port: int, count: int, traffic: Traffic, measure: Measure) -> Run:
    """Each open stream sends its next message when the last has come back."""
    done = _Countdown(count)

    def go_on(client: _Client, stream_id: int) -> None:
        if done.left > traffic.connections * traffic.streams:
            client.output.append(wire.frame(wire.DATA, 0, stream_id, MESSAGE))
        done.tick()

    async with _connected(port, traffic, traffic.streams) as clients:
        with measure():
            started = time.perf_counter()
            for client in clients:
                client.on_echo = functools.partial(go_on, client)
                for _ in range(traffic.streams):
                    client.begin(end=False)
            await _until(done, clients)
            return Run(count, time.perf_counter() - started)


async def idle_streams(port: int, count: int, traffic: Traffic, measure: Measure) -> Run:
    """Opens streams, 100 to a connection, and has one message echoed on each."""
    async with _connected(port, replace(traffic, connections=count // 100), 100) as clients:
        with measure():
            for client in clients:
                done = _Countdown(100)
                client.on_echo = lambda stream_id, done=done: done.tick()
                for _ in range(100):
                    client.begin(end=False)
                await _until(done, clients)
        return Run(count)


def h2load(port: int, calls: int, body: Path, measure: Measure, streams: int = 16) -> Run:
    """For nghttpd, which answers with a file of the same size as `body`."""
    command = ["h2load", "-n", calls, "-c", 8, "-m", streams, "-d", body]
    command += ["-H", "content-type: application/grpc", "-H", "te: trailers"]
    command.append(f"http://127.0.0.1:{port}/{body.parent.name}/{body.name}")
    with measure():
        started = time.perf_counter()
        report = subprocess.run(
            list(map(str, command)), capture_output=True, text=True, timeout=_MAX_RUN_SECONDS
        )
        seconds = time.perf_counter() - started
    received = re.search(r"\((\d+)\) data", report.stdout)
    if (
        f" {calls} succeeded" not in report.stdout
        or not received
        or int(received[1]) != calls * body.stat().st_size
    ):
        raise UnansweredError(report.stdout + report.stderr)
    return Run(calls, seconds)
