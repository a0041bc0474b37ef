"""HTTP/1.1 through the real command: choosing a protocol, pools, back-pressure, limits and draining."""

import contextlib
import signal
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from tests.support import plain_http2
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.certificates import Pki, downstream_tls, upstream_tls
from tests.support.configs import bootstrap, cluster, extension, listener, load_assignment, route, typed
from tests.support.http1_peers import OK, Backend, Client, read_message, then_close
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

OPTIONS = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
PKI = Pki()
LEAF = PKI.issue("localhost")
FLOOD = 200 << 20


def get(path, method="GET", *lines):
    return "\r\n".join([f"{method} {path} HTTP/1.1", "host: h", *lines, "", ""]).encode()


def http2(port, path, method="GET", chunks=(), headers=()):
    start = [(":method", method), (":scheme", "http"), (":authority", "h"), (":path", path)]
    return plain_http2.request(port, [*start, *headers], chunks)


def unstated(name, port, choice=None, **fields):
    if choice:
        fields["typed_extension_protocol_options"] = {OPTIONS: typed(OPTIONS, **{choice: {}})}
    return {"name": name, "load_assignment": load_assignment(name, port), **fields}


def secured(plain):
    plain["filter_chains"][0]["transport_socket"] = downstream_tls(LEAF)
    return plain


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    pem = tmp_path_factory.mktemp("tls") / "leaf.pem"
    pem.write_bytes(LEAF.key + LEAF.chain)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    context.set_alpn_protocols(["http/1.1"])
    names = ["main", "tls", "only1", "only2", "tls1", "strict", "told", "told_tls"]
    ports = {name: free_port() for name in names}
    with contextlib.ExitStack() as stack:
        web, web_tls = stack.enter_context(Backend()), stack.enter_context(Backend(tls=context))
        plain2, grpc = stack.enter_context(plain_http2.PlainBackend()), stack.enter_context(EchoBackend())
        grpc_tls = stack.enter_context(EchoBackend(credentials=LEAF.server_credentials()))
        tls = {"transport_socket": upstream_tls(PKI)}
        limits = {"thresholds": [{"max_connections": 2}]}
        clusters = [
            *(unstated(name, web.port) for name in ("web", "stale", "first")),
            unstated("two", web.port, circuit_breakers=limits),
            unstated("plain2", plain2.port),
            unstated("only2", ports["only2"]),
            unstated("test.Echo", grpc.port),
            unstated("grpc_tls", grpc_tls.port, **tls),
            unstated("web_tls", web_tls.port, **tls),
            unstated("auto1", web_tls.port, "auto_config", **tls),
            unstated("auto2", ports["told_tls"], "auto_config", **tls),
            unstated("either", ports["told_tls"], **tls),
            unstated("same", ports["told"], "use_downstream_protocol_config"),
            cluster("stated", ports["told"]),
        ]
        routes = [route(f"/{each['name']}/", each["name"]) for each in clusters]
        lie = {
            "header": {"key": "content-length", "value": "1"},
            "append_action": "OVERWRITE_IF_EXISTS_OR_ADD",
        }
        routes.append(route("/lie/", "web", request_headers_to_add=[lie]))
        told = {"header": {"key": "x-protocol", "value": "%PROTOCOL%"}}
        telling = [
            {"match": {"prefix": "/"}, "direct_response": {"status": 200}, "response_headers_to_add": [told]}
        ]
        server = {"uri": "http://web", "cluster": "web", "timeout": "30s"}
        service = {"server_uri": server, "path_prefix": "/check"}
        pause = extension(
            "authz", "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz", http_service=service
        )
        strict = {
            "request_headers_timeout": "0.1s",
            "common_http_protocol_options": {"max_requests_per_connection": 2},
        }
        listeners = [
            listener(ports["main"], (), routes, "main"),
            secured(listener(ports["tls"], (), routes, "tls")),
            listener(ports["only1"], (), telling, "only1", codec_type="HTTP1"),
            listener(ports["only2"], (), telling, "only2", codec_type="HTTP2"),
            secured(listener(ports["tls1"], (), telling, "tls1", codec_type="HTTP1")),
            listener(ports["strict"], [pause], routes, "strict", **strict),
            listener(ports["told"], (), telling, "told"),
            secured(listener(ports["told_tls"], (), telling, "told_tls")),
        ]
        stack.enter_context(run_matchgate(bootstrap(listeners, clusters)))
        yield SimpleNamespace(web=web, plain2=plain2, **ports)


def ask(port, request, tls=None):
    with Client(port, tls) as client:
        return client.ask(request)


def test_a_listener_obeys_alpn_and_codec_type(rig):
    context = PKI.client_context()
    for port, offered, chosen in [
        (rig.tls, ["http/1.1", "h2"], "h2"),
        (rig.tls, ["http/1.1"], "http/1.1"),
        (rig.tls1, ["h2", "http/1.1"], "http/1.1"),
    ]:
        context.set_alpn_protocols(offered)
        with Client(port, context) as client:
            assert client.sock.selected_alpn_protocol() == chosen
            assert chosen == "h2" or client.ask(get("/web/")).start == 200
    assert ask(rig.only1, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").start == 400
    assert ask(rig.only2, get("/")).start == 505


def test_requests_are_pipelined_over_tls(rig):
    context = PKI.client_context()
    context.set_alpn_protocols([])
    with Client(rig.tls, context) as client:
        client.send(get("/web/") + get("/nowhere") + get("/web/"))
        assert [client.response().start for _ in range(3)] == [200, 404, 200]


def test_a_cluster_chooses_its_protocol(rig):
    spoken = {
        name: ask(rig.main, get(f"/{name}/")).get(b"x-protocol")
        for name in ("auto2", "either", "same", "stated")
    }
    assert spoken == {"auto2": b"HTTP/2", "either": b"HTTP/1.1", "same": b"HTTP/1.1", "stated": b"HTTP/2"}
    assert ("x-protocol", "HTTP/2") in http2(rig.main, "/same/").headers
    assert [ask(rig.main, get(f"/{name}/")).body for name in ("auto1", "web_tls")] == [b"ok"] * 2
    with channel_to(rig.main) as channel:
        assert unary(channel).status == "OK"


def test_a_backend_that_speaks_only_http2_gets_that(rig):
    post = get("/plain2/", "POST", "content-length: 2") + b"hi"
    with ThreadPoolExecutor(4) as pool:
        assert [each.body for each in pool.map(lambda _: ask(rig.main, post), range(8))] == [b"hi"] * 8
    assert len(rig.plain2.requests) == 8
    assert ask(rig.main, get("/only2/", "POST")).get(b"x-protocol") == b"HTTP/2"
    # This one hangs up on HTTP/1.1 without a word, and by HTTP/2 resets the stream of what is no gRPC call.
    assert ask(rig.main, get("/grpc_tls/", "POST")).body.endswith(b"remote reset")


def test_a_request_that_may_have_run_is_not_sent_again(rig):
    rig.web.answers["dies"] = then_close(b"")
    assert ask(rig.main, get("/first/dies", "POST")).start == 503
    assert len(rig.web.seen_at("dies")) == 1


@pytest.mark.parametrize(("method", "status", "tries"), [("GET", 200, 2), ("POST", 503, 1)])
def test_only_an_idempotent_request_is_sent_again_when_a_pooled_connection_closes(rig, method, status, tries):
    name = f"stale{method}"
    rig.web.answers[name] = lambda sock, request: len(rig.web.seen_at(name)) > 1 and not sock.sendall(OK)
    assert ask(rig.main, get("/stale/")).start == 200
    assert ask(rig.main, get(f"/stale/{name}", method)).start == status
    assert len(rig.web.seen_at(name)) == tries


def test_a_pool_keeps_to_its_limit_and_reuses_connections(rig):
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: ask(rig.main, get("/two/few")).start, range(40))) == {200}
    assert len({request.port for request in rig.web.seen_at("few")}) <= 2


def test_bytes_after_a_response_reach_no_other_client(rig):
    rig.web.answers["extra"] = OK + b"HTTP/1.1 418 No\r\ncontent-length: 0\r\n\r\n"
    assert [ask(rig.main, get(f"/web/{name}")).start for name in ("extra", "next", "next")] == [200] * 3


def test_an_http2_request_stays_one_request(rig):
    hidden = get("/web/hidden")
    assert (":status", "200") in http2(rig.main, "/web/outer", "GET", [hidden]).headers
    assert rig.web.seen_at("outer")[0].body == hidden
    assert (":status", "503") in http2(rig.main, "/lie/outer", "POST", [b"a" + hidden]).headers
    assert not rig.web.seen_at("hidden")


def test_a_paused_request_without_a_body_gets_none(rig):
    assert ask(rig.strict, get("/web/paused")).start == 200
    assert (":status", "200") in http2(rig.strict, "/web/paused").headers
    requests = [request for request in rig.web.seen if request.start[1] == b"/web/paused"]
    names = {name for request in requests for name, _ in request.headers}
    assert names == {b"host", b"x-forwarded-proto", b"x-request-id"}


def test_a_slow_head_gets_408_and_the_last_request_is_told_so(rig):
    assert ask(rig.strict, b"GET /web/ HTTP/1.1\r\nhost").start == 408
    with Client(rig.strict) as client:
        assert [client.ask(get("/web/")).get(b"connection") for _ in range(2)] == [None, b"close"]
        assert client.read(1) == b""


def send_until_stuck(sock, block):
    sock.settimeout(0.3)
    sent = 0
    with contextlib.suppress(TimeoutError):
        while sent < FLOOD:
            sent += sock.send(block[sent % len(block) :])
    sock.settimeout(30)
    return sent


def test_a_client_that_does_not_read_slows_the_backend(rig):
    sent = []

    def flood(sock, request):
        sock.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        sent.append(send_until_stuck(sock, bytes(1 << 16)))

    rig.web.answers["flood"] = flood
    with Client(rig.main) as client:
        client.send(get("/web/flood"))
        wait_until(lambda: sent)
        response = client.response()
    assert response.is_whole and len(response.body) == sent[0] < FLOOD // 4


def test_a_client_that_pipelines_without_reading_is_slowed(rig):
    with Client(rig.main) as client:
        release = threading.Event()
        rig.web.answers["held"] = lambda sock, request: release.wait(30) and not sock.sendall(OK)
        assert send_until_stuck(client.sock, get("/web/held") * 1000) < FLOOD // 4
        assert len(rig.web.seen_at("held")) == 1
        release.set()
        assert [client.response().start for _ in range(50)] == [200] * 50


def test_a_backend_that_does_not_read_slows_the_client_and_a_drain_says_close():
    port = free_port()
    with socket.create_server(("127.0.0.1", 0)) as server:
        config = bootstrap([listener(port)], [unstated("backend", server.getsockname()[1])])
        with run_matchgate(config) as proxy, Client(port) as client:
            client.send(get("/", "POST", "transfer-encoding: chunked"))
            block = b"fff8\r\n" + bytes(0xFFF8) + b"\r\n"
            sent = send_until_stuck(client.sock, block)
            assert sent < FLOOD // 4
            proxy.popen.send_signal(signal.SIGTERM)
            rest = threading.Thread(target=client.send, args=[block[sent % len(block) :] + b"0\r\n\r\n"])
            rest.start()
            with server.accept()[0] as peer:
                request = read_message(peer)
                assert request.is_whole and len(request.body) == (sent // len(block) + 1) * 0xFFF8
                wait_until(lambda: "drain" in proxy.log)
                peer.sendall(OK)
                assert client.response().get(b"connection") == b"close"
            rest.join()
