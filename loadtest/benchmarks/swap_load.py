"""The backend and the client of the swap benchmark. Each runs in a process of its own."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import grpc

STREAMS = 100
CALLERS = 4
_SERVICE = "bench.Echo"
_PAUSE_BETWEEN_MESSAGES = 0.2
_PAUSE_BETWEEN_CALLS = 0.005


@dataclass(slots=True)
class Tally:
    calls: int = 0
    failed_calls: int = 0
    messages: int = 0
    lost_messages: int = 0
    cut_streams: int = 0
    slowest_call: float = 0.0


def run_backend(pipe: Connection) -> None:
    """Sends its port, and serves until it is killed."""

    async def echo(requests: AsyncIterator[bytes], context: Any) -> AsyncIterator[bytes]:
        async for message in requests:
            yield message

    async def serve() -> None:
        handlers = {"Echo": grpc.stream_stream_rpc_method_handler(echo)}
        server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(_SERVICE, handlers)])
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        pipe.send(port)
        await server.wait_for_termination()

    asyncio.run(serve())


def run_client(pipe: Connection, port: int) -> None:
    """Answers each request on the pipe with the tally since the last. `None` ends the streams first."""
    asyncio.run(_Client(port).run(pipe))


class _Client:
    def __init__(self, port: int) -> None:
        self._target = f"127.0.0.1:{port}"
        self._tally = Tally()
        self._running = True

    async def run(self, pipe: Connection) -> None:
        # Without retries, which would hide a call that the proxy lost.
        options = [("grpc.enable_retries", 0), ("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(self._target, options) as channel:
            tasks = [asyncio.create_task(self._chat(channel, at / STREAMS)) for at in range(STREAMS)]
            tasks += [asyncio.create_task(self._call(channel)) for _ in range(CALLERS)]
            while self._tally.messages < 2 * STREAMS:
                await asyncio.sleep(0.05)
            while self._running:
                self._running = await asyncio.to_thread(pipe.recv) is not None
                if not self._running:
                    await asyncio.gather(*tasks)
                pipe.send(self._tally)
                self._tally = Tally()

    async def _call(self, channel: Any) -> None:
        echo = channel.unary_unary(f"/{_SERVICE}/Echo")
        while self._running:
            started = time.perf_counter()
            try:
                failed = await echo(b"call", metadata=[("x-tenant", "nobody")], timeout=30) != b"call"
            except grpc.RpcError:
                failed = True
            self._tally.calls += 1
            self._tally.failed_calls += failed
            self._tally.slowest_call = max(self._tally.slowest_call, time.perf_counter() - started)
            await asyncio.sleep(_PAUSE_BETWEEN_CALLS)

    async def _chat(self, channel: Any, phase: float) -> None:
        stream = channel.stream_stream(f"/{_SERVICE}/Echo")()
        await asyncio.sleep(phase * _PAUSE_BETWEEN_MESSAGES)
        try:
            for number in itertools.takewhile(lambda _: self._running, itertools.count()):
                await stream.write(b"%d" % number)
                lost = await asyncio.wait_for(stream.read(), 30) != b"%d" % number
                self._tally.messages += 1
                self._tally.lost_messages += lost
                await asyncio.sleep(_PAUSE_BETWEEN_MESSAGES)
            await stream.done_writing()
            cut = await stream.read() is not grpc.aio.EOF or await stream.code() != grpc.StatusCode.OK
        except (grpc.RpcError, asyncio.InvalidStateError, TimeoutError):
            cut = True
        self._tally.cut_streams += cut
