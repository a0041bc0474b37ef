"""A client and an echo server on `h2`, for what grpcio hides: request trailers and content-length."""

import contextlib
import socket
import socketserver
import threading
from dataclasses import dataclass, field

import h2.config
import h2.connection
import h2.events
import h2.exceptions


@dataclass
class Message:
    """One direction of a stream, as it was received."""

    headers: list | None = None
    body: bytes = b""
    trailers: list | None = None
    ending: str | None = None  # "end" or "reset"
    ended: threading.Event = field(default_factory=threading.Event, compare=False, repr=False)


class _Peer:
    def __init__(self, sock, client_side):
        self.sock = sock
        self.h2 = h2.connection.H2Connection(h2.config.H2Configuration(client_side, "latin-1"))
        self.h2.initiate_connection()
        self.received = {}
        self.outbox = {}

    def send(self, stream_id, headers, chunks, trailers):
        self.h2.send_headers(stream_id, headers, end_stream=not chunks and not trailers)
        if chunks or trailers:
            self.outbox[stream_id] = (list(chunks), trailers)

    def exchange(self):
        """Sends what the windows allow, reads once, and returns the ids of the streams that ended."""
        for stream_id in list(self.outbox):
            self._flush(stream_id)
        self.sock.sendall(self.h2.data_to_send())
        data = self.sock.recv(1 << 16)
        if not data:
            raise ConnectionError("closed")
        return [event.stream_id for event in self.h2.receive_data(data) if self._record(event)]

    def _flush(self, stream_id):
        chunks, trailers = self.outbox[stream_id]
        while chunks:
            room = min(self.h2.local_flow_control_window(stream_id), self.h2.max_outbound_frame_size)
            if room <= 0:
                return
            chunk = chunks.pop(0)
            if len(chunk) > room:
                chunks.insert(0, chunk[room:])
            self.h2.send_data(stream_id, chunk[:room], end_stream=not chunks and not trailers)
        if trailers:
            self.h2.send_headers(stream_id, trailers, end_stream=True)
        del self.outbox[stream_id]

    def _record(self, event):
        if not getattr(event, "stream_id", 0):
            return False
        message = self.received.setdefault(event.stream_id, Message())
        if isinstance(event, h2.events.RequestReceived | h2.events.ResponseReceived):
            message.headers = [tuple(header) for header in event.headers]
        elif isinstance(event, h2.events.TrailersReceived):
            message.trailers = [tuple(header) for header in event.headers]
        elif isinstance(event, h2.events.DataReceived):
            message.body += event.data
            self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, h2.events.StreamReset):
            self.outbox.pop(event.stream_id, None)
        if message.ending or not isinstance(event, h2.events.StreamEnded | h2.events.StreamReset):
            return False
        message.ending = "end" if isinstance(event, h2.events.StreamEnded) else "reset"
        return True


def request(port, headers, chunks=(), trailers=None, source=None):
    with socket.create_connection(("127.0.0.1", port), 60, source and (source, 0)) as sock:
        peer = _Peer(sock, True)
        peer.send(1, headers, chunks, trailers)
        while not peer.exchange():
            pass
        return peer.received[1]


class PlainBackend(socketserver.ThreadingTCPServer):
    """Echoes each whole request's body: with trailers for gRPC, else with a content-length."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.requests = []  # only those that arrived whole
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, sock, address):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer = _Peer(sock, False)
        with contextlib.suppress(OSError, h2.exceptions.ProtocolError):
            while True:
                for stream_id in peer.exchange():
                    with contextlib.suppress(h2.exceptions.StreamClosedError):
                        self._answer(peer, stream_id)

    def _answer(self, peer, stream_id):
        message = peer.received[stream_id]
        if message.ending != "end":
            return
        self.requests.append(message)
        headers, chunks = [(":status", "200"), ("x-from", "backend")], [message.body] if message.body else []
        if ("content-type", "application/grpc") in message.headers:
            trailers = [("grpc-status", "0"), ("x-last", "backend")]
            peer.send(stream_id, [*headers, ("content-type", "application/grpc")], chunks, trailers)
        else:
            peer.send(stream_id, [*headers, ("content-length", str(len(message.body)))], chunks, None)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
