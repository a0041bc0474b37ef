"""An HTTP/2 connection as its owner sees it.

Bytes go to a reader, which gives frames to the session, which moves the table's streams, which send through a
writer. The fast engine and the reference engine differ only in their reader and writer.
"""

import sys
from collections.abc import Iterable

from filters.core.base.headers import Field, size_of
from proxy.http2 import limits, wire
from proxy.http2.messages import UNKNOWN_LENGTH, as_extended_connect
from proxy.http2.session import NOT_READING, Session, cause_of
from proxy.http2.states import AS_CLIENT
from proxy.http2.streams import Http2Stream
from proxy.http2.wire import ConnectionFault, ErrorCode
from proxy.stream.engine import CLOSING, Engine, HeadersTooLargeError, UnsendableError
from proxy.stream.stream import Handler, Reset, Stream


class Reader:
    def read(self, data: bytes) -> None:
        """Takes what follows the client's preface. Raises ConnectionFault."""
        raise NotImplementedError

    def unfinished_block(self) -> int:
        """The stream of a header block that has arrived in part, or zero."""
        raise NotImplementedError


def stream_of_cut_headers(frame_start: bytearray) -> int:
    return int.from_bytes(frame_start[5:9]) if len(frame_start) >= 9 and frame_start[3] == wire.HEADERS else 0


def _list_size(fields: list[Field]) -> int:
    """As SETTINGS_MAX_HEADER_LIST_SIZE counts."""
    return size_of(fields) + wire.FIELD_OVERHEAD * len(fields)


class Http2Engine(Engine):
    def __init__(self, session: Session, reader: Reader) -> None:
        super().__init__(session.table.streams)
        self.table = session.table
        self.reader = reader
        self.error_code = 0  # of its failure
        self._session = session
        self._preface = b"" if session.client else wire.PREFACE
        self._unread_ticks = 0

    @property
    def max_streams(self) -> int:
        return self.table.max_streams

    @property
    def queued_bytes(self) -> int:
        return self.table.queued_bytes

    @property
    def unfinished_request(self) -> int:
        stream_id = self.reader.unfinished_block()
        return stream_id if stream_id > max(0, self.table.last_id) else 0

    def queues(self) -> Iterable[tuple[Stream, float]]:
        return [(each, each.backlog.moved_at) for each in self.table.backlogged.values() if each.backlog]

    def peer_takes(self, fields: list[Field]) -> bool:
        return _list_size(fields) <= self.table.peer_max_header_bytes

    def disregard_header_limit(self) -> None:
        self.table.peer_max_header_bytes = sys.maxsize

    def receive(self, data: bytes) -> None:
        if self.table.phase is not CLOSING:
            try:
                self.reader.read(self._skip_preface(data) if self._preface else data)
            except ConnectionFault as fault:
                self._fail(fault)

    def take_output(self) -> bytes:
        if not self.table.paused:
            self.table.unsent_replies = 0
        return self.table.writer.take()

    @property
    def has_bulk_output(self) -> bool:
        return self.table.writer.has_bulk

    def take_pieces(self) -> list[bytes | memoryview]:
        if not self.table.paused:
            self.table.unsent_replies = 0
        return self.table.writer.take_pieces()

    def pause_output(self) -> None:
        self.table.paused = True
        self.table.frames_at_pause = self.table.frames_sent

    def resume_output(self) -> None:
        self.table.paused = False
        self.table.unread_bytes = self.table.unsent_replies = self._unread_ticks = 0
        self.table.drain()

    def tick(self) -> None:
        self._session.tick()
        if self._session.is_too_much_unread():
            self._unread_ticks += 1
            if self._unread_ticks >= limits.MAX_UNREAD_TICKS:
                self._fail(limits.too_much(NOT_READING))

    def connection_lost(self, detail: str) -> None:
        self.table.shut()
        self._abort_all(Reset.CONNECTION_LOST, ErrorCode.CONNECT_ERROR, detail)

    def open_stream(self, handler: Handler, fields: list[Field], end: bool) -> Stream:
        table = self.table
        if len(table.streams) >= table.max_streams:
            return super().open_stream(handler, fields, end)
        header_bytes = _list_size(fields)
        if header_bytes > table.peer_max_header_bytes:
            raise HeadersTooLargeError
        stream = Http2Stream(table, table.last_id + 2, AS_CLIENT[end], UNKNOWN_LENGTH)
        stream.header_bytes = header_bytes
        if stream.id == wire.LARGEST_STREAM_ID:
            table.stop_opening()
        stream.handler = handler
        stream.method = b""
        for field in fields:
            if field[0] == b":method":
                stream.method = field[1]
                break
        table.frames_sent += 1
        size = table.writer.write_headers(stream.id, fields, end)
        if table.paused:
            table.unread_bytes += size
        return stream

    def open_tunnel(self, handler: Handler, fields: list[Field]) -> Stream:
        if not self.table.peer_allows_connect:
            # Some would answer it by closing a connection that others share.
            raise UnsendableError("the backend has not announced extended CONNECT")
        return self.open_stream(handler, as_extended_connect(fields), False)

    def ping(self) -> None:
        if self.table.phase is not CLOSING:
            self.table.writer.write(wire.frame(wire.PING, 0, 0, bytes(8)))

    def announce_shutdown(self) -> None:
        self._write_goaway(self.table.accepts_up_to, ErrorCode.NO_ERROR, "")
        self.ping()

    def goaway(self) -> None:
        self._write_goaway(self.table.last_id, ErrorCode.NO_ERROR, "")

    def _write_goaway(self, last_id: int, code: int, detail: str) -> None:
        table = self.table
        if table.phase is not CLOSING:
            table.accepts_up_to = min(table.accepts_up_to, max(last_id, 0))
            table.stop_opening()
            payload = table.accepts_up_to.to_bytes(4) + code.to_bytes(4) + detail.encode()
            table.writer.write(wire.frame(wire.GOAWAY, 0, 0, payload))

    def _skip_preface(self, data: bytes) -> bytes:
        size = min(len(self._preface), len(data))
        if data[:size] != self._preface[:size]:
            raise ConnectionFault("the client did not begin with the HTTP/2 preface")
        self._preface = self._preface[size:]
        return data[size:]

    def _fail(self, fault: ConnectionFault) -> None:
        if self.table.phase is not CLOSING:
            self._write_goaway(self.table.last_id, fault.code, fault.reason)
            self.table.shut()
            self.error_code = fault.code
            self._session.owner.on_failure(cause_of(fault.code), fault.reason)
            self._abort_all(cause_of(fault.code), fault.code, fault.reason)

    def _abort_all(self, cause: Reset, code: int, detail: str) -> None:
        for stream in list(self.table.streams.values()):
            stream.abort(cause, code, detail)
