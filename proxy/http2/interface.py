"""What both HTTP/2 engines offer. An engine does no I/O and owns no timer.

Invariants:
- Handlers are called only from `receive`, `resume_output`, `tick` and `connection_lost`, never from
  inside a method that sends. They may call any method of any engine.
- A handler hears nothing more once it has called `reset` or been told `on_reset`.
- Whatever reaches a handler is a well-formed HTTP message (RFC 9113, section 8).
- Sending on a closed stream does nothing, and the engine never changes a list that it is given.
- The connection's window credit returns at once, so one stalled stream never stalls another.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from filters.core.base.headers import Field, Headers
from proxy.http2.streams import Stream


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


@dataclass(frozen=True, slots=True)
class Settings:
    """What this side announces and enforces."""

    max_concurrent_streams: int = 1024
    stream_window: int = 1 << 20
    connection_window: int = 16 << 20
    max_frame_size: int = 16384
    header_table_size: int = 4096
    max_header_bytes: int = 60 << 10
    max_header_count: int = 100


class ServerHandler(Protocol):
    """Receives a request, after its headers."""

    def on_request_data(self, data: bytes, end: bool) -> None: ...

    def on_request_trailers(self, trailers: Headers) -> None: ...

    def on_downstream_writable(self) -> None:
        """A `send_data` that returned False has been worked off."""

    def on_downstream_reset(self, code: int, reason: str) -> None:
        """The stream ended before both sides had: a reset, a stream error or a lost connection."""


class ClientHandler(Protocol):
    """Receives a response. Its names differ from a server's, so that one object can relay between two."""

    def on_interim_headers(self, headers: Headers) -> None:
        """A 1xx response."""

    def on_response_headers(self, headers: Headers, end: bool) -> None: ...

    def on_response_data(self, data: bytes, end: bool) -> None: ...

    def on_response_trailers(self, trailers: Headers) -> None: ...

    def on_upstream_writable(self) -> None: ...

    def on_upstream_reset(self, code: int, reason: str) -> None:
        """As `on_downstream_reset`. REFUSED_STREAM, also for a stream past a GOAWAY, means it never ran."""


class Owner(Protocol):
    """The connection that an engine works for."""

    def on_request(self, stream: Stream, headers: Headers, end: bool) -> None:
        """A server's new stream. Sets `stream.handler` before it sends anything on it."""

    def on_output(self) -> None:
        """`take_output` had nothing to give and now has."""

    def on_settings(self) -> None:
        """The peer's settings have arrived or changed, and `max_streams` with them."""

    def on_ping_ack(self) -> None: ...

    def on_goaway(self, code: int) -> None:
        """Comes before the streams past the GOAWAY are reset. Accepted streams go on."""

    def on_failure(self, code: int, reason: str) -> None:
        """A connection error. Comes before every stream is reset; the owner writes the output and closes."""


class Engine(ABC):
    """Built as `Engine(owner, settings, client=...)`, which queues its preface without `on_output`."""

    __slots__ = ()

    # Open streams by id. One leaves when both sides have ended and its last byte is in the output.
    streams: dict[int, Stream]
    # A client may open a stream while `len(streams) < max_streams`. It is the peer's limit (100 until its
    # settings arrive), and 0 for good after a GOAWAY or a failure, or once the stream ids have run out.
    max_streams: int
    # Bytes given to `send_data` that still wait for window credit or for `resume_output`.
    queued_bytes: int

    @abstractmethod
    def receive(self, data: bytes) -> None:
        """Never raises for what a peer sent."""

    @abstractmethod
    def take_output(self) -> bytes: ...

    @abstractmethod
    def pause_output(self) -> None:
        """The socket is full: DATA queues on its stream, and replies that a peer provokes are capped."""

    @abstractmethod
    def resume_output(self) -> None: ...

    @abstractmethod
    def tick(self) -> None:
        """Called about once a second, to refill the flood budgets."""

    @abstractmethod
    def connection_lost(self, reason: str) -> None:
        """Resets every stream with CONNECT_ERROR."""

    @abstractmethod
    def open_stream(self, handler: ClientHandler, fields: list[Field], end: bool) -> Stream: ...

    @abstractmethod
    def send_headers(self, stream: Stream, fields: list[Field], end: bool) -> None:
        """Response headers, or trailers (with `end`), which wait behind the stream's queued data."""

    @abstractmethod
    def send_data(self, stream: Stream, data: bytes, end: bool) -> bool:
        """Takes any amount. False if some had to queue; the handler is told when it is writable again."""

    @abstractmethod
    def queued_on(self, stream: Stream) -> int:
        """The stream's part of `queued_bytes`."""

    @abstractmethod
    def reset(self, stream: Stream, code: int) -> None:
        """Ends a stream now, dropping what is queued."""

    @abstractmethod
    def abandon(self, stream: Stream) -> None:
        """After a complete response: detaches the handler, sends what is queued and then, if the request
        is still open, RST_STREAM(NO_ERROR)."""

    @abstractmethod
    def pause_reading(self, stream: Stream) -> None:
        """Withholds the stream's window credit, which otherwise returns as data is delivered."""

    @abstractmethod
    def resume_reading(self, stream: Stream) -> None: ...

    @abstractmethod
    def ping(self) -> None: ...

    @abstractmethod
    def announce_shutdown(self) -> None:
        """The first GOAWAY of a graceful shutdown, which refuses no stream, and a PING."""

    @abstractmethod
    def goaway(self, code: int = ErrorCode.NO_ERROR) -> None:
        """Accepts no more streams. Those that are open go on."""
