"""The fast engine's frames: each kind read with every check, and written. `fast` adds the shortcuts."""

from typing import Final

from librt.strings import BytesWriter, write_i32_be
from mypy_extensions import i64, u8

from filters.core.base.headers import Field
from proxy.http2 import limits, wire
from proxy.http2.hpack_decoder import HpackDecoder
from proxy.http2.hpack_encoder import HpackEncoder
from proxy.http2.output import SMALL_CHUNK, Writer
from proxy.http2.session import Session
from proxy.http2.wire import (
    DATA,
    DEFAULT_FRAME_SIZE,
    END_HEADERS,
    END_STREAM,
    HEADERS,
    ConnectionFault,
    ErrorCode,
)
from proxy.stream.engine import Owner

_LOW_31_BITS: Final = (1 << 31) - 1

_FIXED_SIZES: Final = {wire.PRIORITY: 5, wire.RST_STREAM: 4, wire.PING: 8, wire.WINDOW_UPDATE: 4}
_ON_A_STREAM: Final = frozenset({DATA, HEADERS, wire.PRIORITY, wire.RST_STREAM})
_ON_THE_CONNECTION: Final = frozenset({wire.SETTINGS, wire.PING, wire.GOAWAY})


class Block:
    """A header block, which may come in several frames."""

    def __init__(self, stream_id: int, end: bool) -> None:
        self.stream_id = stream_id
        self.end = end
        self.pieces: list[bytes] = []
        self.size = 0


class FrameReader:
    def __init__(self, session: Session, decoder: HpackDecoder, encoder: HpackEncoder) -> None:
        self.open_block: Block | None = None
        self._session = session
        self._decoder = decoder
        self._encoder = encoder

    def read(self, kind: int, flags: int, stream_id: int, payload: bytes) -> Block | None:
        """Returns the header block that this frame completes."""
        stream_id &= _LOW_31_BITS
        if (block := self.open_block) is not None:
            if kind != wire.CONTINUATION or stream_id != block.stream_id:
                raise ConnectionFault("a header block is interrupted")
            return self._add_to_block(block, flags, payload)
        if kind in (_ON_THE_CONNECTION if stream_id else _ON_A_STREAM):
            raise ConnectionFault("a frame is on the wrong kind of stream")
        if _FIXED_SIZES.get(kind, len(payload)) != len(payload):
            raise _wrong_size()

        if kind == wire.WINDOW_UPDATE:
            self._session.on_window_update(stream_id, int.from_bytes(payload) & _LOW_31_BITS)
        elif kind == DATA:
            data = _unpadded(payload, 0) if flags & wire.PADDED else payload
            self._session.on_data(stream_id, data, len(payload), bool(flags & END_STREAM))
        elif kind == wire.RST_STREAM:
            self._session.on_reset(stream_id, int.from_bytes(payload))
        elif kind == wire.PING and flags & wire.ACK:
            self._session.on_ping_ack()
        elif kind == wire.PING:
            self._session.admit_ping()
            self._session.table.writer.write(wire.frame(wire.PING, wire.ACK, 0, payload))
        elif kind == HEADERS:
            return self._read_headers(flags, stream_id, payload)
        elif kind == wire.SETTINGS:
            self._read_settings(flags, payload)
        elif kind == wire.GOAWAY:
            if len(payload) < 8:
                raise _wrong_size()
            last_id = int.from_bytes(payload[:4]) & _LOW_31_BITS
            self._session.on_goaway(last_id, int.from_bytes(payload[4:8]), payload[8:])
        elif kind == wire.PUSH_PROMISE:
            raise ConnectionFault("PUSH_PROMISE is not allowed")
        elif kind == wire.CONTINUATION:
            raise ConnectionFault("CONTINUATION without a header block")
        else:
            if kind == wire.PRIORITY:
                _check_priority(stream_id, payload)
            self._session.on_idle_frame()
        return None

    def _read_headers(self, flags: int, stream_id: int, payload: bytes) -> Block | None:
        priority_size = 5 if flags & wire.PRIORITIZED else 0
        if flags & wire.PADDED:
            payload = _unpadded(payload, priority_size)
        if priority_size:
            if len(payload) < priority_size:
                raise _wrong_size()
            _check_priority(stream_id, payload)
        return self._add_to_block(Block(stream_id, bool(flags & END_STREAM)), flags, payload[priority_size:])

    def _add_to_block(self, block: Block, flags: int, piece: bytes) -> Block | None:
        block.pieces.append(piece)
        block.size += len(piece)
        if len(block.pieces) > limits.MAX_FRAMES_PER_BLOCK:
            raise limits.too_much("too many CONTINUATION frames")
        if block.size > limits.max_block_bytes(self._session.settings):
            raise limits.too_much("a header block is too large")
        self.open_block = None if flags & END_HEADERS else block
        return block if flags & END_HEADERS else None

    def _read_settings(self, flags: int, payload: bytes) -> None:
        if len(payload) % wire.SETTING.size or (flags & wire.ACK and payload):
            raise _wrong_size()
        if flags & wire.ACK:
            self._session.on_idle_frame()
            self._decoder.settings_acknowledged()
            return
        self._session.admit_settings(len(payload))
        values = {}
        for key, value in wire.SETTING.iter_unpack(payload):
            values[key] = value
            if key == wire.HEADER_TABLE_SIZE:
                self._encoder.resize(value)
            elif key == wire.INITIAL_WINDOW_SIZE and value > wire.LARGEST_WINDOW:
                raise ConnectionFault("the initial window is too large", ErrorCode.FLOW_CONTROL_ERROR)
            elif (
                (key == wire.ENABLE_PUSH and value > (0 if self._session.client else 1))
                or (key == wire.ENABLE_CONNECT_PROTOCOL and value > 1)
                or (key == wire.MAX_FRAME_SIZE and not DEFAULT_FRAME_SIZE <= value <= wire.LARGEST_FRAME_SIZE)
            ):
                raise ConnectionFault(f"setting {key} is out of range")
        self._session.table.writer.write(wire.frame(wire.SETTINGS, wire.ACK, 0))
        self._session.on_settings(values)


class FrameWriter(Writer):
    """Its frames never exceed the default size, which every peer accepts."""

    def __init__(self, owner: Owner, encoder: HpackEncoder) -> None:
        super().__init__(owner)
        self._encoder = encoder

    def write_headers(self, stream_id: int, fields: list[Field], end: bool) -> int:
        out = self._buffer
        start: i64 = len(out)
        _write_head(out, 0, HEADERS, END_HEADERS | END_STREAM if end else END_HEADERS, stream_id)
        try:
            self._encoder.encode(fields, out)
        except BaseException:
            out.truncate(start)
            raise
        size: int = len(out) - start - 9
        if size <= DEFAULT_FRAME_SIZE:
            high: u8 = size >> 8
            low: u8 = size & 0xFF
            out[start + 1] = high
            out[start + 2] = low
        else:
            written = self._take_buffer()
            self._pieces.append(written[:start])
            self._write_in_parts(stream_id, written[start + 9 :], end)
        self._announce()
        return size

    def _write_in_parts(self, stream_id: int, block: bytes, end: bool) -> None:
        kind, flags = HEADERS, int(end)
        for start in range(0, len(block), DEFAULT_FRAME_SIZE):
            if start + DEFAULT_FRAME_SIZE >= len(block):
                flags |= END_HEADERS
            self._buffer.write(wire.frame(kind, flags, stream_id, block[start : start + DEFAULT_FRAME_SIZE]))
            kind, flags = wire.CONTINUATION, 0

    def write_data(self, stream_id: int, data: bytes | memoryview, end: bool) -> None:
        if isinstance(data, bytes) and len(data) < SMALL_CHUNK:
            _write_head(self._buffer, len(data), DATA, END_STREAM if end else 0, stream_id)
            self.write(data)
            return
        size = len(data)
        if size > DEFAULT_FRAME_SIZE:
            view = memoryview(data)
            last = (size - 1) // DEFAULT_FRAME_SIZE * DEFAULT_FRAME_SIZE
            head = wire.FRAME_HEAD.pack(0, DEFAULT_FRAME_SIZE, DATA, 0, stream_id)
            self._write_piece(head)
            self._pieces.append(view[:DEFAULT_FRAME_SIZE])
            for start in range(DEFAULT_FRAME_SIZE, last, DEFAULT_FRAME_SIZE):
                self._pieces.append(head)
                self._pieces.append(view[start : start + DEFAULT_FRAME_SIZE])
            data, size = view[last:], size - last
        _write_head(self._buffer, size, DATA, END_STREAM if end else 0, stream_id)
        if size >= SMALL_CHUNK:
            self._write_piece(data)
        else:
            self._buffer.write(bytes(data))
        self._announce()


def _write_head(out: BytesWriter, length: int, kind: int, flags: u8, stream_id: int) -> None:
    write_i32_be(out, length << 8 | kind)
    out.append(flags)
    write_i32_be(out, stream_id)


def _unpadded(payload: bytes, fixed_size: int) -> bytes:
    if len(payload) <= fixed_size:
        raise _wrong_size()
    if payload[0] >= len(payload) - fixed_size:
        raise ConnectionFault("a frame has more padding than payload")
    return payload[1 : len(payload) - payload[0]]


def _check_priority(stream_id: int, payload: bytes) -> None:
    if int.from_bytes(payload[:4]) & _LOW_31_BITS == stream_id:
        raise ConnectionFault("a stream depends on itself")


def _wrong_size() -> ConnectionFault:
    return ConnectionFault("a frame has the wrong size for its type", ErrorCode.FRAME_SIZE_ERROR)
