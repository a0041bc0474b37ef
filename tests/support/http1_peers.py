"""A client and a backend that send the bytes they are given, and read what comes with h11."""

import contextlib
import socket
import socketserver
import threading
from dataclasses import dataclass, field

import h11

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok"


@dataclass
class Message:
    start: object  # a status, or a method and a target
    headers: list  # as they were spelt
    body: bytes = b""
    trailers: list = field(default_factory=list)
    is_whole: bool = False
    reason: bytes = b""
    port: int = field(default=0, compare=False)  # of the sender

    def get(self, name):
        return next((value for key, value in self.headers if key.lower() == name), None)


def read_message(sock, machine=None):
    """None if the connection ends first. An interim response is a message of its own."""
    message, machine = None, machine or h11.Connection(h11.SERVER)
    with contextlib.suppress(h11.RemoteProtocolError, ConnectionError):
        while not isinstance(event := machine.next_event(), h11.ConnectionClosed):
            if event is h11.NEED_DATA:
                machine.receive_data(sock.recv(1 << 16))
            elif isinstance(event, h11.Request):
                message = Message((event.method, event.target), event.headers.raw_items())
            elif isinstance(event, h11.InformationalResponse):
                return Message(event.status_code, event.headers.raw_items(), is_whole=True)
            elif isinstance(event, h11.Response):
                message = Message(event.status_code, event.headers.raw_items(), reason=event.reason)
            elif isinstance(event, h11.Data):
                message.body += event.data
            else:
                message.trailers, message.is_whole = event.headers.raw_items(), True
                break
    return message


def _machine(role, unread):
    machine = h11.Connection(role, max_incomplete_event_size=1 << 20)
    if unread:
        machine.receive_data(unread)
    return machine


class Client:
    def __init__(self, port, tls=None):
        self.sock = socket.create_connection(("127.0.0.1", port), timeout=30)
        if tls is not None:
            self.sock = tls.wrap_socket(self.sock, server_hostname="localhost")
        self._unread = b""

    def send(self, data):
        with contextlib.suppress(ConnectionError):
            self.sock.sendall(data)

    def response(self, method="GET"):
        machine = _machine(h11.CLIENT, self._unread)
        machine.send(h11.Request(method=method, target="/", headers=[("host", "h"), ("upgrade", "any")]))
        message = read_message(self.sock, machine)
        self._unread = machine.trailing_data[0]
        return message

    def ask(self, request, method="GET"):
        self.send(request)
        return self.response(method)

    def read(self, size):
        """Fewer only if the connection ends."""
        with contextlib.suppress(ConnectionError):
            while len(self._unread) < size and (data := self.sock.recv(1 << 16)):
                self._unread += data
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sock.close()


def then_close(data):
    return lambda sock, request: sock.sendall(data)


def echo(sock, request=None):
    while data := sock.recv(1 << 16):
        sock.sendall(data)


class Backend(socketserver.ThreadingTCPServer):
    """Answers as `answers` says for the target's last segment.

    An answer is bytes, or a function of the socket and the request. The connection outlasts a function only
    if that returns True.
    """

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, answers=(), tls=None):
        super().__init__(("127.0.0.1", 0), None)
        self.answers, self.seen, self.port, self._tls = dict(answers), [], self.server_address[1], tls
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, sock, address):
        with contextlib.suppress(OSError), self._secured(sock) as sock:
            unread = b""
            while request := read_message(sock, machine := _machine(h11.SERVER, unread)):
                request.port, unread = address[1], machine.trailing_data[0]
                self.seen.append(request)
                answer = self.answers.get(request.start[1].decode().rpartition("/")[2], OK)
                if not request.is_whole:
                    return
                if isinstance(answer, bytes):
                    sock.sendall(answer)
                elif answer(sock, request) is not True:
                    return

    def _secured(self, sock):
        return sock if self._tls is None else self._tls.wrap_socket(sock, server_side=True)

    def seen_at(self, name):
        return [request for request in self.seen if request.start[1].endswith(b"/" + name.encode())]

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
