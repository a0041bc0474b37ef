"""The body modes that send a body in pieces: STREAMED, FULL_DUPLEX_STREAMED and GRPC."""

from collections import deque

from envoy.service.ext_proc.v3.external_processor_pb2 import CommonResponse

from filters.core.base.channel import DEFAULT_MAX_MESSAGE_BYTES
from filters.core.base.framing import FramingError, MessageReader, MessageTooLargeError, frame
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.ext_proc.answers import ProtocolError, changed_body
from filters.ext_proc.modes import BodyMode, Parts
from filters.ext_proc.owners import TapOwner
from filters.ext_proc.tap import MAX_BODY_BYTES, ProcessorTap

MAX_CHUNK_BYTES = 64 << 10
MAX_UNANSWERED_CHUNKS = 16
# How far past the current message a chunk reaches, which bounds the number of messages in it.
_LOOKAHEAD_BYTES = 2048

# A full peer first stops the input, and the processor is read on: its stream also carries the other
# direction, which that peer may be waiting for. Only past this much output is the processor stopped too.
MAX_BACKLOG_BYTES = 8 << 20
# Where stopping the processor could deadlock the call, this much output ends the call instead.
MAX_UNSTOPPABLE_BACKLOG_BYTES = 32 << 20

_TOO_FAR_BEHIND = Reply.grpc(
    Status.RESOURCE_EXHAUSTED,
    "the backend is too far behind the external processor",
    reason="ext_proc_backlog",
)


class _PiecewiseTap(ProcessorTap):
    """Sends input as the processor has room for it, and takes no more until all of it has gone."""

    def __init__(self, direction: TapOwner, parts: Parts) -> None:
        super().__init__(direction, parts)
        self._end_shown = False
        self._backlog = 0
        self._reader: MessageReader | None = None
        if parts.body is BodyMode.GRPC:
            raised = direction.conversation.settings.service.envoy_grpc.max_receive_message_length.value
            self._reader = MessageReader(raised if raised > DEFAULT_MAX_MESSAGE_BYTES else MAX_BODY_BYTES)

    @property
    def buffered_bytes(self) -> int:
        return len(self._unsent) + (self._reader.unfinished_bytes if self._reader else 0)

    def on_writable(self) -> None:
        self._backlog = 0
        self._direction.set_backlogged(False)

    def _advance(self) -> None:
        while not self._passing and (self._unsent or (self._input_ended and not self._end_shown)):
            if not self._has_room():
                self.pause()
                return
            chunk = self._take_unsent(self._chunk_bytes())
            self._end_shown = self._input_ended and not self._unsent
            self._show(chunk, self._end_shown)
        if not self._passing:
            self._on_all_shown()
        self.resume()

    def _chunk_bytes(self) -> int:
        if self._reader is None:
            return MAX_CHUNK_BYTES
        return min(MAX_CHUNK_BYTES, self._reader.missing_bytes + _LOOKAHEAD_BYTES)

    def _has_room(self) -> bool:
        return self._direction.conversation.can_send

    def _show(self, chunk: bytes, end: bool) -> None:
        raise NotImplementedError

    def _on_all_shown(self) -> None:
        raise NotImplementedError

    def _show_chunk_or_messages(self, chunk: bytes, end: bool) -> bool:
        """Returns whether any of the body was sent."""
        direction = self._direction
        if self._reader is None:
            direction.send_body(chunk, end)
            return bool(chunk)
        try:
            messages = self._reader.feed(chunk)
        except FramingError as error:
            self._refuse(error)
            return False
        if end and self._refuse_if_cut_short():
            return False
        for number, (message, compressed) in enumerate(messages, 1):
            direction.send_body(message, end and number == len(messages), compressed=compressed)
        if end and not messages:
            direction.send_body(b"", True, no_message=True)
        return bool(messages)

    def _refuse_if_cut_short(self) -> bool:
        cut_short = self._reader is not None and self._reader.in_message
        if cut_short:
            self._refuse(FramingError("the body ends inside a message"))
        return cut_short

    def _refuse(self, error: FramingError) -> None:
        status = Status.RESOURCE_EXHAUSTED if isinstance(error, MessageTooLargeError) else Status.INTERNAL
        self._passing = self._discarding = True
        self._direction.conversation.refuse_body(Reply.grpc(status, str(error), reason="ext_proc_bad_body"))

    def _note_output(self, size: int) -> None:
        if self.blocked and not self._passing:
            self._backlog += size
            self._direction.set_backlogged(self._backlog > MAX_BACKLOG_BYTES)
            conversation = self._direction.conversation
            if self._backlog > MAX_UNSTOPPABLE_BACKLOG_BYTES and not conversation.paused:
                conversation.refuse_body(_TOO_FAR_BEHIND)


class StreamedTap(_PiecewiseTap):
    """Keeps each chunk until its answer comes."""

    def __init__(self, direction: TapOwner, parts: Parts) -> None:
        super().__init__(direction, parts)
        self._unanswered: deque[bytes] = deque()

    @property
    def buffered_bytes(self) -> int:
        return len(self._unsent) + sum(map(len, self._unanswered))

    def on_body_answer(self, common: CommonResponse) -> None:
        if not self._unanswered:
            raise ProtocolError("an answer to a chunk that was not sent")
        chunk = changed_body(common, self._unanswered[0])
        self._unanswered.popleft()
        self._direction.owed -= 1
        if self._end_shown and not self._unanswered:
            self._finish(chunk)
            return
        self.send_data(chunk)
        self._note_output(len(chunk))
        self.advance()

    def _has_room(self) -> bool:
        return len(self._unanswered) < MAX_UNANSWERED_CHUNKS and super()._has_room()

    def _show(self, chunk: bytes, end: bool) -> None:
        self._unanswered.append(chunk)
        self._direction.owed += 1
        self._direction.send_body(chunk, end)

    def _on_all_shown(self) -> None:
        if self._trailers is not None and not self._unanswered:
            self._pass_on(b"")

    def _take_back(self) -> bytes:
        chunks, self._unanswered = self._unanswered, deque()
        return b"".join(chunks) + self._take_unsent()


class DuplexTap(_PiecewiseTap):
    """Hands the body over for good, and passes on whatever body the processor sends back."""

    def __init__(self, direction: TapOwner, parts: Parts) -> None:
        super().__init__(direction, parts)
        self._handed_over = False

    @property
    def can_let_go(self) -> bool:
        return self._discarding or not self._handed_over

    def on_body_answer(self, common: CommonResponse) -> None:
        if not common.body_mutation.HasField("streamed_response"):
            raise ProtocolError(f"the body mode {self._parts.body.name} needs a streamed_response")
        if self._discarding:
            return
        self._handed_over = True
        piece = common.body_mutation.streamed_response
        data, end = piece.body, piece.end_of_stream
        if self._reader is not None:
            if piece.end_of_stream_without_message and not data:
                end = True
            else:
                data = frame(data, piece.grpc_message_compressed)
        if not end:
            self.send_data(data)
            self._note_output(len(data))
        elif self._end_shown:
            self._finish(data)
        else:
            self._cut_off(data)

    def _cut_off(self, data: bytes) -> None:
        """The processor ends the body before its sender does, so the rest is dropped."""
        self._discarding = True
        self._take_back()
        if self._direction.is_request and self._trailers is None:
            self._passing = True
            self._direction.abandon()
            self.send_data(data, True)
            self.resume()
        else:
            # A response still has its status to come.
            self.send_data(data)
            self.advance()

    def _advance(self) -> None:
        if not self._discarding:
            super()._advance()
            return
        self._unsent.clear()
        self._pass_on(b"")
        self.resume()

    def _show(self, chunk: bytes, end: bool) -> None:
        if self._show_chunk_or_messages(chunk, end):
            self._handed_over = True

    def _on_all_shown(self) -> None:
        if self._trailers is None or self._end_shown or self._refuse_if_cut_short():
            return
        if self._parts.trailers:
            self._show_trailers(self._trailers, timed=False)
        else:
            # Without the trailers, only this makes the processor say when its body is complete.
            self._end_shown = True
            self._show(b"", True)

    def _take_back(self) -> bytes:
        return (self._reader.take_unfinished() if self._reader else b"") + self._take_unsent()


class ObservingTap(_PiecewiseTap):
    """Passes each chunk on as soon as a copy is on its way to the processor."""

    def _has_room(self) -> bool:
        return not self._parts.body or super()._has_room()

    def _show(self, chunk: bytes, end: bool) -> None:
        if self._parts.body:
            self._show_chunk_or_messages(chunk, end)
        if end and not self._passing:
            self._finish(chunk)
        else:
            self.send_data(chunk)

    def _on_all_shown(self) -> None:
        if self._trailers is not None and not self._refuse_if_cut_short():
            if self._parts.trailers:
                self._show_trailers(self._trailers, timed=False)
            self._finish()
