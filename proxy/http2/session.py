"""The receiving half of both engines: what each parsed frame means, and what a peer may get away with.

The `_on_` methods settle a StreamFault themselves. They raise ConnectionFault, for `receive` to `_fail` with.
"""

from filters.core.base.headers import Field
from proxy.http2 import limits, messages, wire
from proxy.http2.interface import ErrorCode, Owner, Settings
from proxy.http2.limits import Budgets, too_much
from proxy.http2.sending import Sender
from proxy.http2.streams import BODY, HEAD, NOTHING, Stream
from proxy.http2.wire import LARGEST_STREAM_ID, LARGEST_WINDOW, ConnectionFault, StreamFault
from proxy.stream.stream import Reset

_CAUSES: dict[int, int] = {cause: cause for cause in Reset}
_WRONG_LENGTH = "the body's length is not what the headers promised"
_NOT_READING = "the peer does not read what it is sent"


class Session(Sender):
    __slots__ = ("_budgets", "_greeted", "_last_id_at_tick", "_receive_window", "_refill_at")

    def __init__(self, owner: Owner, settings: Settings, *, client: bool) -> None:
        super().__init__(owner, settings, client=client)
        self._budgets = Budgets()
        self._greeted = False
        self._last_id_at_tick = 0
        self._receive_window = self._settings.connection_window
        self._refill_at = self._receive_window // 2

    def tick(self) -> None:
        self._budgets.tick(self._frames_sent)
        self._last_id_at_tick = self._last_id
        if self._unread_bytes > limits.MAX_UNREAD_BYTES:
            self._unread_ticks += 1
            if self._unread_ticks >= limits.MAX_UNREAD_TICKS:
                self._fail(too_much(_NOT_READING))

    def connection_lost(self, reason: str) -> None:
        self._shut()
        self._abort_all(ErrorCode.CONNECT_ERROR, reason)

    def _fail(self, fault: ConnectionFault) -> None:
        if not self._closed:
            self.goaway(fault.code, fault.reason)
            self._shut()
            self._owner.on_failure(fault.code, fault.reason)
            self._abort_all(fault.code, fault.reason)

    def _shut(self) -> None:
        self._closed = True
        self._accepts_up_to = 0
        self._stop_opening()
        self._turns.clear()
        for stream in self.streams.values():
            stream.sending = False
            stream.expects = NOTHING

    def _abort_all(self, code: int, reason: str) -> None:
        for stream in list(self.streams.values()):
            self._abort(stream, code, reason)

    def _abort(self, stream: Stream, code: int, reason: str) -> None:
        if stream.id not in self.streams:
            return
        handler = stream.handler
        if self._client and code == ErrorCode.REFUSED_STREAM and stream.expects != HEAD:
            # It was answered, so it did run, and must not be sent again.
            code = ErrorCode.INTERNAL_ERROR
        self._close(stream)
        if handler is None:
            return
        if self._client:
            handler.on_upstream_reset(_CAUSES.get(code, code), reason)
        else:
            handler.on_downstream_reset(_CAUSES.get(code, code), reason)

    def _refuse(self, stream_id: int, fault: StreamFault) -> None:
        """Answers a stream error. A client is not charged: it has no more of them than it opened streams."""
        if not self._client:
            self._budgets.resets.spend(self._frames_sent)
            self._count_unread(limits.UNREAD_REPLY_COST)
        self._send_reset(stream_id, fault.code)
        if (stream := self.streams.get(stream_id)) is not None:
            self._abort(stream, fault.code, fault.reason)

    def _count_unread(self, cost: int) -> None:
        if self._paused:
            self._unread_bytes += cost
            # A client's own requests may be most of the count, so `tick` gives its peer time.
            if self._unread_bytes > limits.MAX_UNREAD_BYTES and not self._client:
                raise too_much(_NOT_READING)

    def _check_head(self, length: int, kind: int, flags: int) -> None:
        """What can be refused before the payload has come."""
        if not self._greeted and (kind != wire.SETTINGS or flags & wire.ACK):
            raise ConnectionFault("the peer did not begin with SETTINGS, so it may not speak HTTP/2")
        if length > self._settings.max_frame_size:
            raise ConnectionFault("a frame is larger than allowed", ErrorCode.FRAME_SIZE_ERROR)

    def _on_idle_frame(self) -> None:
        self._budgets.idle_frames.spend(self._frames_sent)

    def _find(self, stream_id: int) -> Stream | None:
        """None for a stream that has closed."""
        if stream_id > self._last_id or not stream_id & 1:
            raise ConnectionFault("a frame on a stream that was never opened")
        return self.streams.get(stream_id)

    def _may_be_in_flight(self, stream_id: int) -> bool:
        """Whether the peer may not know yet that this stream has closed."""
        return (
            stream_id > self._accepts_up_to
            or stream_id <= self._forgotten_up_to
            or stream_id in self._reset_ids
        )

    def _on_headers(self, stream_id: int, fields: list[Field], end: bool) -> None:
        if len(fields) > self._settings.max_header_count:
            # Decoding them was the work of many calls.
            self._budgets.idle_frames.spend(self._frames_sent, len(fields) // 100)
        if not self._client and stream_id > self._last_id and stream_id & 1:
            self._on_request(stream_id, fields, end)
        elif (stream := self._find(stream_id)) is None:
            if not self._may_be_in_flight(stream_id):
                code = ErrorCode.STREAM_CLOSED if stream_id == self._last_id else ErrorCode.PROTOCOL_ERROR
                raise ConnectionFault("HEADERS on a stream that is closed or was skipped", code)
            self._on_idle_frame()
        elif stream.expects == HEAD:
            self._on_response(stream, fields, end)
        else:
            self._on_trailers(stream, fields, end)

    def _on_request(self, stream_id: int, fields: list[Field], end: bool) -> None:
        self._last_id = stream_id
        if stream_id > self._accepts_up_to:
            self._on_idle_frame()
            return
        self._count_unread(limits.UNREAD_REQUEST_COST)
        try:
            if len(self.streams) >= self._settings.max_concurrent_streams:
                raise StreamFault("too many streams", ErrorCode.REFUSED_STREAM)
            headers = messages.read_request(fields, self._settings)
            length = messages.declared_length(headers.index)
            if end and length > 0:
                raise StreamFault(_WRONG_LENGTH)
        except StreamFault as fault:
            self._refuse(stream_id, fault)
            return
        stream = Stream(stream_id, self._peer_window, self._stream_window, NOTHING if end else BODY, length)
        self.streams[stream_id] = stream
        stream.engine = self
        self._owner.on_request(stream, headers, end)

    def _on_response(self, stream: Stream, fields: list[Field], end: bool) -> None:
        try:
            headers = messages.read_response(fields, self._settings)
            interim = headers.index[b":status"].startswith(b"1")
            length = messages.response_length(headers, stream.method)
            if end and interim:
                raise StreamFault("a 1xx response ends the stream")
            if end and length > 0:
                raise StreamFault(_WRONG_LENGTH)
        except StreamFault as fault:
            self._refuse(stream.id, fault)
            return
        handler = stream.handler
        if interim:
            self._on_idle_frame()
            if handler is not None:
                handler.on_interim_headers(headers)
            return
        stream.expects = BODY
        stream.remaining = length
        if end:
            self._peer_ended(stream)
        if handler is not None:
            handler.on_response_headers(headers, end)

    def _on_trailers(self, stream: Stream, fields: list[Field], end: bool) -> None:
        try:
            if stream.expects == NOTHING:
                raise StreamFault("HEADERS after the end of the stream", ErrorCode.STREAM_CLOSED)
            if not end:
                raise StreamFault("trailers do not end the stream")
            if stream.remaining > 0:
                raise StreamFault(_WRONG_LENGTH)
            trailers = messages.read_trailers(fields, self._settings)
        except StreamFault as fault:
            self._refuse(stream.id, fault)
            return
        handler = stream.handler
        self._peer_ended(stream)
        if handler is None:
            return
        if self._client:
            handler.on_response_trailers(trailers)
        else:
            handler.on_request_trailers(trailers)

    def _on_data(self, stream_id: int, data: bytes, size: int, end: bool) -> None:
        """`size` is what flow control counts: the data and its padding."""
        stream = self._find(stream_id)
        self._receive_window -= size
        if self._receive_window <= self._refill_at:
            self._refill_connection()
        if not data and (stream is None or not end):
            self._on_idle_frame()
        if stream is None:
            if not self._may_be_in_flight(stream_id):
                self._refuse(stream_id, StreamFault("DATA on a closed stream", ErrorCode.STREAM_CLOSED))
            return
        if (fault := data_fault(stream, len(data), end)) is not None:
            self._refuse(stream_id, fault)
            return
        stream.receive_window -= size
        if size and stream.receive_window < 0:
            raise ConnectionFault("DATA beyond the stream's window", ErrorCode.FLOW_CONTROL_ERROR)
        if stream.remaining > 0:
            stream.remaining -= len(data)
        handler = stream.handler
        if end:
            self._peer_ended(stream)
        if handler is not None and (data or end):
            if self._client:
                handler.on_response_data(data, end)
            else:
                handler.on_request_data(data, end)
        self._return_credit(stream)

    def _refill_connection(self) -> None:
        used = self._settings.connection_window - self._receive_window
        self._receive_window += used
        self._count_unread(limits.UNREAD_REQUEST_COST)
        self._write_credit(0, used)

    def _peer_ended(self, stream: Stream) -> None:
        stream.expects = NOTHING
        if not stream.sending and stream.backlog is None:
            del self.streams[stream.id]
            stream.handler = None

    def _on_reset(self, stream_id: int, code: int) -> None:
        stream = self._find(stream_id)
        if stream is None:
            self._on_idle_frame()
            return
        # The stream limit already bounds how many streams can live to see a tick.
        if not self._client and stream_id > self._last_id_at_tick:
            self._budgets.resets.spend(self._frames_sent)
        self._abort(stream, code, "the peer reset the stream")

    def _on_window_update(self, stream_id: int, amount: int) -> None:
        self._budgets.window_updates.spend(self._frames_sent)
        if not amount:
            raise ConnectionFault("a WINDOW_UPDATE of nothing")
        if not stream_id:
            self._send_window += amount
            if self._send_window > LARGEST_WINDOW:
                raise ConnectionFault("the connection's window overflows", ErrorCode.FLOW_CONTROL_ERROR)
        elif (stream := self._find(stream_id)) is not None:
            stream.send_window += amount
            if stream.send_window > LARGEST_WINDOW:
                self._refuse(stream_id, StreamFault("the window overflows", ErrorCode.FLOW_CONTROL_ERROR))
            elif stream.backlog is not None and stream.send_window > 0:
                self._turns[stream_id] = stream
        if self._turns:
            self._drain()

    def _admit_settings(self, size: int) -> None:
        """Comes before a SETTINGS frame of `size` bytes is read."""
        if size > limits.MAX_SETTINGS_PER_FRAME * wire.SETTING.size:
            raise too_much("too many settings in one frame")
        self._budgets.settings.spend(self._frames_sent)
        self._count_unread(limits.UNREAD_REPLY_COST)

    def _on_settings(self, values: dict[int, int]) -> None:
        """Takes settings that are valid and have been acknowledged."""
        if not self._draining:
            unchanged = self.max_streams if self._greeted else LARGEST_STREAM_ID
            self.max_streams = values.get(wire.MAX_CONCURRENT_STREAMS, unchanged)
        self._greeted = True
        if change := values.get(wire.INITIAL_WINDOW_SIZE, self._peer_window) - self._peer_window:
            self._peer_window += change
            for stream in self.streams.values():
                stream.send_window += change
                if stream.send_window > LARGEST_WINDOW:
                    raise ConnectionFault("a stream's window overflows", ErrorCode.FLOW_CONTROL_ERROR)
                if stream.backlog is not None and stream.send_window > 0:
                    self._turns[stream.id] = stream
                else:
                    self._turns.pop(stream.id, None)
            self._drain()
        self._owner.on_settings()

    def _admit_ping(self) -> None:
        self._budgets.pings.spend(self._frames_sent)
        self._count_unread(limits.UNREAD_REPLY_COST)

    def _on_ping_ack(self) -> None:
        self._on_idle_frame()
        self._owner.on_ping_ack()

    def _on_goaway(self, last_id: int, code: int) -> None:
        self._budgets.settings.spend(self._frames_sent)
        self._stop_opening()
        self._owner.on_goaway(code)
        if self._client:
            for stream in [stream for stream in self.streams.values() if stream.id > last_id]:
                self._abort(stream, ErrorCode.REFUSED_STREAM, "the peer is going away")


def data_fault(stream: Stream, size: int, end: bool) -> StreamFault | None:
    if stream.expects == NOTHING:
        return StreamFault("DATA after the end of the stream", ErrorCode.STREAM_CLOSED)
    if stream.expects == HEAD:
        return StreamFault("DATA before the response's headers")
    if stream.remaining >= 0 and (size > stream.remaining or (end and size < stream.remaining)):
        return StreamFault(_WRONG_LENGTH)
    return None
