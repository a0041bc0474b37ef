"""How fast one connection may cancel its calls.

Servers take many resets for an attack, and close the connection with the calls of every client on it. Envoy
does so at 250 unanswered calls under two seconds old, if they are half of all, and nghttp2 at 1,000 resets
of any kind, less 33 a second. These limits stay under both.
"""

from collections import deque

from proxy.stream.stream import Reset, Stream

# At either of these, the connection takes no more calls. "Early" is before the response's headers.
MAX_EARLY_CANCELS = 100
MAX_CANCELS = 500
# Past this, or past the early ones' limit, a cancellation waits: over two seconds, so that it is not quick.
MAX_CANCEL_BURST = 900
WAIT_TICKS = 3
EARLY_CANCELS_PER_TICK = 3
CANCELS_PER_TICK = 30
# Early cancellations are forgotten only while at most one call in this many has had one.
_CALLS_PER_EARLY_CANCEL = 4


class Cancellations:
    __slots__ = ("_early", "_early_ever", "_recent", "_ticks", "waiting")

    def __init__(self) -> None:
        self._recent = self._early = self._early_ever = self._ticks = 0
        # Each with the tick at which it is due. A stream may end by itself meanwhile.
        self.waiting: deque[tuple[int, Stream]] = deque()

    @property
    def are_too_many(self) -> bool:
        return self._early >= MAX_EARLY_CANCELS or self._recent >= MAX_CANCELS

    def cancel(self, stream: Stream, is_early: bool) -> None:
        """Either way, the stream's handler hears nothing more."""
        if self._recent >= MAX_CANCEL_BURST or (is_early and self._early >= MAX_EARLY_CANCELS):
            stream.handler = None
            stream.pause_reading()
            self.waiting.append((self._ticks + WAIT_TICKS, stream))
            return
        self._recent += 1
        self._early += is_early
        self._early_ever += is_early
        stream.reset(Reset.CANCELLED)

    def tick(self, calls_ended: int) -> None:
        self._ticks += 1
        self._recent = max(0, self._recent - CANCELS_PER_TICK)
        if self._early_ever * _CALLS_PER_EARLY_CANCEL <= calls_ended:
            self._early = max(0, self._early - EARLY_CANCELS_PER_TICK)
        while self.waiting and self.waiting[0][0] <= self._ticks and self._recent < MAX_CANCEL_BURST:
            stream = self.waiting.popleft()[1]
            self._recent += stream.is_open
            stream.reset(Reset.CANCELLED)
