"""One call's stream to the processor.

Invariants:
- The stream opens with the first message, and ends once neither direction has more to send or await.
- One timer covers the oldest message that is owed an answer, and every answer starts it afresh. So a
  client cannot make the processor time out by queueing work for it, nor by reading slowly.
- A failure lets the call go on only if every byte can still be delivered exactly once.
"""

import asyncio
from dataclasses import replace

from envoy.extensions.filters.http.ext_proc.v3.processing_mode_pb2 import ProcessingMode
from envoy.service.ext_proc.v3 import external_processor_pb2 as pb
from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import DecodeError

from filters.core.base.channel import OUTAGES, SideStream
from filters.core.base.metrics import Counter
from filters.core.base.status import Status
from filters.core.base.timers import Timer
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.ext_proc.answers import (
    MutationError,
    ProtocolError,
    asks_for_drain,
    immediate_reply,
    is_spoilt_answer,
    is_streamed_immediate_response,
)
from filters.ext_proc.attributes import forward_metadata, receive_metadata
from filters.ext_proc.direction import Direction
from filters.ext_proc.modes import Mode
from filters.ext_proc.settings import Settings

METHOD = b"/envoy.service.ext_proc.v3.ExternalProcessor/Process"

# How long a processor has to end a stream that was half-closed, before it is reset.
CLOSE_TIMEOUT_SECONDS = 1.0
_MIN_TIMEOUT_OVERRIDE_SECONDS = 0.001
# A window of input can hold 200,000 empty messages. Other calls get a turn after this many.
MESSAGES_PER_TURN = 256

_TIMED_OUT = Reply(504, reason="ext_proc_timeout")


class Conversation:
    __slots__ = (
        "_draining",
        "_extended",
        "_sent_in_a_row",
        "_stream",
        "_timer",
        "_writable",
        "call",
        "mode",
        "over",
        "paused",
        "request",
        "response",
        "settings",
    )

    def __init__(self, settings: Settings, call: Exchange) -> None:
        self.settings = settings
        self.call = call
        self.mode = settings.mode
        self.over = False  # the processor has no more say in this call
        self.paused = False  # its answers are not being read
        self.request = Direction(self, True)
        self.response = Direction(self, False)
        self._stream: SideStream | None = None
        self._timer: Timer | None = None
        self._writable = True
        self._draining = False
        self._extended = False
        self._sent_in_a_row = 0
        call.defer(self._on_call_end)

    # For the directions and their taps.

    @property
    def can_send(self) -> bool:
        """False while a body must wait."""
        return self._writable and not self._draining and self._sent_in_a_row < MESSAGES_PER_TURN

    def send(self, request: pb.ProcessingRequest) -> None:
        """During a drain the request is dropped: the stream's end releases its sender."""
        if self.over or self._draining:
            return
        settings = self.settings
        stream = self._stream
        if stream is None:
            metadata = () if settings.call_metadata is None else settings.call_metadata(self.call)
            stream = self._stream = self.call.traced(settings.channel).open(METHOD, self, None, metadata)
            self._announce_modes(request)
        if settings.observing:
            request.observability_mode = True
        request.metadata_context.SetInParent()
        if settings.forwarded_namespaces:
            forward_metadata(request, settings.forwarded_namespaces, self.call)
        settings.counters.sent.value += 1
        self._writable = stream.send(request.SerializeToString())
        self._sent_in_a_row += 1
        if self._sent_in_a_row == MESSAGES_PER_TURN:
            asyncio.get_running_loop().call_soon(self._on_next_turn)
        if self._timer is None:
            self._time_oldest_message()

    def on_direction_done(self) -> None:
        if not self.over and self.request.done and (self.response.done or not self.mode.response.wanted):
            self._end(self.settings.counters.completed, gracefully=True)

    def adjust_pace(self) -> None:
        """Stops reading from the processor, and timing it, while a peer is too far behind it."""
        if self.over or self._stream is None:
            return
        request, response = self.request, self.response
        # A backend may be slow to read only because its response is stuck behind this very stream.
        self.paused = response.backlogged or (request.backlogged and (response.done or not response.started))
        if self.paused:
            self._stream.pause_reading()
        else:
            self._stream.resume_reading()
        self._time_oldest_message()

    def override_mode(self, message: ProcessingMode) -> None:
        mode = self._allowed_mode(message)
        if mode is None:
            self.settings.counters.ignored_mode.value += 1
        else:
            self.mode = Mode(self.mode.request, mode.response) if self.response.started else mode

    def refuse_body(self, reply: Reply) -> None:
        """Ends the call because of what a peer sent, which the failure mode does not excuse."""
        self._fail(self.settings.counters.bad_body, reply, may_go_on=False)

    # From the side stream.

    def on_message(self, message: bytes) -> None:
        settings = self.settings
        if self.over or settings.observing:
            return
        settings.counters.received.value += 1
        try:
            try:
                self._take(pb.ProcessingResponse.FromString(message))
            except DecodeError:
                self._fail_protocol("a message cannot be decoded", may_go_on=not is_spoilt_answer(message))
            except ProtocolError as error:
                self._fail_protocol(str(error), may_go_on=True)
            except MutationError as error:
                settings.log.warn(str(error))
                self._fail(settings.counters.bad_mutation, self._error("mutation"), may_go_on=False)
        except Exception as error:
            self._crash(error)

    def on_close(self, status: Status, message: str) -> None:
        if self.over:
            self._stream = None
            self._stop_timer()
            return
        settings = self.settings
        try:
            if status:
                settings.log.warn(f"{status.name}: {message}")
                may_go_on = status in OUTAGES or settings.observing
                self._fail(settings.counters.stream_error, self._error("stream"), may_go_on=may_go_on)
            elif self._draining or self._can_let_go():
                self._end(settings.counters.completed)
                self._let_go()
            else:
                self._fail_protocol("it left while it held a body, with no request_drain", may_go_on=False)
        except Exception as error:
            self._crash(error)

    def on_writable(self) -> None:
        self._writable = True
        self._advance_bodies()

    def _on_next_turn(self) -> None:
        self._sent_in_a_row = 0
        self._advance_bodies()

    def _advance_bodies(self) -> None:
        if self.over:
            return
        try:
            for direction in (self.response, self.request):
                if direction.tap is not None and not (direction.done or self.over):
                    direction.tap.advance()
        except Exception as error:
            self._crash(error)

    def _announce_modes(self, request: pb.ProcessingRequest) -> None:
        mode = self.mode
        # Envoy tells an observer nothing, but one that gets whole messages has to know that.
        if self.settings.observing and not (mode.request.duplex or mode.response.duplex):
            return
        protocol = request.protocol_config
        protocol.send_body_without_waiting_for_header_response = self.settings.eager_body
        if mode.request.body or mode.response.body:
            protocol.request_body_mode = ProcessingMode.BodySendMode.ValueType(mode.request.body)
            protocol.response_body_mode = ProcessingMode.BodySendMode.ValueType(mode.response.body)

    def _take(self, answer: pb.ProcessingResponse) -> None:
        settings = self.settings
        if answer.HasField("override_message_timeout"):
            self._extend_timeout(answer.override_message_timeout)
            return
        if settings.received_namespaces:
            receive_metadata(answer, settings.received_namespaces, self.call)
        kind = answer.WhichOneof("response")
        drains = (kind is None or self.mode.request.duplex or self.mode.response.duplex) and self._drain(
            answer
        )
        if kind == "request_headers":
            self.request.on_headers_answer(answer.request_headers, answer)
        elif kind == "response_headers":
            self.response.on_headers_answer(answer.response_headers, answer)
        elif kind == "request_body":
            self.request.on_body_answer(answer.request_body.response)
        elif kind == "response_body":
            self.response.on_body_answer(answer.response_body.response)
        elif kind == "request_trailers":
            self.request.on_trailers_answer(answer.request_trailers)
        elif kind == "response_trailers":
            self.response.on_trailers_answer(answer.response_trailers)
        elif kind == "immediate_response":
            self._respond(answer.immediate_response)
        elif is_streamed_immediate_response(answer):
            # The processor means the call to stop here, so it must not go on.
            self._fail_protocol("streamed_immediate_response is not supported", may_go_on=False)
        elif drains:
            return
        else:
            raise ProtocolError("a message with no response")
        if not self.over:
            self._time_oldest_message()

    def _respond(self, response: pb.ImmediateResponse) -> None:
        if not self.settings.allow_immediate_response:
            raise ProtocolError("immediate responses are disabled")
        reply = immediate_reply(response, self.settings, self.call)
        self._end(self.settings.counters.immediate_response, gracefully=True)
        self.call.reply(replace(reply, filter=self.settings.name))

    def _drain(self, answer: pb.ProcessingResponse) -> bool:
        if not asks_for_drain(answer):
            return False
        if self._stream is not None and not self._draining:
            self._draining = True
            self._stream.half_close()
        return True

    def _allowed_mode(self, message: ProcessingMode) -> Mode | None:
        settings = self.settings
        if not settings.may_override_mode:
            return None
        try:
            mode = settings.mode.overridden_by(message)
        except ValueError:
            return None
        allowed = {settings.mode.overridden_by(entry).choices for entry in settings.allowed_modes}
        return mode if not allowed or mode.choices in allowed else None

    # The timer.

    def _time_oldest_message(self) -> None:
        self._stop_timer()
        self._extended = False
        if (self.request.owed or self.response.owed) and not self.paused:
            self._timer = Timer(self.settings.answer_timeout, self._on_timeout)

    def _extend_timeout(self, duration: Duration) -> None:
        timeout = duration.seconds + duration.nanos / 1e9
        in_range = _MIN_TIMEOUT_OVERRIDE_SECONDS <= timeout <= self.settings.max_message_timeout
        if self._timer is None or self._extended or not in_range:
            self.settings.counters.ignored_timeout.value += 1
            return
        self._stop_timer()
        self._extended = True
        self._timer = Timer(timeout, self._on_timeout)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _on_timeout(self) -> None:
        self._timer = None
        try:
            if self.over:
                self._reset_stream()
            elif self.request.owed or self.response.owed:
                self.settings.log.warn("it did not answer in time")
                self._fail(self.settings.counters.timeout, _TIMED_OUT, may_go_on=True)
        except Exception as error:
            self._crash(error)

    # Endings.

    def _error(self, cause: str) -> Reply:
        return Reply(self.settings.status_on_error, reason=f"ext_proc_{cause}_error")

    def _fail_protocol(self, cause: str, *, may_go_on: bool) -> None:
        self.settings.log.warn(cause)
        self._fail(self.settings.counters.protocol_error, self._error("protocol"), may_go_on=may_go_on)

    def _fail(self, cause: Counter, reply: Reply, *, may_go_on: bool) -> None:
        if self.over:
            return
        cause.value += 1
        if may_go_on and self.settings.failure_mode_allow and self._can_let_go():
            self._end(self.settings.counters.failure_allowed)
            self._let_go()
        else:
            self._end(self.settings.counters.failed)
            self.call.reply(replace(reply, filter=self.settings.name))

    def _crash(self, error: Exception) -> None:
        self._end(self.settings.counters.failed)
        self.call.fail(error)

    def _can_let_go(self) -> bool:
        return self.request.can_let_go and self.response.can_let_go

    def _let_go(self) -> None:
        for direction in (self.request, self.response):
            direction.let_go()

    def _on_call_end(self) -> None:
        if not self.over:
            counters, observing = self.settings.counters, self.settings.observing
            self._end(counters.completed if observing else counters.cancelled, gracefully=observing)
        # Without this each call would wait for the cycle collector. `over` guards every later use.
        self.request.tap = self.response.tap = None
        del self.request, self.response

    def _end(self, outcome: Counter, gracefully: bool = False) -> None:
        if self.over:
            return
        self.over = True
        self._stop_timer()
        stream, settings = self._stream, self.settings
        if stream is None:
            return
        outcome.value += 1
        if not gracefully:
            self._reset_stream()
            return
        # Servers limit how many resets they take from a connection, so the usual ending is not one.
        stream.half_close()
        if self.paused:
            stream.resume_reading()
        patience = settings.deferred_close_timeout if settings.observing else CLOSE_TIMEOUT_SECONDS
        self._timer = Timer(patience, self._on_timeout)

    def _reset_stream(self) -> None:
        if self._stream is not None:
            self._stream.cancel()
            self._stream = None
