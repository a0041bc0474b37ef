"""The request or the response of one call, as the processor sees it: its headers here, the rest in a tap."""

import asyncio

from envoy.config.core.v3.base_pb2 import HeaderMap
from envoy.extensions.filters.http.ext_proc.v3.ext_proc_pb2 import ExternalProcessor
from envoy.service.ext_proc.v3 import external_processor_pb2 as pb

from filters.core.base.header_messages import header_map
from filters.core.base.headers import Headers
from filters.core.base.verdict import Verdict
from filters.ext_proc.answers import MutationError, ProtocolError, change_headers, changed_body
from filters.ext_proc.attributes import add_attributes
from filters.ext_proc.buffered import BufferedTap
from filters.ext_proc.modes import BodyMode, Parts
from filters.ext_proc.owners import DirectionOwner
from filters.ext_proc.streamed import DuplexTap, ObservingTap, StreamedTap
from filters.ext_proc.tap import ProcessorTap

_TAPS: dict[BodyMode, type[ProcessorTap]] = {
    BodyMode.NONE: ProcessorTap,
    BodyMode.STREAMED: StreamedTap,
    BodyMode.BUFFERED: BufferedTap,
    BodyMode.BUFFERED_PARTIAL: BufferedTap,
    BodyMode.FULL_DUPLEX_STREAMED: DuplexTap,
    BodyMode.GRPC: DuplexTap,
}

_REPLACE: int = pb.CommonResponse.CONTINUE_AND_REPLACE


class Direction:
    __slots__ = (
        "_abandoned",
        "_described",
        "_headers",
        "_headers_only",
        "_length",
        "_pause",
        "awaits_headers",
        "backlogged",
        "conversation",
        "done",
        "is_request",
        "owed",
        "started",
        "tap",
    )

    def __init__(self, conversation: DirectionOwner, is_request: bool) -> None:
        self.conversation = conversation
        self.is_request = is_request
        self.started = False
        self.done = False  # nothing more will be sent or awaited
        self.owed = 0  # answers that the message timeout covers
        self.backlogged = False
        self.tap: ProcessorTap | None = None
        self._headers: Headers
        self._headers_only: bool
        self._length: bytes | None  # the only content-length that is known to be right
        self._pause: asyncio.Future[None] | None = None  # set while the headers are held
        self.awaits_headers = False
        self._described = False
        self._abandoned = False

    @property
    def parts(self) -> Parts:
        mode = self.conversation.mode
        return mode.request if self.is_request else mode.response

    @property
    def can_let_go(self) -> bool:
        """Whether the call could go on without the processor, and lose nothing."""
        return self.done or self.tap is None or self.tap.can_let_go

    def start(self, headers: Headers, end: bool) -> Verdict:
        conversation, parts = self.conversation, self.parts
        settings = conversation.settings
        self.started = True
        if conversation.paused:
            conversation.adjust_pace()
        # The text of the proxy's own reply to plain HTTP holds no gRPC messages to send.
        no_messages = conversation.call.local_reply is not None and parts.body is BodyMode.GRPC
        self._headers, self._headers_only = headers, end or no_messages
        self._length = headers.index.get(b"content-length")
        if not parts.headers:
            self._go_on_to_body(parts)
            self._drop_wrong_length()
            return None
        request = self._new_request()
        message = request.request_headers if self.is_request else request.response_headers
        self._list_headers(headers, message.headers)
        if end:
            message.end_of_stream = True
        if settings.observing:
            conversation.send(request)
            self._go_on_to_body(parts)
            return None
        self.awaits_headers = True
        self.owed = 0 if parts.duplex else 1
        pause = self._pause = asyncio.Future()
        conversation.send(request)
        if parts.body and not (self._headers_only or settings.may_override_mode):
            eager = parts.duplex or (settings.eager_body and parts.body is BodyMode.STREAMED)
            if eager:
                self._go_on_to_body(parts)
        return pause

    def finish(self) -> None:
        self.done = True
        self.owed = 0
        self.conversation.on_direction_done()

    def abandon(self) -> None:
        """Finishes while answers may still be on their way. They are then ignored."""
        self._abandoned = True
        self.backlogged = False
        self.finish()
        self.conversation.adjust_pace()

    def let_go(self) -> None:
        """Goes on without the processor."""
        tap = None if self.done else self.tap
        self.done = True
        self._release_headers()
        if tap is not None:
            tap.let_go()

    def set_backlogged(self, backlogged: bool) -> None:
        if backlogged != self.backlogged:
            self.backlogged = backlogged
            self.conversation.adjust_pace()

    # To the processor.

    def send_body(
        self, body: bytes, end: bool, *, compressed: bool = False, no_message: bool = False
    ) -> None:
        request = self._new_request()
        message = request.request_body if self.is_request else request.response_body
        message.body, message.end_of_stream = body, end
        message.grpc_message_compressed, message.end_of_stream_without_message = compressed, no_message
        self.conversation.send(request)

    def send_trailers(self, trailers: Headers) -> None:
        request = self._new_request()
        message = request.request_trailers if self.is_request else request.response_trailers
        self._list_headers(trailers, message.trailers)
        self.conversation.send(request)

    def _new_request(self) -> pb.ProcessingRequest:
        request = pb.ProcessingRequest()
        if not self._described:
            self._described = True
            settings = self.conversation.settings
            attributes = settings.request_attributes if self.is_request else settings.response_attributes
            if attributes:
                add_attributes(request, attributes, self.conversation.call)
        return request

    def _list_headers(self, headers: Headers, target: HeaderMap) -> None:
        target.SetInParent()
        target.MergeFromString(header_map(headers.fields, self.conversation.settings.forwards_header))

    # From the processor.

    def on_headers_answer(self, response: pb.HeadersResponse, answer: pb.ProcessingResponse) -> None:
        if self._abandoned:
            return
        if not self.awaits_headers:
            raise ProtocolError("an answer to headers that were not sent")
        common = response.response
        replacing = common.status == _REPLACE
        if replacing and (self.parts.body is BodyMode.GRPC or isinstance(self.tap, DuplexTap)):
            raise ProtocolError("CONTINUE_AND_REPLACE cannot take back a body that is being streamed")
        replacement = changed_body(common, b"") if replacing and common.HasField("body_mutation") else None
        self.awaits_headers = False
        if not self.parts.duplex:
            self.owed -= 1
        if answer.HasField("mode_override"):
            self.conversation.override_mode(answer.mode_override)
        self._change_headers(common)
        if replacing:
            self._replace_body(replacement)
        elif self.tap is None:
            self._go_on_to_body(self.parts)
        else:
            self.tap.advance()
        if self.done or not isinstance(self.tap, BufferedTap):
            self._release_headers()

    def on_body_answer(self, common: pb.CommonResponse) -> None:
        if not self._abandoned:
            self._answered_tap().on_body_answer(common)

    def on_trailers_answer(self, response: pb.TrailersResponse) -> None:
        if not self._abandoned:
            self._answered_tap().on_trailers_answer(response.header_mutation)

    def on_buffered_body(self, common: pb.CommonResponse | None, whole_body: bytes | None) -> None:
        """Lets go of headers that waited for the body, which is given if its length is final."""
        if self._pause is None:
            return
        if common is not None:
            self._change_headers(common)
        self._length = None
        stated = self._headers.index.get(b"content-length")
        if stated is not None and whole_body is not None:
            if stated.isdigit() and (stated.lstrip(b"0") or b"0") == b"%d" % len(whole_body):
                self._length = stated
            elif common is not None and common.HasField("body_mutation"):
                raise MutationError("content-length does not match the new body")
        self._release_headers()

    def _answered_tap(self) -> ProcessorTap:
        if self.tap is None or self.done or self.awaits_headers:
            raise ProtocolError("an answer out of order")
        return self.tap

    def _change_headers(self, common: pb.CommonResponse) -> None:
        conversation = self.conversation
        settings = conversation.settings
        changes = common.HasField("header_mutation")
        if changes:
            replacing = common.status == _REPLACE
            change_headers(self._headers, common.header_mutation, settings, conversation.call, replacing)
        if not self.is_request:
            return
        action = settings.route_cache_action
        if changes and (common.clear_route_cache if not action else action == ExternalProcessor.CLEAR):
            conversation.call.reroute()
        elif common.clear_route_cache:
            settings.counters.ignored_reroute.value += 1

    def _replace_body(self, body: bytes | None) -> None:
        tap = self.tap
        if body is not None:
            self._length = None
            if tap is None and (body or not self._headers_only):
                tap = self._add_tap(ProcessorTap(self, self.parts, ended=self._headers_only))
        self.abandon()
        if tap is not None:
            tap.let_go(body)

    def _go_on_to_body(self, parts: Parts) -> None:
        if self._headers_only or not parts.needs_tap:
            self.finish()
        elif self.conversation.settings.observing:
            self._add_tap(ObservingTap(self, parts))
        else:
            if parts.body and not (parts.body is BodyMode.BUFFERED and self._pause is not None):
                self._length = None
            self._add_tap(_TAPS[parts.body](self, parts))

    def _add_tap(self, tap: ProcessorTap) -> ProcessorTap:
        self.tap = tap
        call = self.conversation.call
        (call.tap_request if self.is_request else call.tap_response)(tap)
        return tap

    def _release_headers(self) -> None:
        pause, self._pause = self._pause, None
        # It is cancelled if something else has ended the call.
        if pause is not None and not pause.done():
            self._drop_wrong_length()
            pause.set_result(None)

    def _drop_wrong_length(self) -> None:
        stated = self._headers.index.get(b"content-length")
        if stated is not None and stated != self._length:
            self._headers.remove(b"content-length")
