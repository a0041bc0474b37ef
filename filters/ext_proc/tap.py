"""What all body modes share: the trailers, and going on without the processor."""

from envoy.service.ext_proc.v3.external_processor_pb2 import CommonResponse, HeaderMutation

from filters.core.base.headers import Headers
from filters.core.chain.body import Tap
from filters.ext_proc.answers import ProtocolError, change_headers
from filters.ext_proc.modes import Parts
from filters.ext_proc.owners import TapOwner

# The most body in one message. With its envelope, it fits the 4 MiB that a gRPC server accepts by default.
MAX_BODY_BYTES = 4_000_000


class ProcessorTap(Tap):
    """By itself it passes the body unseen, for a direction of which only the trailers are wanted.

    Input collects in `_unsent`, and `advance` moves it on as far as it can go for now. A direction is
    finished before its last part is passed on, since that may end the call.
    """

    def __init__(self, direction: TapOwner, parts: Parts, ended: bool = False) -> None:
        super().__init__()
        self._direction = direction
        self._parts = parts
        self._unsent = bytearray()
        self._input_ended = ended  # with no trailers
        self._trailers: Headers | None = None
        self._awaits_trailers = False
        self._passing = False
        self._discarding = False

    @property
    def buffered_bytes(self) -> int:
        return len(self._unsent)

    @property
    def can_let_go(self) -> bool:
        return True

    def on_data(self, data: bytes, end: bool) -> None:
        if self._passing:
            self.send_data(b"" if self._discarding else data, end)
        else:
            self._unsent += data
            self._input_ended = end
            self.advance()

    def on_trailers(self, trailers: Headers) -> None:
        if self._passing:
            self.send_trailers(trailers)
        else:
            self._trailers = trailers
            self.advance()

    def advance(self) -> None:
        if not self._passing:
            self._advance()

    def let_go(self, replacement: bytes | None = None) -> None:
        """Passes on what the processor has not answered, and all that follows; or else `replacement`."""
        held = self._take_back()
        self._passing = True
        self._discarding = self._discarding or replacement is not None
        self.send_data((replacement or b"") if self._discarding else held, self._input_ended)
        if self._trailers is not None:
            self.send_trailers(self._trailers)
        self.resume()

    def on_body_answer(self, common: CommonResponse) -> None:
        raise ProtocolError("an answer to a body that was not sent")

    def on_trailers_answer(self, mutation: HeaderMutation) -> None:
        if self._trailers is None or not self._awaits_trailers:
            raise ProtocolError("an answer to trailers that were not sent")
        conversation = self._direction.conversation
        change_headers(self._trailers, mutation, conversation.settings, conversation.call)
        self._finish()

    def _advance(self) -> None:
        self._pass_on(self._take_unsent())

    def _take_back(self) -> bytes:
        return self._take_unsent()

    def _take_unsent(self, limit: int | None = None) -> bytes:
        data = bytes(self._unsent if limit is None else self._unsent[:limit])
        del self._unsent[:limit]
        return data

    def _pass_on(self, data: bytes) -> None:
        """Sends `data`, after which no part of the body that has arrived is still held."""
        if self._input_ended:
            self._finish(data)
            return
        self.send_data(data)
        if self._trailers is None or self._passing:
            return
        if self._parts.trailers:
            self._show_trailers(self._trailers, timed=True)
        elif not self._direction.awaits_headers:
            self._finish()

    def _show_trailers(self, trailers: Headers, timed: bool) -> None:
        if not self._awaits_trailers:
            self._awaits_trailers = True
            self._direction.owed += timed
            self._direction.send_trailers(trailers)

    def _finish(self, data: bytes = b"") -> None:
        self._passing = True
        self._direction.finish()
        self.send_data(data, self._trailers is None)
        if self._trailers is not None:
            self.send_trailers(self._trailers)
