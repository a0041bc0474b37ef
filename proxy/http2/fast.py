"""The default engine: the frame loop, and shortcuts for what ordinary calls consist of.

A shortcut applies only when it can tell cheaply that all is well. It never refuses anything: whatever it is
unsure of goes, untouched, to the general path in `framing` and `session`.
"""

from typing import Final

from filters.core.base.headers import Field, Headers
from proxy.http2 import messages
from proxy.http2.framing import Framer
from proxy.http2.interface import Owner, Settings
from proxy.http2.messages import MAX_LENGTH_DIGITS, UNKNOWN_LENGTH
from proxy.http2.streams import BODY, HEAD, NOTHING, Stream
from proxy.http2.wire import (
    DATA,
    DEFAULT_FRAME_SIZE,
    END_HEADERS,
    END_STREAM,
    FRAME_HEAD,
    HEADERS,
    LARGEST_STREAM_ID,
    PREFACE,
    ConnectionFault,
    StreamFault,
)

MAX_SHAPES: Final = 1024
MAX_SHAPE_BYTES: Final = 1024
MAX_REPEATED_BLOCKS: Final = 16
MAX_REPEATED_BLOCK_BYTES: Final = 256

_pack_head: Final = FRAME_HEAD.pack
_unpack_head: Final = FRAME_HEAD.unpack_from
_LAST_HEADERS: Final = END_HEADERS | END_STREAM
_METHODS: Final = frozenset({b"POST", b"GET", b"PUT", b"DELETE", b"PATCH", b"HEAD", b"OPTIONS"})
_SCHEMES: Final = frozenset({b"http", b"https"})
_STATUSES_WITH_BODY: Final = frozenset(b"%d" % status for status in range(200, 600)) - {b"204", b"304"}

# A shape is a block's names, in order. These have passed the full check, on any connection.
Shape = tuple[bytes, ...]
_request_shapes: Final[set[Shape]] = set()
_response_shapes: Final[set[Shape]] = set()
_trailer_shapes: Final[set[Shape]] = set()


class FastEngine(Framer):
    __slots__ = ("_max_open", "_partial", "_preface", "_received", "_received_version", "_sent")

    def __init__(self, owner: Owner, settings: Settings, *, client: bool) -> None:
        super().__init__(owner, settings, client=client)
        self._max_open = settings.max_concurrent_streams
        self._preface = b"" if client else PREFACE
        self._partial = bytearray()
        # Checked response and trailer blocks: fields, index, the body's length and what the stream expected.
        self._received: dict[bytes, tuple[list[Field], dict[bytes, bytes], int, int]] = {}
        self._received_version = 0
        # The last fully indexed block that did not end a stream and the last that did, each with its
        # fields and the encoder's version.
        self._sent: list[tuple[list[Field], bytes, int]] = [([], b"", -1)] * 2

    def receive(self, data: bytes) -> None:
        if self._closed:
            return
        try:
            if self._preface:
                data = self._skip_preface(data)
            self._read_frames(data, self._finish_partial(data) if self._partial else 0)
            if self._receive_window <= self._refill_at and not self._closed:
                self._refill_connection()
        except ConnectionFault as fault:
            self._partial.clear()
            self._fail(fault)

    def send_data(self, stream: Stream, data: bytes, end: bool) -> bool:
        size = len(data)
        if not (
            0 < size <= DEFAULT_FRAME_SIZE
            and size <= stream.send_window
            and size <= self._send_window
            and stream.sending
            and stream.backlog is None
            and not self._paused
        ):
            return super().send_data(stream, data, end)
        stream.send_window -= size
        self._send_window -= size
        self._frames_sent += 1
        self._output.append(_pack_head(0, size, DATA, end, stream.id))
        self._output.append(data)
        if end:
            stream.sending = False
            if stream.expects == NOTHING:
                del self.streams[stream.id]
                stream.handler = None
        if self._quiet:
            self._quiet = False
            self._owner.on_output()
        return True

    def send_headers(self, stream: Stream, fields: list[Field], end: bool) -> None:
        if not stream.sending or stream.backlog is not None or self._paused:
            super().send_headers(stream, fields, end)
            return
        self._frames_sent += 1
        if end:
            stream.sending = False
            if stream.expects == NOTHING:
                del self.streams[stream.id]
                stream.handler = None
        earlier, block, version = self._sent[end]
        if version == self._encoder.version and fields == earlier:
            self._output.append(_pack_head(0, len(block), HEADERS, END_HEADERS + end, stream.id))
            self._output.append(block)
            if self._quiet:
                self._quiet = False
                self._owner.on_output()
            return
        block = self._encoder.encode(fields)
        if len(block) == len(fields):
            self._sent[end] = (fields.copy(), block, self._encoder.version)
        self._write_block(stream.id, block, end)

    def _skip_preface(self, data: bytes) -> bytes:
        size = min(len(self._preface), len(data))
        if data[:size] != self._preface[:size]:
            raise ConnectionFault("the client did not begin with the HTTP/2 preface")
        self._preface = self._preface[size:]
        return data[size:]

    def _finish_partial(self, data: bytes) -> int:
        """Completes the frame that the last read cut, copying no more than that. Returns the bytes used."""
        partial = self._partial
        used = max(0, 9 - len(partial))
        partial += data[:used]
        if len(partial) < 9:
            return len(data)
        high, length, kind, flags, _ = _unpack_head(partial)
        length += high << 16
        self._check_head(length, kind, flags)
        stop: int = used + 9 + length - len(partial)
        partial += memoryview(data)[used:stop]
        if stop > len(data):
            return len(data)
        whole = bytes(partial)
        partial.clear()
        self._read_frames(whole, 0)
        return stop

    def _read_frames(self, data: bytes, at: int) -> None:
        size = len(data)
        last_head = size - 9
        streams = self.streams
        client = self._client
        on_block = self._on_response_block if client else self._on_request_block
        half_window = self._stream_window // 2
        # No frame is short enough for a shortcut while only one kind may come next.
        longest = DEFAULT_FRAME_SIZE if self._greeted and self._open_block is None else -1
        while at <= last_head:
            high, length, kind, flags, stream_id = _unpack_head(data, at)
            start = at + 9
            at = start + length
            if length <= longest and at <= size and not high:
                if kind == HEADERS:
                    if flags == END_HEADERS:
                        on_block(stream_id, data[start:at], False)
                        continue
                    if flags == _LAST_HEADERS:
                        on_block(stream_id, data[start:at], True)
                        continue
                elif kind == DATA and flags <= END_STREAM and length:
                    stream = streams.get(stream_id)
                    if stream is not None and stream.expects == BODY:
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
                            self._receive_window -= length
                            end = flags == END_STREAM
                            if end:
                                stream.expects = NOTHING
                                if not stream.sending and stream.backlog is None:
                                    del streams[stream_id]
                                    stream.handler = None
                            if client:
                                handler.on_response_data(data[start:at], end)
                            else:
                                handler.on_request_data(data[start:at], end)
                            continue
            if self._closed:
                return
            at += high << 16
            self._check_head(at - start, kind, flags)
            if at > size:
                at = start - 9
                break
            self._on_frame(kind, flags, stream_id, data[start:at])
            longest = DEFAULT_FRAME_SIZE if self._open_block is None else -1
        if at < size:
            self._partial += memoryview(data)[at:]

    def _read_data_run(self, stream: Stream, data: bytes, start: int) -> int:
        """Delivers as one piece the full DATA frames of a stream that follow one another."""
        head = data[start - 9 : start]
        view = memoryview(data)
        room = min(stream.receive_window, self._receive_window)
        if stream.remaining >= 0:
            room = min(room, stream.remaining)
        stride = DEFAULT_FRAME_SIZE + 9
        stop = start + DEFAULT_FRAME_SIZE
        pieces = [view[start:stop]]
        for _ in range(min(room // DEFAULT_FRAME_SIZE - 1, (len(data) - stop) // stride)):
            if not data.startswith(head, stop):
                break
            stop += stride
            pieces.append(view[stop - DEFAULT_FRAME_SIZE : stop])
        run = b"".join(pieces)
        self._on_data(stream.id, run, len(run), False)
        return stop

    def _on_block(self, stream_id: int, block: bytes, end: bool) -> None:
        (self._on_response_block if self._client else self._on_request_block)(stream_id, block, end)

    def _on_request_block(self, stream_id: int, block: bytes, end: bool) -> None:
        fields, index = self._decoder.decode(block)
        if (
            index is not None
            and self._last_id < stream_id <= self._accepts_up_to
            and stream_id & 1
            and len(self.streams) < self._max_open
            and not self._paused
            and (tuple(index) in _request_shapes or self._learn_request(fields, index))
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
                self._last_id = stream_id
                self.streams[stream_id] = stream = Stream(
                    stream_id,
                    self._peer_window,
                    self._stream_window,
                    NOTHING if end else BODY,
                    UNKNOWN_LENGTH if text is None else int(text),
                )
                stream.engine = self
                self._owner.on_request(stream, Headers(fields, index), end)
                return
        if not self._closed:
            self._on_headers(stream_id & LARGEST_STREAM_ID, fields, end)

    def _learn_request(self, fields: list[Field], index: dict[bytes, bytes]) -> bool:
        try:
            messages.read_request(fields, self._settings)
        except StreamFault:
            return False
        return b":path" in index and _remember(_request_shapes, index)

    def _on_response_block(self, stream_id: int, block: bytes, end: bool) -> None:
        known = self._received.get(block)
        if known is not None and self._received_version == self._decoder.version:
            fields, index, length, expected = known
            fields, index = fields.copy(), index.copy()
        else:
            fields, index, length, expected = self._decode_response(block)
        stream = self.streams.get(stream_id)
        if stream is not None and stream.expects == expected and (handler := stream.handler) is not None:
            if expected == BODY:
                if end and stream.remaining <= 0:
                    stream.expects = NOTHING
                    if not stream.sending and stream.backlog is None:
                        del self.streams[stream_id]
                        stream.handler = None
                    handler.on_response_trailers(Headers(fields, index))
                    return
            elif stream.method == b"POST" and not (end and length > 0):
                stream.expects = BODY
                stream.remaining = length
                if end:
                    self._peer_ended(stream)
                handler.on_response_headers(Headers(fields, index), end)
                return
        if not self._closed:
            self._on_headers(stream_id & LARGEST_STREAM_ID, fields, end)

    def _decode_response(self, block: bytes) -> tuple[list[Field], dict[bytes, bytes], int, int]:
        """The last item is HEAD for an ordinary response, BODY for ordinary trailers, and otherwise -1."""
        version = self._decoder.version
        fields, index = self._decoder.decode(block)
        if index is None or b"te" in index:
            return fields, {}, 0, -1
        status = index.get(b":status")
        shapes = _trailer_shapes if status is None else _response_shapes
        try:
            if tuple(index) not in shapes:
                read = messages.read_trailers if status is None else messages.read_response
                read(fields, self._settings)
                _remember(shapes, index)
            length = messages.declared_length(index)
        except StreamFault:
            return fields, {}, 0, -1
        expected = BODY if status is None else HEAD if status in _STATUSES_WITH_BODY else -1
        if version == self._decoder.version and len(block) <= MAX_REPEATED_BLOCK_BYTES:
            if version != self._received_version or len(self._received) >= MAX_REPEATED_BLOCKS:
                self._received.clear()
                self._received_version = version
            self._received[block] = (fields.copy(), index.copy(), length, expected)
        return fields, index, length, expected


def _remember(shapes: set[Shape], index: dict[bytes, bytes]) -> bool:
    if sum(map(len, index)) <= MAX_SHAPE_BYTES:
        if len(shapes) >= MAX_SHAPES:
            shapes.clear()
        shapes.add(tuple(index))
    return True
