"""The numbers and layouts of RFC 9113, and the two ways in which a peer can be at fault."""

from struct import Struct

from proxy.http2.interface import ErrorCode

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS = range(5)
PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(5, 10)

END_STREAM = ACK = 0x01
END_HEADERS = 0x04
PADDED = 0x08
PRIORITIZED = 0x20

HEADER_TABLE_SIZE, ENABLE_PUSH, MAX_CONCURRENT_STREAMS = range(1, 4)
INITIAL_WINDOW_SIZE, MAX_FRAME_SIZE, MAX_HEADER_LIST_SIZE = range(4, 7)
ENABLE_CONNECT_PROTOCOL = 8

DEFAULT_WINDOW = 65535
DEFAULT_FRAME_SIZE = 16384
DEFAULT_TABLE_SIZE = 4096
LARGEST_FRAME_SIZE = (1 << 24) - 1
LARGEST_WINDOW = LARGEST_STREAM_ID = (1 << 31) - 1

# What a field costs in an HPACK table or a header list, beyond its name and value.
FIELD_OVERHEAD = 32

# A frame's first nine bytes: the length's top byte, the rest of it, the type, the flags and the stream.
FRAME_HEAD = Struct(">BHBBI")
SETTING = Struct(">HI")


def frame(kind: int, flags: int, stream_id: int, payload: bytes = b"") -> bytes:
    """One frame of under 64 KiB."""
    return FRAME_HEAD.pack(0, len(payload), kind, flags, stream_id) + payload


class ConnectionFault(Exception):
    """The peer broke a rule that ends the connection."""

    def __init__(self, reason: str, code: int = ErrorCode.PROTOCOL_ERROR) -> None:
        super().__init__(reason)
        self.reason = reason
        self.code = code


class StreamFault(Exception):
    """The peer broke a rule that ends one stream."""

    def __init__(self, reason: str, code: int = ErrorCode.PROTOCOL_ERROR) -> None:
        super().__init__(reason)
        self.reason = reason
        self.code = code
