"""grpcio servers and clients whose messages are plain bytes."""

import contextlib
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import grpc

_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.max_send_message_length", -1),
    ("grpc.so_reuseport", 0),
]


class Server:
    """A grpcio server on loopback. `serve(method, requests, context)` yields the replies of any method."""

    def __init__(self, serve=None, port=0, credentials=None, options=(), address=None):
        serve = serve or self.serve

        class Handler(grpc.GenericRpcHandler):
            def service(self, details):
                return grpc.stream_stream_rpc_method_handler(
                    lambda requests, context: serve(details.method, requests, context)
                )

        self._server = grpc.server(ThreadPoolExecutor(64), [Handler()], options=[*_OPTIONS, *options])
        address = address or f"127.0.0.1:{port}"
        if credentials is None:
            self.port = self._server.add_insecure_port(address)
        else:
            self.port = self._server.add_secure_port(address, credentials)
        self._server.start()

    def stop(self, grace=None):
        self._server.stop(grace).wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


@dataclass
class SeenCall:
    method: str
    metadata: list
    time_remaining: float | None
    messages: list = field(default_factory=list)
    ended: threading.Event = field(default_factory=threading.Event)

    def header(self, name):
        values = [value for key, value in self.metadata if key == name]
        return values[0] if len(values) == 1 else values or None


class EchoBackend(Server):
    """Echoes each message of any method, and records the calls. Metadata steers it:

    `fail-with: CODE` ends the call at once with that status number, and `hang` never answers.
    `repeat: N` sends each message back N times. `echo-*` entries come back as headers and as trailers.
    """

    def __init__(self, **options):
        self.calls = []
        super().__init__(**options)

    def serve(self, method, requests, context):
        metadata = [tuple(entry) for entry in context.invocation_metadata()]
        call = SeenCall(method, metadata, context.time_remaining())
        if not context.add_callback(call.ended.set):
            call.ended.set()
        self.calls.append(call)
        echoed = [(key, value) for key, value in metadata if key.startswith("echo-")]
        context.set_trailing_metadata(echoed)
        if (code := call.header("fail-with")) is not None:
            context.abort(next(s for s in grpc.StatusCode if s.value[0] == int(code)), "as asked")
        if call.header("hang") is not None:
            call.ended.wait()
            return
        context.send_initial_metadata(echoed)
        for message in requests:
            call.messages.append(message)
            for _ in range(int(call.header("repeat") or 1)):
                yield message


def channel_to(port, credentials=None, options=()):
    """A channel with a connection of its own, which never retries."""
    options = [
        *_OPTIONS[:2],
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_retries", 0),
        ("grpc.enable_http_proxy", 0),
        *options,
    ]
    target = port if isinstance(port, str) else f"127.0.0.1:{port}"
    if credentials is None:
        return grpc.insecure_channel(target, options)
    return grpc.secure_channel(target, credentials, options)


@dataclass
class Outcome:
    status: str  # such as "OK" or "PERMISSION_DENIED"
    details: str
    reply: bytes | None
    headers: dict
    trailers: dict


def unary(channel, method="/test.Echo/Say", message=b"hello", metadata=(), timeout=30):
    metadata = list(metadata.items()) if isinstance(metadata, dict) else metadata
    try:
        reply, call = channel.unary_unary(method).with_call(message, metadata=metadata, timeout=timeout)
    except grpc.RpcError as error:
        reply, call = None, error
    headers, trailers = dict(call.initial_metadata() or ()), dict(call.trailing_metadata() or ())
    return Outcome(call.code().name, call.details() or "", reply, headers, trailers)


class OpenStream:
    """A bidirectional call that a test drives one message at a time."""

    def __init__(self, channel, method="/test.Echo/Chat", metadata=(), timeout=100):
        self._outbox = queue.SimpleQueue()
        metadata = list(metadata.items()) if isinstance(metadata, dict) else metadata
        requests = iter(self._outbox.get, None)
        self.call = channel.stream_stream(method)(requests, metadata=metadata, timeout=timeout)
        self.call.add_done_callback(lambda _: self._outbox.put(None))

    def send(self, message):
        self._outbox.put(message)

    def receive(self):
        return next(self.call)

    def echoes(self, message=b"ping"):
        self.send(message)
        return self.receive() == message

    def finish(self):
        """Half-closes, reads to the end and returns the status's name."""
        self._outbox.put(None)
        with contextlib.suppress(grpc.RpcError):
            list(self.call)
        return self.call.code().name
