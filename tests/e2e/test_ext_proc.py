"""ext_proc between grpcio peers: long streams, and a processor that is slow or dies."""

import hashlib
import random
import threading
from types import SimpleNamespace

import grpc
import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingResponse

from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.configs import bootstrap, cluster, extension, listener, route, typed
from tests.support.examples import load_example
from tests.support.processes import run_matchgate
from tests.support.processor import (
    Processor,
    answer,
    echo,
    ext_proc,
    headers_of,
    kind_of,
    mode,
    mutation,
    per_route,
)
from tests.support.waiting import free_port, wait_until

BODY_MODES = ["STREAMED", "FULL_DUPLEX_STREAMED", "GRPC"]
RBAC = "envoy.extensions.filters.http.rbac.v3.RBAC"


def relay(request, stream, change=bytes):
    kind = kind_of(request)
    if not kind.endswith("body"):
        return None
    if stream.requests[0].protocol_config.request_body_mode > 3:
        return echo(request, change)
    return answer(kind, body_mutation={"body": change(getattr(request, kind).body)})


def on_route(name, **overrides):
    return route(f"/{name}/", typed_per_filter_config={"proc": per_route(overrides=overrides)})


@pytest.fixture(scope="module")
def rig():
    port, hasty_port, mortal_port = free_port(), free_port(), free_port()
    mortal = {"google_grpc": {"target_uri": f"127.0.0.1:{mortal_port}", "stat_prefix": "mortal"}}
    deny_all = typed(RBAC + "PerRoute", rbac={"rules": {"action": "ALLOW"}})
    routes = [route("/headers/"), route("/guarded/", typed_per_filter_config={"rbac": deny_all})]
    for body in BODY_MODES:
        modes = {"processing_mode": mode(body, body, trailers="SEND")}
        routes.append(on_route(body, **modes))
        routes.append(on_route(f"mortal.{body}", grpc_service=mortal, failure_mode_allow=True, **modes))
    hasty = ext_proc(message_timeout="0.1s")
    listeners = [
        listener(port, [extension("rbac", RBAC), {"name": "proc", "typed_config": ext_proc()}], routes),
        listener(
            hasty_port,
            [{"name": "proc", "typed_config": hasty}],
            [on_route("open", failure_mode_allow=True), route()],
            name="hasty",
        ),
    ]
    with EchoBackend() as backend, Processor() as processor:
        config = bootstrap(
            listeners, [cluster("backend", backend.port), cluster("processor", processor.port)]
        )
        with run_matchgate(config) as proxy, channel_to(port) as channel, channel_to(hasty_port) as hasty:
            yield SimpleNamespace(
                channel=channel, hasty=hasty, backend=backend, processor=processor, mortal_port=mortal_port
            )
            assert "Traceback" not in proxy.log


@pytest.mark.parametrize("body", BODY_MODES)
def test_a_long_stream_passes_whole_in_both_directions_at_once(rig, body):
    rig.processor.script = relay
    rng = random.Random(1)
    messages = [rng.randbytes(rng.choice([0, 10, 70_000, 1_500_000])) for _ in range(60)]
    replies = rig.channel.stream_stream(f"/{body}/Chat")(iter(messages), timeout=100)
    assert [hashlib.sha256(m).digest() for m in replies] == [hashlib.sha256(m).digest() for m in messages]
    seen = rig.processor.streams[-1]
    for kind in ("request_body", "response_body"):
        assert sum(len(getattr(request, kind).body) for request in seen.requests) >= sum(map(len, messages))
    wait_until(lambda: seen.half_closed, "the side stream's half-close")


@pytest.mark.parametrize("body", BODY_MODES)
def test_a_stalled_processor_stalls_the_client_and_then_sees_everything(rig, body):
    go_on, taken, total = threading.Event(), [], 400

    def script(request, stream):
        if kind_of(request) == "request_body":
            go_on.wait(100)
        return relay(request, stream, bytes.upper)

    def messages():
        for number in range(total):
            taken.append(number)
            yield b"a" * (128 << 10)

    rig.processor.script = script
    calls_before = len(rig.backend.calls)
    replies = rig.channel.stream_stream(f"/{body}/Chat")(messages(), timeout=100)
    wait_until(lambda: len(taken) > 4 and len(rig.backend.calls) > calls_before)
    # Other calls go on meanwhile, which also gives a leak time to show.
    for _ in range(50):
        assert unary(rig.channel, "/headers/Say").status == "OK"
    assert len(taken) < total / 2
    assert rig.backend.calls[calls_before].messages == []
    go_on.set()
    assert [reply == b"A" * (128 << 10) for reply in replies] == [True] * total


@pytest.mark.parametrize(("body", "status"), [("STREAMED", "OK"), ("GRPC", "UNKNOWN")])
def test_a_processor_killed_in_mid_call_fails_open_only_if_nothing_is_lost(rig, body, status):
    swallowed = threading.Event()

    def script(request, stream):
        if b"second" in request.request_body.body:
            swallowed.set()
            return []
        return relay(request, stream)

    with Processor(script, port=rig.mortal_port):
        stream = OpenStream(rig.channel, f"/mortal.{body}/Chat")
        assert stream.echoes(b"first")
        stream.send(b"second")
        assert swallowed.wait(60)
    if status == "OK":
        assert stream.receive() == b"second"
        assert stream.echoes(b"third")
    assert stream.finish() == status


def test_a_rerouted_call_obeys_its_new_route(rig):
    move = answer(
        "request_headers", header_mutation=mutation({":path": "/guarded/Say"}), clear_route_cache=True
    )
    rig.processor.script = lambda request, stream: move if kind_of(request) == "request_headers" else None
    assert unary(rig.channel, "/headers/Say").status == "PERMISSION_DENIED"
    assert "/guarded/Say" not in [call.method for call in rig.backend.calls]


def test_cancelling_a_call_ends_its_side_stream(rig):
    rig.processor.script = relay
    stream = OpenStream(rig.channel, "/GRPC/Chat")
    assert stream.echoes()
    stream.call.cancel()
    assert rig.processor.streams[-1].ended.wait(60)


def test_a_drained_stream_goes_on_without_the_processor(rig):
    def script(request, stream):
        if request.request_body.body == b"10":
            return [ProcessingResponse(request_drain=True), echo(request)]
        return relay(request, stream)

    rig.processor.script = script
    messages = [b"%d" % number for number in range(3000)]
    assert list(rig.channel.stream_stream("/GRPC/Chat")(iter(messages), timeout=100)) == messages
    assert rig.processor.streams[-1].half_closed


def test_a_silent_processor_times_out(rig):
    rig.processor.script = lambda request, stream: []
    closed = rig.hasty.unary_unary("/closed/Say").future(b"", timeout=60)
    assert unary(rig.hasty, "/open/Say").status == "OK"
    assert closed.code() is grpc.StatusCode.UNAVAILABLE


def test_the_example(backend):
    def script(request, stream):
        if kind_of(request) == "request_headers":
            return answer("request_headers", header_mutation=mutation({"x-checked": "yes"}))
        return relay(request, stream, bytes.upper)

    port = free_port()
    with Processor(script) as processor:
        config = load_example("ext_proc", {10000: port, 50051: backend.port, 50052: processor.port})
        with run_matchgate(config), channel_to(port) as channel:
            methods = "/test.Echo/Say", "/shop.Orders/Place", "/grpc.health.v1.Health/Check"
            replies = [unary(channel, method, b"hi", {"authorization": "secret"}).reply for method in methods]
    assert replies == [b"hi", b"HI", b"hi"]
    assert [call.header("x-checked") for call in backend.calls] == ["yes", "yes", None]
    first = processor.streams[0].requests[0]
    assert "authorization" not in dict(headers_of(first))
    assert first.attributes["envoy.filters.http.ext_proc"]["source.address"].startswith("127.0.0.1:")
