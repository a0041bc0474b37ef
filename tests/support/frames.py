"""HTTP/2 by hand: frame builders, a raw client and a scripted server, for peers that misbehave.

Nothing here uses the engines, and nothing checks what a test chooses to send.

    with RawClient(port) as client:
        client.request(1, "/test.Echo/Say", body=message)
        assert client.response(1).trailers["grpc-status"] == "0"

    def script(peer):
        request = peer.expect(HEADERS)
        peer.send(reset(request.stream_id, ErrorCode.REFUSED_STREAM))

    with RawServer(script) as server:
        ...  # route to server.port
"""

import contextlib
import socket
import struct
import threading
from collections import deque
from dataclasses import dataclass, field

import hpack

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE = range(9)
CONTINUATION = 9
END_STREAM, ACK, END_HEADERS, PADDED, PRIORITIZED = 1, 1, 4, 8, 32
SETTING_IDS = {
    "header_table_size": 1,
    "enable_push": 2,
    "max_concurrent_streams": 3,
    "initial_window_size": 4,
    "max_frame_size": 5,
    "max_header_list_size": 6,
}
FRAME_SIZE = 16384
GRPC_RESPONSE = ((":status", "200"), ("content-type", "application/grpc"))
GRPC_OK = (("grpc-status", "0"),)


def grpc_request(path="/test.Echo/Say", extra=(), authority="localhost"):
    pseudo = [(":method", "POST"), (":scheme", "http"), (":path", path), (":authority", authority)]
    return [*pseudo, ("content-type", "application/grpc"), ("te", "trailers"), *extra]


def frame(kind, flags, stream_id, payload=b""):
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream_id) + payload


def literal_block(pairs):
    """Encodes headers exactly as given, in order, and without touching the HPACK table."""
    block = bytearray()
    for pair in pairs:
        block.append(0)
        for text in pair:
            raw = text if isinstance(text, bytes) else text.encode()
            block += hpack.hpack.encode_integer(len(raw), 7) + raw
    return bytes(block)


def headers(stream_id, pairs, end=False, piece=FRAME_SIZE):
    """HEADERS, with CONTINUATION frames if need be. `pairs` may be an encoded block."""
    block = pairs if isinstance(pairs, bytes) else literal_block(pairs)
    pieces = [block[start : start + piece] for start in range(0, len(block) or 1, piece)]
    return b"".join(
        frame(
            CONTINUATION if number else HEADERS,
            (END_STREAM if end and not number else 0) | (END_HEADERS if number == len(pieces) - 1 else 0),
            stream_id,
            payload,
        )
        for number, payload in enumerate(pieces)
    )


def data(stream_id, body=b"", end=False):
    """As many DATA frames as it takes. Flow control is the caller's business."""
    return b"".join(
        frame(DATA, end and start + FRAME_SIZE >= len(body), stream_id, body[start : start + FRAME_SIZE])
        for start in range(0, len(body) or 1, FRAME_SIZE)
    )


def settings(**values):
    return frame(SETTINGS, 0, 0, b"".join(struct.pack(">HI", SETTING_IDS[k], v) for k, v in values.items()))


def settings_ack():
    return frame(SETTINGS, ACK, 0)


def reset(stream_id, code=8):
    return frame(RST_STREAM, 0, stream_id, code.to_bytes(4))


def ping(payload=bytes(8), ack=False):
    return frame(PING, ack, 0, payload)


def goaway(last_stream_id, code=0):
    return frame(GOAWAY, 0, 0, struct.pack(">II", last_stream_id, code))


def window_update(stream_id, amount):
    return frame(WINDOW_UPDATE, 0, stream_id, amount.to_bytes(4))


def priority(stream_id, depends_on=0):
    return frame(PRIORITY, 0, stream_id, struct.pack(">IB", depends_on, 15))


@dataclass
class Frame:
    """A received frame. A HEADERS frame has its CONTINUATION frames joined to it, and `fields` decoded."""

    kind: int
    flags: int
    stream_id: int
    payload: bytes = field(repr=False)
    fields: list | None = None

    @property
    def end(self):
        return self.kind in (DATA, HEADERS) and bool(self.flags & END_STREAM)

    @property
    def headers(self):
        return {name.decode(): value.decode(errors="replace") for name, value in self.fields}

    @property
    def code(self):
        """Of RST_STREAM or GOAWAY."""
        return int.from_bytes(self.payload[4:8] if self.kind == GOAWAY else self.payload)

    @property
    def number(self):
        """A WINDOW_UPDATE's amount, or a GOAWAY's last stream id."""
        return int.from_bytes(self.payload[:4])


class FrameReader:
    """Turns bytes into frames."""

    def __init__(self):
        self.decoder = hpack.Decoder(1 << 24)
        self._pending = bytearray()
        self._block = None

    def feed(self, received):
        pending, frames = self._pending, []
        pending += received
        while len(pending) >= (stop := 9 + int.from_bytes(pending[:3])):
            new = Frame(*struct.unpack(">BBI", pending[3:9]), bytes(pending[9:stop]))
            del pending[:stop]
            assert (new.kind == CONTINUATION) == (self._block is not None), "a broken header block"
            if new.kind == CONTINUATION:
                self._block.payload += new.payload
                self._block.flags |= new.flags
                new, self._block = self._block, None
            if new.kind == HEADERS:
                if not new.flags & END_HEADERS:
                    self._block = new
                    continue
                new.fields = self.decoder.decode(new.payload, raw=True)
            frames.append(new)
        return frames


@dataclass
class Message:
    """What came on one stream. `reset` is the code of a RST_STREAM that came in place of its end."""

    headers: dict | None = None
    body: bytes = b""
    trailers: dict | None = None
    reset: int | None = None

    @property
    def grpc_status(self):
        return int((self.trailers or self.headers)["grpc-status"])


class RawPeer:
    """One blocking connection. It reads only when asked to, and then acknowledges SETTINGS and PING and
    returns window credit, unless `acknowledge` or `grant` is turned off."""

    def __init__(self, connection, timeout=30):
        self.socket = connection
        self.socket.settimeout(timeout)
        self.acknowledge = self.grant = True
        self._reader = FrameReader()
        self._unread = deque()
        self._passed = []

    def send(self, *pieces):
        """False if the other side has closed the connection."""
        try:
            self.socket.sendall(b"".join(pieces))
        except ConnectionError:
            return False
        return True

    def read(self):
        """The next frame, or None once the connection has closed."""
        while not self._unread:
            try:
                received = self.socket.recv(1 << 16)
            except ConnectionError:
                return None
            if not received:
                return None
            self._unread.extend(self._reader.feed(received))
        new = self._unread.popleft()
        if self.acknowledge and new.kind in (SETTINGS, PING) and not new.flags & ACK:
            self.send(settings_ack() if new.kind == SETTINGS else ping(new.payload, ack=True))
        if self.grant and new.kind == DATA and (size := len(new.payload)):
            self.send(window_update(0, size), b"" if new.end else window_update(new.stream_id, size))
        return new

    def expect(self, kinds, stream_id=None):
        """The first frame of a kind, or of a tuple of kinds. Others are kept for later calls."""
        kinds = kinds if isinstance(kinds, tuple) else (kinds,)

        def wanted(candidate):
            return candidate.kind in kinds and stream_id in (None, candidate.stream_id)

        for position, earlier in enumerate(self._passed):
            if wanted(earlier):
                return self._passed.pop(position)
        while (new := self.read()) is not None:
            if wanted(new):
                return new
            self._passed.append(new)
        raise ConnectionError(f"closed before a frame of type {kinds}; last came {self._passed[-3:]}")

    def message(self, stream_id):
        """Reads a stream to its end or its reset."""
        message, body = Message(), []
        while message.reset is None:
            new = self.expect((HEADERS, DATA, RST_STREAM), stream_id)
            if new.kind == RST_STREAM:
                message.reset = new.code
            elif new.kind == DATA:
                body.append(new.payload)
            elif new.end and not any(name.startswith(":") for name in new.headers):
                message.trailers = new.headers
            else:
                message.headers = new.headers
            if new.end:
                break
        message.body = b"".join(body)
        return message

    def sync(self):
        """Returns once the other side has read all that was sent."""
        self.send(ping(b"sync...."))
        while self.expect(PING).payload != b"sync....":
            pass

    def read_until_closed(self):
        """Every frame that no earlier call has returned."""
        rest, self._passed = self._passed, []
        return rest + list(iter(self.read, None))

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class RawClient(RawPeer):
    """Connects to a loopback port and, with `greet`, sends the preface and `own_settings`."""

    def __init__(self, port, *, greet=True, timeout=30, **own_settings):
        super().__init__(socket.create_connection(("127.0.0.1", port), timeout), timeout)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if greet:
            self.send(PREFACE, settings(**own_settings))

    def request(self, stream_id, path="/test.Echo/Say", body=b"", extra=(), end=True):
        """`body` goes as it is, so it needs its gRPC prefix."""
        return self.send(headers(stream_id, grpc_request(path, extra)), data(stream_id, body, end))

    response = RawPeer.message


class RawServer:
    """Runs `script(peer)` in a thread for each connection, once the prefaces have been exchanged.

    When a script returns, the connection is read until the client closes it; `peer.close()` cuts it. A
    script's exception is raised when the `with` block ends, unless it came of a closed connection.
    """

    def __init__(self, script, **own_settings):
        self.peers = []
        self._script = script
        self._settings = own_settings
        self._errors = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._threads = [threading.Thread(target=self._accept, daemon=True)]
        self._threads[0].start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                peer = RawPeer(self._listener.accept()[0], timeout=None)
                peer.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.peers.append(peer)
                self._threads.append(threading.Thread(target=self._serve, args=(peer,), daemon=True))
                self._threads[-1].start()

    def _serve(self, peer):
        try:
            with peer, contextlib.suppress(OSError):
                peer.send(settings(**self._settings))
                if preface := peer.socket.recv(len(PREFACE), socket.MSG_WAITALL):
                    assert preface == PREFACE
                    self._script(peer)
                    peer.read_until_closed()
        except Exception as error:
            self._errors.append(error)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._threads[0].join()
        for peer in self.peers:
            peer.close()
        for thread in self._threads:
            thread.join(30)
        if self._errors:
            raise self._errors[0]


def grpc_reply(stream_id, body=b""):
    """The frames of a whole successful response."""
    return headers(stream_id, GRPC_RESPONSE) + data(stream_id, body) + headers(stream_id, GRPC_OK, end=True)
