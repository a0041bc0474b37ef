"""The backend and the clients of the stall benchmark. They speak just enough HTTP/2 to cost little."""

import asyncio
import contextlib
import socket
import ssl
import struct
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import cast

import uvloop

from loadtest.benchmarks.harness import free_port

HOSTS = [f"127.0.0.{number}" for number in range(1, 65)]

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GOAWAY, _WINDOW = 0, 1, 3, 4, 6, 7, 8
_END = _ACK = 1
_END_HEADERS = 4
_LARGEST_FRAME = 16384
_SERVING = b"\0\0\0\0\2\x08\x01"
_PAUSE_BETWEEN_CALLS = 0.002


def _frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def _headers(stream: int, fields: dict[bytes, bytes], flags: int = 0) -> bytes:
    block = b"".join(b"\0%c%s%c%s" % (len(name), name, len(value), value) for name, value in fields.items())
    return _frame(_HEADERS, flags | _END_HEADERS, stream, block)


def _data(stream: int, body: bytes) -> bytes:
    pieces = (body[at : at + _LARGEST_FRAME] for at in range(0, len(body), _LARGEST_FRAME))
    return b"".join(_frame(_DATA, 0, stream, piece) for piece in pieces)


def _take_frames(received: bytearray) -> Iterator[tuple[int, int, int, bytes]]:
    while len(received) >= 9 and len(received) >= (end := 9 + int.from_bytes(received[:3])):
        kind, flags, stream = struct.unpack_from(">BBI", received, 3)
        payload = bytes(received[9:end])
        del received[:end]
        yield kind, flags, stream, payload


def _acknowledgement(kind: int, flags: int, payload: bytes) -> bytes:
    if kind not in (_SETTINGS, _PING) or flags & _ACK:
        return b""
    return _frame(kind, _ACK, 0, payload if kind == _PING else b"")


# Windows that never run out in a benchmark.
_GREETING = _frame(_SETTINGS, 0, 0, struct.pack(">HI", 4, 1 << 30)) + _frame(
    _WINDOW, 0, 0, (1 << 30).to_bytes(4)
)
_GRPC = {b"content-type": b"application/grpc"}


class _Backend(asyncio.Protocol):
    """Answers a call once its request has ended: a large one with its echo, and any other with SERVING."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._received = bytearray()
        self._preface_left = len(_PREFACE)
        self._bodies: dict[int, bytes] = {}
        self._transport.write(_GREETING)

    def data_received(self, data: bytes) -> None:
        self._received += data[self._preface_left :]
        self._preface_left = max(0, self._preface_left - len(data))
        output = []
        for kind, flags, stream, payload in _take_frames(self._received):
            output.append(_acknowledgement(kind, flags, payload))
            if kind == _DATA:
                self._bodies[stream] = self._bodies.get(stream, b"") + payload
            if kind == _DATA and flags & _END:
                body = self._bodies.pop(stream)
                output.append(_headers(stream, {b":status": b"200", **_GRPC}))
                output.append(_data(stream, body if len(body) > _LARGEST_FRAME else _SERVING))
                output.append(_headers(stream, {b"grpc-status": b"0"}, _END))
        self._transport.write(b"".join(output))


def run_backend(pipe: Connection) -> None:
    """Listens on one port of every one of `HOSTS`, sends that port, and serves until it is killed."""

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        for _ in range(100):
            # A port that is free on the first address may be taken on another.
            with contextlib.suppress(OSError):
                server = await loop.create_server(_Backend, HOSTS, port := free_port(), backlog=4096)
                pipe.send(port)
                await server.serve_forever()
        raise SystemExit("error: cannot listen on the loopback addresses")

    uvloop.run(serve())


class Client:
    def __init__(self, port: int, tls: ssl.SSLContext | None = None) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), 60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls is not None:
            self._socket = tls.wrap_socket(self._socket, server_hostname="localhost")
        self._socket.sendall(_PREFACE + _GREETING)
        self._received = bytearray()
        self._stream = -1

    def open_streams(self, count: int) -> None:
        """They stay open and idle. Returns once the proxy has seen them."""
        self._socket.sendall(b"".join(self._request(b"/idle.Idle/Wait") for _ in range(count)))
        self.call()

    def call(self, size: int = 0) -> None:
        """Raises ConnectionError unless the backend answers, or if any stream of this client was ended."""
        request = self._request(b"/bench.Echo/Say") + _data(
            self._stream, b"\0" + size.to_bytes(4) + bytes(size)
        )
        self._socket.sendall(request + _frame(_DATA, _END, self._stream))
        has_body = False
        while True:
            for kind, flags, stream, payload in _take_frames(self._received):
                self._socket.sendall(_acknowledgement(kind, flags, payload))
                has_body |= kind == _DATA
                has_ended = kind == _HEADERS and flags & _END
                if has_ended and stream == self._stream and has_body:
                    return
                if has_ended or kind in (_RESET, _GOAWAY):
                    raise ConnectionError(f"the proxy ended stream {stream}: {payload!r}")
            if not (data := self._socket.recv(1 << 16)):
                raise ConnectionError("the proxy closed the connection")
            self._received += data

    def close(self) -> None:
        self._socket.close()

    def _request(self, path: bytes) -> bytes:
        self._stream += 2
        start = {b":method": b"POST", b":scheme": b"http", b":path": path, b":authority": b"localhost"}
        return _headers(self._stream, {**start, **_GRPC, b"te": b"trailers"})


def run_caller(pipe: Connection, port: int) -> None:
    """Calls without end. Answers each request on the pipe with the waits since the last."""
    client = Client(port)
    client.call()
    waits: list[float] = []
    while True:
        started = time.perf_counter()
        client.call()
        waits.append(time.perf_counter() - started)
        if pipe.poll(_PAUSE_BETWEEN_CALLS):
            pipe.recv()
            pipe.send(waits)
            waits = []
