"""An HTTP/1.1 engine without a socket, and h11 as a second reader of the same bytes."""

from dataclasses import dataclass, field

import h11

from config.resources.http1_options import Http1Options
from proxy.http1.client import ClientEngine
from proxy.http1.server import ServerEngine
from proxy.stream.engine import Owner
from proxy.stream.stream import UncompiledHandler

OPTIONS = Http1Options(has_trailers=True)
GET = [(b":method", b"GET", False), (b":path", b"/", False), (b":authority", b"h", False)]


@dataclass
class Seen:
    start: tuple
    headers: set  # those named x-0, x-1 and so on
    body: bytes = b""
    trailers: set = field(default_factory=set)
    is_whole: bool = False


def _own(fields):
    return {(name, value) for name, value, *_ in fields if name.startswith(b"x-") and name[2:3].isdigit()}


class Rig(Owner):
    """As a server it answers each whole request. As a client it asks again after each whole response."""

    def __init__(self, is_server, options=OPTIONS):
        self.messages, self.output, self.resets = [], b"", []
        self.is_closed = self.is_due = self.is_idle = self.holds_input = False
        self.stream, self.handler, self.is_server = None, _Handler(self), is_server
        if is_server:
            self.engine = ServerEngine(self, options, 2000, 20, False)
        else:
            self.engine, self.is_idle = ClientEngine(self, options, 2000, 20), True

    def feed(self, data):
        if self.is_idle:
            self.is_idle, self.stream = False, self.engine.open_stream(self.handler, GET, True)
            self.engine.take_output()
        self.engine.receive(data)
        while self.is_due:
            self.is_due = False
            self.engine.receive(b"")
        self.output += self.engine.take_output()

    def finish(self):
        self.engine.on_eof()
        self.engine.connection_lost("closed")
        assert not self.engine.streams

    def on_request(self, stream, headers, end):
        assert not self.is_closed
        self.stream, stream.handler = stream, self.handler
        self.begin((headers.index[b":method"], headers.index.get(b":path")), headers, end)

    def begin(self, start, headers, end):
        assert all(b"\r" not in value and b"\n" not in value for _, value, _ in headers.fields)
        self.messages.append(Seen(start, _own(headers.fields)))
        self.add(b"", end)

    def add(self, data, end, trailers=()):
        message = self.messages[-1]
        assert not message.is_whole
        message.body, message.is_whole, message.trailers = message.body + data, end, _own(trailers)
        if end and self.is_server:
            self.stream.send_headers([(b":status", b"200", False)], True)

    def on_failure(self, cause, detail):
        self.is_closed = True

    def on_spent(self):
        self.is_closed = True

    def on_idle(self):
        self.is_idle = True

    def receive_soon(self):
        self.is_due = True

    def hold_input(self, hold):
        self.holds_input = hold


class _Handler(UncompiledHandler):
    def __init__(self, rig):
        self._rig = rig

    def on_response_headers(self, headers, end):
        self._rig.begin((int(headers.index[b":status"]),), headers, end)

    def on_request_data(self, data, end):
        self._rig.add(data, end)

    def on_request_trailers(self, trailers):
        self._rig.add(b"", True, trailers.fields)

    def on_downstream_reset(self, cause, detail):
        self._rig.resets.append(cause)

    on_response_data, on_response_trailers = on_request_data, on_request_trailers
    on_upstream_reset = on_downstream_reset


def whole_messages(is_server, pieces):
    rig = Rig(is_server)
    for piece in pieces:
        rig.feed(piece)
    rig.finish()
    return [message for message in rig.messages if message.is_whole]


def read_by_h11(is_server, data):
    """The whole messages before the first fault."""
    found = []
    while data:
        machine = h11.Connection(h11.SERVER if is_server else h11.CLIENT)
        if is_server:
            data = data.lstrip(b"\r\n")  # RFC 9112, 2.2, which h11 leaves to its caller
        else:
            machine.send(h11.Request(method="GET", target="/", headers=[("host", "h")]))
        machine.receive_data(data)
        machine.receive_data(b"")
        try:
            while not isinstance(event := machine.next_event(), h11.EndOfMessage):
                if isinstance(event, h11.Request):
                    message = Seen((event.method, event.target), _own(event.headers))
                elif isinstance(event, h11.Response):
                    message = Seen((event.status_code,), _own(event.headers))
                elif isinstance(event, h11.Data):
                    message.body += event.data
                elif not isinstance(event, h11.InformationalResponse):
                    return found
        except h11.RemoteProtocolError:
            return found
        message.trailers, message.is_whole = _own(event.headers), True
        found.append(message)
        data = machine.trailing_data[0]
    return found
