"""What one client sends must cost neither a backend connection that others share, nor unbounded memory."""

import pytest

from filters.core.base.channel import GrpcTarget
from filters.core.base.framing import frame as grpc_message
from filters.core.base.status import Status
from proxy.net import network
from proxy.net.limits import ServeOptions
from tests.support import configs, frames, scripted
from tests.support.backend import OpenStream
from tests.support.frames import RawClient, grpc_request
from tests.support.in_process import InProcess
from tests.support.processes import run_envoy
from tests.support.scripted import Scripted
from tests.support.waiting import free_port, wait_until

HELLO = grpc_message(b"hello")
SMALL_BUFFER = ServeOptions(max_buffered_mib=1)


def test_a_burst_of_cancellations_leaves_other_calls_to_envoy_running():
    port, ids = free_port(), range(1, 800, 2)
    with (
        Scripted() as backend,
        run_envoy(configs.bootstrap([configs.listener(port)], [configs.cluster("backend", backend.port)])),
        InProcess(configs.cluster("backend", port)) as proxy,
        RawClient(proxy.port) as client,
    ):
        bystander = OpenStream(proxy.channel)
        wait_until(lambda: backend.requests)
        client.send(*(frames.headers(n, grpc_request()) for n in ids))
        wait_until(lambda: len(backend.requests) > len(ids))
        client.send(*map(frames.reset, ids))
        wait_until(lambda: len(backend.resets) >= len(ids))
        assert bystander.finish() == "OK"


def test_a_connection_with_only_cancelled_calls_closes_without_waiting(monkeypatch):
    monkeypatch.setattr(network, "TICK_SECONDS", 1000)
    with Scripted() as backend, InProcess(configs.cluster("backend", backend.port)) as proxy:
        with RawClient(proxy.port) as client:
            client.send(*(frames.headers(n, grpc_request()) for n in range(1, 300, 2)))
            wait_until(lambda: len(backend.requests) == 150)
        proxy.wait_for_metric("upstream_active_connections", 0)


def test_an_authority_is_only_a_host_and_a_port():
    bad = ["u@a", "u:p@a", "a/b", "a\\b", "a?b", "a#b", 'a"b', "a<b", "a|b", "é"]
    good = ["a.b:80", "[fe80::1%25eth0]:1", "%2Ftmp%2Fs", "a_b~!$&'()*+,;="]
    without = [pair for pair in grpc_request() if pair[0] != ":authority"]
    ways = [
        lambda name: grpc_request(authority=name),
        lambda name: [*without, ("host", name)],
        lambda name: grpc_request(extra=[("x-target", name)]),
    ]
    routes = [configs.route(action={"host_rewrite_header": "x-target"})]
    with Scripted() as backend, InProcess(configs.cluster("backend", backend.port), routes=routes) as proxy:
        for way in ways:
            with RawClient(proxy.port) as client:
                for number, name in enumerate(bad + good):
                    client.send(frames.headers(2 * number + 1, way(name), end=True))
                    assert client.response(2 * number + 1).grpc_status == (13 if name in bad else 0), name
        assert [request[":authority"] for request in backend.requests] == good * len(ways)


def test_fields_that_trailers_cannot_hold_are_dropped():
    seen = []

    def script(peer):
        peer.expect(frames.HEADERS)
        seen.append(peer.expect(frames.HEADERS).headers)
        peer.send(frames.grpc_reply(1))

    with (
        frames.RawServer(script) as backend,
        InProcess(configs.cluster("backend", backend.port)) as proxy,
        RawClient(proxy.port) as client,
    ):
        client.request(1, body=HELLO, end=False)
        client.send(frames.headers(1, [("host", "a/b"), ("a", "b"), ("content-length", "7")], end=True))
        assert client.response(1).grpc_status == 0
    assert seen == [{"a": "b"}]


@pytest.mark.parametrize("engine", ["fast", "h2"])
def test_headers_that_are_cheap_to_send_count_as_buffered(monkeypatch, engine):
    monkeypatch.setattr(network, "TICK_SECONDS", 1000)
    start = frames.literal_block(grpc_request())
    entry = b"\x40" + frames.literal_block([("big", "x" * 4000)])[1:]
    options = ServeOptions(engine=engine, max_buffered_mib=1)
    with (
        Scripted() as backend,
        InProcess(configs.cluster("backend", backend.port), options=options) as proxy,
        RawClient(proxy.port) as client,
    ):
        bystander = OpenStream(proxy.channel)
        wait_until(lambda: backend.requests)
        client.send(frames.headers(1, start + entry))
        for stream_id in range(3, 63, 2):
            client.send(frames.headers(stream_id, start + b"\xbe" * 14))
            client.sync()
        assert client.expect(frames.HEADERS).headers["grpc-status"] == "8"
        assert proxy.metric("active_calls") <= 22
        assert bystander.finish() == "OK"


class _Closes(list):
    def on_close(self, status, message):
        self.append(status)


@pytest.mark.parametrize("is_control_plane", [False, True])
def test_replies_that_side_calls_assemble_count_as_buffered(is_control_plane):
    def never_finish(peer, stream_id):
        body = grpc_message(bytes(1 << 20))[:400_000]
        peer.send(frames.headers(stream_id, frames.GRPC_RESPONSE), frames.data(stream_id, body))

    closes = _Closes()
    target = GrpcTarget("backend", b"a", is_control_plane=is_control_plane)
    with (
        Scripted([never_finish] * 3 + [scripted.answer(0)]) as backend,
        InProcess(configs.cluster("backend", backend.port), options=SMALL_BUFFER) as proxy,
    ):
        calls = proxy.run(lambda: [proxy.runtime.channel(target).open(b"/a/b", closes) for _ in range(4)])
        wait_until(lambda: Status.OK in closes)
        proxy.run(proxy.runtime.network.count_buffered)
        assert closes.count(Status.RESOURCE_EXHAUSTED) in ((0,) if is_control_plane else (1, 2))
        assert proxy.metric("buffered_bytes") <= 1 << 20
        proxy.run(lambda: [call.cancel() for call in calls])
        assert proxy.metric("buffered_bytes") == 0
