"""The backend, the authorizer and the processor: quick enough that the proxy stays the bottleneck.

Run as `python -m loadtest.benchmarks.versus.servers BACKEND_PORT AUTHZ_PORT PROCESSOR_PORT`.
"""

import asyncio
import sys
from collections.abc import Callable
from functools import partial

import hpack
import uvloop
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingResponse
from google.protobuf.json_format import ParseDict

from loadtest.benchmarks.versus import wire

# From the data of a frame and the number of frames before it on the stream.
Answer = Callable[[bytes, int], bytes]

_ALLOWED = wire.grpc_message(
    ParseDict({"status": {}, "ok_response": {}}, CheckResponse()).SerializeToString()
)
_GO_ON = [
    wire.grpc_message(ParseDict({phase: {}}, ProcessingResponse()).SerializeToString())
    for phase in ("request_headers", "response_headers")
]
_ANSWERS: tuple[Answer, ...] = (
    lambda data, earlier: data,
    lambda data, earlier: b"" if earlier else _ALLOWED,
    lambda data, earlier: _GO_ON[min(earlier, 1)],
)


class _Server(wire.Peer):
    def __init__(self, answer: Answer) -> None:
        super().__init__(is_client=False)
        self._answer = answer
        self._frames_seen: dict[int, int] = {}
        self._encoder = hpack.Encoder()
        self._blocks: dict[tuple[tuple[str, str], ...], bytes] = {}

    def on_frame(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        if kind == wire.RST_STREAM:
            self._frames_seen.pop(stream_id, None)
        if kind != wire.DATA:
            return
        earlier = self._frames_seen.get(stream_id, 0)
        if not earlier:
            block = self._block((":status", "200"), ("content-type", "application/grpc"))
            self.output.append(wire.frame(wire.HEADERS, wire.END_HEADERS, stream_id, block))
        if payload and (reply := self._answer(payload, earlier)):
            self.output.append(wire.frame(wire.DATA, 0, stream_id, reply))
        self._frames_seen[stream_id] = earlier + 1
        if flags & wire.END_STREAM:
            del self._frames_seen[stream_id]
            block = self._block(("grpc-status", "0"), ("grpc-message", ""))
            self.output.append(wire.frame(wire.HEADERS, wire.END_HEADERS | wire.END_STREAM, stream_id, block))

    def _block(self, *fields: tuple[str, str]) -> bytes:
        block = self._blocks.get(fields)
        if block is None:
            block = self._encoder.encode(fields)
            # A block that added to the table has moved the entries that the others refer to.
            if len(block) > len(fields):
                self._blocks.clear()
            else:
                self._blocks[fields] = block
        return block


async def _serve(ports: list[int]) -> None:
    loop = asyncio.get_running_loop()
    for port, answer in reversed(list(zip(ports, _ANSWERS, strict=True))):
        await loop.create_server(partial(_Server, answer), "127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve(list(map(int, sys.argv[1:]))))
