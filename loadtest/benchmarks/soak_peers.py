"""The soak's clients, and its backend: `python -m loadtest.benchmarks.soak_peers PORT LEDGER`."""

import asyncio
import contextlib
import http.client
import itertools
import re
import signal
import ssl
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from time import monotonic, sleep
from typing import Any

import grpc

from loadtest.benchmarks.versus import credentials, wire

CONNECTIONS = 8
CALLERS_PER_CONNECTION = 4
BROWSERS = 8
BLOCKED_TENANT = "blocked"
# In place of a status: the client's own connection broke.
CUT = "CUT"

_SERVICE = "soak.Echo"
_METHOD = f"/{_SERVICE}/Echo"
# Without retries, which would hide a call that the proxy lost.
_OPTIONS = [
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.ssl_target_name_override", credentials.HOST),
]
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
    """Small, large, streaming and forbidden calls, each with a number of its own and a token, over TLS.

    Most are gRPC, and the browsers' are gRPC-Web over HTTP/1.1.
    """

    def __init__(self, port: int, pause: float) -> None:
        self._port, self._pause = port, pause
        self._numbers = itertools.count(1)

    def run(self, is_over: Callable[[], bool]) -> list[Call]:
        """On new connections, until `is_over` and every call has ended.

        In threads, because grpc.aio reports INTERNAL in place of a status that overtakes a write.
        """
        trusted = credentials.certificate_and_key()[0]
        roots, context = (
            grpc.ssl_channel_credentials(trusted.encode()),
            ssl.create_default_context(cadata=trusted),
        )
        context.check_hostname = False
        ways: list[Callable[[Call], str]] = []
        with contextlib.ExitStack() as stack:
            for _ in range(CONNECTIONS):
                channel = stack.enter_context(grpc.secure_channel(f"127.0.0.1:{self._port}", roots, _OPTIONS))
                ways += [partial(_make, channel)] * CALLERS_PER_CONNECTION
            for _ in range(BROWSERS):
                browser = http.client.HTTPSConnection("127.0.0.1", self._port, timeout=30, context=context)
                stack.callback(browser.close)
                ways.append(partial(_make_as_browser, browser))
            pool = stack.enter_context(ThreadPoolExecutor(len(ways)))
            callers = [pool.submit(self._keep_calling, make, is_over) for make in ways]
            return [call for caller in callers for call in caller.result()]

    def _keep_calling(self, make: Callable[[Call], str], is_over: Callable[[], bool]) -> list[Call]:
        calls = []
        while not is_over():
            call = Call(next(self._numbers), monotonic())
            call.status = make(call)
            call.ended = monotonic()
            calls.append(call)
            sleep(self._pause)
        return calls


def _message_of(call: Call) -> bytes:
    return (b"%8d" % call.number) * (40_000 if call.number % 101 == 0 else 10)


def _metadata_of(call: Call) -> dict[str, str]:
    return {
        "number": str(call.number),
        "x-tenant": BLOCKED_TENANT if call.is_blocked else "acme",
        "authorization": f"Bearer {credentials.tokens()[call.number % credentials.TOKENS]}",
    }


def _make_as_browser(browser: http.client.HTTPSConnection, call: Call) -> str:
    message = wire.grpc_message(_message_of(call))
    try:
        browser.request(
            "POST", _METHOD, message, {"content-type": "application/grpc-web", **_metadata_of(call)}
        )
        response = browser.getresponse()
        body = response.read()
    except (OSError, http.client.HTTPException):
        browser.close()
        return CUT
    trailer = re.search(rb"grpc-status: ?(\d+)", body)
    code = int(trailer[1] if trailer else response.getheader("grpc-status", "2"))
    if code == 0 and not body.startswith(message):
        return "WRONG_REPLY"
    return next(str(status.name) for status in grpc.StatusCode if status.value[0] == code)


def _make(channel: Any, call: Call) -> str:
    message = _message_of(call)
    count = 10 if call.number % 53 == 0 else 1

    def messages() -> Iterator[bytes]:
        for _ in range(count):
            sleep(0.03)
            yield message

    options = {"metadata": list(_metadata_of(call).items()), "timeout": 30, "wait_for_ready": True}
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
