"""What an engine keeps for one stream."""

from collections import deque
from typing import Any, Final

from filters.core.base.headers import Field
from proxy.stream import stream

# What the peer may send next.
HEAD: Final = 0
BODY: Final = 1
NOTHING: Final = 2

# Chunks smaller than this are queued in a shared buffer, not as objects of their own.
SMALL_CHUNK = 2048


class Backlog:
    """What a stream has yet to send: data, then perhaps trailers or a bare end."""

    __slots__ = ("_chunks", "abandoned", "end", "size", "trailers")

    def __init__(self) -> None:
        self._chunks: deque[bytes | bytearray | memoryview] = deque()
        self.size = 0
        self.end = False
        self.trailers: list[Field] | None = None
        self.abandoned = False

    def add(self, data: bytes | memoryview) -> None:
        chunks = self._chunks
        self.size += len(data)
        if len(data) >= SMALL_CHUNK:
            chunks.append(data)
        elif chunks and isinstance(last := chunks[-1], bytearray):
            last += data
        elif data:
            chunks.append(bytearray(data))

    def take(self, limit: int) -> memoryview:
        """At least one byte and at most `limit`, without copying."""
        chunk = memoryview(self._chunks.popleft())
        if len(chunk) > limit:
            self._chunks.appendleft(chunk[limit:])
            chunk = chunk[:limit]
        self.size -= len(chunk)
        return chunk


class Stream(stream.Stream):
    """An engine's owner uses only `id` and `handler`."""

    __slots__ = (
        "backlog",
        "engine",
        "expects",
        "id",
        "method",
        "paused",
        "receive_window",
        "remaining",
        "send_window",
        "sending",
    )

    # A ServerHandler or a ClientHandler, by the engine's role. None once nothing more is to be heard.
    handler: Any
    engine: Any
    # Only a client sets it: it decides whether the response has a body.
    method: bytes

    def __init__(
        self, stream_id: int, send_window: int, receive_window: int, expects: int, remaining: int
    ) -> None:
        self.id = stream_id
        self.handler = None
        self.send_window = send_window
        self.receive_window = receive_window
        self.expects = expects
        # The bytes that content-length still promises, or a negative number if there is none.
        self.remaining = remaining
        # False once the owner has ended its side, even if the end still waits in the backlog.
        self.sending = True
        self.backlog: Backlog | None = None
        self.paused = False

    @property
    def protocol(self) -> str:
        return "HTTP/2"

    @property
    def is_open(self) -> bool:
        return self.id in self.engine.streams

    @property
    def queued_bytes(self) -> int:
        return 0 if self.backlog is None else self.backlog.size

    def send_interim(self, fields: list[Field]) -> None:
        self.engine.send_headers(self, fields, False)

    def send_headers(self, fields: list[Field], end: bool) -> None:
        self.engine.send_headers(self, fields, end)

    def send_data(self, data: bytes, end: bool) -> bool:
        return bool(self.engine.send_data(self, data, end))

    def send_trailers(self, fields: list[Field]) -> None:
        self.engine.send_headers(self, fields, True)

    def reset(self, cause: stream.Reset) -> None:
        self.engine.reset(self, cause)

    def abandon(self) -> None:
        self.engine.abandon(self)

    def pause_reading(self) -> None:
        self.paused = True

    def resume_reading(self) -> None:
        self.engine.resume_reading(self)
