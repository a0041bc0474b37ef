"""Building filters and calls without sockets."""

from google.protobuf import any_pb2, json_format

from config.loading.types import import_types_in
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.chain.api import BuildContext, Environment, Registry, RouteSettings
from filters.core.chain.chain import Chain
from filters.core.chain.context import Options
from filters.core.chain.offline import OfflineServices
from filters.core.chain.recording import RecordedCall
from filters.core.reading.errors import Where
from filters.registry import BUILT_IN


class FakeStream:
    """A side stream. The test plays the server with `answer` and `close`."""

    def __init__(self, method, handler, timeout, metadata):
        self.method, self.handler, self.timeout, self.metadata = method, handler, timeout, metadata
        self.sent = []
        self.writable = True
        self.half_closed = self.cancelled = self.closed = self.paused = self.has_left = False

    def send(self, message, end=False):
        if not (self.cancelled or self.closed or self.half_closed):
            self.sent.append(message)
            self.half_closed = end
        return self.writable

    def half_close(self):
        self.half_closed = True

    def cancel(self):
        self.cancelled = not self.closed

    def pause_reading(self):
        self.paused = True

    def resume_reading(self):
        self.paused = False

    def answer(self, message):
        if not (self.cancelled or self.closed):
            self.handler.on_message(message if isinstance(message, bytes) else message.SerializeToString())

    def close(self, status=Status.OK, message=""):
        if not (self.cancelled or self.closed):
            self.closed = True
            self.handler.on_close(status, message)


class FakeChannel:
    def __init__(self, target, streams):
        self.target = target
        self._streams = streams

    def open(self, method, handler, timeout=None, metadata=()):
        self._streams.append(FakeStream(method, handler, timeout, metadata))
        return self._streams[-1]


class FakeServices(OfflineServices):
    def __init__(self):
        self.streams = []

    def channel(self, target):
        return FakeChannel(target, self.streams)


def new_context(services=None, **options):
    return BuildContext(
        Environment(services or FakeServices(), Options(**options), registry=Registry(BUILT_IN)),
        "main",
        "filter",
    )


def pack(typed_config):
    """An `Any` from its JSON form."""
    import_types_in(typed_config)
    return json_format.ParseDict(typed_config, any_pb2.Any(), max_recursion_depth=1000)


def build_filter(typed_config, context=None, overrides=()):
    """The filter as it applies on a route with these per-route configs, least specific first."""
    context = context or new_context()
    _, built = context.build_filter(pack(typed_config), Where("typed_config"))
    read = [
        context.read_override(pack(o), Where("override") / at, f"route{at}") for at, o in enumerate(overrides)
    ]
    return built.for_route(RouteSettings(read), context)


def grpc_headers(path="/test.Echo/Say", headers=()):
    start = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "example.test"}
    extra = headers.items() if isinstance(headers, dict) else headers
    return Headers.of([*start.items(), ("content-type", "application/grpc"), ("te", "trailers"), *extra])


def start_call(*filters, path="/test.Echo/Say", headers=(), **options):
    """A call whose request headers have entered the chain."""
    chain = Chain((f"filter{at}", f) for at, f in enumerate(filters) if f is not None)
    call = RecordedCall(chain, grpc_headers(path, headers), **options)
    call.run_request_hooks()
    return call
