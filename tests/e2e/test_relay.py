"""grpcio on both sides of the proxy, on both engines."""

import random
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import grpc
import psutil
import pytest

from tests.support import configs
from tests.support.backend import EchoBackend, OpenStream, Server, channel_to, unary
from tests.support.processes import MATCHGATE, Process, run_matchgate
from tests.support.waiting import free_port, wait_until


class Firehose(Server):
    """Sends 64 KiB messages for as long as it can, and never reads."""

    sent = 0

    def serve(self, method, requests, context):
        while context.is_active():
            self.sent += 1
            yield bytes(1 << 16)


@pytest.fixture(scope="module")
def echo():
    with EchoBackend(options=[("grpc.default_compression_algorithm", 2)]) as server:
        yield server


@pytest.fixture(scope="module")
def firehose():
    with Firehose() as server:
        yield server


@pytest.fixture(scope="module", params=["fast", "h2"])
def proxy(request, echo, firehose):
    port = free_port()
    routes = [
        configs.route("/test.Echo/"),
        configs.route("/test.Firehose/", "firehose"),
        configs.route("/test.Down/", "down"),
    ]
    clusters = [
        configs.cluster("backend", echo.port),
        configs.cluster("firehose", firehose.port),
        configs.cluster("down", free_port()),
    ]
    config = configs.bootstrap([configs.listener(port, routes=routes)], clusters)
    with run_matchgate(config, "--http2-engine", request.param) as process:
        process.port = port
        yield process
        assert "Traceback" not in process.log


@pytest.fixture
def channel(proxy):
    with channel_to(proxy.port) as channel:
        yield channel


@pytest.mark.parametrize("size", [0, 1, 16384, 65536, 9 << 20])
def test_a_unary_message_of_any_size_passes_unchanged(channel, size):
    message = random.Random(size).randbytes(size)
    outcome = unary(channel, message=message, timeout=100)
    assert (outcome.status, outcome.reply == message) == ("OK", True)


def test_server_streaming(channel):
    replies = channel.unary_stream("/test.Echo/Many")(b"again", metadata=[("repeat", "500")])
    assert list(replies) == [b"again"] * 500


def test_client_streaming(channel, echo):
    messages = [b"%d" % number for number in range(500)]
    assert list(channel.stream_stream("/test.Echo/Sink")(iter(messages), metadata=[("repeat", "0")])) == []
    assert echo.calls[-1].messages == messages


def test_bidirectional_streaming_takes_turns(channel):
    stream = OpenStream(channel)
    assert all(stream.echoes(b"%d" % number) for number in range(20))
    assert stream.finish() == "OK"


def test_metadata_passes_in_headers_and_trailers(channel, echo):
    metadata = [("echo-bin", bytes(range(256))), ("echo-long", "x" * 5000), ("twice", "1"), ("twice", "2")]
    outcome = unary(channel, metadata=metadata)
    assert outcome.headers == outcome.trailers == dict(metadata[:2])
    assert echo.calls[-1].header("twice") == ["1", "2"]


def test_the_backend_learns_the_protocol_and_a_request_id(channel, echo):
    unary(channel)
    assert echo.calls[-1].header("x-forwarded-proto") == "http"
    request_id = uuid.UUID(echo.calls[-1].header("x-request-id"))
    assert (request_id.version, request_id.variant) == (4, uuid.RFC_4122)


def test_compressed_messages_pass(channel):
    call = channel.unary_unary("/test.Echo/Say")
    assert call(b"a" * 100_000, compression=grpc.Compression.Gzip) == b"a" * 100_000


def test_a_backends_status_passes(channel):
    outcome = unary(channel, metadata={"fail-with": "9", "echo-why": "because"})
    assert (outcome.status, outcome.details) == ("FAILED_PRECONDITION", "as asked")
    assert (outcome.headers, outcome.trailers) == ({}, {"echo-why": "because"})


def test_cancellation_reaches_the_backend(channel, echo):
    stream = OpenStream(channel, "/test.Echo/Cancelled")
    assert stream.echoes()
    stream.call.cancel()
    assert echo.calls[-1].ended.wait(30)


@pytest.mark.parametrize(
    ("method", "status"),
    [
        ("/test.Unrouted/Say", "UNIMPLEMENTED"),
        ("/test.Down/Say", "UNAVAILABLE"),
        ("/test.Echo/../x", "INTERNAL"),
    ],
)
def test_the_proxys_own_replies_have_a_grpc_status(channel, method, status):
    assert unary(channel, method).status == status


def test_many_calls_share_one_upstream_connection(proxy, channel, echo):
    with ThreadPoolExecutor(16) as pool:
        replies = list(pool.map(lambda n: unary(channel, message=b"%d" % n).reply, range(200)))
    assert replies == [b"%d" % n for n in range(200)]
    connections = psutil.Process(proxy.popen.pid).net_connections()
    assert sum(bool(c.raddr) and c.raddr.port == echo.port for c in connections) == 1


def until_stalled(count, channel):
    """Returns once `count` has not moved through twenty calls beside it."""

    def is_still():
        before = count()
        assert all(unary(channel).status == "OK" for _ in range(20))
        return before > 0 and count() == before

    wait_until(is_still, "the stream to stall")


def test_a_client_that_does_not_read_slows_only_its_own_stream(proxy, channel, firehose):
    process, firehose.sent = psutil.Process(proxy.popen.pid), 0
    before = process.memory_info().rss
    replies = channel.unary_stream("/test.Firehose/Pour")(b"")
    until_stalled(lambda: firehose.sent, channel)
    assert process.memory_info().rss - before < 32 << 20
    stalled_at = firehose.sent
    for _ in range(stalled_at + 50):
        assert len(next(replies)) == 1 << 16
    replies.cancel()


def test_a_backend_that_does_not_read_slows_only_its_own_stream(proxy, channel):
    process, sent, stop = psutil.Process(proxy.popen.pid), [], threading.Event()

    def pour():
        while not stop.is_set():
            sent.append(1)
            yield bytes(1 << 16)

    before = process.memory_info().rss
    call = channel.stream_stream("/test.Echo/Deaf")(pour(), metadata=[("hang", "1")])
    until_stalled(lambda: len(sent), channel)
    assert process.memory_info().rss - before < 48 << 20
    stop.set()
    call.cancel()


def test_an_upstream_flag_needs_no_file(echo):
    port = free_port()
    command = [MATCHGATE, "run", "--upstream", f"localhost:{echo.port}", "--listen", f"127.0.0.1:{port}"]
    with Process(command, [port]), channel_to(port) as channel:
        assert unary(channel).reply == b"hello"
