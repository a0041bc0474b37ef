"""What each parsed frame means, for both engines, and what a peer may get away with.

Invariants:
- The public methods settle a StreamFault themselves. They raise ConnectionFault, for the engine to fail with.
- Whatever reaches a handler is well formed (RFC 9113, section 8).
- The connection's window credit returns at once, so one stalled stream never stalls another.
"""

from dataclasses import replace
from typing import Final

from filters.core.base.headers import Field
from proxy.http2 import limits, messages, wire
from proxy.http2.limits import Budgets, Settings, too_much
from proxy.http2.output import Writer
from proxy.http2.states import AFTER_PEERS_END, AFTER_RESPONSE_HEADERS, AS_SERVER
from proxy.http2.streams import Http2Stream, StreamTable
from proxy.http2.wire import LARGEST_STREAM_ID, LARGEST_WINDOW, ConnectionFault, ErrorCode, StreamFault
from proxy.stream.engine import RUNNING, TOO_MANY_PINGS, Owner
from proxy.stream.stream import Frames, Reset

NOT_READING = "the peer does not read what it is sent"
_WRONG_LENGTH = "the body's length is not what the headers promised"
_PEERS_CAUSES: Final[dict[int, Reset]] = {
    ErrorCode.CANCEL: Reset.CANCELLED,
    ErrorCode.REFUSED_STREAM: Reset.NEVER_RAN,
}


class Session:
    def __init__(self, owner: Owner, writer: Writer, settings: Settings, client: bool) -> None:
        self.owner = owner
        self.client = client
        # A peer may use the default windows before it has seen our settings, so none is smaller.
        if min(settings.stream_window, settings.connection_window) < wire.DEFAULT_WINDOW:
            settings = replace(
                settings,
                stream_window=max(settings.stream_window, wire.DEFAULT_WINDOW),
                connection_window=max(settings.connection_window, wire.DEFAULT_WINDOW),
            )
        self.settings = settings
        self.table = StreamTable(writer, self.settings.stream_window, client)
        self.greeted = False
        self.receive_window = self.settings.connection_window
        self.refill_at = self.receive_window // 2
        self._budgets = Budgets(settings.max_unsent_replies)
        self._last_id_at_tick = 0

    def announced_settings(self) -> dict[int, int]:
        settings = self.settings
        role = {wire.MAX_CONCURRENT_STREAMS: settings.max_concurrent_streams}
        extensions = {wire.ENABLE_CONNECT_PROTOCOL: 1} if settings.allows_connect else {}
        return ({wire.ENABLE_PUSH: 0} if self.client else role) | {
            **extensions,
            wire.HEADER_TABLE_SIZE: settings.header_table_size,
            wire.INITIAL_WINDOW_SIZE: settings.stream_window,
            wire.MAX_FRAME_SIZE: settings.max_frame_size,
            wire.MAX_HEADER_LIST_SIZE: settings.max_header_bytes,
        }

    def tick(self) -> None:
        self._budgets.tick(self.table.frames_sent)
        self._last_id_at_tick = self.table.last_id

    def _refuse(self, stream_id: int, fault: StreamFault) -> None:
        """Answers a stream error. A client is not charged: it has no more of them than it opened streams."""
        if self.settings.closes_on_malformed and fault.code == ErrorCode.PROTOCOL_ERROR:
            raise ConnectionFault(fault.reason)
        if not self.client:
            self._budgets.resets.spend(self.table.frames_sent)
            self._count_reply()
        self.table.send_reset(stream_id, fault.code)
        if (stream := self.table.streams.get(stream_id)) is not None:
            stream.abort(cause_of(fault.code), fault.code, fault.reason)

    def _count_reply(self) -> None:
        self.table.unsent_replies += 1
        limit = self.settings.max_unsent_replies
        if 0 < limit < self.table.unsent_replies:
            raise too_much("too many replies wait to be sent")
        self._count_unread(0 if limit else limits.UNREAD_REPLY_COST)

    def _count_unread(self, cost: int) -> None:
        if self.table.paused:
            self.table.unread_bytes += cost
            # A client's own requests may be most of the count, so `tick` gives its peer time.
            if not self.client and self.is_too_much_unread():
                raise too_much(NOT_READING)

    def is_too_much_unread(self) -> bool:
        table, limit = self.table, self.settings.max_unsent_frames
        if table.paused and 0 < limit < table.frames_sent - table.frames_at_pause + table.unsent_replies:
            return True
        return table.unread_bytes > max(limits.MAX_UNREAD_BYTES, limit * limits.UNREAD_REPLY_COST)

    def check_head(self, length: int, kind: int, flags: int) -> None:
        """What can be refused before the payload has come."""
        if not self.greeted and (kind != wire.SETTINGS or flags & wire.ACK):
            raise ConnectionFault("the peer did not begin with SETTINGS, so it may not speak HTTP/2")
        if length > self.settings.max_frame_size:
            raise ConnectionFault("a frame is larger than allowed", ErrorCode.FRAME_SIZE_ERROR)

    def on_idle_frame(self) -> None:
        self._budgets.idle_frames.spend(self.table.frames_sent)

    def _find(self, stream_id: int) -> Http2Stream | None:
        """None for a stream that has closed."""
        if stream_id > self.table.last_id or not stream_id & 1:
            raise ConnectionFault("a frame on a stream that was never opened")
        return self.table.streams.get(stream_id)

    def on_headers(self, stream_id: int, fields: list[Field], end: bool) -> None:
        if len(fields) > self.settings.max_header_count:
            # Decoding them was the work of many calls.
            self._budgets.idle_frames.spend(self.table.frames_sent, len(fields) // 100)
        try:
            if not self.client and stream_id > self.table.last_id and stream_id & 1:
                self._on_request(stream_id, fields, end)
            elif (stream := self._find(stream_id)) is None:
                if not self.table.may_be_in_flight(stream_id):
                    is_last = stream_id == self.table.last_id
                    code = ErrorCode.STREAM_CLOSED if is_last else ErrorCode.PROTOCOL_ERROR
                    raise ConnectionFault("HEADERS on a stream that is closed or was skipped", code)
                self.on_idle_frame()
            elif stream.state in AFTER_RESPONSE_HEADERS:
                self._on_response(stream, fields, end)
            else:
                self._on_trailers(stream, fields, end)
        except StreamFault as fault:
            self._refuse(stream_id, fault)

    def _on_request(self, stream_id: int, fields: list[Field], end: bool) -> None:
        self.table.last_id = stream_id
        if stream_id > self.table.accepts_up_to:
            self.on_idle_frame()
            return
        self._count_unread(limits.UNREAD_REQUEST_COST)
        if len(self.table.streams) >= self.settings.max_concurrent_streams:
            raise StreamFault("too many streams", ErrorCode.REFUSED_STREAM)
        headers = messages.read_request(fields, self.settings)
        length = messages.declared_length(headers.index)
        if end and length > 0:
            raise StreamFault(_WRONG_LENGTH)
        self.owner.on_request(Http2Stream(self.table, stream_id, AS_SERVER[end], length), headers, end)

    def _on_response(self, stream: Http2Stream, fields: list[Field], end: bool) -> None:
        headers = messages.read_response(fields, self.settings)
        interim = headers.index[b":status"].startswith(b"1")
        length = messages.response_length(headers, stream.method)
        if end and interim:
            raise StreamFault("a 1xx response ends the stream")
        if end and length > 0:
            raise StreamFault(_WRONG_LENGTH)
        handler = stream.handler
        if interim:
            self.on_idle_frame()
            if handler is not None:
                handler.on_interim_headers(headers)
            return
        stream.state = AFTER_RESPONSE_HEADERS[stream.state]
        stream.remaining = length
        if end:
            stream.on_peers_end()
        if handler is not None:
            handler.on_response_headers(headers, end)

    def _on_trailers(self, stream: Http2Stream, fields: list[Field], end: bool) -> None:
        if stream.state not in AFTER_PEERS_END:
            raise StreamFault("HEADERS after the end of the stream", ErrorCode.STREAM_CLOSED)
        if not end:
            raise StreamFault("trailers do not end the stream")
        if stream.remaining > 0:
            raise StreamFault(_WRONG_LENGTH)
        trailers = messages.read_trailers(fields, self.settings)
        handler = stream.handler
        stream.on_peers_end()
        if handler is None:
            return
        if self.client:
            handler.on_response_trailers(trailers)
        else:
            handler.on_request_trailers(trailers)

    def on_data(self, stream_id: int, data: bytes, size: int, end: bool) -> None:
        """`size` is what flow control counts: the data and its padding."""
        stream = self._find(stream_id)
        self.receive_window -= size
        if self.receive_window <= self.refill_at:
            self.refill_connection()
        if not data and (stream is None or not end):
            self.on_idle_frame()
        if stream is None:
            if not self.table.may_be_in_flight(stream_id):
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
            stream.on_peers_end()
        if handler is not None and (data or end):
            if self.client:
                handler.on_response_data(data, end)
            else:
                handler.on_request_data(data, end)
        stream.return_credit()

    def on_frames(self, stream: Http2Stream, frames: Frames) -> None:
        """Full DATA frames that the stream is known to expect, and to have room for."""
        self.receive_window -= frames.size
        if self.receive_window <= self.refill_at:
            self.refill_connection()
        stream.receive_window -= frames.size
        if stream.remaining > 0:
            stream.remaining -= frames.size
        if stream.handler is not None and self.client:
            stream.handler.on_response_frames(frames)
        elif stream.handler is not None:
            stream.handler.on_request_frames(frames)
        stream.return_credit()

    def refill_connection(self) -> None:
        used = self.settings.connection_window - self.receive_window
        self.receive_window += used
        self._count_unread(limits.UNREAD_REQUEST_COST)
        self.table.writer.write_credit(0, used)

    def on_reset(self, stream_id: int, code: int) -> None:
        stream = self._find(stream_id)
        if stream is None:
            self.on_idle_frame()
            return
        # The stream limit already bounds how many streams can live to see a tick.
        if not self.client and stream_id > self._last_id_at_tick:
            self._budgets.resets.spend(self.table.frames_sent)
        stream.abort(_PEERS_CAUSES.get(code, Reset.REMOTE_RESET), code, "the peer reset the stream")

    def on_window_update(self, stream_id: int, amount: int) -> None:
        self._budgets.window_updates.spend(self.table.frames_sent)
        if not amount:
            raise ConnectionFault("a WINDOW_UPDATE of nothing")
        if not stream_id:
            self.table.send_window += amount
            if self.table.send_window > LARGEST_WINDOW:
                raise ConnectionFault("the connection's window overflows", ErrorCode.FLOW_CONTROL_ERROR)
        elif (stream := self._find(stream_id)) is not None:
            stream.send_window += amount
            if stream.send_window > LARGEST_WINDOW:
                self._refuse(stream_id, StreamFault("the window overflows", ErrorCode.FLOW_CONTROL_ERROR))
            else:
                self.table.line_up(stream)
        self.table.drain()

    def admit_settings(self, size: int) -> None:
        """Comes before a SETTINGS frame of `size` bytes is read."""
        if size > limits.MAX_SETTINGS_PER_FRAME * wire.SETTING.size:
            raise too_much("too many settings in one frame")
        self._budgets.settings.spend(self.table.frames_sent)
        self._count_reply()

    def on_settings(self, values: dict[int, int]) -> None:
        """Takes settings that are valid and have been acknowledged."""
        table = self.table
        if table.phase is RUNNING:
            unchanged = table.max_streams if self.greeted else LARGEST_STREAM_ID
            table.max_streams = values.get(wire.MAX_CONCURRENT_STREAMS, unchanged)
        self.greeted = True
        table.peer_allows_connect |= values.get(wire.ENABLE_CONNECT_PROTOCOL) == 1
        table.peer_max_header_bytes = values.get(wire.MAX_HEADER_LIST_SIZE, table.peer_max_header_bytes)
        if change := values.get(wire.INITIAL_WINDOW_SIZE, table.peer_window) - table.peer_window:
            table.peer_window += change
            for stream in self.table.streams.values():
                stream.send_window += change
                if stream.send_window > LARGEST_WINDOW:
                    raise ConnectionFault("a stream's window overflows", ErrorCode.FLOW_CONTROL_ERROR)
                table.line_up(stream)
            table.drain()
        self.owner.on_settings()

    def admit_ping(self) -> None:
        self._budgets.pings.spend(self.table.frames_sent)
        self._count_reply()

    def on_ping_ack(self) -> None:
        self.on_idle_frame()
        self.owner.on_ping_ack()

    def on_goaway(self, last_id: int, code: int, debug_data: bytes) -> None:
        self._budgets.settings.spend(self.table.frames_sent)
        self.table.stop_opening()
        self.owner.on_goaway(code, debug_data)
        if not self.client:
            return
        # An error may be about the next stream, or about large headers. Sent again, they would break the
        # next connection too.
        is_error = code != ErrorCode.NO_ERROR and debug_data != TOO_MANY_PINGS
        left_out = [stream for stream in self.table.streams.values() if stream.id > last_id]
        for stream in left_out:
            if is_error and (stream is left_out[0] or stream.header_bytes > limits.LARGE_HEADER_BYTES):
                stream.abort(Reset.CONNECTION_LOST, code, "the peer ended the connection with an error")
            else:
                stream.abort(Reset.NEVER_RAN, ErrorCode.REFUSED_STREAM, "the peer is going away")


def cause_of(code: int) -> Reset:
    """Of a fault that we found."""
    return Reset.OVERLOADED if code == ErrorCode.ENHANCE_YOUR_CALM else Reset.PROTOCOL_ERROR


def data_fault(stream: Http2Stream, size: int, end: bool) -> StreamFault | None:
    if stream.state in AFTER_RESPONSE_HEADERS:
        return StreamFault("DATA before the response's headers")
    if stream.state not in AFTER_PEERS_END:
        return StreamFault("DATA after the end of the stream", ErrorCode.STREAM_CLOSED)
    if stream.remaining >= 0 and (size > stream.remaining or (end and size < stream.remaining)):
        return StreamFault(_WRONG_LENGTH)
    return None
