"""Counting a call's gRPC messages as they pass, without holding any."""

from collections.abc import Callable

from filters.core.base.framing import PREFIX_BYTES
from filters.core.base.metrics import Counter


class FrameCount:
    """One direction. A message counts with its first byte."""

    def __init__(self, counter: Counter) -> None:
        self.counter = counter
        self._prefix_seen = 0
        self._length = 0  # as far as the prefix has told it
        self._missing = 0

    def feed(self, data: bytes) -> None:
        at, size = self._missing, len(data)
        while at < size:
            if self._prefix_seen:
                self._length = self._length * 256 + data[at]
            else:
                self.counter.value += 1
            at += 1
            self._prefix_seen += 1
            if self._prefix_seen == PREFIX_BYTES:
                at += self._length
                self._prefix_seen = self._length = 0
        self._missing = at - size


class MessageCounts:
    """What goes to the backend and comes from it. The call feeds this, which costs far less than two taps."""

    def __init__(
        self, owner: object, path: bytes, requests: Counter, responses: Counter, other: "MessageCounts | None"
    ) -> None:
        self.owner, self.path = owner, path
        self.requests, self.responses = FrameCount(requests), FrameCount(responses)
        self.other = other  # of an earlier filter
        self.on_first_response: Callable[[MessageCounts], None] | None = None

    def on_request_data(self, data: bytes) -> None:
        self.requests.feed(data)
        if self.other is not None:
            self.other.on_request_data(data)

    def on_response_data(self, data: bytes) -> None:
        if self.on_first_response is not None and data:
            callback, self.on_first_response = self.on_first_response, None
            callback(self)
        self.responses.feed(data)
        if self.other is not None:
            self.other.on_response_data(data)
