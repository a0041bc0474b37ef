"""What the web filters do beyond Envoy, and how their calls end early."""

import gzip
import json
import random
import shutil
import socket
import subprocess

import pytest
from envoy.extensions.filters.http.grpc_json_transcoder.v3.transcoder_pb2 import UnknownQueryParams
from google.api.httpbody_pb2 import HttpBody

from tests.support import configs
from tests.support.in_process import InProcess
from tests.support.library import CONNECT, CORS, WEB, Book, Library, cors_policy, transcoder
from tests.support.plain_http2 import PlainBackend
from tests.support.processes import run_matchgate
from tests.support.small_filters import compressor, decompressor, replacing, small
from tests.support.small_filters import when as on_response
from tests.support.waiting import free_port, wait_until
from tests.support.web_client import DUNE, GET, PAGE, connect, connect_stream, preflight, rest, send, web

SERVICES = ["lib.Books", "lib.Extras"]


def when(header, route):
    return route | {"match": {"prefix": "/", "headers": [{"name": header, "present_match": True}]}}


@pytest.fixture(scope="module")
def backend():
    with Library() as server:
        yield server


@pytest.fixture(scope="module")
def port(backend):
    port = free_port()
    lines = transcoder(print_options={"stream_newline_delimited": True}, convert_grpc_status=True)
    routes = [
        when("x-down", configs.route(cluster="down")),
        when("x-plain", configs.route(cluster="plain")),
        when("x-slow", configs.route(action={"timeout": "0.2s"})),
        when("x-lines", configs.route(typed_per_filter_config={"json": lines["typed_config"]})),
        when("x-closed", {"direct_response": {"status": 403, "body": {"inline_string": "closed"}}}),
        configs.route(),
    ]
    pages = cors_policy(allow_origin_string_match=[{"exact": PAGE}])
    missing = small(
        "custom_response", **replacing(on_response("StatusCode", "404", body={"inline_string": "gone"}))
    )
    filters = [
        compressor(),
        decompressor(),
        missing,
        CORS,
        WEB,
        CONNECT,
        transcoder(services=SERVICES, capture_unknown_query_parameters=True),
    ]
    listener = configs.listener(
        port, filters, route_config=configs.route_config(routes, typed_per_filter_config=pages)
    )
    with PlainBackend() as plain:
        ports = {"backend": backend.port, "down": free_port(), "plain": plain.port}
        with run_matchgate(configs.bootstrap([listener], [configs.cluster(*each) for each in ports.items()])):
            yield port


def test_curl_makes_json_calls(port):
    if shutil.which("curl") is None:
        pytest.skip("curl is not on the PATH")

    def curl(path, *flags):
        command = ["curl", "-sS", "--noproxy", "*", *flags, f"http://127.0.0.1:{port}{path}"]
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    assert curl("/v1/books", "-d", '{"page_count": 2}').stdout == '{"pageCount":2}'
    waiting = ["-H", "expect: 100-continue", "--expect100-timeout", "100"]
    assert curl("/v1/books", "-d", "{}", *waiting).stdout == "{}"
    assert curl("/v1/books?name=a", "-H", "repeat: 2").stdout == '[{"name":"a"},{"name":"a"}]'
    assert curl("/v1/books?name=a", "-H", "repeat: 2", "-H", "fail-with: 14").returncode != 0


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_a_stream_that_fails_does_not_look_like_a_success(version, port):
    error = b'{"error":{"code":14,"message":"as asked"}}'
    array = send(port, rest("GET /v1/books?name=a", repeat=1, fail_with=14), version)
    assert (array.body, array.is_whole) == (b'[{"name":"a"},' + error, False)
    lines = send(port, rest("GET /v1/books?name=a", repeat=1, fail_with=14, x_lines=1), version)
    assert (lines.body, lines.is_whole) == (b'{"name":"a"}\n' + error + b"\n", False)
    assert not send(port, rest("POST /v1/play", b"la", repeat=1, fail_with=14), version).is_whole
    assert send(port, rest("GET /v1/books", fail_with=14), version).status == 503


@pytest.mark.parametrize("kind", ["application/grpc-web", "application/connect+proto"])
def test_a_browser_that_goes_away_cancels_the_backends_call(kind, port, backend):
    backend.calls.clear()
    head = f"POST {GET} HTTP/1.1\r\nhost: x\r\nhang: 1\r\ncontent-type: {kind}\r\n"
    head += f"content-length: {len(DUNE)}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", port), 60) as sock:
        sock.sendall(head.encode() + DUNE)
        assert sock.recv(1000).startswith(b"HTTP/1.1 200")
        assert not backend.calls[0].ended.is_set()
    wait_until(backend.calls[0].ended.is_set, "the call to be cancelled")


def test_the_proxys_refusals_come_in_each_protocol_with_cors_headers(port):
    down = {"origin": PAGE, "x_down": 1}
    answers = [
        send(port, ask)
        for ask in (web(**down), connect(**down), connect_stream(**down), rest("GET /v1/books/a", **down))
    ]
    assert [each.status for each in answers] == [200, 503, 200, 503]
    assert {each.headers["access-control-allow-origin"] for each in answers} == {PAGE}
    assert answers[0].headers["grpc-status"] == "14"
    assert (
        json.loads(answers[1].body)["code"]
        == json.loads(answers[2].body[5:])["error"]["code"]
        == "unavailable"
    )
    assert answers[3].body.startswith(b"upstream connect error")


def test_a_page_can_read_a_direct_response(port):
    assert send(port, preflight(GET, x_closed=1)).status == 200
    answer = send(port, rest("GET /v1/books/a", origin=PAGE, x_closed=1))
    assert (answer.status, answer.body, answer.headers["access-control-allow-origin"]) == (
        403,
        b"closed",
        PAGE,
    )


def test_a_timeout_after_the_first_message_reaches_each_client(port):
    assert b"grpc-status:14\r\n" in send(port, web(hang=1, x_slow=1)).body
    assert json.loads(send(port, connect(hang=1, connect_timeout_ms=200)).body)["code"] == "deadline_exceeded"
    assert send(port, rest("GET /v1/books/a", hang=1, x_slow=1)).status == 504


@pytest.mark.parametrize(
    ("ask", "code"),
    [
        (connect(repeat=2), "internal"),
        (connect(repeat=0), "internal"),
        (connect(connect_timeout_ms="soon"), "invalid_argument"),
        (connect(body=bytes((4 << 20) + 1)), "resource_exhausted"),
        (rest(f"GET {GET}?connect=v1&encoding=proto&base64=1&message=*"), "invalid_argument"),
        (rest(f"GET {GET}?connect=v1&message="), "invalid_argument"),
    ],
)
def test_connect_names_what_went_wrong(ask, code, port):
    assert json.loads(send(port, ask).body)["code"] == code


def test_connect_gives_error_details_as_its_protocol_says(port):
    details = json.loads(send(port, connect(fail_with=7, details=1)).body)["details"]
    assert details == [{"type": "google.rpc.RequestInfo", "value": "CgNyLTE"}]


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_compression_and_custom_responses_work_on_the_json(version, port):
    text = b'{"name":"%b"}' % random.Random(1).randbytes(50_000).hex().encode()
    ask = rest("POST /v1/books", gzip.compress(text), content_encoding="gzip", accept_encoding="gzip")
    assert gzip.decompress(send(port, ask, version).body) == text
    stream = send(port, rest("GET /v1/books?name=a", repeat=2, accept_encoding="gzip"), version)
    assert gzip.decompress(stream.body) == b'[{"name":"a"},{"name":"a"}]'
    missing = send(port, rest("GET /v1/books/a", fail_with=5), version)
    assert (missing.status, missing.body) == (404, b"gone")


def test_a_call_that_is_refused_on_arrival_is_told_in_its_own_protocol(backend):
    table = configs.route_config(
        typed_per_filter_config=cors_policy(allow_origin_string_match=[{"exact": PAGE}])
    )
    with InProcess(
        configs.cluster("backend", backend.port), filters=[CORS, WEB, CONNECT], route_config=table
    ) as proxy:
        proxy.runtime.network.open_counts.max_calls = 0
        as_web, as_connect = send(proxy.port, web(origin=PAGE)), send(proxy.port, connect(origin=PAGE))
    assert (as_web.headers["grpc-status"], json.loads(as_connect.body)["code"]) == ("14", "unavailable")
    assert {each.headers["access-control-allow-origin"] for each in (as_web, as_connect)} == {PAGE}


def test_bad_base64_is_refused(port):
    answer = send(port, web(body=b"AAA*", content_type="application/grpc-web-text"))
    assert "invalid base64" in answer.headers["grpc-message"]


def test_a_response_that_is_not_grpc_goes_through(port):
    answer = send(port, connect(x_plain=1))  # that backend knows no `+proto`, and echoes plainly
    assert (answer.status, answer.body) == (200, DUNE)


def test_response_body_picks_any_field(port):
    assert send(port, rest("GET /v2/tags?tags=a&tags=b&name=c")).body == b'["a","b"]'


def test_the_path_wins_over_the_query_and_a_wildcard_can_be_empty(port):
    assert send(port, rest("GET /v1/books/a?name=b")).body == b'{"name":"a"}'
    assert send(port, rest("GET /v1/files")).body == b"{}"


def test_an_upload_is_streamed_and_has_no_limit(port, backend):
    backend.calls.clear()
    assert (
        send(port, rest("POST /v2/uploads/a", bytes(5 << 20), content_type="image/png"), "1.1").status == 200
    )
    first, *others = map(Book.FromString, backend.calls[0].messages)
    assert (first.name, first.scan.content_type, {each.name for each in others}) == ("a", "image/png", {""})
    assert sum(len(each.scan.data) for each in (first, *others)) == 5 << 20


def test_a_client_stream_has_a_limit_on_its_messages(port):
    assert send(port, rest("POST /v1/import", [{}] * 50_001)).status == 413


def test_unknown_parameters_are_captured(port, backend):
    backend.calls.clear()
    send(port, rest("POST /v1/raw?x=1&x=2", b"a"))
    captured = UnknownQueryParams()
    assert HttpBody.FromString(backend.calls[0].messages[0]).extensions[0].Unpack(captured)
    assert list(captured.key["x"].values) == ["1", "2"]
