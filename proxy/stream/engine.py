"""A connection's protocol: bytes in, events out. An engine does no I/O and owns no timer.

Invariants:
- Handlers are called only from `receive`, `resume_output`, `tick` and `connection_lost`.
- A phase only moves forward.
"""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Final

from mypy_extensions import mypyc_attr

from filters.core.base.headers import Field, Headers
from proxy.stream.stream import Handler, Reset, Stream


class Phase(IntEnum):
    OPENING = 0  # connecting, in the TLS handshake, or yet to show its protocol
    RUNNING = 1
    WINDING_DOWN = 2  # the peer has been asked to start no more streams
    DRAINING = 3  # takes no more streams, and closes after the last
    CLOSING = 4


# Without a compiler, a global is read much faster than an enum's attribute.
OPENING: Final = Phase.OPENING
RUNNING: Final = Phase.RUNNING
WINDING_DOWN: Final = Phase.WINDING_DOWN
DRAINING: Final = Phase.DRAINING
CLOSING: Final = Phase.CLOSING


# How gRPC servers say in a GOAWAY that keepalive pings come too often (gRFC A8).
TOO_MANY_PINGS: Final = b"too_many_pings"
# Details of a reset that tell how far a response got.
NOT_HTTP: Final = "the backend does not speak HTTP/1.1"
CUT_SHORT: Final = "the backend closed the connection in the middle of its response"


class HeadersTooLargeError(Exception):
    """They are over the limit that the peer has announced. Nothing was sent."""


class UnsendableError(Exception):
    """This connection's protocol cannot carry the message. Nothing was sent."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Owner:
    """The connection that an engine works for."""

    def on_request(self, stream: Stream, headers: Headers, end: bool) -> None:
        """A server's new stream. Sets `stream.handler` before it sends anything on it."""

    def on_output(self) -> None:
        """`take_output` had nothing to give and now has. An engine's first output is not announced."""

    def on_settings(self) -> None:
        """The peer is ready, or `max_streams` may have changed."""

    def on_ping_ack(self) -> None:
        """The peer has seen all that was sent before the ping."""

    def on_goaway(self, code: int, debug_data: bytes) -> None:
        """The peer takes no more streams. Comes before those that it never ran are reset."""

    def on_failure(self, cause: Reset, detail: str) -> None:
        """Comes before every stream is reset. The owner writes the output and closes."""

    # For a protocol with one stream at a time, and no flow control but the socket's.

    def on_idle(self) -> None:
        """A client's stream has ended, and another may follow."""

    def on_spent(self) -> None:
        """No stream can follow. The owner closes once it has written the output."""

    def on_other_protocol(self) -> None:
        """The peer has shown that it speaks only HTTP/2."""

    def doubts_protocol(self) -> bool:
        """Whether the peer has yet to show that it speaks this one."""
        return False

    def on_unreadable_request(self, status: int, reason: str) -> None:
        """The engine has answered a request that no stream was made of."""

    def reset_on_close(self, reset: bool) -> None:
        """While it is set, an orderly close would pass for the end of a body."""

    def end_output(self) -> None:
        """Closes this side of a tunnel, after the output. The peer may go on sending."""

    def hold_input(self, hold: bool) -> None:
        """Stops or resumes reading from the socket."""

    def receive_soon(self) -> None:
        """Asks for a `receive` of no bytes in a later turn, to go on with those that the engine holds."""


class Engine:
    """By itself it does nothing, and stands in while a connection has no protocol."""

    def __init__(self, streams: Mapping[int, Stream]) -> None:
        self.streams = streams  # the open ones, by number

    @property
    def max_streams(self) -> int:
        """How many streams a client may have open. Zero for good once it may open no more."""
        return 0

    @property
    def queued_bytes(self) -> int:
        """Of all its streams."""
        return 0

    @property
    def unfinished_request(self) -> int:
        """The number of a new stream whose headers have arrived only in part, or zero."""
        return 0

    @property
    def can_ping(self) -> bool:
        return True

    def queues(self) -> Iterable[tuple[Stream, float]]:
        """Each stream that has queued bytes, and when they last moved."""
        return ()

    def peer_takes(self, fields: list[Field]) -> bool:
        """Whether they are within the limit that the peer has announced, if it has."""
        return True

    def disregard_header_limit(self) -> None:
        """Until the peer announces one again."""

    def receive(self, data: bytes) -> None:
        """Never raises for what a peer sent."""

    def take_output(self) -> bytes:
        return b""

    @property
    def has_bulk_output(self) -> bool:
        """Whether `take_pieces` would save much copying."""
        return False

    def take_pieces(self) -> list[bytes | memoryview]:
        """What `take_output` would join."""
        return [self.take_output()]

    def pause_output(self) -> None:
        """The socket is full: data queues on its stream, and replies that a peer provokes are capped."""

    def resume_output(self) -> None:
        """The socket has room again."""

    def tick(self) -> None:
        """Called about once a second."""

    def on_eof(self) -> None:
        """The peer has closed in good order. `connection_lost` follows."""

    def give_up_on_headers(self) -> None:
        """Tells a client that its `unfinished_request` took too long. The owner then closes."""
        self.goaway()

    def connection_lost(self, detail: str) -> None:
        """Resets every stream."""

    def open_stream(self, handler: Handler, fields: list[Field], end: bool) -> Stream:
        """Raises HeadersTooLargeError or UnsendableError."""
        raise RuntimeError("this connection has no room for another stream")

    def open_tunnel(self, handler: Handler, fields: list[Field]) -> Stream:
        """As `open_stream`, for a request with `upgrade`. Data may be sent once the peer has agreed."""
        raise UnsendableError("this connection takes no upgrade")

    def ping(self) -> None:
        """Asks for `on_ping_ack`."""

    def announce_shutdown(self) -> None:
        """Asks the peer to start no more streams, but refuses none yet. Then pings."""

    def goaway(self) -> None:
        """Accepts no more streams. Those that are open go on."""


NO_ENGINE: Final = Engine({})
