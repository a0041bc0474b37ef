"""gRPC status codes, and how HTTP statuses map to them."""

from enum import IntEnum
from urllib.parse import quote_from_bytes


class Status(IntEnum):
    OK = 0
    CANCELLED = 1
    UNKNOWN = 2
    INVALID_ARGUMENT = 3
    DEADLINE_EXCEEDED = 4
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    PERMISSION_DENIED = 7
    RESOURCE_EXHAUSTED = 8
    FAILED_PRECONDITION = 9
    ABORTED = 10
    OUT_OF_RANGE = 11
    UNIMPLEMENTED = 12
    INTERNAL = 13
    UNAVAILABLE = 14
    DATA_LOSS = 15
    UNAUTHENTICATED = 16


_FROM_HTTP = {
    400: Status.INTERNAL,
    401: Status.UNAUTHENTICATED,
    403: Status.PERMISSION_DENIED,
    404: Status.UNIMPLEMENTED,
    429: Status.UNAVAILABLE,
    502: Status.UNAVAILABLE,
    503: Status.UNAVAILABLE,
    504: Status.UNAVAILABLE,
}

_TO_HTTP = {
    Status.OK: 200,
    Status.CANCELLED: 499,
    Status.INVALID_ARGUMENT: 400,
    Status.DEADLINE_EXCEEDED: 504,
    Status.NOT_FOUND: 404,
    Status.ALREADY_EXISTS: 409,
    Status.PERMISSION_DENIED: 403,
    Status.RESOURCE_EXHAUSTED: 429,
    Status.FAILED_PRECONDITION: 400,
    Status.ABORTED: 409,
    Status.OUT_OF_RANGE: 400,
    Status.UNIMPLEMENTED: 501,
    Status.UNAVAILABLE: 503,
    Status.UNAUTHENTICATED: 401,
}

_UNKNOWN = Status.UNKNOWN  # an enum finds its members slowly
_BY_TEXT = {form % status: status for status in Status for form in (b"%d", b"%02d")}
_UNESCAPED = bytes(byte for byte in range(0x20, 0x7F) if byte != ord("%"))


def status_from_http(http_status: int) -> Status:
    return _FROM_HTTP.get(http_status, Status.UNKNOWN)


def status_to_http(status: Status) -> int:
    return _TO_HTTP.get(status, 500)


def parse_status(value: bytes | None) -> Status:
    """Reads a `grpc-status` value. One that is absent or not a known code is UNKNOWN."""
    return _BY_TEXT.get(value or b"", _UNKNOWN)


def encode_grpc_message(message: bytes) -> bytes:
    """Percent-encodes a `grpc-message` value. Outer spaces are encoded too: HTTP/2 forbids them."""
    encoded = quote_from_bytes(message, _UNESCAPED).encode()
    if encoded.startswith(b" "):
        encoded = b"%20" + encoded[1:]
    return encoded[:-1] + b"%20" if encoded.endswith(b" ") else encoded
