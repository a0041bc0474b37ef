"""The filter's metrics."""

from functools import partial

from filters.core.base.metrics import Counter
from filters.core.chain.api import BuildContext


class Counters:
    def __init__(self, context: BuildContext) -> None:
        def series(what: str, help: str, label: str, value: str) -> Counter:
            name = f"matchgate_ext_proc_{what}_total"
            return context.metrics.counter(name, help, **{label: value}, **context.labels)

        stream = partial(series, "streams", "Streams to the processor, by how they ended.", "outcome")
        self.completed = stream("completed")
        self.immediate_response = stream("immediate_response")
        self.failed = stream("failed")
        self.failure_allowed = stream("failure_allowed")
        self.cancelled = stream("cancelled")

        error = partial(series, "errors", "What went wrong with the processor or a body.", "cause")
        self.stream_error = error("stream")
        self.timeout = error("timeout")
        self.protocol_error = error("protocol")
        self.bad_mutation = error("mutation")
        self.bad_body = error("body")

        message = partial(series, "messages", "Messages to and from the processor.", "direction")
        self.sent = message("sent")
        self.received = message("received")

        ignored = partial(series, "ignored", "What the processor asked for in vain.", "instruction")
        self.ignored_header = ignored("header_mutation")
        self.ignored_mode = ignored("mode_override")
        self.ignored_timeout = ignored("override_message_timeout")
        self.ignored_reroute = ignored("clear_route_cache")
