"""A call through ext_proc, without sockets. The test plays the client, the backend and the processor."""

from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest

from filters.core.base.headers import Headers
from tests.support.fakes import FakeServices, build_filter, new_context, start_call
from tests.support.processor import ext_proc, kind_of
from tests.support.waiting import settle


class ProcessedCall:
    def __init__(self, headers=(), end=False, overrides=(), **config):
        self._services = FakeServices()
        self._context = new_context(self._services)
        self.filter = build_filter(ext_proc(**config), self._context, overrides)
        self.call = start_call(self.filter, headers=headers, end=end)

    @property
    def stream(self):
        (stream,) = self._services.streams
        return stream

    @property
    def sent(self):
        return [ProcessingRequest.FromString(message) for message in self.stream.sent]

    @property
    def kinds(self):
        return [kind_of(request) for request in self.sent]

    async def answer(self, *answers):
        for answer in answers:
            self.stream.answer(answer)
        await settle()

    def another_call(self):
        """Starts one through the same filter, and returns its side stream."""
        start_call(self.filter)
        return self._services.streams[-1]

    def respond(self):
        self.call.on_response_headers(Headers.of({":status": "200"}), False)

    def count(self, what, **labels):
        return self._context.metrics.total(f"matchgate_ext_proc_{what}_total", **labels)
