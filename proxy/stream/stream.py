"""One request and its response, on either side of the proxy and in any protocol.

Invariants:
- A handler is never called from inside a method that sends. It may call any method of any stream.
- A handler hears nothing more once it has reset or abandoned its stream, or has been told of a reset.
- Whatever reaches a handler is a well-formed message, with its first line as pseudo-headers.
- Sending on a stream that has ended does nothing, and a stream never changes a list that it is given.
"""

from enum import IntEnum, auto

from mypy_extensions import mypyc_attr, trait

from filters.core.base.headers import Field, Headers


class Reset(IntEnum):
    """Why a stream ended before both sides had."""

    CANCELLED = auto()
    NEVER_RAN = auto()  # so the request is safe to send again
    REMOTE_RESET = auto()  # by the peer, for any other reason
    CONNECTION_LOST = auto()
    PROTOCOL_ERROR = auto()
    INTERNAL = auto()
    OVERLOADED = auto()


class Frames:
    """Part of a body, where it lies in what was read."""

    def __init__(self, pieces: list[memoryview], size: int, slack: int) -> None:
        self.pieces = pieces
        self.size = size
        self.slack = slack  # the rest of that read, which stays in memory with them; at most `size`

    def joined(self) -> bytes:
        return b"".join(self.pieces)


@trait
@mypyc_attr(allow_interpreted_subclasses=True)
class Handler:
    """Hears a stream. Each side has its own methods, so that one object can relay between two streams."""

    __slots__ = ()

    def on_shed(self) -> None:
        """The stream was reset to free its buffer."""

    # As a server: a client's request, after its headers.

    def on_request_data(self, data: bytes, end: bool) -> None:
        raise NotImplementedError

    def on_request_frames(self, frames: Frames) -> None:
        """A handler that only passes data on can do so without copying it."""
        self.on_request_data(frames.joined(), False)

    def on_request_trailers(self, trailers: Headers) -> None:
        raise NotImplementedError

    def on_downstream_writable(self) -> None:
        """A `send_data` that returned False has been worked off."""

    def on_downstream_reset(self, cause: Reset, detail: str) -> None:
        raise NotImplementedError

    # As a client: a backend's response.

    def on_interim_headers(self, headers: Headers) -> None:
        """A 1xx response."""

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        raise NotImplementedError

    def on_response_data(self, data: bytes, end: bool) -> None:
        raise NotImplementedError

    def on_response_frames(self, frames: Frames) -> None:
        self.on_response_data(frames.joined(), False)

    def on_response_trailers(self, trailers: Headers) -> None:
        raise NotImplementedError

    def on_upstream_writable(self) -> None:
        """As `on_downstream_writable`."""

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        raise NotImplementedError


@mypyc_attr(allow_interpreted_subclasses=True)
class UncompiledHandler(Handler):
    """The base for a handler in a module that is not compiled, which cannot inherit a trait directly."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Stream:
    handler: Handler | None  # None once nothing more is to be heard

    @property
    def protocol(self) -> str:
        """As access logs spell it."""
        raise NotImplementedError

    @property
    def is_open(self) -> bool:
        """Until a reset, or until both sides have ended and nothing is queued."""
        raise NotImplementedError

    @property
    def queued_bytes(self) -> int:
        """Given to `send_data`, and still waiting for the peer to make room."""
        raise NotImplementedError

    def send_interim(self, fields: list[Field]) -> None:
        raise NotImplementedError

    def send_headers(self, fields: list[Field], end: bool) -> None:
        """The response's. A request's headers open its stream."""
        raise NotImplementedError

    def send_data(self, data: bytes, end: bool) -> bool:
        """Takes any amount. False if some had to queue; the handler is told when it is writable again."""
        raise NotImplementedError

    def send_frames(self, frames: Frames) -> bool:
        return self.send_data(frames.joined(), False)

    def send_trailers(self, fields: list[Field]) -> None:
        """Ends this side, after the queued data."""
        raise NotImplementedError

    def reset(self, cause: Reset) -> None:
        """Ends the stream now, dropping what is queued."""
        raise NotImplementedError

    def abandon(self) -> None:
        """After a complete response: sends what is queued, and wants no more of the request."""
        raise NotImplementedError

    def pause_reading(self) -> None:
        """Slows the peer down. What it has been allowed to send still arrives."""
        raise NotImplementedError

    def resume_reading(self) -> None:
        raise NotImplementedError
