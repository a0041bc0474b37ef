"""Filters in Python, in a running proxy."""

import json
import signal
from types import SimpleNamespace

import grpc
import pytest

from tests.support.authz import HttpAuthz, http_cluster, http_response
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.configs import bootstrap, cluster, extension, listener, route
from tests.support.examples import EXAMPLES, load_example
from tests.support.processes import matchgate, run_matchgate
from tests.support.waiting import free_port, wait_until

FILTER = """
SETTINGS = {"version": 1}

async def on_request_headers(call):
    headers = call.request_headers
    if call.path == "/t.T/Raise":
        raise RuntimeError("a private detail")
    if call.path == "/t.T/Ask":
        name = await call.grpc("backend", "/t.Users/Get", b"ann")
        answer = await call.http("http_authz", "GET", "/plan?of=" + name.decode())
        headers["echo-plan"] = answer.body.decode()
    if call.path == "/t.T/Move":
        headers["x-move"] = "1"
        call.reroute()

def on_request_message(call, message):
    if message == b"raise":
        raise RuntimeError("on a message")

async def on_response_message(call, message):
    return call.DROP if message == b"drop" else message.upper()

def on_response_trailers(call):
    call.response_trailers["x-report"] = f"{call.settings['version']} {call.status} {call.shared.get('last')}"

def on_done(call):
    if call.path == "/t.T/Remember":
        call.shared["last"] = call.status
"""


def mine(**value):
    return extension("mine", "xds.type.v3.TypedStruct", type_url="Mine", value=value)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    path, port = tmp_path_factory.mktemp("filter") / "mine.py", free_port()
    path.write_text(FILTER)
    moved = {"match": {"prefix": "/", "headers": [{"name": "x-move"}]}, "direct_response": {"status": 401}}
    with EchoBackend() as backend, HttpAuthz(http_response(body=b"gold")) as http:

        def config(**value):
            clusters = [cluster("backend", backend.port), http_cluster("http_authz", http.port)]
            return bootstrap([listener(port, [mine(**value)], [moved, route()])], clusters)

        with run_matchgate(config(), "--filter", f"Mine={path}") as proxy, channel_to(port) as channel:
            yield SimpleNamespace(proxy=proxy, channel=channel, backend=backend, http=http, config=config)


def test_a_filter_that_raises_ends_only_its_own_call(stack):
    bystander, victim = OpenStream(stack.channel), OpenStream(stack.channel)
    outcome = unary(stack.channel, "/t.T/Raise")
    assert (outcome.status, outcome.details) == ("INTERNAL", "a filter failed")
    assert "/t.T/Raise" not in [call.method for call in stack.backend.calls]
    wait_until(lambda: 'mine.py", line 7' in stack.proxy.log)

    assert victim.echoes(b"ONE") and victim.echoes(b"TWO")
    victim.send(b"raise")
    assert victim.finish() == "INTERNAL"
    assert all(b"raise" not in call.messages for call in stack.backend.calls)
    assert bystander.echoes(b"STILL HERE") and bystander.finish() == "OK"


def test_messages_are_whole_however_they_travel(stack):
    messages = [b"a", b"drop", b"x" * 3_000_000, b"b"]
    replies = stack.channel.stream_stream("/t.T/Chat")(iter(messages), compression=grpc.Compression.Gzip)
    assert list(replies) == [b"A", b"X" * 3_000_000, b"B"]
    assert unary(stack.channel, message=b"x" * (5 << 20)).status == "RESOURCE_EXHAUSTED"


def test_the_trailers_hook_sees_a_trailers_only_response(stack):
    outcome = unary(stack.channel, metadata={"fail-with": "5"})
    assert (outcome.status, outcome.trailers["x-report"].split()[1]) == ("NOT_FOUND", "NOT_FOUND")


def test_side_calls_go_through_clusters(stack):
    assert unary(stack.channel, "/t.T/Ask").headers["echo-plan"] == "gold"
    assert stack.http.checks[-1].line == b"GET /plan?of=ann HTTP/1.1"


def test_a_call_can_be_re_routed(stack):
    assert unary(stack.channel, "/t.T/Move").status == "UNAUTHENTICATED"


def test_the_last_hook_sees_a_cancelled_call_and_its_state_outlasts_a_swap(stack):
    stream = OpenStream(stack.channel, "/t.T/Remember")
    assert stream.echoes(b"HI")
    stream.call.cancel()
    wait_until(lambda: unary(stack.channel).trailers["x-report"] == "1 OK CANCELLED")
    stack.proxy.write_config(stack.config(version=2))
    stack.proxy.popen.send_signal(signal.SIGHUP)
    wait_until(lambda: unary(stack.channel).trailers["x-report"] == "2 OK CANCELLED")


def test_check_reports_a_misspelt_hook_without_a_traceback(tmp_path):
    (tmp_path / "mine.py").write_text("\ndef on_request_header(call): pass")
    (tmp_path / "proxy.json").write_text(
        json.dumps(bootstrap([listener(1, [mine()])], [cluster("backend", 2)]))
    )
    result = matchgate("check", "-c", "proxy.json", "--filter", "Mine=mine.py", cwd=tmp_path)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert "error: mine.py:2: on_request_header is not a hook" in result.stderr


def test_the_example(backend):
    port = free_port()
    config = load_example("python_filter", {10000: port, 50051: backend.port})
    flag = f"acme.Tenants={EXAMPLES / 'filters' / 'tenants.py'}"
    with run_matchgate(config, "--filter", flag), channel_to(port) as channel:
        globex = {"x-tenant": "globex"}
        assert unary(channel, metadata=globex).reply == b"hello"
        assert unary(channel).details == "unknown tenant"
        assert unary(channel, "/shop.Admin/Wipe", metadata=globex).status == "PERMISSION_DENIED"
        assert unary(channel, message=b"x" * 2000, metadata=globex).status == "RESOURCE_EXHAUSTED"
