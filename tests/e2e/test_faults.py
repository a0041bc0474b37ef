"""Backends that refuse, go away, fill up and die, on both engines."""

import inspect
import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from filters.core.base.framing import frame as grpc_message
from proxy.call.call import ProxyCall
from proxy.http2.wire import LARGEST_STREAM_ID
from proxy.net.limits import ServeOptions
from proxy.stream.stream import Frames
from proxy.upstream import attempts, replay
from tests.support import configs, frames, scripted
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.frames import RawClient, RawServer
from tests.support.in_process import InProcess
from tests.support.scripted import Scripted, after_data, always, digest, go_away, refuse
from tests.support.waiting import free_port, wait_until


@pytest.fixture(params=["fast", "h2"])
def start(request):
    def start(*ports, retry_on=None, **cluster):
        action = {"retry_policy": {"retry_on": retry_on}} if retry_on else None
        return InProcess(
            configs.cluster("backend", *ports, **cluster),
            routes=[configs.route(action=action)],
            options=ServeOptions(engine=request.param),
        )

    return start


@pytest.mark.parametrize("cue", [refuse, go_away])
@pytest.mark.parametrize(("size", "taken"), [(5, 0), (200_000, 200_005), (6 << 20, 100_000)])
def test_a_call_that_never_ran_is_sent_again_and_runs_once(start, cue, size, taken):
    message = random.Random(size).randbytes(size)
    with Scripted([after_data(taken, cue), cue, cue]) as backend, start(backend.port) as proxy:
        assert proxy.call(message=message).reply == digest(grpc_message(message))
        assert backend.runs == [grpc_message(message)]
        assert proxy.metric("upstream_retries_total", cause="refused") == 3
        assert len({each["x-request-id"] for each in backend.requests}) == 1


@pytest.mark.parametrize("cue", [refuse, go_away])
def test_an_open_request_is_sent_again_and_then_goes_on(start, cue):
    with (
        Scripted([after_data(8, cue)]) as backend,
        start(backend.port) as proxy,
        RawClient(proxy.port) as client,
    ):
        client.request(1, body=grpc_message(b"one"), end=False)
        wait_until(lambda: len(backend.requests) == 2)
        client.send(frames.data(1, grpc_message(b"two")), frames.headers(1, [("last", "word")], end=True))
        assert client.response(1).grpc_status == 0
        assert backend.runs == [grpc_message(b"one") + grpc_message(b"two")]


def test_a_request_too_long_to_keep_fails_and_is_never_sent_in_part(start, monkeypatch):
    monkeypatch.setattr(replay, "MAX_REPLAY_BYTES", 100_000)
    with Scripted([after_data(150_000, refuse)]) as backend, start(backend.port) as proxy:
        assert "refused stream" in proxy.call(message=bytes(200_000)).details
        assert len(backend.requests) == 1


def test_goaway_spares_the_calls_that_it_accepted(start):
    with Scripted([None, go_away]) as backend, start(backend.port) as proxy:
        accepted = OpenStream(proxy.channel)
        wait_until(lambda: backend.requests)
        assert proxy.call().status == "OK"
        assert accepted.finish() == "OK"
        assert (len(backend.runs), len(backend.peers)) == (2, 2)
        proxy.wait_for_metric("upstream_active_connections", 1)


def test_a_refused_call_gets_past_a_host_that_has_stopped_listening(start):
    with (
        Scripted([go_away]) as first,
        Scripted() as second,
        start(first.port, free_port(), second.port) as proxy,
    ):
        order = iter([proxy.hosts[0], proxy.hosts[1], proxy.hosts[1], proxy.hosts[2]])
        proxy.runtime.clusters["backend"].pick = lambda call_hash: next(order)
        assert proxy.call().status == "OK"
        assert (len(first.runs), len(second.runs)) == (0, 1)


@pytest.mark.parametrize(("cue", "connections"), [(refuse, 1), (go_away, attempts.MAX_REFUSALS + 1)])
def test_a_backend_that_takes_nothing_is_asked_a_bounded_number_of_times(
    start, monkeypatch, cue, connections
):
    monkeypatch.setattr(attempts, "_REFUSAL_PAUSE_SECONDS", 0.0001)
    with Scripted(always(cue)) as backend, start(backend.port) as proxy:
        assert proxy.call().status == "UNAVAILABLE"
        assert (len(backend.requests), len(backend.peers)) == (attempts.MAX_REFUSALS + 1, connections)


def test_a_backend_that_comes_and_goes_does_not_flood_the_log(start, caplog, monkeypatch):
    monkeypatch.setattr("proxy.upstream.pool._SECONDS_BETWEEN_WARNINGS", 1000)
    port = free_port()
    with start(port) as proxy:
        for _ in range(3):
            assert "connection failure" in proxy.call().details
            with EchoBackend(port=port):
                assert proxy.call().status == "OK"
            proxy.wait_for_metric("upstream_active_connections", 0)
    assert caplog.text.count("cannot connect") == 1


def test_a_backend_that_allows_no_stream_costs_one_connection(start):
    with Scripted(max_concurrent_streams=0) as backend, start(backend.port, connect_timeout="0.1s") as proxy:
        assert "connection failure" in proxy.call().details
        assert proxy.metric("upstream_connections_total") == 1


@pytest.mark.parametrize("cue", [scripted.reset, scripted.hang_up, scripted.answer(14)])
@pytest.mark.parametrize(("retry_on", "status"), [(None, "UNAVAILABLE"), ("reset,unavailable", "OK")])
def test_a_call_that_may_have_run_is_retried_only_by_policy(start, cue, retry_on, status):
    with Scripted([cue]) as backend, start(backend.port, retry_on=retry_on) as proxy:
        assert proxy.call().status == status
        assert len(backend.requests) == (2 if retry_on else 1)


@pytest.mark.parametrize("cue", [refuse, go_away, scripted.hang_up])
def test_a_call_that_was_answered_is_never_sent_again(start, cue):
    def answer_first(peer, stream_id):
        scripted.begin_response(peer, stream_id)
        peer.sync()
        cue(peer, stream_id)

    with Scripted([answer_first]) as backend, start(backend.port, retry_on="reset,refused-stream") as proxy:
        stream = OpenStream(proxy.channel)
        assert stream.receive() == b"first"
        assert stream.finish() == "UNAVAILABLE"
        assert len(backend.requests) == 1


def test_a_backend_at_its_stream_limit_gets_more_connections(start):
    with EchoBackend(options=[("grpc.max_concurrent_streams", 2)]) as backend, start(backend.port) as proxy:
        streams = [OpenStream(proxy.channel) for _ in range(6)]
        assert all(stream.echoes() for stream in streams)
        assert proxy.metric("upstream_connections_total") == 3
        assert {stream.finish() for stream in streams} == {"OK"}
        # grpcio counts a stream for a moment after it has ended, and refuses the next.
        with ThreadPoolExecutor(12) as pool:
            replies = list(pool.map(lambda n: proxy.call(message=b"%d" % n).reply, range(120)))
        assert replies == [b"%d" % n for n in range(120)]
        assert sorted(call.messages[0] for call in backend.calls[6:]) == sorted(replies)


@pytest.mark.parametrize(
    "limit",
    [
        {"typed_extension_protocol_options": configs.http2_options(max_concurrent_streams=2)},
        {"max_requests_per_connection": 2},
    ],
)
def test_the_clusters_own_limits_on_a_connection_hold(start, backend, limit):
    with start(backend.port, **limit) as proxy:
        streams = [OpenStream(proxy.channel) for _ in range(4)]
        assert all(stream.echoes() for stream in streams)
        assert proxy.metric("upstream_connections_total") == 2
        assert {stream.finish() for stream in streams} == {"OK"}


def test_a_connection_whose_stream_ids_run_out_is_replaced(start):
    with Scripted() as backend, start(backend.port) as proxy:
        old = OpenStream(proxy.channel)
        wait_until(lambda: backend.requests)
        proxy.hosts[0].pool.ready[0].engine.table.last_id = LARGEST_STREAM_ID - 4
        assert [proxy.call().status for _ in range(4)] == ["OK"] * 4
        assert old.finish() == "OK"
        assert (len(backend.requests), len(backend.peers)) == (5, 2)
        proxy.wait_for_metric("upstream_active_connections", 1)


@pytest.mark.parametrize("request_ends", [False, True])
def test_a_slow_client_gets_all_that_came_before_a_reset_without_error(start, request_ends):
    body = grpc_message(random.Random(1).randbytes(50_000))

    def reply_and_reset(peer, stream_id):
        peer.send(frames.grpc_reply(stream_id, body), frames.reset(stream_id, 0))

    with (
        Scripted([reply_and_reset]) as backend,
        start(backend.port) as proxy,
        RawClient(proxy.port, initial_window_size=1000) as client,
    ):
        client.request(1, end=request_ends)
        proxy.wait_for_metric("calls_total", 1, status="OK")
        response = client.response(1)
        assert (response.body, response.trailers) == (body, {"grpc-status": "0"})
        if not request_ends:
            assert client.expect(frames.RST_STREAM, 1).code == 0


def test_a_trailers_only_reply_stays_one_frame(start, backend):
    with start(backend.port) as proxy, RawClient(proxy.port) as client:
        client.request(1, extra=[("fail-with", "5")])
        first = client.expect((frames.HEADERS, frames.DATA), 1)
        assert first.end and first.headers[":status"] == "200" and first.headers["grpc-status"] == "5"


def test_a_backend_that_half_closes_and_reads_no_more_is_let_go_at_once(start):
    stop = []

    def script(peer):
        peer.send(frames.window_update(0, 1 << 30))
        wait_until(lambda: stop)

    with RawServer(script, initial_window_size=1 << 30) as backend, start(backend.port) as proxy:
        call = proxy.channel.unary_unary("/a/b").future(bytes(16 << 20), timeout=20)
        wait_until(lambda: any(each.has_unsent_bytes for each in proxy.hosts[0].pool.ready))
        wait_until(lambda: proxy.hosts[0].pool.ready[0].engine.queued_bytes)
        backend.peers[0].socket.shutdown(socket.SHUT_WR)
        assert call.code().name == "UNAVAILABLE"
        stop.append(True)


@pytest.mark.skipif(not inspect.isfunction(ProxyCall.__init__), reason="a compiled method cannot be patched")
@pytest.mark.parametrize("step", ["headers", "data", "trailers"])
def test_a_bug_in_one_call_spares_the_other_clients_of_its_backend(start, backend, monkeypatch, step):
    name = f"forward_response_{step}"
    usual = getattr(ProxyCall, name)

    def faulty(call, *arguments):
        assert call.exchange.path != "/test.Echo/Bug"
        usual(call, *arguments)

    monkeypatch.setattr(ProxyCall, name, faulty)
    with start(backend.port) as proxy, channel_to(proxy.port) as other:
        bystander = OpenStream(proxy.channel)
        assert bystander.echoes()
        assert unary(other, "/test.Echo/Bug").status == "UNAVAILABLE"
        assert bystander.echoes() and bystander.finish() == "OK"
        assert "internal error" in proxy.errors.pop()


def test_full_frames_are_relayed_and_sent_again_without_being_joined(monkeypatch):
    body = random.Random(0).randbytes(4 * 16384)
    joined = []
    if inspect.isfunction(Frames.joined):  # compiled, it cannot be watched
        monkeypatch.setattr(
            Frames, "joined", lambda frames: joined.append(frames.size) or b"".join(frames.pieces)
        )
    with (
        Scripted([None, after_data(3 * 16384, refuse)]) as backend,
        InProcess(configs.cluster("backend", backend.port)) as proxy,
        RawClient(proxy.port) as client,
    ):
        assert proxy.call().status == "OK"
        client.request(1, body=b"-", end=False)
        wait_until(lambda: len(backend.requests) == 2)
        client.send(*(frames.data(1, body[at : at + 16384]) for at in range(0, 3 * 16384, 16384)))
        wait_until(lambda: len(backend.requests) == 3)
        client.send(frames.data(1, body[3 * 16384 :], end=True))
        assert client.response(1).grpc_status == 0
        assert backend.runs[-1] == b"-" + body
    assert not joined
