"""The proxy's own limits and clocks, with their constants made small."""

import socket
import struct
import threading

import pytest

from filters.core.base.framing import frame as grpc_message
from proxy.downstream import connection as downstream
from proxy.downstream import opening
from proxy.net import connection, network
from proxy.net.limits import ServeOptions
from proxy.upstream import cancellations
from tests.support import configs, frames, scripted
from tests.support.backend import OpenStream
from tests.support.frames import RawClient, RawServer
from tests.support.in_process import InProcess
from tests.support.scripted import CANCEL, Scripted
from tests.support.waiting import wait_until

HELLO = grpc_message(b"hello")


@pytest.fixture(autouse=True)
def quick_clock(monkeypatch):
    monkeypatch.setattr(network, "TICK_SECONDS", 0.01)


def beside(proxy):
    stream = OpenStream(proxy.channel)
    assert stream.echoes()
    return stream


def protocol(http2=None, **common):
    return {
        "typed_extension_protocol_options": {
            name: options | {"common_http_protocol_options": common}
            for name, options in configs.http2_options(**(http2 or {})).items()
        }
    }


@pytest.mark.parametrize("greeting", [b"", b"PRI * HT", frames.PREFACE, b"\x16\x03\x01\x02"])
def test_a_handshake_that_never_ends_is_cut(backend, monkeypatch, greeting):
    with InProcess(configs.cluster("backend", backend.port)) as proxy:
        bystander = beside(proxy)
        monkeypatch.setattr(downstream, "HANDSHAKE_SECONDS", 0.05)
        monkeypatch.setattr(opening, "HANDSHAKE_SECONDS", 0.05)
        monkeypatch.setattr(connection, "LINGER_SECONDS", 0.01)
        with RawClient(proxy.port, greet=False) as client:
            client.acknowledge = False
            client.send(greeting)
            client.read_until_closed()
            assert proxy.metric("connection_errors_total", cause="handshake_timeout") == 1
            proxy.wait_for_metric("active_connections", 1)
        assert bystander.echoes()


def test_connections_past_the_limit_are_closed_until_one_leaves(backend):
    with InProcess(
        configs.cluster("backend", backend.port), options=ServeOptions(max_connections=2)
    ) as proxy:
        bystander = beside(proxy)
        for _ in range(3):
            with RawClient(proxy.port) as second:
                second.sync()
                with RawClient(proxy.port) as third:
                    assert third.read_until_closed() == []
            proxy.wait_for_metric("active_connections", 1)
        assert proxy.metric("connection_errors_total", cause="too_many_connections") == 3
        assert bystander.echoes()


def test_calls_past_the_limit_are_refused_until_one_ends(backend):
    with InProcess(configs.cluster("backend", backend.port), options=ServeOptions(max_calls=2)) as proxy:
        first, second = beside(proxy), beside(proxy)
        assert {proxy.call().details for _ in range(3)} == {"the proxy has too many open calls"}
        assert second.finish() == "OK"
        assert proxy.call().status == "OK" and first.echoes()


def test_a_client_whose_socket_stays_full_is_dropped(backend, monkeypatch):
    monkeypatch.setattr(connection, "STALLED_WRITE_SECONDS", 0.2)
    with (
        InProcess(configs.cluster("backend", backend.port)) as proxy,
        RawClient(proxy.port, initial_window_size=1 << 30) as client,
    ):
        bystander = beside(proxy)
        client.send(frames.window_update(0, 1 << 30))
        client.request(1, body=grpc_message(bytes(60_000)), extra=[("repeat", "100000")])
        proxy.wait_for_metric("calls_total", 1, status="CANCELLED")
        proxy.wait_for_metric("active_connections", 1)
        assert bystander.echoes()


def test_the_end_of_a_response_does_not_wait_for_credit_for_ever():
    with (
        Scripted() as backend,
        InProcess(
            configs.cluster("backend", backend.port),
            routes=[configs.route(action={"idle_timeout": "0s"})],
            stream_idle_timeout="0.1s",
        ) as proxy,
        RawClient(proxy.port, initial_window_size=0) as client,
    ):
        client.request(1, body=HELLO)
        assert client.response(1).reset == CANCEL
        assert proxy.metric("calls_total", status="OK") == 1


def test_uploads_cut_for_buffer_space_are_not_held_against_the_backend():
    fields = {"outlier_detection": {"consecutive_5xx": 1, "max_ejection_percent": 100}}
    retry = {"retry_policy": {"retry_on": "reset"}}
    with (
        Scripted(initial_window_size=0) as backend,
        InProcess(
            configs.cluster("backend", backend.port, **fields),
            routes=[configs.route(action=retry)],
            options=ServeOptions(max_buffered_mib=1),
        ) as proxy,
    ):
        proxy.call(message=b"", timeout=0.05)
        calls = [proxy.channel.unary_unary("/a/b").future(bytes(4 << 20), timeout=30) for _ in range(4)]
        wait_until(lambda: sum(call.done() for call in calls) >= 3)
        assert {call.code().name for call in calls if call.done()} == {"RESOURCE_EXHAUSTED"}
        assert proxy.metric("upstream_ejections_total") == proxy.metric("upstream_retries_total") == 0


def test_no_backend_connection_carries_many_quick_cancellations(monkeypatch):
    monkeypatch.setattr(cancellations, "EARLY_CANCELS_PER_TICK", 0)
    with (
        Scripted() as backend,
        InProcess(configs.cluster("backend", backend.port)) as proxy,
        RawClient(proxy.port) as client,
    ):
        client.request(1, body=HELLO, end=False)
        wait_until(lambda: backend.requests)
        client.send(*(frames.headers(n, frames.grpc_request()) + frames.reset(n) for n in range(3, 1000, 2)))
        client.request(1001, body=HELLO)
        client.send(frames.data(1, end=True))
        assert client.response(1).grpc_status == client.response(1001).grpc_status == 0
        assert backend.resets.count(backend.peers[0]) == cancellations.MAX_EARLY_CANCELS


def test_a_call_from_a_socket_that_was_reset_still_has_its_address(tmp_path, backend):
    log = configs.extension(
        "log",
        "envoy.extensions.access_loggers.file.v3.FileAccessLog",
        path=str(tmp_path / "log"),
        log_format={"text_format_source": {"inline_string": "%DOWNSTREAM_REMOTE_ADDRESS%\n"}},
    )
    with InProcess(configs.cluster("backend", backend.port), access_log=[log]) as proxy:

        def call_and_reset():
            client = RawClient(proxy.port)
            client.request(1, body=HELLO)
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            with client.socket:
                return client.socket.getsockname()[1]

        # On the proxy's own thread, so that all of it comes before `accept`.
        port = proxy.run(call_and_reset)
        proxy.wait_for_metric("calls_total", 1)
    assert (tmp_path / "log").read_text() == f"127.0.0.1:{port}\n"


@pytest.mark.parametrize(
    "limit",
    [{"idle_timeout": "0.3s"}, {"max_connection_duration": "0.3s"}, {"max_requests_per_connection": 1}],
)
def test_a_client_connection_that_is_used_up_closes_gracefully(limit):
    with (
        Scripted() as backend,
        InProcess(configs.cluster("backend", backend.port), common_http_protocol_options=limit) as proxy,
        RawClient(proxy.port) as client,
    ):
        client.request(1, body=HELLO)
        assert client.response(1).grpc_status == 0
        goaways = [each for each in client.read_until_closed() if each.kind == frames.GOAWAY]
        assert [(each.number, each.code) for each in goaways] == [(2**31 - 1, 0), (1, 0)]


def test_a_client_that_ignores_keepalive_pings_is_dropped(backend):
    keepalive = {"connection_keepalive": {"interval": "0.02s", "timeout": "0.3s"}}
    with (
        InProcess(configs.cluster("backend", backend.port), http2_protocol_options=keepalive) as proxy,
        RawClient(proxy.port) as client,
    ):
        client.acknowledge = False
        client.request(1, end=False)
        assert frames.PING in {each.kind for each in client.read_until_closed()}


def test_a_backend_that_stops_answering_pings_fails_its_calls():
    done = threading.Event()

    def script(peer):
        for _ in range(3):
            peer.expect(frames.PING)
        done.wait(30)

    keepalive = protocol({"connection_keepalive": {"interval": "0.02s", "timeout": "0.5s"}})
    with (
        RawServer(script) as backend,
        InProcess(configs.cluster("backend", backend.port, **keepalive)) as proxy,
    ):
        assert proxy.call().status == "UNAVAILABLE"
        done.set()


def test_pings_do_not_keep_an_idle_backend_connection_open():
    options = protocol({"connection_keepalive": {"interval": "0.01s", "timeout": "30s"}}, idle_timeout="0.2s")
    with Scripted() as backend, InProcess(configs.cluster("backend", backend.port, **options)) as proxy:
        assert proxy.call().status == "OK"
        proxy.wait_for_metric("upstream_active_connections", 0)
        assert proxy.call().status == "OK"


def test_tcp_keepalive_is_set_on_backend_connections(backend):
    tcp = {"tcp_keepalive": {"keepalive_time": 7, "keepalive_interval": 8, "keepalive_probes": 9}}
    with InProcess(configs.cluster("backend", backend.port, upstream_connection_options=tcp)) as proxy:
        assert proxy.call().status == "OK"
        sock = proxy.hosts[0].pool.ready[0].transport.get_extra_info("socket")
        options = (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
        assert [sock.getsockopt(socket.IPPROTO_TCP, option) for option in options] == [7, 8, 9]
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_a_call_that_waits_after_a_refusal_goes_out_once_there_is_room_again():
    breakers = {"thresholds": [{"max_connections": 1}]}
    with (
        Scripted([None, scripted.refuse]) as backend,
        InProcess(configs.cluster("backend", backend.port, circuit_breakers=breakers)) as proxy,
    ):
        held = OpenStream(proxy.channel)
        wait_until(lambda: backend.requests)
        assert proxy.call().status == "OK"
        assert len(backend.peers) == 1 and held.finish() == "OK"
