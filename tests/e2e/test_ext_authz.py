"""ext_authz and its cache in a running proxy: streams, cancelling, faults, odd clients and the examples."""

import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest

from filters.core.base.framing import frame
from tests.support.authz import (
    GrpcAuthz,
    HttpAuthz,
    allow,
    cached_authz,
    deny,
    ext_authz,
    hang,
    http_cluster,
    http_response,
    option,
    per_route,
    raw_call,
)
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.configs import bootstrap, cluster, listener, route
from tests.support.examples import load_example
from tests.support.processes import ROOT, Process, run_matchgate
from tests.support.waiting import free_port, wait_until

OPEN = {"failure_mode_allow": True, "failure_mode_allow_header_add": True}
MARK = "x-envoy-auth-failure-mode-allowed"
BODY = {"with_request_body": {"max_request_bytes": 8 << 20, "pack_as_bytes": True}}
EVERY_HEADER = {"allowed_headers": {"patterns": [{"safe_regex": {"regex": ".*"}}]}}
DOOMED_SERVER = """
import os, sys, threading
from tests.support.authz import GrpcAuthz
server = GrpcAuthz(lambda request, context: os._exit(9), port=int(sys.argv[1]))
threading.Event().wait()
"""


def through(name):
    return {"grpc_service": {"envoy_grpc": {"cluster_name": name}, "timeout": "60s"}}


@pytest.fixture(scope="module")
def running():
    filters = {
        "grpc": ext_authz(**OPEN),
        "body": ext_authz(**OPEN, **BODY),
        "http": ext_authz(**OPEN, **EVERY_HEADER, http_service={}),
        "doomed": ext_authz(**through("doomed")),
        "doomed_open": ext_authz(**OPEN, **through("doomed")),
        "stock": ext_authz(**OPEN, **BODY, **through("doomed")),
        "moving": ext_authz(clear_route_cache=True),
        "narrow": ext_authz(**OPEN, **through("narrow")),
        "cached": cached_authz(),
        "cached_http": cached_authz(ext_authz=ext_authz(http_service={})),
    }
    ports, doomed_port = {name: free_port() for name in filters}, free_port()
    admin = route(typed_per_filter_config={"a": per_route(check_settings={"context_extensions": {"a": "b"}})})
    admin["match"]["headers"] = [{"name": "x-admin"}]
    routes = [admin, route()]
    with EchoBackend() as backend, GrpcAuthz() as authz, HttpAuthz() as http:
        listeners = [
            listener(ports[n], [{"name": "a", "typed_config": f}], routes, n) for n, f in filters.items()
        ]
        clusters = [
            cluster("backend", backend.port),
            cluster("authz", authz.port),
            cluster("narrow", authz.port, circuit_breakers={"thresholds": [{"max_requests": 1}]}),
            cluster("doomed", doomed_port),
            http_cluster("http_authz", http.port),
        ]
        with run_matchgate(bootstrap(listeners, clusters)) as proxy:
            yield SimpleNamespace(
                backend=backend, authz=authz, http=http, ports=ports, doomed_port=doomed_port
            )
            assert "Traceback" not in proxy.log


@pytest.fixture
def stack(running):
    running.authz.answer, running.http.answer = allow(), http_response()
    for record in (running.backend.calls, running.authz.checks, running.http.checks):
        record.clear()
    return running


def raw_status(port, extra=(), method="POST", path="/a.B/C", content_type="application/grpc"):
    start = [(":method", method), (":scheme", "http"), (":path", path), (":authority", "shop.test")]
    headers = dict(
        raw_call(
            port, [*start, ("content-type", content_type), ("te", "trailers"), *extra], frame(b"")
        ).headers
    )
    return int(headers.get(b"grpc-status", headers[b":status"]))


def test_a_stream_is_checked_on_its_first_message_and_goes_on(stack):
    with channel_to(stack.ports["body"]) as channel:
        stream = OpenStream(channel)
        assert stream.echoes(b"first") and stream.echoes(b"second")
        assert stream.finish() == "OK"
    [check] = stack.authz.checks
    assert check.request.http.raw_body == frame(b"first")
    assert check.request.http.headers["x-envoy-auth-partial-body"] == "true"


@pytest.mark.parametrize("name", ["grpc", "cached", "http"])
def test_cancelling_a_call_ends_its_check(stack, name):
    ended = threading.Event()
    stack.authz.answer = lambda request, context: hang(request, context) or ended.set() or ()
    stack.http.answer = lambda peer: peer.recv(1) or ended.set()
    with channel_to(stack.ports[name]) as channel:
        stream = OpenStream(channel, metadata={"authorization": "cancelled"})
        wait_until(lambda: stack.authz.checks or stack.http.checks)
        stream.call.cancel()
        assert ended.wait(30)
    assert stack.backend.calls == []


@pytest.mark.parametrize(("name", "status"), [("doomed", "PERMISSION_DENIED"), ("doomed_open", "OK")])
def test_a_server_that_dies_in_mid_call_and_comes_back(stack, name, status):
    command = [sys.executable, "-c", DOOMED_SERVER, stack.doomed_port]
    with channel_to(stack.ports[name]) as channel:
        with Process(command, [stack.doomed_port], cwd=ROOT) as server:
            assert unary(channel).status == status
            assert server.popen.wait(30) == 9
        with GrpcAuthz(deny(status={"code": 401}), port=stack.doomed_port):
            assert unary(channel).status == "UNAUTHENTICATED"


@pytest.mark.parametrize("name", ["grpc", "body", "http"])
@pytest.mark.parametrize(
    "request_parts",
    [
        {
            "extra": [
                ("authorization", b"\xff\xc0\x80\xed\xa0\x80"),
                ("x-envoy-downstream-service-cluster", b"\xff"),
            ]
        },
        {"extra": [("x-big", "v" * 50_000)]},
        {"extra": [("expect", "100-continue"), ("content-encoding", "gzip"), ("host", "shop.test")]},
        {"extra": [(MARK, "true"), ("x-empty", ""), ("x-tab", "a\tb")]},
        {"path": b"/\xff%zz/[?a={b", "content_type": "text/plain"},
        {"path": "//other.test/", "method": "PURGE", "content_type": "text/plain"},
    ],
)
def test_an_odd_request_still_gets_the_servers_verdict(stack, name, request_parts):
    stack.authz.answer, stack.http.answer = deny(status={"code": 401}), http_response(401)
    assert raw_status(stack.ports[name], **request_parts) in (16, 401)
    assert (len(stack.authz.checks + stack.http.checks), stack.backend.calls) == (1, [])


@pytest.mark.parametrize(("method", "path"), [("get", "/"), ("OPTIONS", "*")])
def test_a_request_that_http_1_cannot_carry_is_refused(stack, method, path):
    assert raw_status(stack.ports["http"], method=method, path=path, content_type="text/plain") in (403, 404)
    assert stack.backend.calls == []


def test_a_body_too_large_for_the_server_does_not_fail_open(stack):
    check = {"Check": grpc.unary_unary_rpc_method_handler(lambda request, context: allow())}
    handler = grpc.method_handlers_generic_handler("envoy.service.auth.v3.Authorization", check)
    server_with_default_limits = grpc.server(ThreadPoolExecutor(2), [handler])
    server_with_default_limits.add_insecure_port(f"127.0.0.1:{stack.doomed_port}")
    server_with_default_limits.start()
    try:
        with channel_to(stack.ports["stock"]) as channel:
            assert unary(channel, message=b"x" * (5 << 20)).status == "PERMISSION_DENIED"
            assert unary(channel, message=b"x" * (3 << 20)).status == "OK"
        assert [call.header(MARK) for call in stack.backend.calls] == [None]
    finally:
        server_with_default_limits.stop(0).wait()


def test_a_compressed_denial_does_not_fail_open(stack):
    def compressed(request, context):
        context.set_compression(grpc.Compression.Gzip)
        yield deny(body="no" * 1000)

    stack.authz.answer = compressed
    assert (raw_status(stack.ports["grpc"]), stack.backend.calls) == (7, [])


def test_a_re_routed_call_obeys_the_new_routes_settings(stack):
    def only_outside_admin(request, context):
        yield deny() if request.attributes.context_extensions else allow(headers=[option("x-admin", "1")])

    stack.authz.answer = only_outside_admin
    assert (raw_status(stack.ports["moving"]), len(stack.authz.checks)) == (7, 2)


def test_a_short_deadline_does_not_fail_open(stack):
    stack.authz.answer = hang
    with channel_to(stack.ports["grpc"]) as channel:
        assert unary(channel, timeout=0.1).status == "DEADLINE_EXCEEDED"
    assert stack.backend.calls == []


def test_filling_the_circuit_breaker_does_not_fail_open(stack):
    stack.authz.answer = hang
    with channel_to(stack.ports["narrow"]) as channel:
        first = OpenStream(channel)
        wait_until(lambda: stack.authz.checks)
        assert unary(channel).status == "PERMISSION_DENIED"
        first.call.cancel()


def test_a_forged_failure_mark_reaches_nobody(stack):
    assert raw_status(stack.ports["grpc"], [(MARK, "true")]) == 0
    assert MARK not in stack.authz.checks[0].request.http.headers
    assert stack.backend.calls[0].header(MARK) is None


@pytest.mark.parametrize(
    "response",
    [
        http_response(403, [b"bad name: 1"]),
        http_response(403, [b"x-a: \x00\x01"]),
        http_response(403, [b"x-a: " + b"v" * 100_000]),
        http_response(403, [b"x-a: 1"] * 5000),
        http_response(403, [b"content-length: 7"]),
        http_response(403, body=b"cut short")[:-3],
        http_response(403)[:-4],
        http_response(501),
    ],
    ids=range(8),
)
def test_a_damaged_http_denial_does_not_fail_open(stack, response):
    stack.http.answer = lambda peer: peer.sendall(response)
    assert (raw_status(stack.ports["http"]), stack.backend.calls) == (7, [])


def test_a_kept_connection_that_the_server_closes_as_it_is_reused_is_no_outage(stack):
    assert raw_status(stack.ports["http"]) == 0
    answers = [lambda peer: None, lambda peer: peer.sendall(http_response(401))]
    stack.http.answer = lambda peer: answers.pop(0)(peer)
    assert raw_status(stack.ports["http"]) == 16


@pytest.mark.parametrize("answer", [http_response(500), lambda peer: None], ids=["500", "hang-up"])
@pytest.mark.parametrize(("value", "status"), [("token", 0), ("t" * 9000, 7), (b"\xff", 7)], ids=range(3))
def test_an_http_server_that_chokes_on_an_unusual_request_is_no_outage(stack, answer, value, status):
    stack.http.answer = answer
    assert raw_status(stack.ports["http"], [("authorization", value)]) == status


def test_concurrent_calls_with_one_token_make_one_check(stack):
    with channel_to(stack.ports["cached"]) as channel, ThreadPoolExecutor(16) as pool:
        calls = pool.map(lambda at: unary(channel, metadata={"authorization": f"t{at % 2}"}), range(32))
        assert [call.status for call in calls] == ["OK"] * 32
    assert len(stack.authz.checks) == 2


@pytest.mark.parametrize(("status", "checks"), [(200, 1), (403, 1), (429, 2), (431, 2), (503, 2)])
def test_which_http_answers_are_cached(stack, status, checks):
    stack.http.answer = http_response(status)
    first, second = (raw_status(stack.ports["cached_http"], [("authorization", str(status))]) for _ in "12")
    assert (first, len(stack.http.checks)) == (second, checks)


def by_token(request, context):
    is_known = request.attributes.request.http.headers.get("authorization") == "Bearer ann"
    yield allow(headers=[option("x-user", "ann")]) if is_known else deny(status={"code": 401})


ANN = {"authorization": "Bearer ann"}


def test_the_grpc_example(backend):
    port = free_port()
    with GrpcAuthz(by_token) as authz:
        config = load_example("ext_authz", {10000: port, 50051: backend.port, 50052: authz.port})
        with run_matchgate(config), channel_to(port) as channel:
            assert unary(channel, "/shop.Orders/Create", b"order", ANN).status == "OK"
            assert unary(channel).status == "UNAUTHENTICATED"
            authz.stop()
            assert unary(channel, metadata=ANN).status == "UNAVAILABLE"
            assert unary(channel, "/grpc.health.v1.Health/Check").status == "OK"
    check = authz.checks[0]
    assert (check.context_extensions["area"], check.request.http.raw_body) == ("orders", frame(b"order"))
    assert backend.calls[0].header("x-user") == "ann"


def test_the_http_example(backend):
    port = free_port()
    with HttpAuthz(http_response(200, [b"X-User: ann"])) as authz:
        config = load_example("ext_authz_http", {10000: port, 50051: backend.port, 50052: authz.port})
        with run_matchgate(config), channel_to(port) as channel:
            assert unary(channel, metadata=ANN).status == "OK"
    assert authz.checks[0].line == b"POST /check/test.Echo/Say HTTP/1.1"
    assert backend.calls[0].header("x-user") == "ann"


@pytest.mark.parametrize("changed", ["listeners", "clusters"])
def test_the_cache_example_and_that_a_reload_empties_it(backend, changed):
    port = free_port()
    with GrpcAuthz(by_token) as authz:
        config = load_example("cached_authz", {10000: port, 50051: backend.port, 50052: authz.port})
        with run_matchgate(config) as proxy, channel_to(port) as channel:
            assert [unary(channel, metadata=ANN).status for _ in range(3)] == ["OK"] * 3
            assert ([call.header("x-user") for call in backend.calls], len(authz.checks)) == (["ann"] * 3, 1)
            assert unary(channel, metadata={"authorization": "Bearer eve"}).status == "UNAUTHENTICATED"

            authz.answer = deny()
            resource = config["static_resources"][changed][0]
            resource["tcp_backlog_size" if changed == "listeners" else "max_requests_per_connection"] = 999
            proxy.write_config(config)
            proxy.popen.send_signal(signal.SIGHUP)
            wait_until(lambda: unary(channel, metadata=ANN).status == "PERMISSION_DENIED")
