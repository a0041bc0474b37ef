"""A connection's streams: what each sends, how they share its window, and how they end.

Invariants:
- A stream is in the table until it is reset, or is CLOSED and its last byte is in the output.
- A stream has a backlog only while data waits in it, and is in `backlogged` exactly then.
- `_turns` holds every stream that has a backlog and window of its own. Outside `drain`, it is empty
  unless the output is paused or the connection's window is spent, so that no new data overtakes it.
"""

from collections import OrderedDict
from time import monotonic
from typing import Final

from filters.core.base.headers import Field
from proxy.http2.limits import MAX_REMEMBERED_RESETS
from proxy.http2.output import Backlog, Writer
from proxy.http2.states import AFTER_OUR_END, AFTER_PEERS_END, AFTER_RESPONSE_HEADERS, CLOSED, State
from proxy.http2.wire import DEFAULT_FRAME_SIZE, DEFAULT_WINDOW, LARGEST_STREAM_ID, LARGEST_WINDOW, ErrorCode
from proxy.stream.engine import CLOSING, DRAINING, RUNNING, Phase
from proxy.stream.stream import Frames, Reset, Stream

ASSUMED_MAX_STREAMS = 100  # until the peer's settings arrive

_CODES: Final = {
    Reset.CANCELLED: ErrorCode.CANCEL,
    Reset.NEVER_RAN: ErrorCode.REFUSED_STREAM,
    Reset.PROTOCOL_ERROR: ErrorCode.PROTOCOL_ERROR,
    Reset.OVERLOADED: ErrorCode.ENHANCE_YOUR_CALM,
}


class Http2Stream(Stream):
    method: bytes  # only a client's: it decides whether the response has a body
    header_bytes: int  # only a client's: the size of its request's headers
    error_code: int  # only once its handler is told of a reset

    def __init__(self, table: "StreamTable", stream_id: int, state: State, remaining: int) -> None:
        self.handler = None
        self.id = table.last_id = stream_id
        self.state = state
        self.send_window = table.peer_window
        self.receive_window = table.stream_window
        # The bytes that content-length still promises, or a negative number if there is none.
        self.remaining = remaining
        self.backlog: Backlog | None = None
        self._paused = False
        self._table = table
        table.streams[stream_id] = self

    @property
    def protocol(self) -> str:
        return "HTTP/2"

    @property
    def is_open(self) -> bool:
        return self.id in self._table.streams

    @property
    def queued_bytes(self) -> int:
        return 0 if self.backlog is None else self.backlog.size

    def send_interim(self, fields: list[Field]) -> None:
        self.send_headers(fields, False)

    def send_trailers(self, fields: list[Field]) -> None:
        self.send_headers(fields, True)

    def send_headers(self, fields: list[Field], end: bool) -> None:
        if self.state not in AFTER_OUR_END:
            return
        if end:
            self.state = AFTER_OUR_END[self.state]
        if self.backlog is not None:
            self.backlog.trailers = fields.copy()
            return
        table = self._table
        table.frames_sent += 1
        size = table.writer.write_headers(self.id, fields, end)
        if table.paused:
            table.unread_bytes += size
        if self.state is CLOSED:
            table.remove(self)

    def send_data(self, data: bytes, end: bool) -> bool:
        if self.state not in AFTER_OUR_END:
            return True
        if end:
            self.state = AFTER_OUR_END[self.state]
        table, size = self._table, len(data)
        if self.backlog is not None or (
            size and (size > self.send_window or size > table.send_window or table.paused)
        ):
            self._queue(data, end)
            return False
        if size or end:
            self.write_data(data, size, end)
        if self.state is CLOSED:
            table.remove(self)
        return True

    def send_frames(self, frames: Frames) -> bool:
        table = self._table
        must_wait = self.backlog is not None or table.paused
        if must_wait or frames.size > min(self.send_window, table.send_window):
            return self.send_data(frames.joined(), False)
        if self.state in AFTER_OUR_END:
            for piece in frames.pieces:
                self.write_data(piece, len(piece), False)
        return True

    def reset(self, cause: Reset) -> None:
        self.reset_with(_CODES.get(cause, ErrorCode.INTERNAL_ERROR))

    def abandon(self) -> None:
        self.handler = None
        if self.backlog is None:
            self.reset_with(ErrorCode.NO_ERROR)
        else:
            self.backlog.abandoned = True
            # A peer may finish sending before it starts to read.
            self.resume_reading()

    def pause_reading(self) -> None:
        self._paused = True

    def resume_reading(self) -> None:
        self._paused = False
        self.return_credit()

    # For the engine.

    def write_data(self, data: bytes | memoryview, size: int, end: bool) -> None:
        table = self._table
        self.send_window -= size
        table.send_window -= size
        table.frames_sent += 1 + size // DEFAULT_FRAME_SIZE
        table.writer.write_data(self.id, data, end)

    def return_credit(self) -> None:
        used = self._table.stream_window - self.receive_window
        if used >= self.receive_window and not self._paused and self.state in AFTER_PEERS_END:
            self.receive_window += used
            self._table.writer.write_credit(self.id, used)

    def on_peers_end(self) -> None:
        self.state = state = AFTER_PEERS_END[self.state]
        if state is CLOSED and self.backlog is None:
            self._table.remove(self)

    def reset_with(self, code: int) -> None:
        self.handler = None
        if self.is_open:
            self._table.frames_sent += 1
            self._table.remove(self)
            self._table.send_reset(self.id, code)

    def abort(self, cause: Reset, code: int, detail: str) -> None:
        """Ends it for a reason that its handler has yet to hear."""
        if not self.is_open:
            return
        handler, client = self.handler, self._table.client
        if client and cause is Reset.NEVER_RAN and self.state not in AFTER_RESPONSE_HEADERS:
            # It was answered, so it did run, and must not be sent again.
            cause, code = Reset.REMOTE_RESET, ErrorCode.INTERNAL_ERROR
        self.error_code = code
        self._table.remove(self)
        if handler is not None and client:
            handler.on_upstream_reset(cause, detail)
        elif handler is not None:
            handler.on_downstream_reset(cause, detail)

    def _queue(self, data: bytes, end: bool) -> None:
        table = self._table
        rest: bytes | memoryview = data
        if self.backlog is None:
            if not table.paused and (room := min(self.send_window, table.send_window)) > 0:
                view = memoryview(data)
                self.write_data(view[:room], room, False)
                rest = view[room:]
            # Behind others that wait for the whole connection, it is as stuck as they are.
            self.backlog = Backlog(table.moved_at if table.is_blocked else monotonic())
            table.moved_at = max(table.moved_at, self.backlog.moved_at)
            table.backlogged[self.id] = self
            table.line_up(self)
        self.backlog.add(rest)
        self.backlog.end = end
        table.queued_bytes += len(rest)


class StreamTable:
    def __init__(self, writer: Writer, stream_window: int, client: bool) -> None:
        self.writer = writer
        self.client = client
        self.phase: Phase = RUNNING
        self.streams: dict[int, Http2Stream] = {}
        self.backlogged: dict[int, Http2Stream] = {}
        self.moved_at = 0.0  # the latest of any backlog's
        self.max_streams = ASSUMED_MAX_STREAMS
        self.peer_max_header_bytes = LARGEST_WINDOW
        self.peer_allows_connect = False
        self.last_id = -1
        self.accepts_up_to = 0 if client else LARGEST_STREAM_ID
        # What a new stream may receive and send, and what all may still send.
        self.stream_window = stream_window
        self.peer_window = self.send_window = DEFAULT_WINDOW
        self.paused = False
        self.queued_bytes = self.frames_sent = self.unread_bytes = 0
        self.unsent_replies = self.frames_at_pause = 0
        self._turns: OrderedDict[int, Http2Stream] = OrderedDict()
        self._reset_ids: set[int] = set()
        self._forgotten_up_to = 0

    @property
    def is_blocked(self) -> bool:
        return bool(self._turns)

    def stop_opening(self) -> None:
        self.phase = max(self.phase, DRAINING)
        self.max_streams = 0

    def shut(self) -> None:
        """Nothing more is sent or accepted. The streams have still to be aborted."""
        self.phase = CLOSING
        self.accepts_up_to = self.max_streams = 0
        self._turns.clear()
        for stream in self.streams.values():
            stream.state = CLOSED

    def remove(self, stream: Http2Stream) -> None:
        del self.streams[stream.id]
        stream.handler = None
        stream.state = CLOSED
        if stream.backlog is not None:
            self.queued_bytes -= stream.backlog.size
            stream.backlog = None
            del self.backlogged[stream.id]
            self._turns.pop(stream.id, None)

    def send_reset(self, stream_id: int, code: int) -> None:
        if self.phase is CLOSING:
            return
        if not self.client:
            if len(self._reset_ids) >= MAX_REMEMBERED_RESETS:
                self._forgotten_up_to = max(self._forgotten_up_to, *self._reset_ids)
                self._reset_ids.clear()
            self._reset_ids.add(stream_id)
        self.writer.write_reset(stream_id, code)

    def may_be_in_flight(self, stream_id: int) -> bool:
        """Whether the peer may not know yet that this stream has closed."""
        return not self._forgotten_up_to < stream_id <= self.accepts_up_to or stream_id in self._reset_ids

    def line_up(self, stream: Http2Stream) -> None:
        """After a change of its window or a new backlog."""
        if stream.backlog is not None and stream.send_window > 0:
            self._turns[stream.id] = stream
        else:
            self._turns.pop(stream.id, None)

    def drain(self) -> None:
        """Gives the waiting streams a frame each in turn, and only then lets their handlers send more."""
        turns = self._turns
        emptied: list[Http2Stream] = []
        while turns and self.send_window > 0 and not self.paused:
            stream = turns.popitem(last=False)[1]
            backlog = stream.backlog
            assert backlog is not None
            room = min(stream.send_window, self.send_window)
            chunk = backlog.take(min(room, DEFAULT_FRAME_SIZE) if turns else room)
            self.moved_at = backlog.moved_at = monotonic()
            self.queued_bytes -= len(chunk)
            stream.write_data(chunk, len(chunk), backlog.end and not backlog.size)
            if not backlog.size:
                self._finish_backlog(stream, backlog)
                emptied.append(stream)
            elif stream.send_window > 0:
                turns[stream.id] = stream
        for stream in emptied:
            handler = stream.handler
            if stream.id not in self.streams:
                stream.handler = None
            if handler is None or stream.backlog is not None:
                continue
            if self.client:
                handler.on_upstream_writable()
            else:
                handler.on_downstream_writable()

    def _finish_backlog(self, stream: Http2Stream, backlog: Backlog) -> None:
        stream.backlog = None
        del self.backlogged[stream.id]
        if backlog.trailers is not None:
            self.frames_sent += 1
            self.writer.write_headers(stream.id, backlog.trailers, True)
        if stream.state is CLOSED:
            # Not `remove`: the handler has still to hear that its data has gone.
            del self.streams[stream.id]
        elif backlog.abandoned:
            stream.reset_with(ErrorCode.NO_ERROR)
