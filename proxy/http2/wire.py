"""The numbers and layouts of RFC 9113, and the two ways in which a peer can be at fault."""

from collections.abc import Sequence
from enum import IntEnum
from struct import Struct
from typing import Final

from hpack.table import HeaderTable

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

DATA: Final = 0
HEADERS: Final = 1
PRIORITY: Final = 2
RST_STREAM: Final = 3
SETTINGS: Final = 4
PUSH_PROMISE: Final = 5
PING: Final = 6
GOAWAY: Final = 7
WINDOW_UPDATE: Final = 8
CONTINUATION: Final = 9

END_STREAM: Final = 0x01
ACK: Final = 0x01
END_HEADERS: Final = 0x04
PADDED: Final = 0x08
PRIORITIZED: Final = 0x20

HEADER_TABLE_SIZE: Final = 1
ENABLE_PUSH: Final = 2
MAX_CONCURRENT_STREAMS: Final = 3
INITIAL_WINDOW_SIZE: Final = 4
MAX_FRAME_SIZE: Final = 5
MAX_HEADER_LIST_SIZE: Final = 6
ENABLE_CONNECT_PROTOCOL: Final = 8

DEFAULT_WINDOW: Final = 65535
DEFAULT_FRAME_SIZE: Final = 16384
DEFAULT_TABLE_SIZE: Final = 4096
LARGEST_FRAME_SIZE: Final = (1 << 24) - 1
LARGEST_WINDOW: Final = (1 << 31) - 1
LARGEST_STREAM_ID: Final = (1 << 31) - 1

# What a field costs in an HPACK table or a header list, beyond its name and value.
FIELD_OVERHEAD: Final = 32
# Typed as a tuple of 61, mypyc would write out each use of it 61 times.
STATIC_TABLE: Final[Sequence[tuple[bytes, bytes]]] = HeaderTable.STATIC_TABLE

# A frame's first nine bytes: the length's top byte, the rest of it, the type, the flags and the stream.
FRAME_HEAD = Struct(">BHBBI")
SETTING = Struct(">HI")


class ErrorCode(IntEnum):
    NO_ERROR = 0
    PROTOCOL_ERROR = 1
    INTERNAL_ERROR = 2
    FLOW_CONTROL_ERROR = 3
    SETTINGS_TIMEOUT = 4
    STREAM_CLOSED = 5
    FRAME_SIZE_ERROR = 6
    REFUSED_STREAM = 7
    CANCEL = 8
    COMPRESSION_ERROR = 9
    CONNECT_ERROR = 10
    ENHANCE_YOUR_CALM = 11
    INADEQUATE_SECURITY = 12
    HTTP_1_1_REQUIRED = 13


def frame(kind: int, flags: int, stream_id: int, payload: bytes = b"") -> bytes:
    """One frame of under 64 KiB."""
    return FRAME_HEAD.pack(0, len(payload), kind, flags, stream_id) + payload


class Fault(Exception):
    def __init__(self, reason: str, code: int = ErrorCode.PROTOCOL_ERROR) -> None:
        super().__init__(reason)
        self.reason, self.code = reason, code


class ConnectionFault(Fault):
    """The peer broke a rule that ends the connection."""


class StreamFault(Fault):
    """The peer broke a rule that ends one stream."""
