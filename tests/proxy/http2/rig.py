"""An engine with a recording owner and handlers, which check the interface's promises as they go."""

from filters.core.base.headers import CONNECTION_HEADERS, index_fields, is_valid_name, is_valid_value
from proxy.http2.fast import fast_engine
from proxy.http2.limits import Settings
from proxy.http2.reference import h2_engine
from proxy.stream.engine import Owner
from proxy.stream.stream import UncompiledHandler
from tests.support import frames
from tests.support.frames import DATA, GOAWAY, PREFACE, RST_STREAM, FrameReader

ENGINES = {"fast": fast_engine, "h2": h2_engine}
REQUEST = frames.grpc_request()
RESPONSE = list(frames.GRPC_RESPONSE)
TRAILERS = list(frames.GRPC_OK)


def fields(pairs):
    return [(name.encode(), value.encode(), False) for name, value in pairs]


class Recorder(UncompiledHandler):
    """One stream's handler, in either role."""

    def __init__(self, rig):
        self.rig = rig
        self.stream = self.cause = None
        self.ended = self.detached = False
        self.answered = not rig.client

    def on_interim_headers(self, headers):
        assert not self.answered
        self._record("interim", self.rig.take_pairs(headers, {b":status"}))

    def on_response_headers(self, headers, end):
        assert not self.answered
        assert len(status := headers.index[b":status"]) == 3 and 200 <= int(status) <= 999
        self.answered = True
        self._record("headers", self.rig.take_pairs(headers, {b":status"}), end, end=end)

    def on_request_data(self, data, end):
        assert self.answered and type(data) is bytes and type(end) is bool and (data or end)
        self._record("data", data, end, end=end)

    def on_request_trailers(self, trailers):
        assert self.answered
        self._record("trailers", self.rig.take_pairs(trailers, set()), end=True)

    def on_downstream_writable(self):
        self._hear("writable")

    def on_downstream_reset(self, cause, reason):
        assert reason
        self.cause = cause
        self._hear("reset", self.stream.error_code)
        self.detached = True

    on_response_data = on_request_data
    on_response_trailers = on_request_trailers
    on_upstream_writable = on_downstream_writable
    on_upstream_reset = on_downstream_reset

    def _record(self, kind, *details, end=False):
        assert not self.ended
        self.ended = end
        self._hear(kind, *details)

    def _hear(self, kind, *details):
        assert not self.detached and not self.rig.sending
        self.rig.hear(kind, self.stream.id, *details)


class Rig(Owner):
    def __init__(self, engine, *, client, greet=True, peer=None, **settings):
        self.client = client
        self.settings = Settings(**settings)
        self.handlers = {}
        self.failure = None
        self.sending = False
        # Called with each event, from inside the engine.
        self.react = lambda event: None
        self._events = []
        self._told = True
        self.reader = FrameReader()
        self.engine = ENGINES[engine](self, self.settings, client=client)
        opening = self.take_output()
        assert opening.startswith(PREFACE) == client
        self.opening = self.reader.feed(opening.removeprefix(PREFACE))
        if greet:
            self.feed(b"" if client else PREFACE, frames.settings(**peer or {}), frames.settings_ack())
            self.sent()

    def feed(self, *pieces):
        """Returns the events since the last call."""
        self.engine.receive(b"".join(pieces))
        return self.events()

    def events(self):
        events, self._events = self._events, []
        return events

    def take_output(self):
        output = self.engine.take_output()
        assert self._told or not output
        self._told = False
        return output

    def sent(self, kind=None):
        written = self.reader.feed(self.take_output())
        assert all(len(frame.payload) <= frames.FRAME_SIZE for frame in written if frame.kind == DATA)
        return [frame for frame in written if kind in (None, frame.kind)]

    def refusals(self):
        """The RST_STREAM and GOAWAY frames sent, as (stream id, code)."""
        return [(frame.stream_id, frame.code) for frame in self.sent() if frame.kind in (RST_STREAM, GOAWAY)]

    def open(self, pairs=REQUEST, end=False):
        """Starts the next stream, whichever the role, and returns its id."""
        stream_id = max(self.handlers, default=-1) + 2
        if self.client:
            handler = self.handlers[stream_id] = Recorder(self)
            handler.stream = self.engine.open_stream(handler, fields(pairs), end)
            assert handler.stream.id == stream_id
        else:
            assert self.feed(frames.headers(stream_id, pairs, end))[-1][:2] == ("headers", stream_id)
        return stream_id

    def establish(self):
        """A stream on which both sides have sent headers and may send data."""
        stream_id = self.open()
        if self.client:
            self.feed(frames.headers(stream_id, RESPONSE))
        else:
            self.send_headers(stream_id, RESPONSE)
        self.sent()
        return stream_id

    def call(self, method, stream_id, *arguments):
        handler = self.handlers[stream_id]
        if method == "queued_on":
            return handler.stream.queued_bytes
        handler.detached |= method in ("reset", "abandon")
        self.sending = True
        result = getattr(handler.stream, method)(*arguments)
        self.sending = False
        return result

    def send_headers(self, stream_id, pairs, end=False):
        given = fields(pairs)
        self.call("send_headers", stream_id, given, end)
        assert given == fields(pairs)
        given.clear()

    def send_data(self, stream_id, data, end=False):
        return self.call("send_data", stream_id, data, end)

    def hear(self, *event):
        self._events.append(event)
        self.react(event)

    def take_pairs(self, headers, pseudo_headers):
        """Checks a delivered block, and then spoils it, as its receiver may."""
        assert headers.index == index_fields(headers.fields)
        assert len(headers.fields) <= self.settings.max_header_count
        assert sum(len(name + value) for name, value, _ in headers.fields) <= self.settings.max_header_bytes
        names = [name for name, _, _ in headers.fields]
        pseudo = [name for name in names if name.startswith(b":")]
        assert names[: len(pseudo)] == pseudo and len(pseudo_headers.intersection(pseudo)) == len(pseudo)
        for name, value, _ in headers.fields:
            assert is_valid_name(name) and name not in CONNECTION_HEADERS
            assert is_valid_value(value) and value == value.strip()
            assert name != b"te" or value.lower() == b"trailers"
        pairs = headers.items()
        headers.fields.clear()
        headers.index.clear()
        return pairs

    def on_request(self, stream, headers, end):
        assert not self.client and self.failure is None and stream.id > max(self.handlers, default=0)
        assert len(self.engine.streams) <= self.settings.max_concurrent_streams
        if headers.index[b":method"] != b"CONNECT":
            assert headers.index[b":scheme"] and headers.index[b":path"]
        handler = stream.handler = self.handlers[stream.id] = Recorder(self)
        handler.stream, handler.ended = stream, end
        pairs = self.take_pairs(headers, {b":method", b":scheme", b":path", b":authority"})
        self.hear("headers", stream.id, pairs, end)

    def on_output(self):
        assert not self._told
        self._told = True

    def on_settings(self):
        self.hear("settings")

    def on_ping_ack(self):
        self.hear("ping_ack")

    def on_goaway(self, code, debug_data):
        self.hear("goaway", code)

    def on_failure(self, cause, reason):
        assert self.failure is None and reason
        self.failure = self.engine.error_code
        self.hear("failure", self.failure)
