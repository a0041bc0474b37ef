"""A tap that hands whole gRPC messages, inflated, to a function, and forwards what that lets through.

Invariants:
- No byte of a message goes on before the function has had all of it, and messages keep their order.
- A body that is not a series of whole messages ends the call, whatever the headers claim.
"""

import asyncio
import enum
import zlib
from collections import deque
from collections.abc import Awaitable, Callable

from filters.core.base.framing import PREFIX_BYTES, FramingError, MessageReader, MessageTooLargeError, frame
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.body import Tap

DEFAULT_MAX_MESSAGE_BYTES = 4 * 1024 * 1024  # gRPC's own default
# A window of input can hold 200,000 empty messages, or inflate to a gigabyte. Other calls get a turn after
# this much work, counting each message as its size plus a fixed part.
WORK_PER_TURN = 1024 * 1024
_WORK_PER_MESSAGE = 4096

_WINDOW_BITS = {b"gzip": 16 + zlib.MAX_WBITS, b"deflate": zlib.MAX_WBITS}


class Drop(enum.Enum):
    DROP = enum.auto()


DROP = Drop.DROP

# None passes the message as it came, bytes replace it, DROP leaves it out, and a reply ends the call.
Outcome = bytes | Drop | Reply | None
OnMessage = Callable[[bytes], Outcome | Awaitable[Outcome]]


class _UnknownEncodingError(FramingError):
    pass


class MessageTap(Tap):
    """`headers` are those of the tapped direction. `max_bytes` caps a message before and after inflating.

    A replacement goes on uncompressed. A filter that replaces or drops messages must remove `content-length`.
    `on_bad_body` runs when the tap itself ends the call.
    """

    __slots__ = ("_encoding", "_max_bytes", "_on_bad_body", "_on_message", "_reader", "_ready", "_work")

    def __init__(
        self,
        headers: Headers,
        on_message: OnMessage,
        max_bytes: int = DEFAULT_MAX_MESSAGE_BYTES,
        on_bad_body: Callable[[], None] | None = None,
    ) -> None:
        super().__init__()
        self._encoding = headers.index.get(b"grpc-encoding", b"identity")
        self._on_message = on_message
        self._on_bad_body = on_bad_body
        self._max_bytes = max_bytes
        self._reader = MessageReader(max_bytes)
        self._ready: deque[tuple[bytes, bool]] | None = None  # whole messages behind one that is awaited
        self._work = 0

    @property
    def buffered_bytes(self) -> int:
        return self._reader.unfinished_bytes + sum(len(message) for message, _ in self._ready or ())

    def on_data(self, data: bytes, end: bool) -> Verdict:
        size = len(data) - PREFIX_BYTES
        is_one_message = 0 <= size <= self._max_bytes and int.from_bytes(data[:PREFIX_BYTES]) == size
        if is_one_message and not self._reader.in_message:
            # The usual chunk is one plain message, which needs no queue and no new frame.
            message = data[PREFIX_BYTES:]
            if (outcome := self._decide(message, False)) is None:
                self.send_data(data, end)
                return None
            ready = deque([(message, False)])
            pause = self._advance(ready, end, (outcome,))
        else:
            try:
                ready = deque(self._reader.feed(data))
            except FramingError as error:
                return self._refusal(error)
            pause = self._advance(ready, end, None)
        if pause is None or isinstance(pause, Reply):
            return pause
        self._ready = ready
        waited = asyncio.ensure_future(pause)
        task = asyncio.ensure_future(self._go_on(waited, ready, end))
        # A task that is cancelled before its first step would leave `waited` running.
        task.add_done_callback(lambda _: waited.cancel())
        return task

    def on_trailers(self, trailers: Headers) -> Verdict:
        if self._reader.in_message:
            return self._cut_short()
        self.send_trailers(trailers)
        return None

    async def _go_on(
        self, pause: Awaitable[Outcome], ready: deque[tuple[bytes, bool]], end: bool
    ) -> Reply | None:
        while True:
            step = self._advance(ready, end, (await pause,))
            if step is None or isinstance(step, Reply):
                self._ready = None
                return step
            pause = step

    def _advance(
        self, ready: deque[tuple[bytes, bool]], end: bool, first: tuple[Outcome | Awaitable[Outcome]] | None
    ) -> Reply | Awaitable[Outcome] | None:
        """Forwards messages until one has to wait, which stays in `ready`. `first` is a known outcome."""
        passed = []
        stop: Reply | Awaitable[Outcome] | None = None
        while ready and not self._flow.closed:
            outcome = self._decide(*ready[0]) if first is None else first[0]
            first = None
            if outcome is None:
                passed.append(frame(*ready[0]))
            elif isinstance(outcome, bytes):
                passed.append(frame(outcome))
            elif isinstance(outcome, Reply | Awaitable):
                stop = outcome
                break
            elif outcome is not DROP:
                raise TypeError(f"a message hook returned {type(outcome).__name__}")
            ready.popleft()
        if stop is None and end and self._reader.in_message:
            stop = self._cut_short()
        self.send_data(b"".join(passed), end and stop is None)
        return stop

    def _decide(self, message: bytes, compressed: bool) -> Outcome | Awaitable[Outcome]:
        if self._work > WORK_PER_TURN:
            return self._decide_next_turn(message, compressed)
        if compressed:
            try:
                message = self._inflate(message)
            except FramingError as error:
                return self._refusal(error)
        self._work += _WORK_PER_MESSAGE + len(message)
        return self._on_message(message)

    async def _decide_next_turn(self, message: bytes, compressed: bool) -> Outcome:
        await asyncio.sleep(0)
        self._work = 0
        outcome = self._decide(message, compressed)
        return await outcome if isinstance(outcome, Awaitable) else outcome

    def _inflate(self, message: bytes) -> bytes:
        if self._encoding == b"identity":
            raise FramingError("a message is marked as compressed, but grpc-encoding names no compression")
        if self._encoding not in _WINDOW_BITS:
            raise _UnknownEncodingError("grpc-encoding must be gzip or deflate")
        inflater = zlib.decompressobj(_WINDOW_BITS[self._encoding])
        try:
            inflated = inflater.decompress(message, self._max_bytes + 1)
        except zlib.error:
            raise FramingError(f"a message is not valid {self._encoding.decode()}") from None
        if len(inflated) > self._max_bytes:
            raise MessageTooLargeError(f"a message inflates to over the limit of {self._max_bytes} bytes")
        # Some receivers would inflate a second gzip member too, and so read more than was checked.
        if not inflater.eof or inflater.unused_data:
            raise FramingError(f"a message is not exactly one {self._encoding.decode()} stream")
        return inflated

    def _cut_short(self) -> Reply:
        return self._refusal(FramingError("the stream ended in the middle of a message"))

    def _refusal(self, error: FramingError) -> Reply:
        if self._on_bad_body is not None:
            self._on_bad_body()
        if isinstance(error, MessageTooLargeError):
            return Reply.grpc(Status.RESOURCE_EXHAUSTED, str(error), reason="message_too_large")
        if isinstance(error, _UnknownEncodingError):
            accepted = {"grpc-accept-encoding": "identity,gzip,deflate"}
            return Reply.grpc(Status.UNIMPLEMENTED, str(error), reason="unknown_encoding", headers=accepted)
        return Reply.grpc(Status.INTERNAL, str(error), reason="malformed_message")
