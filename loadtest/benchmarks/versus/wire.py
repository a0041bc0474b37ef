"""The least HTTP/2 that the benchmark's own peers need. They share no code with the proxy."""

import asyncio
import struct

DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
END_STREAM = ACK = 1
END_HEADERS = 4
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

_HEAD = struct.Struct(">IBI")
_INITIAL_WINDOW_SIZE = 4
# More than a connection carries in a whole benchmark, so no credit need ever be returned.
_WINDOW = 2**31 - 2**16


def frame(kind: int, flags: int, stream_id: int, payload: bytes = b"") -> bytes:
    return _HEAD.pack(len(payload) << 8 | kind, flags, stream_id) + payload


def grpc_message(message: bytes) -> bytes:
    return b"\0" + len(message).to_bytes(4) + message


class Peer(asyncio.Protocol):
    """It grants huge windows, and sends so little at once that it need not track the other side's."""

    transport: asyncio.Transport

    def __init__(self, is_client: bool) -> None:
        self.output: list[bytes] = [PREFACE] if is_client else []
        self.output.append(frame(SETTINGS, 0, 0, struct.pack(">HI", _INITIAL_WINDOW_SIZE, _WINDOW)))
        self.output.append(frame(WINDOW_UPDATE, 0, 0, _WINDOW.to_bytes(4)))
        self._skip = 0 if is_client else len(PREFACE)
        self._partial = b""

    def on_frame(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        """DATA, HEADERS, RST_STREAM and GOAWAY."""
        raise NotImplementedError

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        self.flush()

    def data_received(self, data: bytes) -> None:
        data = self._partial + data
        start, size = self._skip, len(data)
        while start + 9 <= size:
            head, flags, stream_id = _HEAD.unpack_from(data, start)
            kind, stop = head & 0xFF, start + 9 + (head >> 8)
            if stop > size:
                break
            if kind in (DATA, HEADERS, RST_STREAM, GOAWAY):
                self.on_frame(kind, flags, stream_id, data[start + 9 : stop])
            elif kind in (SETTINGS, PING) and not flags & ACK:
                self.output.append(frame(kind, ACK, 0, data[start + 9 : stop] if kind == PING else b""))
            start = stop
        self._skip, self._partial = max(0, start - size), data[start:]
        self.flush()

    def flush(self) -> None:
        if self.output:
            self.transport.write(b"".join(self.output))
            self.output.clear()
