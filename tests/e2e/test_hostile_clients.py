"""Clients that abuse HTTP/2 or its paths. Around each, a stream on the same grpcio backend must go on."""

import contextlib
import socket

import psutil
import pytest

from filters.core.base.framing import frame as grpc_message
from tests.support import configs, frames
from tests.support.admin import metric
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.frames import RawClient, grpc_request
from tests.support.processes import run_matchgate
from tests.support.scripted import ENHANCE_YOUR_CALM, REFUSED_STREAM
from tests.support.waiting import free_port, wait_until

MAX_STREAMS = 40
MAX_GROWTH = 32 << 20
HELLO = grpc_message(b"hello")


@pytest.fixture(scope="module")
def echo():
    with EchoBackend() as server:
        yield server


@pytest.fixture(scope="module", params=["fast", "h2"])
def process(request, echo):
    port, admin = free_port(), free_port()
    routes = configs.route_config()
    closed = {"match": {"prefix": "/"}, "direct_response": {"status": 403}}
    routes["virtual_hosts"].append({"name": "closed", "domains": ["closed.test"], "routes": [closed]})
    listener = configs.listener(
        port,
        route_config=routes,
        merge_slashes=True,
        http2_protocol_options={"max_concurrent_streams": MAX_STREAMS},
    )
    config = configs.bootstrap([listener], [configs.cluster("backend", echo.port)], admin)
    with run_matchgate(config, "--http2-engine", request.param, "--max-buffered-mib", "4") as process:
        process.port, process.admin = port, admin
        yield process


@pytest.fixture
def proxy(process):
    def memory():
        return psutil.Process(process.popen.pid).memory_info().rss

    with channel_to(process.port) as channel:
        bystander = OpenStream(channel)
        assert bystander.echoes()
        before, log = memory(), process.log
        yield process
        assert memory() - before < MAX_GROWTH
        assert bystander.echoes() and bystander.finish() == "OK"
        outcome = unary(channel)
        assert outcome.status == "OK", outcome
    wait_until(lambda: not metric(process.admin, "matchgate_upstream_active_calls"), "all calls to end")
    assert process.log == log


@pytest.fixture
def client(proxy):
    with RawClient(proxy.port) as client:
        yield client


def goaway_after(client, flood):
    client.send(flood)
    client.acknowledge = client.grant = False
    return client.expect(frames.GOAWAY).code


@pytest.mark.parametrize(
    "extra", [[("big", "x" * 62_000)], [(f"h{n}", "x") for n in range(101)]], ids=["size", "count"]
)
def test_headers_over_a_limit_cost_only_their_stream(client, echo, extra):
    client.request(1, "/test.Echo/Never", HELLO, extra)
    assert client.response(1).reset == ENHANCE_YOUR_CALM
    client.request(3, body=HELLO)
    assert client.response(3).body == HELLO
    assert all(call.method != "/test.Echo/Never" for call in echo.calls)


@pytest.mark.parametrize(
    ("extra", "new_connections"),
    [
        ([("big", "x" * 50_000)], 1),  # oversized headers are kept off the shared connection
        ([("key-bin", "not base64!")], 0),
        ([("grpc-timeout", "soon")], 0),
        ([("grpc-encoding", "?")], 0),
    ],
    ids=["size", "binary", "timeout", "encoding"],
)
def test_headers_that_only_the_backend_dislikes_cost_no_other_call(proxy, client, extra, new_connections):
    before = metric(proxy.admin, "matchgate_upstream_connections_total")
    # Often enough to enter the header table, where grpcio keeps the error with the entry.
    for stream_id in (1, 3, 5):
        client.request(stream_id, body=HELLO, extra=extra)
        assert client.response(stream_id).reset is None
    unseen = f"{1000 + len(extra[0][1]):08}"
    client.request(7, body=HELLO, extra=[("key-bin", unseen), ("grpc-timeout", f"{unseen}S")])
    assert client.response(7).grpc_status == 0
    assert metric(proxy.admin, "matchgate_upstream_connections_total") == before + new_connections


def _bomb():
    entry = b"\x40" + frames.literal_block([("bomb", "x" * 4000)])[1:]
    return frames.headers(1, frames.literal_block(grpc_request()) + entry + b"\xbe" * 16_000)


_OPEN = frames.headers(1, grpc_request())
_UNFINISHED = frames.frame(frames.HEADERS, 0, 1, frames.literal_block(grpc_request()))
FLOODS = {
    "empty CONTINUATION": lambda: _UNFINISHED + frames.frame(frames.CONTINUATION, 0, 1) * 10_000,
    "full CONTINUATION": lambda: (
        _UNFINISHED
        + frames.frame(frames.CONTINUATION, 0, 1, frames.literal_block([("a", "x" * 16_000)])) * 3000
    ),
    "HPACK expansion": _bomb,
    "PING": lambda: frames.ping() * 50_000,
    "SETTINGS": lambda: frames.settings() * 50_000,
    "empty DATA": lambda: _OPEN + frames.data(1) * 50_000,
    "PRIORITY": lambda: frames.priority(1) * 50_000,
    "unknown frames": lambda: frames.frame(0x77, 0, 0) * 50_000,
    "WINDOW_UPDATE": lambda: frames.window_update(0, 1) * 50_000,
}


@pytest.mark.parametrize("flood", FLOODS)
def test_a_flood_costs_its_connection(proxy, client, flood):
    before = metric(proxy.admin, "matchgate_connection_errors_total", cause="flood")
    assert goaway_after(client, FLOODS[flood]()) == ENHANCE_YOUR_CALM
    assert metric(proxy.admin, "matchgate_connection_errors_total", cause="flood") == before + 1


@pytest.mark.parametrize(
    "ending",
    [frames.reset, lambda n: frames.headers(n, [("trailers", "that do not end")])],
    ids=["sent", "provoked"],
)
def test_rapid_resets_cost_their_connection_and_few_reach_the_backend(proxy, client, ending):
    before = metric(proxy.admin, "matchgate_upstream_calls_total")
    block = frames.literal_block(grpc_request())
    flood = b"".join(frames.headers(n, block) + ending(n) for n in range(1, 60_000, 2))
    assert goaway_after(client, flood) == ENHANCE_YOUR_CALM
    assert metric(proxy.admin, "matchgate_upstream_calls_total") - before < 1500


def test_a_stream_past_the_limit_is_refused(client):
    last = 2 * MAX_STREAMS + 1
    for stream_id in range(1, last + 1, 2):
        client.request(stream_id, end=False)
    assert client.response(last).reset == REFUSED_STREAM
    client.send(frames.data(1, HELLO, end=True))
    assert client.response(1).body == HELLO


@pytest.mark.parametrize(("window", "cuts"), [(0, 6), (2**31 - 1, 1)], ids=["no credit", "full socket"])
def test_a_client_that_never_reads_is_held_to_the_limit_on_buffered_bytes(proxy, window, cuts):
    before = metric(proxy.admin, "matchgate_buffer_overflows_total")
    with RawClient(proxy.port, initial_window_size=window) as client:
        client.send(frames.window_update(0, 1 << 30))
        for stream_id in range(1, 2 * MAX_STREAMS, 2):
            client.request(stream_id, body=grpc_message(bytes(60_000)), extra=[("repeat", "10000")])
        wait_until(lambda: metric(proxy.admin, "matchgate_buffer_overflows_total") >= before + cuts)
        assert metric(proxy.admin, "matchgate_buffered_bytes") <= 4 << 20


@pytest.mark.parametrize("content_type", ["application/grpc", "Application/GRPC-web"])
def test_a_grpc_path_that_is_not_plain_reaches_no_backend(client, echo, content_type):
    paths = "//a.B/C /a.B//C /x/../a.B/C /./a.B/C /a.B/C/ /a.B/.. /C"
    paths += " /%61.B/C /a.B%2fC /a.B/C;x /a.B/C?x /a.B/C#x /a.B\\C"
    seen = len(echo.calls)
    for number, path in enumerate(paths.split()):
        fields = (dict(grpc_request(path)) | {"content-type": content_type}).items()
        client.send(frames.headers(2 * number + 1, fields, end=True))
        response = client.response(2 * number + 1)
        assert "plain /service/method" in response.headers.get("grpc-message", response.body.decode()), path
    assert len(echo.calls) == seen


@pytest.mark.parametrize(
    ("authority", "host", "status"),
    [
        ("closed.test", None, 7),
        ("CLOSED.Test", None, 7),
        ("closed.test", "CLOSED.test", 7),
        ("open.test", "closed.test", 13),
        ("closed.test", "open.test", 13),
        ("open.test", "open.test", 0),
    ],
)
def test_neither_case_nor_a_second_name_changes_the_virtual_host(client, authority, host, status):
    fields = grpc_request(authority=authority, extra=[("host", host)] if host else [])
    client.send(frames.headers(1, fields), frames.data(1, HELLO, end=True))
    assert client.response(1).grpc_status == status


@pytest.mark.parametrize(
    "pieces",
    [[b"GET / HTTP/1.1\r\n\r\n"], [b"PO", b"ST / HTTP/1.1\r\n\r\n", bytes(1 << 20)]],
    ids=["GET", "POST"],
)
def test_an_http1_client_reads_its_refusal_whatever_it_still_sends(proxy, pieces):
    with (
        socket.create_connection(("127.0.0.1", proxy.port), 30) as sock,
        contextlib.closing(sock.makefile("rb")) as file,
    ):
        for piece in pieces:
            sock.sendall(piece)
        reply = file.read()
    assert reply.startswith(b"HTTP/1.1 400 ") and b"no :authority" in reply
