"""ext_authz with a body in front of ext_proc in each body mode, bare and nested, on two workers."""

import random
import signal
from types import SimpleNamespace

import grpc
import pytest

from filters.core.base.framing import frame
from tests.support import authz, configs, frames, matchers, processor
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.processes import PROXIES, run_matchgate
from tests.support.processor import answer, echo, kind_of
from tests.support.waiting import free_port, wait_until

STREAMING = ["STREAMED", "FULL_DUPLEX_STREAMED", "GRPC"]
MODES = [*STREAMING, "BUFFERED", "BUFFERED_PARTIAL"]
SHAPES = ["bare", "matched", "composite"]
# Swapping these, which no length prefix below holds, shows a byte that was processed twice or not at all.
SWAP = bytes.maketrans(b"xy", b"yx")


def inspect(request, stream):
    kind = kind_of(request)
    if not kind.endswith("body"):
        return None
    change = (lambda body: body.translate(SWAP)) if kind == "request_body" else bytes
    if stream.requests[0].protocol_config.request_body_mode > 3:
        return echo(request, change)
    return answer(kind, body_mutation={"body": change(getattr(request, kind).body)})


def decide(request, context):
    yield authz.deny() if b"forbidden" in request.attributes.request.http.raw_body else authz.allow()


class FlakyBackend(EchoBackend):
    """Reads the first attempt of each `x-flaky` call, and then fails it."""

    def __init__(self):
        self.failed = {}
        super().__init__()

    def serve(self, method, requests, context):
        name = dict(context.invocation_metadata()).get("x-flaky")
        if name is not None and name not in self.failed:
            self.failed[name] = list(requests)
            context.abort(grpc.StatusCode.UNAVAILABLE, "try again")
        yield from super().serve(method, requests, context)


def filters_in(shape):
    body = {"max_request_bytes": 1 << 20, "pack_as_bytes": True}
    both = [
        {"name": "authz", "typed_config": authz.ext_authz(with_request_body=body)},
        {"name": "proc", "typed_config": processor.ext_proc()},
    ]
    if shape == "composite":
        matcher = matchers.rules((matchers.header(":method", exact="POST"), matchers.execute(*both)))
        return [{"name": "proc", "typed_config": matchers.wrapped(matchers.COMPOSITE, matcher)}]
    if shape == "matched":
        matcher = matchers.rules((matchers.header(":method", exact="GET"), matchers.SKIP))
        return [{**each, "typed_config": matchers.wrapped(each, matcher)} for each in both]
    return both


def route_for(body):
    override = processor.per_route(overrides={"processing_mode": processor.mode(body, body, trailers="SEND")})
    retries = {"retry_policy": {"retry_on": "unavailable"}}
    return configs.route(f"/{body}/", action=retries, typed_per_filter_config={"proc": override})


@pytest.fixture(scope="module")
def rig():
    ports = {shape: free_port() for shape in SHAPES}
    with FlakyBackend() as backend, processor.Processor(inspect) as proc, authz.GrpcAuthz(decide) as server:
        servers = {"backend": backend, "processor": proc, "authz": server}

        def config(*more_routes):
            routes = [*map(route_for, MODES), *more_routes]
            listeners = [configs.listener(ports[each], filters_in(each), routes, each) for each in SHAPES]
            return configs.bootstrap(listeners, [configs.cluster(n, s.port) for n, s in servers.items()])

        with run_matchgate(config(), "--concurrency", "2") as proxy:
            yield SimpleNamespace(ports=ports, proxy=proxy, config=config, **servers)
            assert "Traceback" not in proxy.log
            assert "never awaited" not in proxy.log


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("body", MODES)
def test_each_byte_is_checked_and_processed_once(rig, shape, body):
    method = f"/{body}/Say"
    with channel_to(rig.ports[shape]) as channel:
        for size in (0, 5, 300_000):
            assert unary(channel, method, b"x" * size).reply == b"y" * size
            assert rig.authz.checks[-1].request.http.raw_body == frame(b"x" * size)

        assert unary(channel, method, b"xx", {"x-flaky": shape + body}).reply == b"yy"
        assert rig.backend.failed[shape + body] == [b"yy"]

        calls = len(rig.backend.calls)
        assert unary(channel, method, b"forbidden").status == "PERMISSION_DENIED"
        assert "request_body" not in map(kind_of, rig.processor.streams[-1].requests)
        assert len(rig.backend.calls) == calls

        messages = [b"xz" * size for size in (1, 0, 40_000, 3, 700_000, 9)]
        replies = channel.stream_stream(method)(iter(messages), timeout=60)
        assert list(replies) == [message.translate(SWAP) for message in messages]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("body", MODES)
def test_a_body_in_tiny_frames_among_cancelled_calls(rig, shape, body):
    rng, sent = random.Random(1), frame(b"x" * 20) * 3
    head = frames.grpc_request(f"/{body}/Say")
    with frames.RawClient(rig.ports[shape]) as client:
        client.send(frames.headers(1, head), frames.data(1, sent), frames.reset(1))
        client.send(frames.headers(3, head), frames.data(3, sent, end=True), frames.reset(3))
        client.send(frames.headers(5, head))
        at = 0
        while at < len(sent):
            client.send(frames.data(5, sent[at : (at := at + rng.randrange(1, 9))]))
        client.send(frames.data(5, end=True))
        response = client.response(5)
        assert (response.body, response.grpc_status) == (sent.translate(SWAP), 0)
    wait_until(lambda: all(stream.ended.is_set() for stream in rig.processor.streams), "side streams to end")


def test_open_streams_keep_their_filters_across_a_swap(rig):
    channels = [channel_to(port) for port in rig.ports.values()]
    streams = [OpenStream(channel, f"/{body}/Chat") for channel in channels for body in STREAMING]

    def all_are_processed():
        for stream in streams:
            stream.send(b"x")
        return [stream.receive() for stream in streams] == [b"y"] * len(streams)

    assert all_are_processed()
    rig.proxy.write_config(rig.config(configs.route("/new/")))
    rig.proxy.popen.send_signal(signal.SIGHUP)
    for channel in channels:
        wait_until(lambda channel=channel: unary(channel, "/new/Say").status == "OK", "the new route")
    assert all_are_processed()
    assert {stream.finish() for stream in streams} == {"OK"}
    for channel in channels:
        channel.close()


@pytest.mark.parametrize(("proxy", "shown"), [("matchgate", True), ("envoy", False)])
def test_whether_a_mode_override_on_the_response_leaves_the_request_alone(rig, proxy, shown):
    def script(request, stream):
        if kind_of(request) == "response_headers":
            return answer("response_headers", {"mode_override": processor.mode("NONE", "STREAMED")})
        return None

    port = free_port()
    config = processor.ext_proc(allow_mode_override=True, processing_mode=processor.mode("STREAMED"))
    listener = configs.listener(port, [{"name": "proc", "typed_config": config}])
    with processor.Processor(script) as proc:
        clusters = [configs.cluster("backend", rig.backend.port), configs.cluster("processor", proc.port)]
        with PROXIES[proxy](configs.bootstrap([listener], clusters)), channel_to(port) as channel:
            stream = OpenStream(channel)
            assert stream.echoes(b"first") and stream.echoes(b"second")
            assert stream.finish() == "OK"
    assert any(b"second" in request.request_body.body for request in proc.streams[0].requests) == shown
