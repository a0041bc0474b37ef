"""How much a peer may ask of a connection beyond its calls. docs/http2.md says what it sees at each limit."""

from dataclasses import dataclass
from typing import Final

from proxy.http2.wire import DEFAULT_FRAME_SIZE, ConnectionFault, ErrorCode

MAX_FRAMES_PER_BLOCK = 64
MAX_SETTINGS_PER_FRAME = 32

# Headers over the limit cost their stream. These multiples of the limit cost the connection.
MAX_BLOCK_FACTOR = 2
MAX_EXPANSION_FACTOR = 16

# What may be written, DATA apart, while the socket is full. Replies and requests count for more than
# their bytes, since each is a small object and a peer may provoke very many.
MAX_UNREAD_BYTES = 8 << 20
UNREAD_REPLY_COST = 1024
UNREAD_REQUEST_COST = 256
MAX_UNREAD_TICKS = 10

# Headers over this size may be what a peer ends a connection for.
LARGE_HEADER_BYTES: Final = 4096

MAX_REMEMBERED_RESETS = 1024
MAX_SAVINGS = 100_000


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
    # Of frames that wait for the socket: all, and replies to the peer's. Zero leaves it to MAX_UNREAD_BYTES.
    max_unsent_frames: int = 0
    max_unsent_replies: int = 0
    closes_on_malformed: bool = False
    allows_connect: bool = False  # RFC 8441


def too_much(what: str) -> ConnectionFault:
    return ConnectionFault(what, ErrorCode.ENHANCE_YOUR_CALM)


def max_block_bytes(settings: Settings) -> int:
    """The largest encoded header block that is decoded at all."""
    return MAX_BLOCK_FACTOR * max(settings.max_header_bytes, DEFAULT_FRAME_SIZE)


def max_expanded_bytes(settings: Settings) -> int:
    """The largest decoded header list, by HPACK's measure, that costs no more than its stream."""
    return MAX_EXPANSION_FACTOR * max(settings.max_header_bytes, DEFAULT_FRAME_SIZE)


class Budget:
    """An allowance for one kind of frame. Time refills it, and so does each frame of a call that we send,
    so that it grows with honest traffic."""

    def __init__(self, what: str, *, burst: int, per_tick: int, per_frame: int) -> None:
        self._what = what
        self._balance = self._burst = burst
        self._per_tick = per_tick
        self._per_frame = per_frame
        self._frames_counted = 0

    def spend(self, frames_sent: int, cost: int = 1) -> None:
        self._balance -= cost
        if self._balance < 0:
            self._earn(frames_sent)
            if self._balance < 0:
                raise too_much(f"too many {self._what}")

    def tick(self, frames_sent: int) -> None:
        self._earn(frames_sent)
        refilled = min(self._balance + self._per_tick, self._burst)
        self._balance = max(refilled, min(self._balance, MAX_SAVINGS))

    def _earn(self, frames_sent: int) -> None:
        self._balance += (frames_sent - self._frames_counted) * self._per_frame
        self._frames_counted = frames_sent


class Budgets:
    def __init__(self, replies: int) -> None:
        """At least that many frames that need a reply may come at once."""
        self.resets = Budget("streams reset or refused", burst=max(2500, replies), per_tick=1000, per_frame=1)
        self.pings = Budget("PING frames", burst=max(1000, replies), per_tick=100, per_frame=2)
        self.settings = Budget("SETTINGS frames", burst=max(100, replies), per_tick=10, per_frame=1)
        self.window_updates = Budget("WINDOW_UPDATE frames", burst=2500, per_tick=1000, per_frame=8)
        self.idle_frames = Budget("frames that carry nothing", burst=2500, per_tick=1000, per_frame=4)

    def tick(self, frames_sent: int) -> None:
        for budget in (self.resets, self.pings, self.settings, self.window_updates, self.idle_frames):
            budget.tick(frames_sent)
