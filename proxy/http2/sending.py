"""The sending half of both engines: output, send windows, backlogs and the end of a stream.

Invariants:
- A stream has a backlog only while data waits in it.
- `_turns` holds every stream that has a backlog and window of its own. Outside `_drain`, it is empty
  unless the output is paused or the connection's window is spent, so that no new data overtakes it.
"""

from abc import abstractmethod
from collections import OrderedDict
from dataclasses import replace

from filters.core.base.headers import Field
from proxy.http2 import wire
from proxy.http2.interface import ClientHandler, Engine, ErrorCode, Owner, Settings
from proxy.http2.limits import MAX_REMEMBERED_RESETS
from proxy.http2.messages import UNKNOWN_LENGTH
from proxy.http2.streams import HEAD, NOTHING, Backlog, Stream
from proxy.http2.wire import DEFAULT_FRAME_SIZE, DEFAULT_WINDOW, LARGEST_STREAM_ID

ASSUMED_MAX_STREAMS = 100


class Sender(Engine):
    # Slots, because CPython's quick attribute access stops at 30 entries of an instance dictionary.
    __slots__ = (
        "_accepts_up_to",
        "_client",
        "_closed",
        "_draining",
        "_forgotten_up_to",
        "_frames_sent",
        "_last_id",
        "_output",
        "_owner",
        "_paused",
        "_peer_window",
        "_quiet",
        "_reset_ids",
        "_send_window",
        "_settings",
        "_stream_window",
        "_turns",
        "_unread_bytes",
        "_unread_ticks",
        "max_streams",
        "queued_bytes",
        "streams",
    )

    def __init__(self, owner: Owner, settings: Settings, *, client: bool) -> None:
        self.streams = {}
        self.max_streams = ASSUMED_MAX_STREAMS
        self.queued_bytes = 0
        self._owner = owner
        self._client = client
        # A peer may use the default windows before it has seen our settings, so none is smaller.
        self._settings = replace(
            settings,
            stream_window=max(settings.stream_window, DEFAULT_WINDOW),
            connection_window=max(settings.connection_window, DEFAULT_WINDOW),
        )
        self._stream_window = self._settings.stream_window
        self._peer_window = self._send_window = DEFAULT_WINDOW
        self._output: list[bytes | memoryview] = []
        # Whether the owner has to be told of the next output.
        self._quiet = False
        self._paused = self._draining = self._closed = False
        self._turns: OrderedDict[int, Stream] = OrderedDict()
        self._last_id = -1
        self._accepts_up_to = 0 if client else LARGEST_STREAM_ID
        self._reset_ids: dict[int, None] = {}
        self._forgotten_up_to = 0
        self._frames_sent = self._unread_bytes = self._unread_ticks = 0

    @abstractmethod
    def _write_headers(self, stream_id: int, fields: list[Field], end: bool) -> int:
        """Returns the size of what it wrote."""

    @abstractmethod
    def _write_data(self, stream_id: int, data: bytes | memoryview, end: bool) -> None:
        """As many frames as it takes. The windows allow them."""

    @abstractmethod
    def _write_reset(self, stream_id: int, code: int) -> None: ...

    @abstractmethod
    def _write_credit(self, stream_id: int, amount: int) -> None: ...

    def take_output(self) -> bytes:
        output = b"".join(self._output)
        self._output.clear()
        self._quiet = True
        return output

    def pause_output(self) -> None:
        self._paused = True

    def resume_output(self) -> None:
        self._paused = False
        self._unread_bytes = self._unread_ticks = 0
        self._drain()

    def open_stream(self, handler: ClientHandler, fields: list[Field], end: bool) -> Stream:
        if len(self.streams) >= self.max_streams:
            raise RuntimeError("this connection has no room for another stream")
        self._last_id = stream_id = self._last_id + 2
        if stream_id == LARGEST_STREAM_ID:
            self._stop_opening()
        stream = Stream(stream_id, self._peer_window, self._stream_window, HEAD, UNKNOWN_LENGTH)
        self.streams[stream_id] = stream
        stream.handler = handler
        stream.engine = self
        for field in fields:
            if field[0] == b":method":
                stream.method = field[1]
                break
        else:
            stream.method = b""
        if end:
            stream.sending = False
        self._frames_sent += 1
        size = self._write_headers(stream_id, fields, end)
        if self._paused:
            self._unread_bytes += size
        return stream

    def send_headers(self, stream: Stream, fields: list[Field], end: bool) -> None:
        if not stream.sending:
            return
        if end:
            stream.sending = False
        if stream.backlog is not None:
            stream.backlog.trailers = fields.copy()
            return
        self._frames_sent += 1
        size = self._write_headers(stream.id, fields, end)
        if self._paused:
            self._unread_bytes += size
        if end and stream.expects == NOTHING:
            self._close(stream)

    def send_data(self, stream: Stream, data: bytes, end: bool) -> bool:
        if not stream.sending:
            return True
        if end:
            stream.sending = False
        rest: bytes | memoryview = data
        if stream.backlog is None:
            room = 0 if self._paused else max(0, min(stream.send_window, self._send_window))
            if len(data) <= room:
                if data or end:
                    self._spend_window(stream, data, end)
                if end and stream.expects == NOTHING:
                    self._close(stream)
                return True
            if room:
                view = memoryview(data)
                self._spend_window(stream, view[:room], False)
                rest = view[room:]
            stream.backlog = Backlog()
            if stream.send_window > 0:
                self._turns[stream.id] = stream
        stream.backlog.add(rest)
        stream.backlog.end = end
        self.queued_bytes += len(rest)
        return False

    def queued_on(self, stream: Stream) -> int:
        return 0 if stream.backlog is None else stream.backlog.size

    def reset(self, stream: Stream, code: int) -> None:
        stream.handler = None
        if stream.id in self.streams:
            self._frames_sent += 1
            self._close(stream)
            self._send_reset(stream.id, code)

    def abandon(self, stream: Stream) -> None:
        stream.handler = None
        if stream.backlog is not None:
            stream.backlog.abandoned = True
            # A peer may finish sending before it starts to read.
            self.resume_reading(stream)
        elif stream.id in self.streams:
            self.reset(stream, ErrorCode.NO_ERROR)

    def pause_reading(self, stream: Stream) -> None:
        stream.paused = True

    def resume_reading(self, stream: Stream) -> None:
        stream.paused = False
        self._return_credit(stream)

    def ping(self) -> None:
        if not self._closed:
            self._write(wire.frame(wire.PING, 0, 0, bytes(8)))

    def announce_shutdown(self) -> None:
        if not self._closed:
            self._write_goaway(self._accepts_up_to, ErrorCode.NO_ERROR)
            self._stop_opening()
            self.ping()

    def goaway(self, code: int = ErrorCode.NO_ERROR, reason: str = "") -> None:
        if not self._closed:
            self._accepts_up_to = min(self._accepts_up_to, max(self._last_id, 0))
            self._stop_opening()
            self._write_goaway(self._accepts_up_to, code, reason)

    def _announced_settings(self) -> dict[int, int]:
        settings = self._settings
        role = (
            {wire.ENABLE_PUSH: 0}
            if self._client
            else {wire.MAX_CONCURRENT_STREAMS: settings.max_concurrent_streams}
        )
        return role | {
            wire.HEADER_TABLE_SIZE: settings.header_table_size,
            wire.INITIAL_WINDOW_SIZE: settings.stream_window,
            wire.MAX_FRAME_SIZE: settings.max_frame_size,
            wire.MAX_HEADER_LIST_SIZE: settings.max_header_bytes,
        }

    def _write(self, data: bytes) -> None:
        self._output.append(data)
        if self._quiet:
            self._quiet = False
            self._owner.on_output()

    def _write_goaway(self, last_id: int, code: int, reason: str = "") -> None:
        self._write(wire.frame(wire.GOAWAY, 0, 0, last_id.to_bytes(4) + code.to_bytes(4) + reason.encode()))

    def _stop_opening(self) -> None:
        self._draining = True
        self.max_streams = 0

    def _spend_window(self, stream: Stream, data: bytes | memoryview, end: bool) -> None:
        size = len(data)
        stream.send_window -= size
        self._send_window -= size
        self._frames_sent += 1 + size // DEFAULT_FRAME_SIZE
        self._write_data(stream.id, data, end)

    def _return_credit(self, stream: Stream) -> None:
        used = self._stream_window - stream.receive_window
        if used >= stream.receive_window and not stream.paused and stream.expects != NOTHING:
            stream.receive_window = self._stream_window
            self._write_credit(stream.id, used)

    def _send_reset(self, stream_id: int, code: int) -> None:
        if self._closed:
            return
        if not self._client:
            if len(self._reset_ids) >= MAX_REMEMBERED_RESETS:
                self._forgotten_up_to = max(self._forgotten_up_to, *self._reset_ids)
                self._reset_ids.clear()
            self._reset_ids[stream_id] = None
        self._write_reset(stream_id, code)

    def _close(self, stream: Stream) -> None:
        del self.streams[stream.id]
        stream.handler = None
        stream.sending = False
        stream.expects = NOTHING
        if stream.backlog is not None:
            self.queued_bytes -= stream.backlog.size
            stream.backlog = None
            self._turns.pop(stream.id, None)

    def _drain(self) -> None:
        """Gives the waiting streams a frame each in turn, and only then lets their handlers send more."""
        turns = self._turns
        emptied = []
        while turns and self._send_window > 0 and not self._paused:
            stream = turns.popitem(last=False)[1]
            backlog = stream.backlog
            assert backlog is not None
            room = min(stream.send_window, self._send_window)
            chunk = backlog.take(min(room, DEFAULT_FRAME_SIZE) if turns else room)
            self.queued_bytes -= len(chunk)
            self._spend_window(stream, chunk, backlog.end and not backlog.size)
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
            if self._client:
                handler.on_upstream_writable()
            else:
                handler.on_downstream_writable()

    def _finish_backlog(self, stream: Stream, backlog: Backlog) -> None:
        stream.backlog = None
        if backlog.trailers is not None:
            self._frames_sent += 1
            self._write_headers(stream.id, backlog.trailers, True)
        if not stream.sending and stream.expects == NOTHING:
            # Not `_close`: the handler has still to hear that its data has gone.
            del self.streams[stream.id]
        elif backlog.abandoned:
            self.reset(stream, ErrorCode.NO_ERROR)
