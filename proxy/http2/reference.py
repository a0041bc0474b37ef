"""The reference engine: h2 parses and writes the frames, and checks states, settings and windows.

h2 ends the connection for a GOAWAY, a malformed message or one stream too many, and answers frames that race
with a reset. So frames pass through here one at a time, and h2 is shown only those of live streams, with
stand-ins for their headers. What they mean for a call is decided in `session`, as for the fast engine.
"""

import logging

import hpack
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError, StreamClosedError
from h2.frame_buffer import FrameBuffer
from h2.settings import SettingCodes
from h2.settings import Settings as H2Settings
from hpack.table import HeaderTable
from hyperframe import frame as frames
from hyperframe.exceptions import HyperframeError

from filters.core.base.headers import Field
from proxy.http2 import limits, wire
from proxy.http2.engine import Http2Engine, Reader, stream_of_cut_headers
from proxy.http2.limits import Settings
from proxy.http2.output import Writer
from proxy.http2.session import Session, data_fault
from proxy.http2.states import AFTER_PEERS_END, AFTER_RESPONSE_HEADERS
from proxy.http2.wire import DEFAULT_FRAME_SIZE, DEFAULT_TABLE_SIZE, ConnectionFault, ErrorCode
from proxy.stream.engine import CLOSING, Owner

# Entries of HPACK's static table: GET, http and /; and :status 200.
_ANY_REQUEST = b"\x82\x86\x84"
_ANY_RESPONSE = b"\x88"

# At the debug level, hpack logs every header's value, credentials included.
logging.getLogger("hpack").setLevel(logging.INFO)


class _Connection(H2Connection):
    # h2 is shown no frame of a closed stream, so it need not remember 65,536 of them.
    MAX_CLOSED_STREAMS = 1


class _SendingTable(HeaderTable):
    """Takes no name from an earlier field: if grpcio found that malformed, it would fail this call too."""

    def search(self, name: bytes, value: bytes) -> tuple[int, bytes, bytes | None] | None:
        found = super().search(name, value)
        return None if found and found[2] is None and found[0] > self.STATIC_TABLE_LENGTH else found


def h2_engine(owner: Owner, settings: Settings, client: bool) -> Http2Engine:
    writer = H2Writer(owner, client)
    session = Session(owner, writer, settings, client)
    writer.greet(session)
    return Http2Engine(session, H2Reader(session, writer))


class H2Writer(Writer):
    def __init__(self, owner: Owner, client: bool) -> None:
        super().__init__(owner)
        self.h2 = _Connection(
            H2Configuration(
                client_side=client,
                validate_inbound_headers=False,
                normalize_inbound_headers=False,
                validate_outbound_headers=False,
                normalize_outbound_headers=False,
            )
        )
        self.h2.encoder.header_table = _SendingTable()

    def greet(self, session: Session) -> None:
        self._window = session.receive_window
        announced = {SettingCodes(key): value for key, value in session.announced_settings().items()}
        self.h2.local_settings = H2Settings(session.client, announced)
        self.h2.max_inbound_frame_size = session.settings.max_frame_size
        self.h2.initiate_connection()
        # From here on h2 knows of no stream limit, since `session` refuses the streams beyond it.
        announced.pop(SettingCodes.MAX_CONCURRENT_STREAMS, None)
        self.h2.local_settings = H2Settings(session.client, announced)
        if extra := self._window - wire.DEFAULT_WINDOW:
            self.h2.increment_flow_control_window(extra)
        if not session.client:
            self.h2.receive_data(wire.PREFACE)
        self._collect()

    def resize_table(self, size: int) -> None:
        """The next block must begin with the smallest size since the last, and then this (RFC 7541, 4.2)."""
        encoder = self.h2.encoder
        # hpack forgets a change when the same size is set again.
        if size != encoder.header_table_size:
            encoder.header_table_size = size
            encoder.table_size_changes = sorted({min(encoder.table_size_changes), size})

    def show(self, frame: frames.Frame) -> None:
        """Gives h2 a frame of the peer's, and writes its answer."""
        try:
            self.h2.receive_data(frame.serialize())
        except ProtocolError as error:
            self.h2.clear_outbound_data_buffer()
            raise ConnectionFault(f"h2 refused a frame: {type(error).__name__}", error.error_code) from None
        self._collect()

    def _collect(self) -> int:
        if output := self.h2.data_to_send():
            self.write(output)
        return len(output)

    def write_headers(self, stream_id: int, fields: list[Field], end: bool) -> int:
        headers = [
            (hpack.NeverIndexedHeaderTuple if never_index else hpack.HeaderTuple)(name, value)
            for name, value, never_index in fields
        ]
        if headers:
            self.h2.send_headers(stream_id, headers, end_stream=end)
        else:
            # h2 cannot write an empty block. Empty trailers say no more than the end of the stream.
            self.h2.end_stream(stream_id)
        return self._collect()

    def write_data(self, stream_id: int, data: bytes | memoryview, end: bool) -> None:
        for start in range(0, len(data) or 1, DEFAULT_FRAME_SIZE):
            stop = start + DEFAULT_FRAME_SIZE
            if data:
                self.h2.send_data(stream_id, bytes(data[start:stop]), end_stream=end and stop >= len(data))
            else:
                self.h2.end_stream(stream_id)
        self._collect()

    def write_reset(self, stream_id: int, code: int) -> None:
        try:
            self.h2.reset_stream(stream_id, code)
        except StreamClosedError:
            super().write_reset(stream_id, code)
        self._collect()

    def write_credit(self, stream_id: int, amount: int) -> None:
        if stream_id:
            self.h2.increment_flow_control_window(amount, stream_id)
        else:
            # h2 has counted only the DATA that it was shown.
            if shown := self._window - self.h2.inbound_flow_control_window:
                self.h2.increment_flow_control_window(shown)
            if amount > shown:
                super().write_credit(0, amount - shown)
        self._collect()


class H2Reader(Reader):
    def __init__(self, session: Session, writer: H2Writer) -> None:
        self._session, self._table, self._writer = session, session.table, writer
        settings = session.settings
        self._input = bytearray()
        self._block_frames = self._block_bytes = self._block_stream = 0
        self._parser = FrameBuffer()
        self._parser.max_frame_size = settings.max_frame_size
        self._decoder = hpack.Decoder(limits.max_expanded_bytes(settings))
        self._decoder.max_allowed_table_size = max(settings.header_table_size, DEFAULT_TABLE_SIZE)

    def read(self, data: bytes) -> None:
        """Cuts the frames apart, because h2 would hold 16 MiB of one before it looked at its length."""
        pending = self._input
        pending += data
        while self._table.phase is not CLOSING and len(pending) >= 9:
            length = int.from_bytes(pending[:3])
            self._session.check_head(length, pending[3], pending[4])
            if len(pending) < 9 + length:
                return
            raw = bytes(pending[: 9 + length])
            del pending[: 9 + length]
            if (frame := self._parse(raw)) is not None:
                self._on_frame(frame, raw)

    def unfinished_block(self) -> int:
        return self._block_stream if self._block_frames else stream_of_cut_headers(self._input)

    def _parse(self, raw: bytes) -> frames.Frame | None:
        """None while a header block is incomplete."""
        kind = raw[3]
        if kind == wire.PUSH_PROMISE:
            raise ConnectionFault("PUSH_PROMISE is not allowed")
        if kind > wire.CONTINUATION:
            # h2 knows extensions that we do not, and would find fault with them.
            raw = wire.frame(0xFF, 0, 0)
        elif kind == wire.WINDOW_UPDATE and len(raw) > 9:
            # hyperframe does not ignore the reserved bit.
            raw = raw[:9] + bytes([raw[9] & 0x7F]) + raw[10:]
        elif kind == wire.CONTINUATION and self._block_frames >= limits.MAX_FRAMES_PER_BLOCK:
            raise limits.too_much("too many CONTINUATION frames")
        self._block_frames += 1
        self._block_stream = int.from_bytes(raw[5:9])
        self._block_bytes += len(raw) - 9
        if kind in (wire.HEADERS, wire.CONTINUATION) and self._block_bytes > limits.max_block_bytes(
            self._session.settings
        ):
            raise limits.too_much("a header block is too large")
        try:
            self._parser.add_data(raw)
            frame = next(self._parser, None)
        except ProtocolError as error:
            raise ConnectionFault("a frame is malformed or out of place", error.error_code) from None
        except HyperframeError:
            raise ConnectionFault("a frame has more padding than payload") from None
        if frame is not None:
            self._block_frames = self._block_bytes = 0
        return frame

    def _on_frame(self, frame: frames.Frame, raw: bytes) -> None:
        stream = self._table.streams.get(frame.stream_id)
        end = "END_STREAM" in frame.flags
        match frame:
            case frames.HeadersFrame():
                self._read_headers(frame, end)
            case frames.DataFrame():
                size = frame.flow_controlled_length
                if stream is not None and data_fault(stream, len(frame.data), end) is None:
                    self._writer.show(frame)
                self._session.on_data(frame.stream_id, bytes(frame.data), size, end)
            case frames.WindowUpdateFrame():
                if not frame.stream_id or (
                    stream is not None and stream.send_window + frame.window_increment <= wire.LARGEST_WINDOW
                ):
                    self._writer.show(frame)
                self._session.on_window_update(frame.stream_id, frame.window_increment)
            case frames.RstStreamFrame():
                if stream is not None:
                    self._writer.show(frame)
                self._session.on_reset(frame.stream_id, frame.error_code)
            case frames.SettingsFrame():
                self._read_settings(frame, raw[9:])
            case frames.PingFrame() if "ACK" in frame.flags:
                self._session.on_ping_ack()
            case frames.PingFrame():
                self._session.admit_ping()
                self._writer.show(frame)
            case frames.GoAwayFrame():
                last_id = frame.last_stream_id & wire.LARGEST_STREAM_ID
                self._session.on_goaway(last_id, frame.error_code, bytes(frame.additional_data))
            case frames.ContinuationFrame():
                raise ConnectionFault("CONTINUATION without a header block")
            case _:
                self._writer.show(frame)
                self._session.on_idle_frame()

    def _read_headers(self, frame: frames.HeadersFrame, end: bool) -> None:
        stream_id = frame.stream_id
        if "PRIORITY" in frame.flags and frame.depends_on == stream_id:
            raise ConnectionFault("a stream depends on itself")
        if "PRIORITY" in frame.flags and frame.pad_length > frame.body_len - 6 and "PADDED" in frame.flags:
            raise ConnectionFault("a frame has more padding than payload")
        try:
            decoded = self._decoder.decode(bytes(frame.data), raw=True)
        except hpack.OversizedHeaderListError:
            raise limits.too_much("a header block expands too far") from None
        except hpack.HPACKError:
            raise ConnectionFault("a header block cannot be decoded", ErrorCode.COMPRESSION_ERROR) from None
        fields = [(bytes(pair[0]), bytes(pair[1]), not pair.indexable) for pair in decoded]

        stream = self._table.streams.get(stream_id)
        stand_in = None
        if stream is None:
            if self._table.last_id < stream_id <= self._table.accepts_up_to and stream_id & 1:
                stand_in = _ANY_REQUEST
        elif stream.state in AFTER_RESPONSE_HEADERS:
            if not any(name == b":status" and value.lstrip().startswith(b"1") for name, value, _ in fields):
                stand_in = _ANY_RESPONSE
        elif stream.state in AFTER_PEERS_END and end:
            stand_in = b""
        if stand_in is not None:
            flags = ["END_HEADERS", "END_STREAM"] if end else ["END_HEADERS"]
            self._writer.show(frames.HeadersFrame(stream_id, stand_in, flags=flags))
        self._session.on_headers(stream_id, fields, end)

    def _read_settings(self, frame: frames.SettingsFrame, payload: bytes) -> None:
        if "ACK" in frame.flags:
            self._session.on_idle_frame()
            self._decoder.max_allowed_table_size = self._session.settings.header_table_size
            return
        self._session.admit_settings(frame.body_len)
        # hyperframe keeps only the last of several table sizes, and h2 would keep a table of any size.
        frame.settings.pop(wire.HEADER_TABLE_SIZE, None)
        for key, value in wire.SETTING.iter_unpack(payload):
            if key == wire.HEADER_TABLE_SIZE:
                self._writer.resize_table(min(value, DEFAULT_TABLE_SIZE))
        # It would also keep every unknown setting.
        frame.settings = {
            key: value for key, value in frame.settings.items() if key <= wire.ENABLE_CONNECT_PROTOCOL
        }
        # Counting makes h2 forget its closed streams, whose windows could otherwise overflow.
        _ = self._writer.h2.open_inbound_streams
        self._writer.show(frame)
        self._session.on_settings(frame.settings)
