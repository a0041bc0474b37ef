"""The backends and the side servers: quick enough that the proxy stays the bottleneck.

Run as `python -m loadtest.benchmarks.versus.servers PORT...`, with a port for each of `NAMES`.
"""

import asyncio
import random
import sys
from collections.abc import Callable
from functools import partial

import httptools
import uvloop
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingResponse

from loadtest.benchmarks.versus import wire
from loadtest.benchmarks.versus.header_coding import Encoder

NAMES = ("backend", "authz", "processor", "collector", "http1")

# From the data of a frame and the number of frames before it on the stream.
Answer = Callable[[bytes, int], bytes]


def _unique() -> bytes:
    return b"%016x" % random.getrandbits(64)


def _allow(data: bytes, earlier: int) -> bytes:
    if earlier:
        return b""
    answer = CheckResponse()
    answer.status.SetInParent()
    added = answer.ok_response.headers.add().header
    added.key, added.value = "x-decision", _unique().decode()
    return wire.grpc_message(answer.SerializeToString())


def _go_on(data: bytes, earlier: int) -> bytes:
    answer = ProcessingResponse()
    phase = answer.response_headers if earlier else answer.request_headers
    added = phase.response.header_mutation.set_headers.add().header
    added.key, added.raw_value = "x-processed", _unique()
    return wire.grpc_message(answer.SerializeToString())


class _GrpcServer(wire.Peer):
    def __init__(self, answer: Answer) -> None:
        super().__init__(is_client=False)
        self._answer = answer
        self._frames_seen: dict[int, int] = {}
        self._encoder = Encoder()

    def on_frame(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        if kind == wire.RST_STREAM:
            self._frames_seen.pop(stream_id, None)
        if kind != wire.DATA:
            return
        earlier = self._frames_seen.get(stream_id, 0)
        if not earlier:
            fields = [(b":status", b"200"), (b"content-type", b"application/grpc"), (b"x-span", _unique())]
            block = self._encoder.encode(fields)
            self.output.append(wire.frame(wire.HEADERS, wire.END_HEADERS, stream_id, block))
        if payload and (reply := self._answer(payload, earlier)):
            self.output.append(wire.frame(wire.DATA, 0, stream_id, reply))
        self._frames_seen[stream_id] = earlier + 1
        if flags & wire.END_STREAM:
            del self._frames_seen[stream_id]
            block = self._encoder.encode([(b"grpc-status", b"0"), (b"grpc-message", b"")])
            self.output.append(wire.frame(wire.HEADERS, wire.END_HEADERS | wire.END_STREAM, stream_id, block))


class _Http1Server(asyncio.Protocol):
    """Echoes each request's body."""

    _HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\nx-span: %s\r\n\r\n"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]
        self._parser = httptools.HttpRequestParser(self)
        self._body = b""

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        self._transport.write(self._HEAD % (len(self._body), _unique()) + self._body)
        self._body = b""


_PROTOCOLS: dict[str, Callable[[], asyncio.Protocol]] = {
    "backend": partial(_GrpcServer, lambda data, earlier: data),
    "authz": partial(_GrpcServer, _allow),
    "processor": partial(_GrpcServer, _go_on),
    "collector": partial(_GrpcServer, lambda data, earlier: b"" if earlier else wire.grpc_message(b"")),
    "http1": _Http1Server,
}


async def _serve(ports: list[int]) -> None:
    loop = asyncio.get_running_loop()
    # The first port opens last, so it tells that all are open.
    for name, port in reversed(list(zip(NAMES, ports, strict=True))):
        await loop.create_server(_PROTOCOLS[name], "127.0.0.1", port, backlog=1024)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve(list(map(int, sys.argv[1:]))))
