"""The body modes BUFFERED and BUFFERED_PARTIAL: one message holds the body, or its start."""

from envoy.service.ext_proc.v3.external_processor_pb2 import CommonResponse

from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.ext_proc.answers import ProtocolError, changed_body
from filters.ext_proc.modes import BodyMode, Parts
from filters.ext_proc.owners import TapOwner
from filters.ext_proc.tap import MAX_BODY_BYTES, ProcessorTap

_TOO_LARGE = b"the body is too large for the external processor"
_REQUEST_TOO_LARGE = Reply(413, _TOO_LARGE, "ext_proc_body_too_large", Status.RESOURCE_EXHAUSTED)
_RESPONSE_TOO_LARGE = Reply(500, _TOO_LARGE, "ext_proc_body_too_large", Status.RESOURCE_EXHAUSTED)


class BufferedTap(ProcessorTap):
    def __init__(self, direction: TapOwner, parts: Parts) -> None:
        super().__init__(direction, parts)
        self._shown: bytes | None = None
        self._answered = False

    @property
    def buffered_bytes(self) -> int:
        return len(self._unsent) + len(self._shown or b"")

    def on_body_answer(self, common: CommonResponse) -> None:
        if self._shown is None:
            raise ProtocolError("an answer to a body that was not sent")
        body = changed_body(common, self._shown)
        self._direction.on_buffered_body(common, body if self._parts.body is BodyMode.BUFFERED else None)
        self._direction.owed -= 1
        self._shown, self._answered = None, True
        self._pass_on(body + self._take_unsent())
        self.resume()

    def _advance(self) -> None:
        if self._answered:
            super()._advance()
            return
        if self._shown is not None:
            return
        direction = self._direction
        overflows = len(self._unsent) > MAX_BODY_BYTES
        if overflows and self._parts.body is BodyMode.BUFFERED:
            direction.conversation.refuse_body(
                _REQUEST_TOO_LARGE if direction.is_request else _RESPONSE_TOO_LARGE
            )
        elif self._trailers is not None and not self._unsent:
            self._answered = True
            direction.on_buffered_body(None, b"")
            super()._advance()
        elif overflows or self._input_ended or self._trailers is not None:
            self._shown = self._take_unsent(MAX_BODY_BYTES)
            self.pause()
            direction.owed += 1
            direction.send_body(self._shown, self._input_ended and not overflows)

    def _take_back(self) -> bytes:
        shown, self._shown = self._shown, None
        return (shown or b"") + self._take_unsent()
