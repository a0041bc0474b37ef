"""The soak's clients, and its backend: `python -m loadtest.benchmarks.soak_peers PORT LEDGER`."""

import asyncio
import contextlib
import itertools
import signal
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from time import monotonic, sleep
from typing import Any

import grpc

CONNECTIONS = 8
CALLERS_PER_CONNECTION = 4
BLOCKED_TENANT = "blocked"
# In place of a status: the client's own connection broke.
CUT = "CUT"

_SERVICE = "soak.Echo"
_METHOD = f"/{_SERVICE}/Echo"
# Without retries, which would hide a call that the proxy lost.
_OPTIONS = [("grpc.enable_retries", 0), ("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
# How an UNAVAILABLE begins when the proxy or a stopping backend sent it.
_RELAYED = ("upstream ", "no healthy upstream", "Cancelling all calls", "Server Shutdown")


@dataclass(slots=True)
class Call:
    number: int
    started: float
    ended: float = 0.0
    status: str = ""

    @property
    def is_blocked(self) -> bool:
        return self.number % 20 == 0


class Load:
    """Small, large, streaming and forbidden calls, each with a number of its own."""

    def __init__(self, port: int) -> None:
        self._target = f"127.0.0.1:{port}"
        self._numbers = itertools.count(1)

    def run(self, is_over: Callable[[], bool]) -> list[Call]:
        """On new connections, until `is_over` and every call has ended.

        In threads, because grpc.aio reports INTERNAL in place of a status that overtakes a write.
        """
        with (
            contextlib.ExitStack() as stack,
            ThreadPoolExecutor(CONNECTIONS * CALLERS_PER_CONNECTION) as pool,
        ):
            channels = [
                stack.enter_context(grpc.insecure_channel(self._target, _OPTIONS)) for _ in range(CONNECTIONS)
            ]
            callers = [
                pool.submit(self._keep_calling, each, is_over) for each in channels * CALLERS_PER_CONNECTION
            ]
            return [call for caller in callers for call in caller.result()]

    def _keep_calling(self, channel: Any, is_over: Callable[[], bool]) -> list[Call]:
        calls = []
        while not is_over():
            call = Call(next(self._numbers), monotonic())
            call.status = _make(channel, call)
            call.ended = monotonic()
            calls.append(call)
        return calls


def _make(channel: Any, call: Call) -> str:
    message = (b"%8d" % call.number) * (40_000 if call.number % 101 == 0 else 10)
    count = 10 if call.number % 53 == 0 else 1

    def messages() -> Iterator[bytes]:
        for _ in range(count):
            sleep(0.03)
            yield message

    metadata = [("number", str(call.number)), ("x-tenant", BLOCKED_TENANT if call.is_blocked else "acme")]
    options = {"metadata": metadata, "timeout": 30, "wait_for_ready": True}
    try:
        if count == 1:
            replies = [channel.unary_unary(_METHOD)(message, **options)]
        else:
            replies = list(channel.stream_stream(_METHOD)(messages(), **options))
    except grpc.RpcError as error:
        is_cut = error.code().name == "UNAVAILABLE" and not (error.details() or "").startswith(_RELAYED)
        return CUT if is_cut else str(error.code().name)
    return "OK" if replies == [message] * count else "WRONG_REPLY"


async def _serve(port: int, ledger_path: str) -> None:
    """Writes each call's number down before it answers, so that a kill loses none."""

    async def echo(requests: AsyncIterator[bytes], context: Any) -> AsyncIterator[bytes]:
        ledger.write(dict(context.invocation_metadata())["number"].encode() + b"\n")
        async for message in requests:
            yield message

    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    handlers = {"Echo": grpc.stream_stream_rpc_method_handler(echo)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(_SERVICE, handlers)])
    server.add_insecure_port(f"127.0.0.1:{port}")
    with open(ledger_path, "ab", buffering=0) as ledger:
        await server.start()
        await stop.wait()
        await server.stop(10)


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1]), sys.argv[2]))
