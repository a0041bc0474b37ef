"""The default engine: the frame loop, and shortcuts for what ordinary calls consist of.

A shortcut applies only when it can tell cheaply that all is well. It never refuses anything: whatever it is
unsure of goes, untouched, to the general path in `framing` and `session`.
"""

from typing import Final

from librt.strings import read_i32_be

from filters.core.base.headers import Field, Headers
from proxy.http2 import messages, wire
from proxy.http2.engine import Http2Engine, Reader, stream_of_cut_headers
from proxy.http2.framing import FrameReader, FrameWriter
from proxy.http2.hpack_decoder import HpackDecoder
from proxy.http2.hpack_encoder import HpackEncoder
from proxy.http2.limits import Settings
from proxy.http2.messages import MAX_LENGTH_DIGITS, UNKNOWN_LENGTH
from proxy.http2.session import Session
from proxy.http2.states import AFTER_PEERS_END, AFTER_RESPONSE_HEADERS, AS_SERVER, Transitions
from proxy.http2.streams import Http2Stream
from proxy.http2.wire import DATA, DEFAULT_FRAME_SIZE, END_HEADERS, END_STREAM, HEADERS, StreamFault
from proxy.stream.engine import CLOSING, Owner
from proxy.stream.stream import Frames

MAX_REPEATED_BLOCKS: Final = 16
MAX_REPEATED_BLOCK_BYTES: Final = 256

_unpack_head: Final = wire.FRAME_HEAD.unpack_from
_LAST_HEADERS: Final = END_HEADERS | END_STREAM
_METHODS: Final = frozenset({b"POST", b"GET", b"PUT", b"DELETE", b"PATCH", b"HEAD", b"OPTIONS"})
_SCHEMES: Final = frozenset({b"http", b"https"})
_STATUSES_WITH_BODY: Final = frozenset(b"%d" % status for status in range(200, 600)) - {b"204", b"304"}
_NO_SHORTCUT: Final[Transitions] = {}

# A block's fields, their index, the body's length, and the states in which a stream expects it.
Response = tuple[list[Field], dict[bytes, bytes], int, Transitions]


def fast_engine(owner: Owner, settings: Settings, client: bool) -> Http2Engine:
    encoder = HpackEncoder()
    writer = FrameWriter(owner, encoder)
    session = Session(owner, writer, settings, client)
    announced = b"".join(wire.SETTING.pack(*pair) for pair in session.announced_settings().items())
    writer.write((wire.PREFACE if client else b"") + wire.frame(wire.SETTINGS, 0, 0, announced))
    if extra := session.receive_window - wire.DEFAULT_WINDOW:
        writer.write_credit(0, extra)
    return Http2Engine(session, FastReader(session, encoder))


class FastReader(Reader):
    def __init__(self, session: Session, encoder: HpackEncoder) -> None:
        self._session = session
        self._table = session.table
        self._decoder = HpackDecoder(session.settings)
        self._general = FrameReader(session, self._decoder, encoder)
        self._partial = bytearray()
        self._received: dict[bytes, Response] = {}  # checked response and trailer blocks
        self._received_version = 0

    def read(self, data: bytes) -> None:
        self._read_frames(data, self._finish_partial(data) if self._partial else 0)
        session = self._session
        if session.receive_window <= session.refill_at and self._table.phase is not CLOSING:
            session.refill_connection()

    def unfinished_block(self) -> int:
        block = self._general.open_block
        return stream_of_cut_headers(self._partial) if block is None else block.stream_id

    def _finish_partial(self, data: bytes) -> int:
        """Completes the frame that the last read cut, copying no more than that. Returns the bytes used."""
        partial = self._partial
        used = max(0, 9 - len(partial))
        partial += data[:used]
        if len(partial) < 9:
            return len(data)
        high, length, kind, flags, _ = _unpack_head(partial)
        length += high << 16
        self._session.check_head(length, kind, flags)
        stop: int = used + 9 + length - len(partial)
        rest = memoryview(data)[used:stop]
        if stop > len(data):
            partial += rest
            return len(data)
        whole = b"".join([partial, rest])
        partial.clear()
        self._read_frames(whole, 0)
        return stop

    def _read_frames(self, data: bytes, at: int) -> None:
        size = len(data)
        last_head = size - 9
        session, general = self._session, self._general
        streams = self._table.streams
        client = session.client
        half_window = self._table.stream_window // 2
        # No frame is short enough for a shortcut while only one kind may come next.
        longest = DEFAULT_FRAME_SIZE if session.greeted and general.open_block is None else -1
        while at <= last_head:
            length = data[at] << 16 | data[at + 1] << 8 | data[at + 2]
            kind, flags = data[at + 3], data[at + 4]
            stream_id: int = read_i32_be(data, at + 5)  # negative if the reserved bit is set
            start = at + 9
            at = start + length
            if length <= longest and at <= size:
                if kind == HEADERS and flags | END_STREAM == _LAST_HEADERS:
                    if client:
                        self._on_response_block(stream_id, data[start:at], flags == _LAST_HEADERS)
                    else:
                        self._on_request_block(stream_id, data[start:at], flags == _LAST_HEADERS)
                    continue
                if kind == DATA and flags <= END_STREAM and length:
                    stream = streams.get(stream_id)
                    if stream is not None and stream.state in AFTER_PEERS_END:
                        window = stream.receive_window - length
                        handler = stream.handler
                        remaining = stream.remaining
                        if length == DEFAULT_FRAME_SIZE and not flags:
                            at = self._read_data_run(stream, data, start)
                            continue
                        if (
                            window > half_window
                            and handler is not None
                            and (remaining < 0 or length == remaining or (length < remaining and not flags))
                        ):
                            if remaining > 0:
                                stream.remaining = remaining - length
                            stream.receive_window = window
                            session.receive_window -= length
                            end = flags == END_STREAM
                            if end:
                                stream.on_peers_end()
                            if client:
                                handler.on_response_data(data[start:at], end)
                            else:
                                handler.on_request_data(data[start:at], end)
                            continue
            if self._table.phase is CLOSING:
                return
            self._session.check_head(length, kind, flags)
            if at > size:
                at = start - 9
                break
            if (block := general.read(kind, flags, stream_id, data[start:at])) is not None:
                on_block = self._on_response_block if client else self._on_request_block
                on_block(block.stream_id, b"".join(block.pieces), block.end)
            longest = DEFAULT_FRAME_SIZE if general.open_block is None else -1
        if at < size:
            self._partial += memoryview(data)[at:]

    def _read_data_run(self, stream: Http2Stream, data: bytes, start: int) -> int:
        """Delivers as one piece the full DATA frames of a stream that follow one another."""
        head = data[start - 9 : start]
        view = memoryview(data)
        room = min(stream.receive_window, self._session.receive_window)
        if stream.remaining >= 0:
            room = min(room, stream.remaining)
        stride = DEFAULT_FRAME_SIZE + 9
        stop = start + DEFAULT_FRAME_SIZE
        pieces = [view[start:stop]]
        for _ in range(min(room // DEFAULT_FRAME_SIZE - 1, (len(data) - stop) // stride)):
            if data[stop : stop + 9] != head:
                break
            stop += stride
            pieces.append(view[stop - DEFAULT_FRAME_SIZE : stop])
        size = len(pieces) * DEFAULT_FRAME_SIZE
        if len(data) <= 2 * size and size <= room:
            self._session.on_frames(stream, Frames(pieces, size, len(data) - size))
        else:
            self._session.on_data(stream.id, b"".join(pieces), size, False)
        return stop

    def _on_request_block(self, stream_id: int, block: bytes, end: bool) -> None:
        fields, index = self._decoder.decode(block)
        table = self._table
        if (
            index is not None
            and table.last_id < stream_id <= table.accepts_up_to
            and stream_id & 1
            and len(table.streams) < self._session.settings.max_concurrent_streams
            and not table.paused
            and (self._decoder.shape.suits_request or self._learn_request(fields, index))
            and index[b":method"] in _METHODS
            and index[b":scheme"] in _SCHEMES
            and (path := index[b":path"])
            and path[0] == 0x2F
            and 0x20 not in path
            and 0x20 not in index.get(b":authority", b"")
            and index.get(b"te", b"trailers") == b"trailers"
        ):
            text = index.get(b"content-length")
            if text is None or (not end and text.isdigit() and len(text) <= MAX_LENGTH_DIGITS):
                length = UNKNOWN_LENGTH if text is None else int(text)
                stream = Http2Stream(table, stream_id, AS_SERVER[end], length)
                self._session.owner.on_request(stream, Headers(fields, index), end)
                return
        if table.phase is not CLOSING:
            self._session.on_headers(stream_id & wire.LARGEST_STREAM_ID, fields, end)

    def _learn_request(self, fields: list[Field], index: dict[bytes, bytes]) -> bool:
        try:
            messages.read_request(fields, self._session.settings)
        except StreamFault:
            return False
        self._decoder.shape.suits_request = b":path" in index and b":protocol" not in index
        return self._decoder.shape.suits_request

    def _on_response_block(self, stream_id: int, block: bytes, end: bool) -> None:
        known = (
            self._received.get(block)
            if self._received and self._received_version == self._decoder.version
            else None
        )
        if known is not None:
            fields, index, length, expected = known
            fields, index = fields.copy(), index.copy()
        else:
            fields, index, length, expected = self._decode_response(block)
        table = self._table
        stream = table.streams.get(stream_id)
        if stream is not None and stream.state in expected and (handler := stream.handler) is not None:
            if expected is AFTER_PEERS_END:
                if end and stream.remaining <= 0:
                    stream.on_peers_end()
                    handler.on_response_trailers(Headers(fields, index))
                    return
            elif stream.method == b"POST" and not (end and length > 0):
                stream.state = expected[stream.state]
                stream.remaining = length
                if end:
                    stream.on_peers_end()
                handler.on_response_headers(Headers(fields, index), end)
                return
        if table.phase is not CLOSING:
            self._session.on_headers(stream_id & wire.LARGEST_STREAM_ID, fields, end)

    def _decode_response(self, block: bytes) -> Response:
        version = self._decoder.version
        fields, index = self._decoder.decode(block)
        if index is None or b"te" in index:
            return fields, {}, 0, _NO_SHORTCUT
        status = index.get(b":status")
        shape = self._decoder.shape
        try:
            if not shape.suits_response:
                read = messages.read_trailers if status is None else messages.read_response
                read(fields, self._session.settings)
                shape.suits_response = True
            length = messages.declared_length(index)
        except StreamFault:
            return fields, {}, 0, _NO_SHORTCUT
        expected = AFTER_PEERS_END
        if status is not None:
            expected = AFTER_RESPONSE_HEADERS if status in _STATUSES_WITH_BODY else _NO_SHORTCUT
        if version == self._decoder.version and len(block) <= MAX_REPEATED_BLOCK_BYTES:
            # Nothing is kept until the table stands still: with some peers it changes at every response.
            if version != self._received_version or len(self._received) >= MAX_REPEATED_BLOCKS:
                self._received.clear()
                self._received_version = version
            else:
                self._received[block] = (fields.copy(), index.copy(), length, expected)
        return fields, index, length, expected
