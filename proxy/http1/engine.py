"""What both sides of an HTTP/1.1 connection share: one stream at a time, its bodies, and back-pressure.

Invariants:
- No more of a body is written than its head has announced, and a body that falls short costs the connection.
- What arrives of a body is handed on at once. Pausing a stream pauses the socket.
- Once `is_shut`, nothing more is read, and no stream begins.
"""

from typing import Final

from httptools import HttpRequestParser, HttpResponseParser

from config.resources.http1_options import Http1Options
from filters.core.base.headers import Field, Headers
from proxy.http1.bodies import BodyReader
from proxy.http1.parsing import AS_ASCII, CHUNKED, MessageError, feed, new_parser, parse_trailers
from proxy.http1.writing import Draft
from proxy.stream.engine import Engine, Owner, UnsendableError
from proxy.stream.stream import Handler, Reset, Stream

# In place of how much of a body is left to send.
NOT_BEGUN: Final = -4
DISCARDED: Final = -5  # this message has no body
ENDED: Final = -6

_LAST_CHUNK: Final = b"0\r\n\r\n"


class Http1Engine(Engine):
    def __init__(self, owner: Owner, options: Http1Options, max_head_bytes: int, max_headers: int) -> None:
        self._streams: dict[int, Stream] = {}
        super().__init__(self._streams)
        self.owner = owner
        self.options = options
        self.max_head_bytes = max_head_bytes
        self.max_headers = max_headers
        self.stream: Http1Stream | None = None
        self.body = BodyReader(max_head_bytes)
        self.to_send = ENDED  # or CHUNKED, UNTIL_CLOSE or a count
        self.keeps_alive = True
        self.is_shut = False
        self.is_full = False
        self.bytes_since_full = 0
        self.output: list[bytes] = []
        self.failure: tuple[Reset, str] | None = None
        self.is_stream_paused = False
        self._holds_input = False
        # Of a head that has arrived in part: how much has been looked at, and a parser to refuse it early.
        self.head_bytes_seen = 0
        self._early_parser: HttpRequestParser | HttpResponseParser | None = None

    # For each side.

    def send_head(self, fields: list[Field], end: bool) -> None:
        raise NotImplementedError

    def send_interim(self, fields: list[Field]) -> None:
        raise NotImplementedError

    def on_sent(self) -> None:
        """This side's message has ended."""

    def tell_writable(self, handler: Handler) -> None:
        raise NotImplementedError

    def holds_too_much(self) -> bool:
        return False

    # The owner's side.

    @property
    def can_ping(self) -> bool:
        return False

    def take_output(self) -> bytes:
        output = self.output
        if not output:
            return b""
        self.output = []
        return b"".join(output)

    def pause_output(self) -> None:
        self.is_full = True

    def resume_output(self) -> None:
        self.is_full, self.bytes_since_full = False, 0
        if self.stream is not None and self.stream.handler is not None:
            self.tell_writable(self.stream.handler)

    # Reading.

    def find_head(self, data: bytes, at: int, of_requests: bool) -> int:
        """Where the head that begins at `at` ends, or zero if it has yet to. Raises MessageError."""
        seen = self.head_bytes_seen
        found = data.find(b"\r\n\r\n", at + max(0, seen - 3))
        if (len(data) if found < 0 else found + 4) - at > self.max_head_bytes:
            raise MessageError(f"a head of over {self.max_head_bytes} bytes", 431)
        if found >= 0:
            self.head_bytes_seen, self._early_parser = 0, None
            return found + 4
        if not self.options.allows_custom_methods:
            if self._early_parser is None:
                self._early_parser = new_parser(None, of_requests)
            feed(self._early_parser, data[at + seen :].translate(AS_ASCII))
        self.head_bytes_seen = len(data) - at
        return 0

    def trailers(self) -> Headers | None:
        """Of the body that has just been read. They are checked even if they are dropped."""
        lines = self.body.trailer_lines
        if not lines:
            return None
        trailers = parse_trailers(lines, self.options.keeps_case, self.max_headers)
        return trailers if self.options.has_trailers and trailers.fields else None

    def pace_input(self) -> None:
        wanted = (self.is_stream_paused and not self.body.is_done) or self.holds_too_much()
        hold = wanted and not self.is_shut
        if hold != self._holds_input:
            self._holds_input = hold
            self.owner.hold_input(hold)

    # Writing.

    def write(self, data: bytes) -> None:
        if not self.output:
            self.owner.on_output()
        self.output.append(data)
        if self.is_full:
            self.bytes_since_full += len(data)

    def send_data(self, data: bytes, end: bool) -> bool:
        left, size = self.to_send, len(data)
        if left in (ENDED, NOT_BEGUN):
            return True
        if left >= 0:
            if size > left or (end and size < left):
                self.fail(Reset.INTERNAL, "a body is not as long as its content-length")
                return True
            self.to_send = left - size
        if size and left == CHUNKED:
            self.write(b"%x\r\n" % size)
            self.write(data)
            self.write(b"\r\n")
        elif size and left != DISCARDED:
            self.write(data)
        if end:
            if left == CHUNKED:
                self.write(_LAST_CHUNK)
            self.end_message()
        return not self.is_full

    def send_trailers(self, fields: list[Field]) -> None:
        if self.to_send != CHUNKED or not self.options.has_trailers:
            self.send_data(b"", True)
            return
        try:
            self.write(Draft(fields, self.options.proper_case).after(b"0", 1))
        except UnsendableError as error:
            self.fail(Reset.INTERNAL, str(error))
            return
        self.end_message()

    def end_message(self) -> None:
        self.to_send = ENDED
        self.on_sent()

    # A stream's beginning and end.

    def begin_stream(self, protocol: str) -> "Http1Stream":
        self.stream = self._streams[1] = stream = Http1Stream(self, protocol)
        return stream

    def end_stream(self) -> Handler | None:
        """Returns its handler, which may be owed a last word."""
        stream = self.stream
        if stream is None:
            return None
        handler = stream.handler
        stream.handler = stream.engine = self.stream = None
        self._streams.clear()
        self.to_send, self.is_stream_paused = ENDED, False
        if self._holds_input:
            self.pace_input()
        return handler

    def shut(self) -> None:
        """The connection closes once its output has gone."""
        if not self.is_shut:
            self.is_shut = True
            self.pace_input()
            self.owner.on_spent()

    def cancel(self) -> None:
        self.end_stream()
        self.shut()

    def fail(self, cause: Reset, detail: str) -> None:
        """The handler hears of it from `connection_lost`, since it may be in the middle of a send."""
        self.failure, self.to_send, self.is_shut = (cause, detail), ENDED, True
        self.pace_input()
        self.owner.on_failure(cause, detail)


class Http1Stream(Stream):
    def __init__(self, engine: Http1Engine, protocol: str) -> None:
        self.handler = None
        self.engine: Http1Engine | None = engine  # None once it has closed
        self._protocol = protocol

    @property
    def protocol(self) -> str:
        return self._protocol

    @property
    def is_open(self) -> bool:
        return self.engine is not None

    @property
    def queued_bytes(self) -> int:
        return 0 if self.engine is None else self.engine.bytes_since_full

    def send_interim(self, fields: list[Field]) -> None:
        if self.engine is not None and self.engine.to_send == NOT_BEGUN:
            self.engine.send_interim(fields)

    def send_headers(self, fields: list[Field], end: bool) -> None:
        if self.engine is not None and self.engine.to_send == NOT_BEGUN:
            self.engine.send_head(fields, end)

    def send_data(self, data: bytes, end: bool) -> bool:
        return self.engine is None or self.engine.send_data(data, end)

    def send_trailers(self, fields: list[Field]) -> None:
        if self.engine is not None:
            self.engine.send_trailers(fields)

    def reset(self, cause: Reset) -> None:
        if self.engine is not None:
            self.engine.cancel()

    def abandon(self) -> None:
        # After a whole response it has closed already.
        self.reset(Reset.CANCELLED)

    def pause_reading(self) -> None:
        self._set_paused(True)

    def resume_reading(self) -> None:
        self._set_paused(False)

    def _set_paused(self, paused: bool) -> None:
        if self.engine is not None:
            self.engine.is_stream_paused = paused
            self.engine.pace_input()
