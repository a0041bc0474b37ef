"""Which parts of a call the processor is sent."""

from dataclasses import dataclass
from enum import IntEnum

from envoy.extensions.filters.http.ext_proc.v3.processing_mode_pb2 import ProcessingMode

from filters.core.reading.errors import Problems, Where


class BodyMode(IntEnum):
    NONE = ProcessingMode.NONE
    STREAMED = ProcessingMode.STREAMED
    BUFFERED = ProcessingMode.BUFFERED
    BUFFERED_PARTIAL = ProcessingMode.BUFFERED_PARTIAL
    FULL_DUPLEX_STREAMED = ProcessingMode.FULL_DUPLEX_STREAMED
    GRPC = ProcessingMode.GRPC


class Parts:
    """What is sent of one direction."""

    __slots__ = ("body", "duplex", "headers", "needs_tap", "trailers", "wanted")

    def __init__(self, headers: bool, body: BodyMode, trailers: bool) -> None:
        self.headers = headers
        self.body = body
        self.trailers = trailers
        # The processor takes the body and sends back one of its own, with no answer owed for each message.
        self.duplex = body in (BodyMode.FULL_DUPLEX_STREAMED, BodyMode.GRPC)
        self.needs_tap = bool(body) or trailers
        self.wanted = headers or self.needs_tap


@dataclass(frozen=True, slots=True)
class Mode:
    request: Parts
    response: Parts

    @property
    def choices(self) -> tuple[int, ...]:
        """All that an override can change."""
        request, response = self.request, self.response
        return request.body, request.trailers, response.headers, response.body, response.trailers

    def overridden_by(self, message: ProcessingMode) -> "Mode":
        """A `ProcessingMode` on top of this one. Raises ValueError for an unknown enum number."""
        return Mode(
            Parts(
                _is_sent(message.request_header_mode, self.request.headers),
                BodyMode(message.request_body_mode),
                _is_sent(message.request_trailer_mode, self.request.trailers),
            ),
            Parts(
                _is_sent(message.response_header_mode, self.response.headers),
                BodyMode(message.response_body_mode),
                _is_sent(message.response_trailer_mode, self.response.trailers),
            ),
        )


_HEADERS_ONLY = Parts(True, BodyMode.NONE, False)
DEFAULT_MODE = Mode(_HEADERS_ONLY, _HEADERS_ONLY)


def read_mode(message: ProcessingMode, where: Where) -> Mode:
    problems = Problems()
    for field, number in message.ListFields():
        if field.enum_type and number not in field.enum_type.values_by_number:
            problems.add((where / field.name).error(f"{number} is not a known mode"))
    problems.raise_if_any()
    return DEFAULT_MODE.overridden_by(message)


def _is_sent(header_mode: int, default: bool) -> bool:
    if header_mode == ProcessingMode.DEFAULT:
        return default
    if header_mode not in (ProcessingMode.SEND, ProcessingMode.SKIP):
        raise ValueError(f"{header_mode} is not a known mode")
    return bool(header_mode == ProcessingMode.SEND)
