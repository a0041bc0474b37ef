"""One call or client must not cost others their connection, their buffers or their time."""

import base64
import random
import socket
import time

import pytest

from filters.core.base.framing import frame as grpc_message
from proxy.net import network
from proxy.net.limits import ServeOptions
from proxy.upstream.pool import MAX_LONE_CONNECTIONS
from tests.support import configs, frames, scripted
from tests.support.backend import OpenStream
from tests.support.certificates import Pki, downstream_tls
from tests.support.frames import RawClient, RawPeer, RawServer, grpc_request
from tests.support.in_process import InProcess
from tests.support.scripted import ENHANCE_YOUR_CALM, Scripted, always
from tests.support.waiting import wait_until

TOKEN = "Bearer " + base64.urlsafe_b64encode(random.Random(1).randbytes(7875)).decode()
BIG = [("authorization", TOKEN)]


@pytest.fixture(params=["fast", "h2"])
def engine(request):
    return ServeOptions(engine=request.param)


def close_with_an_error(peer, stream_id):
    peer.send(frames.goaway(0, 1))


@pytest.mark.parametrize("answer", [close_with_an_error, scripted.hang_up, scripted.reset])
def test_headers_over_the_backends_limit_fail_alone(engine, answer):
    retrying = [configs.route(action={"retry_policy": {"retry_on": "reset,5xx", "num_retries": 3}})]
    outliers = {"consecutive_5xx": 1, "max_ejection_percent": 100}
    with (
        Scripted([None, None, answer], max_header_list_size=8192) as backend,
        InProcess(
            configs.cluster("backend", backend.port, outlier_detection=outliers),
            options=engine,
            routes=retrying,
        ) as proxy,
        RawClient(proxy.port) as client,
    ):
        bystanders = []
        for metadata in ([], [("authorization", TOKEN[:9000])]):
            bystanders.append(OpenStream(proxy.channel, metadata=metadata))
            wait_until(lambda: len(backend.requests) == len(bystanders))
        assert proxy.call(metadata=BIG).status == "RESOURCE_EXHAUSTED"
        assert proxy.metric("upstream_ejections_total") == 0
        assert [each.finish() for each in bystanders] == ["OK", "OK"]
        assert (len(backend.peers), len(backend.requests)) == (3, 3)
        client.send(frames.headers(1, grpc_request()), frames.headers(1, BIG, end=True))
        assert client.response(1).grpc_status == 8


@pytest.mark.parametrize(("max_connections", "connections"), [(1024, 1 + MAX_LONE_CONNECTIONS), (1, 2)])
def test_a_backend_that_takes_more_than_it_announces_serves_them(max_connections, connections):
    breakers = {"thresholds": [{"max_connections": max_connections}]}
    with (
        Scripted(max_header_list_size=8192) as backend,
        InProcess(configs.cluster("backend", backend.port, circuit_breakers=breakers)) as proxy,
    ):
        for _ in range(3):
            assert proxy.call(metadata=BIG, message=bytes(200_000)).status == "OK"
        assert len(backend.peers) == 2
        streams = [OpenStream(proxy.channel, metadata=BIG) for _ in range(20)]
        wait_until(lambda: len(backend.requests) == 23)
        assert {each.finish() for each in streams} == {"OK"}
        assert len(backend.peers) == connections


def test_a_large_token_is_huffman_coded(engine):
    seen = []

    def script(peer):
        seen.append(peer.expect(frames.HEADERS))
        peer.send(frames.grpc_reply(1, grpc_message(b"")))

    with (
        RawServer(script) as backend,
        InProcess(configs.cluster("backend", backend.port), options=engine) as proxy,
    ):
        assert proxy.call(metadata=BIG).status == "OK"
    assert seen[0].headers["authorization"] == TOKEN
    assert len(seen[0].payload) < 9000


def test_only_calls_that_an_error_cannot_be_about_are_sent_again(engine):
    with (
        Scripted([scripted.ignore, scripted.ignore, close_with_an_error]) as backend,
        InProcess(configs.cluster("backend", backend.port), options=engine) as proxy,
        RawClient(proxy.port) as client,
    ):
        for stream_id, extra in [(1, ()), (3, BIG), (5, ())]:
            client.request(stream_id, extra=extra)
        assert [client.response(n).grpc_status for n in (1, 3, 5)] == [14, 14, 0]
        assert len(backend.requests) == 4


def test_too_many_pings_is_logged_and_slows_the_pings(engine, caplog):
    def complain(peer, stream_id):
        peer.send(frames.frame(frames.GOAWAY, 0, 0, ENHANCE_YOUR_CALM.to_bytes(8) + b"too_many_pings"))

    options = configs.http2_options(connection_keepalive={"interval": "10s", "timeout": "1s"})
    with (
        Scripted([complain]) as backend,
        InProcess(
            configs.cluster("backend", backend.port, typed_extension_protocol_options=options), options=engine
        ) as proxy,
    ):
        assert proxy.call().status == "OK"
        assert "too_many_pings; raise the cluster's connection_keepalive.interval" in caplog.text
        assert proxy.hosts[0].pool.ready[0].options.keepalive_interval == 20


def test_a_connection_that_died_while_idle_is_found_by_the_next_call():
    def answer_once(peer):
        peer.expect(frames.HEADERS)
        peer.send(frames.grpc_reply(1, grpc_message(b"")))
        peer.acknowledge = peer.grant = False

    keepalive = {"connection_idle_interval": "0.05s", "timeout": "0.1s"}
    options = configs.http2_options(connection_keepalive=keepalive)
    with (
        RawServer(answer_once) as backend,
        InProcess(
            configs.cluster("backend", backend.port, typed_extension_protocol_options=options)
        ) as proxy,
    ):
        assert proxy.call().status == "OK"
        lifetime = proxy.hosts[0].pool.ready[0].lifetime
        wait_until(lambda: not lifetime.has_heard)
        time.sleep(0.06)
        assert proxy.call().details.endswith("connection termination")


def test_replies_that_nobody_reads_are_shed_before_larger_calls_that_move(monkeypatch):
    def reply(peer, stream_id):
        peer.send(frames.grpc_reply(stream_id, grpc_message(bytes(16_000))))

    monkeypatch.setattr(network, "TICK_SECONDS", 0.02)
    with (
        Scripted([reply] * 60) as backend,
        InProcess(
            configs.cluster("backend", backend.port), options=ServeOptions(max_buffered_mib=1)
        ) as proxy,
        RawClient(proxy.port, initial_window_size=0) as stuck,
    ):
        for stream_id in range(1, 121, 2):
            stuck.request(stream_id)
        wait_until(lambda: proxy.metric("buffered_bytes") > 60 * 16_000)
        assert {proxy.call(message=bytes(500_000)).status for _ in range(5)} == {"OK"}
        assert stuck.expect(frames.RST_STREAM).code == ENHANCE_YOUR_CALM


def test_idle_calls_are_not_counted_again(monkeypatch):
    monkeypatch.setattr(network, "TICK_SECONDS", 0.01)
    with (
        Scripted(always(scripted.ignore)) as backend,
        InProcess(configs.cluster("backend", backend.port)) as proxy,
        RawClient(proxy.port) as client,
    ):
        buffers = proxy.runtime.network.buffers
        for stream_id in range(1, 1201, 2):
            client.request(stream_id, body=grpc_message(b"hello"), end=False)
        wait_until(lambda: len(backend.requests) == 600 and not buffers.changed)
        assert not buffers._sizes
        client.send(frames.data(1, bytes(10_000)))
        wait_until(lambda: proxy.metric("buffered_bytes") > 10_000)
        client.send(frames.reset(1))
        proxy.wait_for_metric("buffered_bytes", 0)


def client_at(address, port):
    client = RawPeer(socket.create_connection(("127.0.0.1", port), 30, (address, 0)))
    client.send(frames.PREFACE, frames.settings())
    return client


def test_an_address_has_its_own_limit_on_connections(backend):
    options = ServeOptions(max_connections_per_address=1)
    with InProcess(configs.cluster("backend", backend.port), options=options) as proxy:
        for _ in range(2):
            with client_at("127.0.0.2", proxy.port) as first:
                first.sync()
                with (
                    client_at("127.0.0.2", proxy.port) as second,
                    client_at("127.0.0.3", proxy.port) as other,
                ):
                    assert second.read_until_closed() == []
                    other.sync()
            proxy.wait_for_metric("active_connections", 0)
        assert proxy.metric("connection_errors_total", cause="too_many_from_address") == 2


def test_an_address_has_its_own_limit_on_calls(backend):
    options = ServeOptions(max_calls_per_address=1)
    with InProcess(configs.cluster("backend", backend.port), options=options) as proxy:
        stream = OpenStream(proxy.channel)
        assert stream.echoes()
        with RawClient(proxy.port) as same, client_at("127.0.0.2", proxy.port) as other:
            for client, status in [(same, 8), (other, 0)]:
                client.send(frames.headers(1, grpc_request()), frames.data(1, grpc_message(b""), end=True))
                assert client.message(1).grpc_status == status
        assert stream.finish() == "OK"
        assert proxy.call().status == "OK"


def test_a_swap_of_connection_settings_drains_gracefully(backend):
    cluster = configs.cluster("backend", backend.port)
    with InProcess(cluster) as proxy, RawClient(proxy.port) as client:
        client.sync()
        proxy.swap(cluster, max_request_headers_kb=8)
        client.request(1, body=grpc_message(b""))
        assert client.response(1).grpc_status == 0
        assert client.expect(frames.GOAWAY).code == 0


def test_buffer_limits_and_a_zero_keepalive_reach_the_socket(backend):
    fields = {
        "per_connection_buffer_limit_bytes": 32768,
        "upstream_connection_options": {"tcp_keepalive": {"keepalive_time": 0}},
    }
    with InProcess(configs.cluster("backend", backend.port, **fields)) as proxy:
        assert proxy.call().status == "OK"
        transport = proxy.hosts[0].pool.ready[0].transport
        assert transport.get_write_buffer_limits()[1] == 32768
        assert not transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_the_handshake_timeout_runs_from_accept_to_the_end_of_the_handshake(backend, monkeypatch):
    pki, plain = Pki(), configs.listener

    def listener(port):
        built = plain(port) | {"per_connection_buffer_limit_bytes": 32768}
        built["filter_chains"][0] |= {
            "transport_socket": downstream_tls(pki.issue("a.test")),
            "transport_socket_connect_timeout": "0.5s",
        }
        return built

    monkeypatch.setattr(configs, "listener", listener)
    with InProcess(configs.cluster("backend", backend.port)) as proxy:
        secured = pki.client_context().wrap_socket(socket.create_connection(("127.0.0.1", proxy.port)))
        with RawPeer(secured) as slow, RawClient(proxy.port, greet=False, timeout=5) as silent:
            assert silent.read_until_closed() == []
            slow.send(frames.PREFACE, frames.settings())
            slow.sync()
            (port,) = proxy.runtime.ports.values()
            assert {each.transport.get_write_buffer_limits()[1] for each in port.connections} == {32768}
