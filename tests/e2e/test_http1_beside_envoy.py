"""The same HTTP/1.1 bytes to Matchgate and to Envoy, and what the client and the backend saw of each."""

import contextlib
from dataclasses import dataclass

import pytest

from tests.support.configs import bootstrap, extension, listener, load_assignment, route, typed
from tests.support.http1_peers import OK, Backend, Client, then_close
from tests.support.processes import PROXIES
from tests.support.waiting import free_port

OPTIONS = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
PRESERVE = {
    "stateful_formatter": extension(
        "preserve_case",
        "envoy.extensions.http.header_formatters.preserve_case.v3.PreserveCaseFormatterConfig",
        forward_reason_phrase=True,
    )
}
# Each is a listener and its cluster, with these options on both.
SIDES = {
    "plain": {},
    "trailers": {"enable_trailers": True},
    "proper": {"header_key_format": {"proper_case_words": {}}},
    "preserve": {"header_key_format": PRESERVE},
    "old": {"accept_http_10": True, "default_host_for_http_10": "default.test"},
    "odd": {
        "allow_absolute_url": False,
        "allow_chunked_length": True,
        "send_fully_qualified_url": True,
        "allow_custom_methods": True,
        "override_stream_error_on_invalid_http_message": True,
        "ignore_http_11_upgrade": [{"prefix": "TLS/"}],
    },
    "continue": {},
}
CHUNKED = "transfer-encoding: chunked"
UPGRADE = "connection: Upgrade", "upgrade: websocket"
# What only Envoy adds, what differs each time, and what `is_open` tells.
UNCOMPARED = (b"date", b"server", b"x-envoy-", b"x-request-id", b"connection")


def message(start, *lines, body=""):
    return "".join(f"{line}\r\n" for line in (start, *lines, "")).encode("latin-1") + body.encode()


def get(*lines, method="GET", body=""):
    return message(f"{method} /NAME HTTP/1.1", "host: h", *lines, body=body)


def post(*lines, body=""):
    return get(*lines, method="POST", body=body)


def ok(*lines, body=""):
    return message("HTTP/1.1 200 OK", *lines, body=body)


@dataclass
class Differs:
    """What Envoy does instead."""

    status: int
    is_open: bool
    forwards: tuple | None = None  # a header


@dataclass
class Case:
    request: bytes
    statuses: int | list
    answer: object = OK
    side: str = "plain"
    is_open: bool = True
    reaches: int = 1
    envoy: Differs | None = None


def refused(request, status=400, **options):
    return Case(request, status, is_open=False, reaches=0, **options)


WITH_TRAILER = "2\r\nab\r\n1;x=y\r\nc\r\n0\r\nx-t: 1\r\n\r\n"
HINTS = message("HTTP/1.1 103 Early Hints", "link: </a.css>")
CASES = {
    "get": Case(get("X-One: 1", "x-two:  a b \t", "x-empty:", "x-one: 2"), 200),
    "cookies": Case(
        get("cookie: a=1", "cookie: b=2"),
        200,
        ok("set-cookie: a", "set-cookie: b", "content-length: 0"),
        envoy=Differs(200, True, (b"cookie", b"b=2")),
    ),
    "post": Case(post("content-length: 3", body="abc"), 200),
    "empty_post": Case(post(), 200),
    "zero_length_get": Case(get("content-length: 0"), 200),
    "delete": Case(get(method="DELETE"), 200),
    "leading_crlf": Case(b"\r\n" + get(), 200),
    "chunks": Case(post(CHUNKED, body=WITH_TRAILER), 200, ok(CHUNKED, body=WITH_TRAILER)),
    "trailers": Case(post(CHUNKED, body=WITH_TRAILER), 200, ok(CHUNKED, body=WITH_TRAILER), "trailers"),
    "pipelined": Case(get() + post("content-length: 1", body="a") + get(), [200] * 3, reaches=3),
    "head": Case(get(method="HEAD"), 200, ok("content-length: 5")),
    "no_content": Case(get(), 204, message("HTTP/1.1 204 No Content")),
    "not_modified": Case(get(), 304, message("HTTP/1.1 304 Not Modified", "content-length: 5")),
    "unknown_status": Case(get(), 299, message("HTTP/1.1 299 Odd", "content-length: 0")),
    "until_close": Case(get(), 200, then_close(ok(body="all of it"))),
    "old_backend": Case(
        get(), 200, then_close(message("HTTP/1.0 200 OK", "connection: close", "content-length: 1", body="a"))
    ),
    "client_closes": Case(get("connection: close"), 200, is_open=False),
    "hop_by_hop": Case(
        get("connection: x-hop, keep-alive", "x-hop: 1", "keep-alive: 5", "proxy-connection: a", "te: gzip"),
        200,
        ok("keep-alive: timeout=5", "connection: keep-alive", "content-length: 0"),
    ),
    "te_trailers": Case(get("te: gzip, trailers", "connection: te"), 200),
    "expect": Case(post("expect: 100-continue", "content-length: 1", body="a"), [100, 200]),
    "expect_proxied": Case(
        post("expect: 100-continue", "content-length: 1", body="a"),
        [100, 200],
        message("HTTP/1.1 100 Continue") + OK,
        "continue",
    ),
    "absolute": Case(message("GET http://other.test:8/NAME HTTP/1.1", "host: h"), 200),
    "absolute_off": Case(
        message("GET http://other.test/NAME HTTP/1.1", "host: h"), 404, side="odd", reaches=0
    ),
    "https_in_plaintext": Case(message("GET https://h/NAME HTTP/1.1", "host: h"), 200),
    "proper": Case(get("x-a-b: 1"), 200, ok("x-c-d: 1", "content-length: 0"), "proper"),
    "preserve": Case(
        get("X-aB: 1"), 200, message("HTTP/1.1 200 Fine", "X-cD: 1", "Content-LENGTH: 0"), "preserve"
    ),
    "old_refused": refused(message("GET /NAME HTTP/1.0", "host: h"), 426),
    "old": Case(message("GET /NAME HTTP/1.0"), 200, ok(CHUNKED, body="1\r\na\r\n0\r\n\r\n"), "old", False),
    "old_kept": Case(message("GET /NAME HTTP/1.0", "connection: keep-alive"), 200, side="old"),
    "custom_method": Case(get(method="BREW"), 200, side="odd"),
    "unknown_method": refused(get(method="BREW")),
    "h2c": Case(get("connection: Upgrade, HTTP2-Settings", "upgrade: h2c", "http2-settings: AA"), 200),
    "ignored_upgrade": Case(get("connection: upgrade", "upgrade: TLS/1.2"), 200, side="odd"),
    "upgrade_off": refused(get(*UPGRADE), 403),
    "upgrade_with_body": refused(get(*UPGRADE, "content-length: 1", body="a"), envoy=Differs(403, False)),
    "connect": refused(message("CONNECT h:1 HTTP/1.1", "host: h:1"), 404),
    "no_host": refused(message("GET /NAME HTTP/1.1")),
    "no_host_kept": Case(message("GET /NAME HTTP/1.1"), 400, side="odd", reaches=0),
    "two_hosts": refused(get("host: other"), envoy=Differs(200, True, (b"host", b"h,other"))),
    "both_lengths": refused(post("content-length: 5", CHUNKED, body="0\r\n\r\n")),
    "both_allowed": Case(
        post("content-length: 1", CHUNKED, body="2\r\nab\r\n0\r\n\r\n"),
        200,
        side="odd",
        is_open=False,
        envoy=Differs(200, True),
    ),
    "two_lengths": refused(post("content-length: 1", "content-length: 2", body="ab")),
    "length_list": refused(post("content-length: 1, 2", body="ab")),
    "signed_length": refused(post("content-length: +1", body="a")),
    "huge_length": refused(post("content-length: " + "9" * 25)),
    "space_before_colon": refused(post("content-length : 1", body="a")),
    "not_chunked": refused(post("transfer-encoding: xchunked", body="0\r\n\r\n"), envoy=Differs(501, False)),
    "chunked_twice": refused(post(CHUNKED, CHUNKED, body="0\r\n\r\n"), envoy=Differs(501, False)),
    "compressed": refused(post("transfer-encoding: gzip, chunked", body="0\r\n\r\n"), 501),
    "bad_chunk": refused(post(CHUNKED, body="0x2\r\nab\r\n0\r\n\r\n"), envoy=Differs(400, False)),
    "folded": refused(get("x-a: 1", " 2"), envoy=Differs(200, True, (b"x-a", b"1 2"))),
    "bare_lf": refused(b"GET /NAME HTTP/1.1\nhost: h\n\n", envoy=Differs(200, True)),
    "nul": refused(get("x-a: \0")),
    "names_forwarded_for": refused(get("connection: x-forwarded-for")),
    "large_head": refused(get("x-a: " + "a" * 62000), 431),
    "many_headers": refused(get(*(f"x-{at}: 1" for at in range(101))), 431),
    "backend_hangs_up": Case(post(), 503, then_close(b"")),
    "backend_rubbish": Case(get(), 502, then_close(b"rubbish\r\n\r\n")),
    "backend_both_lengths": Case(get(), 502, ok("content-length: 5", CHUNKED, body="0\r\n\r\n")),
    "backend_cut_short": Case(get(), 200, then_close(ok("content-length: 5", body="ab")), is_open=False),
    "backend_half_a_head": Case(get(), 502, then_close(b"HTTP/1.1 200 OK\r\nx-a: ")),
    "backend_hints": Case(get(), [103, 200], HINTS + OK, envoy=Differs(200, True)),
    "backend_hints_to_old": Case(message("GET /NAME HTTP/1.0"), 200, HINTS + OK, "old", is_open=False),
    "backend_switches": Case(
        get(), 502, message("HTTP/1.1 101 Switching", *UPGRADE), envoy=Differs(101, True)
    ),
}


@contextlib.contextmanager
def serving(name):
    ports = {side: free_port() for side in SIDES}
    alive = {"match": {"path": "/alive"}, "direct_response": {"status": 299}}
    with Backend({name: case.answer for name, case in CASES.items()}) as backend:
        listeners, clusters = [], []
        for side, options in SIDES.items():
            fields = {"http_protocol_options": options, "proxy_100_continue": side == "continue"}
            routes = [alive, route(cluster=side)]
            listeners.append(listener(ports[side], (), routes, side, delayed_close_timeout="0s", **fields))
            protocol = typed(OPTIONS, explicit_http_config={"http_protocol_options": options})
            clusters.append(
                {
                    "name": side,
                    "load_assignment": load_assignment(side, backend.port),
                    "typed_extension_protocol_options": {OPTIONS: protocol},
                }
            )
        with PROXIES[name](bootstrap(listeners, clusters)):
            yield {name: observe(name, case, ports[case.side], backend) for name, case in CASES.items()}


def observe(name, case, port, backend):
    finals = sum(status >= 200 for status in case.statuses) if isinstance(case.statuses, list) else 1
    responses = []
    with Client(port) as client:
        client.send(case.request.replace(b"NAME", name.encode()))
        while finals:
            responses.append(response := client.response("HEAD" if name == "head" else "GET"))
            finals -= response is None or response.start == 101 or response.start >= 200
        last = client.ask(message("GET /alive HTTP/1.1", "host: h"))
    return responses, last is not None and last.start == 299, backend.seen_at(name)


@pytest.fixture(scope="module")
def ours():
    with serving("matchgate") as results:
        return results


@pytest.fixture(scope="module")
def envoys():
    with serving("envoy") as results:
        return results


@pytest.mark.parametrize("name", CASES)
def test_what_matchgate_does(name, ours):
    case, (responses, is_open, requests) = CASES[name], ours[name]
    statuses = case.statuses if isinstance(case.statuses, list) else [case.statuses]
    assert [response.start for response in responses] == statuses
    assert (is_open, len(requests)) == (case.is_open, case.reaches)


def comparable(message):
    if isinstance(message.start, int) and 400 <= message.start < 500:
        return message.start  # each has its own words
    headers = [pair for pair in message.headers if not pair[0].lower().startswith(UNCOMPARED)]
    headers.sort(key=lambda pair: pair[0])
    return message.start, message.reason, headers, message.body, message.trailers, message.is_whole


@pytest.mark.parametrize("name", CASES)
def test_envoy_does_the_same(name, ours, envoys):
    mine, theirs = (
        ([each and comparable(each) for each in responses], is_open, list(map(comparable, requests)))
        for responses, is_open, requests in (ours[name], envoys[name])
    )
    if instead := CASES[name].envoy:
        (response,), is_open, requests = envoys[name]
        assert (response.start, is_open) == (instead.status, instead.is_open)
        assert instead.forwards is None or instead.forwards in requests[0].headers
    else:
        assert mine == theirs
