"""The body and trailers of one direction of a call, on their way through the filters that asked for them.

Invariants:
- Taps stand in the order in which their filters saw the headers, and no byte passes a tap unseen.
- Nothing leaves before the headers do. The end, or the trailers, come once and last.
- While anything waits in a queue here or the receiver is full, the sender gets no window credit. So the
  queues hold at most a window of input. What a tap keeps for itself, it must cap itself.
"""

import asyncio
from collections.abc import Callable
from typing import Protocol

from mypy_extensions import mypyc_attr

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict


class FlowOwner(Protocol):
    """The call that a flow belongs to."""

    def reply_from(self, origin: object, reply: Reply) -> None: ...

    def fail(self, error: BaseException) -> None: ...

    def note_body(self, flow: "Flow") -> None: ...


@mypyc_attr(allow_interpreted_subclasses=True)
class Tap:
    """A filter's place in one direction of one call. Add it from that direction's headers hook.

    It is fed at once, even while that hook is paused. Only what it sends goes on, so it may hold, change,
    drop or add data. Chunk boundaries mean nothing. A hook that returns an awaitable gets nothing more
    until that is done. If the direction ended with its headers the tap is fed nothing, and what it sends
    before the headers leave becomes the body.
    """

    def __init__(self) -> None:
        self._flow: Flow
        self._next: Tap
        self.origin: object = None  # the request hook that added it
        self._queued: bytearray | None = None  # None when nothing at all waits
        self._queued_end = False
        self._queued_trailers: Headers | None = None
        self._paused = False
        self._waiting = False
        self._blocked = False
        self._ended = False

    def on_data(self, data: bytes, end: bool) -> Verdict:
        self.send_data(data, end)
        return None

    def on_trailers(self, trailers: Headers) -> Verdict:
        self.send_trailers(trailers)
        return None

    def on_writable(self) -> None:
        """`blocked` has turned false."""

    @property
    def buffered_bytes(self) -> int:
        """What the tap itself holds, for the process's limit on buffered bytes."""
        return 0

    @property
    def blocked(self) -> bool:
        """What was sent has had to queue. A tap with a second source of data should stop reading that."""
        return self._blocked

    def send_data(self, data: bytes, end: bool = False) -> None:
        if not self._ended and (data or end):
            self._ended = end
            self._next._feed(data, end, None)

    def send_trailers(self, trailers: Headers) -> None:
        if not self._ended:
            self._ended = True
            self._next._feed(b"", False, trailers)

    def pause(self) -> None:
        """Feeds this tap nothing until `resume`."""
        self._paused = True

    def resume(self) -> None:
        """May run the tap's hooks before it returns."""
        self._paused = False
        self._drain()

    def _feed(self, data: bytes, end: bool, trailers: Headers | None) -> None:
        if self._flow.closed:
            return
        if self._queued is None and not (self._paused or self._waiting):
            self._deliver(data, end, trailers)
            return
        self._queued_end, self._queued_trailers = end, trailers
        if self._queued is None:
            self._queued = bytearray(data)
            self._flow.call.note_body(self._flow)
            self._flow.rebalance()
        else:
            self._queued += data

    def _drain(self) -> None:
        flow = self._flow
        drained = False
        while self._queued is not None and not (self._paused or self._waiting or flow.closed):
            data, trailers = bytes(self._queued), self._queued_trailers
            drained = True
            if data and trailers is not None:
                self._queued = bytearray()
                self._deliver(data, False, None)
            else:
                self._queued = None
                self._deliver(data, self._queued_end, trailers)
        if drained:
            flow.rebalance()

    def _deliver(self, data: bytes, end: bool, trailers: Headers | None) -> None:
        call = self._flow.call
        # Marked as waiting meanwhile, so that a hook is never entered from inside itself.
        self._waiting = True
        try:
            verdict = self.on_data(data, end) if trailers is None else self.on_trailers(trailers)
        except Exception as error:
            call.fail(error)
            return
        if verdict is None:
            self._waiting = False
            if self._queued is not None:
                self._drain()
        else:
            self._flow.obey(verdict, self._stop_waiting, self.origin)

    def _stop_waiting(self) -> None:
        self._waiting = False
        self._drain()


class _Exit(Tap):
    """The last tap of a flow. It is paused until the headers have left."""

    def __init__(
        self, forward_data: Callable[[bytes, bool], None], forward_trailers: Callable[[Headers], None]
    ) -> None:
        super().__init__()
        self._paused = True
        self._forward_data, self._forward_trailers = forward_data, forward_trailers

    def on_data(self, data: bytes, end: bool) -> Verdict:
        self._forward_data(data, end)
        return None

    def on_trailers(self, trailers: Headers) -> Verdict:
        self._forward_trailers(trailers)
        return None


class Flow:
    """One direction of a call. It exists only once a filter has paused or tapped that direction."""

    def __init__(
        self,
        call: FlowOwner,
        forward_data: Callable[[bytes, bool], None],
        forward_trailers: Callable[[Headers], None],
        hold_sender: Callable[[bool], None],
    ) -> None:
        self.call = call
        self.closed = False
        self._hold_sender = hold_sender
        self._holding = False
        self._receiver_full = False
        self._pauses: list[asyncio.Future[object]] = []
        self._taps: list[Tap] = [_Exit(forward_data, forward_trailers)]
        self._taps[0]._flow = self

    @property
    def is_tapped(self) -> bool:
        return len(self._taps) > 1

    @property
    def has_output(self) -> bool:
        """Whether anything waits for the headers to leave."""
        return not self.closed and self._taps[-1]._queued is not None

    @property
    def buffered_bytes(self) -> int:
        return sum(len(tap._queued or b"") + tap.buffered_bytes for tap in self._taps)

    def add(self, tap: Tap) -> None:
        if self.closed:
            tap._flow, tap._next = self, tap
            return
        last = self._taps[-1]
        if not last._paused:
            raise RuntimeError("a tap must be added before the headers have left")
        tap._flow, tap._next, tap._blocked = self, last, self._receiver_full
        if self.is_tapped:
            self._taps[-2]._next = tap
        self._taps.insert(-1, tap)
        if last._queued is not None:
            tap._queued, tap._queued_end = last._queued, last._queued_end
            tap._queued_trailers, last._queued = last._queued_trailers, None
            # Not now: the filter is still inside its headers hook.
            asyncio.get_running_loop().call_soon(tap._drain)

    def feed_data(self, data: bytes, end: bool) -> None:
        if not self.closed:
            self._taps[0]._feed(data, end, None)

    def feed_trailers(self, trailers: Headers) -> None:
        if not self.closed:
            self._taps[0]._feed(b"", False, trailers)

    def open(self) -> None:
        """The headers have left."""
        if not self.closed:
            self._taps[-1].resume()

    def set_receiver_full(self, full: bool) -> None:
        self._receiver_full = full
        self.rebalance()

    def rebalance(self) -> None:
        """Works out who is blocked, after a queue has filled or emptied."""
        if self.closed:
            return
        blocked = self._receiver_full
        freed = []
        for tap in reversed(self._taps):
            if tap._blocked and not blocked:
                freed.append(tap)
            tap._blocked = blocked
            blocked = blocked or tap._queued is not None
        if blocked != self._holding:
            self._holding = blocked
            self._hold_sender(blocked)
        for tap in freed:
            try:
                if not (self.closed or tap._blocked):
                    tap.on_writable()
            except Exception as error:
                self.call.fail(error)

    def obey(self, verdict: object, go_on: Callable[[], None], origin: object = None) -> None:
        """Carries out a hook's verdict, waiting for it first if it is awaitable."""
        if not hasattr(verdict, "__await__"):
            if not self.closed:
                self._conclude(verdict, go_on, origin)
            return
        pause: asyncio.Future[object] = asyncio.ensure_future(verdict)
        if self.closed:
            pause.cancel()
            return

        def settle(_: object) -> None:
            error = RuntimeError("the hook was cancelled") if pause.cancelled() else pause.exception()
            if self.closed:
                return
            self._pauses.remove(pause)
            if error is None:
                self._conclude(pause.result(), go_on, origin)
            else:
                self.call.fail(error)

        self._pauses.append(pause)
        pause.add_done_callback(settle)

    def _conclude(self, verdict: object, go_on: Callable[[], None], origin: object) -> None:
        if verdict is None:
            go_on()
        elif isinstance(verdict, Reply):
            self.call.reply_from(origin, verdict)
        else:
            self.call.fail(TypeError(f"a hook returned {type(verdict).__name__}, not None or a reply"))

    def close(self) -> None:
        """Drops what is queued and cancels what is awaited."""
        if self.closed:
            return
        self.closed = True
        for pause in self._pauses:
            pause.cancel()
        for tap in self._taps:
            tap._queued = None
        # Taps point back at the flow; without this each paused call would wait for the cycle collector.
        self._taps = []
        self._pauses = []
