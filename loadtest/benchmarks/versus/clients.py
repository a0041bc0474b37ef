"""The load. A call counts as answered only if its whole message came back, and then its trailers."""

import asyncio
import contextlib
import functools
import random
import re
import subprocess
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path

import hpack

from loadtest.benchmarks.versus import wire

CONNECTIONS = 8
STREAMS = 16
METHODS = [f"/shop.Orders/{verb}" for verb in ("Create", "Get", "List", "Update", "Cancel")]
# A shop.Order of 100 bytes, with quantity 5.
MESSAGE = wire.grpc_message(b"\x10\x05\x0a\x60" + b"s" * 96)

_MAX_RUN_SECONDS = 120


class UnansweredError(Exception):
    pass


class _Blocks:
    """One connection's request headers. They are encoded as grpc-go does it, with Huffman codes and every
    field put in the table, and ahead of time. No two calls have the same trace id or timeout."""

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._encoder = hpack.Encoder()
        self._token = self._random.randbytes(24).hex()
        self._blocks: list[bytes] = []

    def first(self, count: int) -> list[bytes]:
        while len(self._blocks) < count:
            self._blocks.append(self._encoder.encode(self._fields()))
        return self._blocks[:count]

    def _fields(self) -> list[tuple[str, str]]:
        dice = self._random
        return [
            (":method", "POST"),
            (":scheme", "http"),
            (":path", dice.choice(METHODS)),
            (":authority", "orders.shop.internal"),
            ("content-type", "application/grpc"),
            ("user-agent", "grpc-go/1.70.0"),
            ("te", "trailers"),
            ("grpc-timeout", f"{dice.randrange(90_000_000, 99_999_999)}u"),
            ("authorization", f"Bearer {self._token}"),
            ("x-tenant", f"tenant-{dice.randrange(50)}"),
            ("traceparent", f"00-{dice.randbytes(16).hex()}-{dice.randbytes(8).hex()}-01"),
        ]


_blocks_of = functools.cache(_Blocks)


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


@contextlib.asynccontextmanager
async def _connected(port: int, connections: int, calls_each: int) -> AsyncIterator[list[_Client]]:
    clients = [_Client(_blocks_of(seed).first(calls_each)) for seed in range(connections)]
    for client in clients:
        await asyncio.get_running_loop().create_connection(lambda c=client: c, "127.0.0.1", port)  # type: ignore[misc]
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


async def unary(
    port: int, calls: int, measure: Measure, connections: int = CONNECTIONS, streams: int = STREAMS
) -> Run:
    """Each stream makes its next call as soon as the last is answered."""
    each = calls // connections
    done = _Countdown(each * connections)

    def go_on(client: _Client) -> None:
        done.tick()
        if client.begun < each:
            client.begin()

    async with _connected(port, connections, each) as clients:
        with measure():
            started = time.perf_counter()
            for client in clients:
                client.on_answer = functools.partial(go_on, client)
                for _ in range(min(streams, each)):
                    client.begin()
            await _until(done, clients)
            seconds = time.perf_counter() - started
        return Run(each * connections, seconds, [value for client in clients for value in client.latencies])


async def paced(port: int, per_second: int, seconds: float) -> list[float]:
    """The latencies of calls that begin at a fixed rate, whether or not earlier ones have been answered."""
    each = int(per_second * seconds) // CONNECTIONS
    done = _Countdown(each * CONNECTIONS)
    async with _connected(port, CONNECTIONS, each) as clients:
        started = time.perf_counter()
        for number in range(each * CONNECTIONS):
            await asyncio.sleep(max(0.0, started + number / per_second - time.perf_counter()))
            client = clients[number % CONNECTIONS]
            client.on_answer = done.tick
            client.begin()
            client.flush()
        await _until(done, clients)
        # A connection's first call also pays for its handshake.
        return [value for client in clients for value in client.latencies[1:]]


async def messages(port: int, count: int, measure: Measure) -> Run:
    """Each open stream sends its next message when the last has come back."""
    done = _Countdown(count)

    def go_on(client: _Client, stream_id: int) -> None:
        if done.left > CONNECTIONS * STREAMS:
            client.output.append(wire.frame(wire.DATA, 0, stream_id, MESSAGE))
        done.tick()

    async with _connected(port, CONNECTIONS, STREAMS) as clients:
        with measure():
            started = time.perf_counter()
            for client in clients:
                client.on_echo = functools.partial(go_on, client)
                for _ in range(STREAMS):
                    client.begin(end=False)
            await _until(done, clients)
            return Run(count, time.perf_counter() - started)


async def idle_streams(port: int, count: int, measure: Measure) -> Run:
    """Opens streams, 100 to a connection, and has one message echoed on each."""
    async with _connected(port, count // 100, 100) as clients:
        with measure():
            for client in clients:
                done = _Countdown(100)
                client.on_echo = lambda stream_id, done=done: done.tick()
                for _ in range(100):
                    client.begin(end=False)
                await _until(done, clients)
        return Run(count)


def h2load(port: int, calls: int, body: Path, measure: Measure, streams: int = STREAMS) -> Run:
    """For nghttpd, which answers with a file of the same size as `body`."""
    command = ["h2load", "-n", calls, "-c", CONNECTIONS, "-m", streams, "-d", body]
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
