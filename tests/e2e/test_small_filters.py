"""The small filters, beside real Envoy. Each test runs against both, with the same expectation."""

import base64
import json
import time
from dataclasses import dataclass

import pytest
from google.protobuf.struct_pb2 import Value

from tests.support.configs import bootstrap, cluster, extension, listener, route
from tests.support.plain_http2 import request
from tests.support.policies import cel_rule
from tests.support.processes import PROXIES
from tests.support.small_filters import (
    ALWAYS,
    CODECS,
    HTTP,
    POLICY,
    ObedientBackend,
    compressor,
    config,
    decompressor,
    library,
    replacing,
    small,
    when,
)
from tests.support.waiting import free_port, wait_until

TEXT = b"".join(b"line %d of some text\n" % n for n in range(4000))
PAST_BURST = (TEXT * 2)[: 125 << 10]  # a bandwidth limit starts with a second's bytes
GRPC = {"content-type": "application/grpc", "te": "trailers"}
OFF = {"default_value": False, "runtime_key": "unset"}
SESSION = "envoy.extensions.http.stateful_session."


def routes(name, **by_path):
    own = [route(f"/{path}", typed_per_filter_config={name: each}) for path, each in by_path.items()]
    return [*own, route()]


def fault(**fields):
    return config("fault", **fields)


def abort(status=418, **fields):
    return fault(abort={"http_status": status, "percentage": ALWAYS}, **fields)


def showing(*operators):
    """The response tells what these operators give."""
    additions = [
        {"append": {"header": {"key": f"x-{n}", "value": f"%{op}%"}}} for n, op in enumerate(operators)
    ]
    mutations = {"response_mutations": additions}
    return extension("show", HTTP + "header_mutation.v3.HeaderMutation", mutations=mutations)


def on_conflict(**policy):
    """By `response.code == 409`, parsed, as Envoy needs it."""
    code = {
        "id": 2,
        "select_expr": {"field": "code", "operand": {"id": 1, "ident_expr": {"name": "response"}}},
    }
    expr = {
        "id": 4,
        "call_expr": {"function": "_==_", "args": [code, {"id": 3, "const_expr": {"int64_value": 409}}]},
    }
    rule = cel_rule("", extension("policy", POLICY, **policy))
    matcher = rule["predicate"]["single_predicate"]["custom_match"]["typed_config"]
    matcher["expr_match"] = {"cel_expr_parsed": {"expr": expr}}
    return rule


def session(kind, strict=False, **fields):
    state = extension(
        f"envoy.http.stateful_session.{kind}", f"{SESSION}{kind}.v3.{kind.title()}BasedSessionState", **fields
    )
    return config("stateful_session", "PerRoute", stateful_session={"session_state": state, "strict": strict})


def bandwidth(mode, **fields):
    return config("bandwidth_limit", stat_prefix="b", enable_mode=mode, **{"limit_kbps": 100, **fields})


def rule(source="header", **pair):
    return {source: "x-in", "on_header_present": {"metadata_namespace": "m", **pair}}


FAULTS = routes(
    "fault",
    http=abort(),
    grpc=fault(abort={"grpc_status": 8, "percentage": ALWAYS}),
    never=fault(abort={"http_status": 418}),
    delay=fault(delay={"fixed_delay": "0.1s", "percentage": ALWAYS}, filter_metadata={"why": "test"}),
    both=abort(delay={"fixed_delay": "0.1s", "percentage": ALWAYS}),
    asked=fault(
        abort={"header_abort": {}, "percentage": ALWAYS},
        delay={"header_delay": {}, "percentage": ALWAYS},
        response_rate_limit={"header_limit": {}, "percentage": ALWAYS},
    ),
    slow=fault(response_rate_limit={"fixed_limit": {"limit_kbps": 100}, "percentage": ALWAYS}),
    header=abort(headers=[{"name": "x-break", "present_match": True}]),
    node=abort(downstream_nodes=["canary"]),
    ours=abort(upstream_cluster="backend"),
    theirs=abort(upstream_cluster="pair"),
    full=abort(max_active_faults=0),
    capped=abort(max_active_faults_runtime="zero"),
    spared=abort(abort_percent_runtime="zero"),
    status=abort(abort_http_status_runtime="status"),
    code=fault(abort={"grpc_status": 8, "percentage": ALWAYS}, abort_grpc_status_runtime="five"),
    brief=fault(delay={"fixed_delay": "100s"}, delay_percent_runtime="all", delay_duration_runtime="five"),
    fast=fault(
        response_rate_limit={"fixed_limit": {"limit_kbps": 1}, "percentage": ALWAYS},
        response_rate_limit_percent_runtime="zero",
    ),
)
PICKY = {
    "common_config": {"min_content_length": 100, "content_type": ["text/csv"]},
    "disable_on_etag_header": True,
    "remove_accept_encoding_header": True,
    "uncompressible_response_codes": [206],
    "status_header_enabled": True,
}
LISTENERS = {
    "fault": ([showing("RESPONSE_FLAGS", "DYNAMIC_METADATA(fault:why)"), small("fault")], FAULTS),
    "compress": (
        [
            compressor("gzip", {"compression_level": "BEST_SPEED", "window_bits": 9, "memory_level": 3}),
            compressor("br", {"quality": 5, "encoder_mode": "TEXT"}, choose_first=True),
            compressor("zstd", {"compression_level": 5, "enable_checksum": True, "strategy": "GREEDY"}),
        ],
        routes("gzip", off=config("compressor", "PerRoute", disabled=True)),
    ),
    "picky": ([compressor(response_direction_config=PICKY)], None),
    "old": ([compressor(content_length=100, content_type=["text/csv"], disable_on_etag_header=True)], None),
    "dormant": (
        [compressor(response_direction_config={"common_config": {"enabled": OFF}})],
        routes(
            "gzip",
            on=config("compressor", "PerRoute", overrides={"response_direction_config": {}}),
            other=config(
                "compressor",
                "PerRoute",
                overrides={
                    "response_direction_config": {"remove_accept_encoding_header": True},
                    "compressor_library": library("br"),
                },
            ),
        ),
    ),
    "upload": ([compressor(request_direction_config={})], None),
    "decompress": ([decompressor(encoding) for encoding in CODECS], None),
    "one_way": (
        [
            decompressor(
                request_direction_config={"common_config": {"ignore_no_transform_header": True}},
                response_direction_config={"common_config": {"enabled": OFF}},
            )
        ],
        None,
    ),
    "buffer": (
        [small("buffer", max_request_bytes=100)],
        routes(
            "buffer",
            off=config("buffer", "PerRoute", disabled=True),
            large=config("buffer", "PerRoute", buffer={"max_request_bytes": 1 << 20}),
        ),
    ),
    "custom": (
        [
            small(
                "custom_response",
                **replacing(
                    when("StatusCode", "404", body={"inline_string": "gone"}),
                    on_conflict(status_code=400),
                    when("Header", "yes", {"header_name": "x-hide"}, status_code=403),
                    when(
                        "StatusCodeClass",
                        "5xx",
                        status_code=299,
                        body={"inline_string": "sorry"},
                        body_format={"json_format": {"says": "%LOCAL_REPLY_BODY%", "to": "%REQ(:path)%"}},
                        response_headers_to_add=[{"header": {"key": "x-custom", "value": "1"}}],
                    ),
                ),
            )
        ],
        [
            {"match": {"prefix": "/local"}, "direct_response": {"status": 404}},
            *routes("custom_response", own=config("custom_response", **replacing(when("StatusCode", "500")))),
        ],
    ),
    "set": (
        [
            showing("DYNAMIC_METADATA(m)"),
            small(
                "set_metadata",
                metadata_namespace="m",
                value={"list": [1], "map": {"a": 1}, "word": "old"},
                metadata=[
                    {"metadata_namespace": "m", "value": {"word": "ignored", "more": 1}},
                    {
                        "metadata_namespace": "m",
                        "allow_overwrite": True,
                        "value": {"list": [2], "map": {"b": 2}, "word": "new"},
                    },
                ],
            ),
        ],
        routes("set_metadata", own=config("set_metadata", metadata_namespace="m", value={"word": "own"})),
    ),
    "copy": (
        [showing("DYNAMIC_METADATA(m)"), small("header_to_metadata", request_rules=[rule(key="k")])],
        routes(
            "header_to_metadata",
            **{
                path: config("header_to_metadata", request_rules=[each])
                for path, each in {
                    "number": rule(key="k", type="NUMBER"),
                    "base64": rule(key="k", encode="BASE64"),
                    "value": rule(key="k", type="PROTOBUF_VALUE", encode="BASE64"),
                    "fixed": {**rule(key="k", value="there"), "remove": True},
                    "cookie": rule("cookie", key="k"),
                    "regex": rule(
                        key="k", regex_value_rewrite={"pattern": {"regex": "^v(.)$"}, "substitution": r"\1"}
                    ),
                    "missing": {
                        "header": "x-in",
                        "on_header_missing": {"metadata_namespace": "m", "key": "k", "value": "none"},
                    },
                }.items()
            },
            response=config("header_to_metadata", response_rules=[rule(key="k")]),
        ),
    ),
    "session": (
        [small("stateful_session")],
        [
            route(f"/{path}", "pair", typed_per_filter_config={"stateful_session": each})
            for path, each in {
                "header": session("header", name="x-session"),
                "strict": session("header", True, name="x-session"),
                "cookie": session(
                    "cookie",
                    cookie={
                        "name": "s",
                        "path": "/cookie",
                        "ttl": "60s",
                        "attributes": [{"name": "SameSite", "value": "Lax"}],
                    },
                ),
                "off": config("stateful_session", "PerRoute", disabled=True),
            }.items()
        ],
    ),
    "bandwidth": (
        [small("bandwidth_limit", stat_prefix="b")],
        routes(
            "bandwidth_limit",
            up=bandwidth("REQUEST", fill_interval="0.02s"),
            down=bandwidth("RESPONSE", enable_response_trailers=True, response_trailer_prefix="x"),
            off=bandwidth("REQUEST_AND_RESPONSE", limit_kbps=1, runtime_enabled=OFF),
        ),
    ),
}


@dataclass
class Result:
    headers: dict
    body: bytes
    trailers: dict
    seconds: float
    sent_headers: dict | None  # as the backend got them
    sent_body: bytes | None

    @property
    def status(self):
        return int(self.headers[":status"])


@pytest.fixture(scope="module")
def backends():
    with ObedientBackend() as first, ObedientBackend() as second:
        yield first, second


@pytest.fixture(scope="module", params=PROXIES)
def ask(request, backends):
    ports = {name: free_port() for name in LISTENERS}
    values = {"zero": 0, "five": 5, "all": 100, "status": 429}
    whole = bootstrap(
        [listener(ports[name], *each, name=name) for name, each in LISTENERS.items()],
        [cluster("backend", backends[0].port), cluster("pair", *(each.port for each in backends))],
        layered_runtime={"layers": [{"name": "static", "static_layer": values}]},
    )
    with PROXIES[request.param](whole):
        yield lambda name, *arguments, **options: exchange(ports[name], backends[0], *arguments, **options)


def exchange(port, backend, path="/", headers=None, body=b"", answer=None, trailers=None):
    fields = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "a.test", **(headers or {})}
    fields["x-answer"] = json.dumps(answer or {})
    backend.requests.clear()
    started = time.monotonic()
    got = request(port, list(fields.items()), [body] if body else [], trailers)
    sent = (dict(backend.requests[0].headers), backend.requests[0].body) if backend.requests else (None, None)
    return Result(dict(got.headers), got.body, dict(got.trailers or ()), time.monotonic() - started, *sent)


ABORT = "x-envoy-fault-abort-request"


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/", {}, 200),
        ("/http", {}, 418),
        ("/never", {}, 200),
        ("/asked", {}, 200),
        ("/asked", {ABORT: "502"}, 502),
        ("/asked", {ABORT: "99"}, 200),
        ("/asked", {ABORT: "soon"}, 200),
        ("/asked", {ABORT: "502", f"{ABORT}-percentage": "0"}, 200),
        ("/header", {}, 200),
        ("/header", {"x-break": "1"}, 418),
        ("/node", {"x-envoy-downstream-service-node": "other"}, 200),
        ("/node", {"x-envoy-downstream-service-node": "canary"}, 418),
        ("/ours", {}, 418),
        ("/theirs", {}, 200),
        ("/full", {}, 200),
        ("/capped", {}, 200),
        ("/spared", {}, 200),
        ("/status", {}, 429),
    ],
)
def test_a_fault_aborts_the_calls_that_it_is_for(ask, path, headers, status):
    result = ask("fault", path, headers)
    expected = (b"", "-") if status == 200 else (b"fault filter abort", "FI")
    assert (result.status, result.body, result.headers.get("x-0", "-")) == (status, *expected)


@pytest.mark.parametrize(
    ("path", "headers", "code"),
    [
        ("/grpc", {}, "8"),
        ("/code", {}, "5"),
        ("/status", {}, "14"),
        ("/asked", {"x-envoy-fault-abort-grpc-request": "9"}, "9"),
    ],
)
def test_an_abort_has_a_grpc_status(ask, path, headers, code):
    result = ask("fault", f"{path}/Call", GRPC | headers)
    assert (result.headers["grpc-status"], result.headers["grpc-message"]) == (code, "fault filter abort")


@pytest.mark.parametrize(
    ("path", "headers", "least", "status", "flags"),
    [
        ("/delay", {}, 0.09, 200, "DI"),
        ("/both", {}, 0.09, 418, "DI,FI"),
        ("/asked", {"x-envoy-fault-delay-request": "100"}, 0.09, 200, "DI"),
        ("/brief", {}, 0.004, 200, "DI"),
    ],
)
def test_a_delay_holds_the_request(ask, path, headers, least, status, flags):
    result = ask("fault", path, headers, b"kept")
    assert (result.status, result.headers["x-0"], result.seconds > least) == (status, flags, True)
    assert result.sent_body == (b"kept" if status == 200 else None)
    assert (result.headers.get("x-1") == "test") == (path == "/delay")


@pytest.mark.parametrize(
    ("name", "path", "headers"),
    [
        ("fault", "/slow", {}),
        ("fault", "/asked", {"x-envoy-fault-throughput-response": "100"}),
        ("bandwidth", "/up", {}),
    ],
)
def test_a_limited_body_is_slow_and_whole(ask, name, path, headers):
    body = PAST_BURST if name == "bandwidth" else TEXT[:25_000]
    result = ask(name, path, headers, body, trailers=[("x-last", "1")])
    assert (result.body, result.trailers, result.seconds > 0.14) == (body, {"x-last": "1"}, True)


@pytest.mark.parametrize(("name", "path"), [("fault", "/fast"), ("bandwidth", "/off")])
def test_a_limit_can_be_turned_off(ask, name, path):
    # At the configured speed this would outlast the test's timeout.
    assert ask(name, path, body=TEXT * 3).body == TEXT * 3


def test_a_bandwidth_limit_reports_its_delay(ask):
    result = ask("bandwidth", "/down", body=PAST_BURST)
    assert result.body == PAST_BURST
    assert result.trailers.keys() == {"x-bandwidth-response-delay-ms", "x-bandwidth-response-filter-delay-ms"}
    assert min(map(int, result.trailers.values())) >= 50


def decoded(result):
    encoding = result.headers.get("content-encoding")
    return encoding, CODECS[encoding].decompress(result.body) if encoding else result.body


@pytest.mark.parametrize(
    ("accepted", "encoding"),
    [
        ("gzip", "gzip"),
        ("br", "br"),
        ("zstd", "zstd"),
        ("zstd, gzip", "zstd"),
        ("gzip, br, zstd", "br"),
        ("gzip;q=0.5, zstd;q=0.6, br;q=0.1", "zstd"),
        ("*", "gzip"),
        ("gzip;q=0, *", "br"),
        ("gzip;q=0", None),
        ("gzip;q=x", None),
        ("identity, gzip;q=0.5", None),
        ("deflate", None),
    ],
)
def test_the_client_chooses_the_encoding(ask, accepted, encoding):
    result = ask("compress", "/", {"accept-encoding": accepted}, TEXT, {"content-type": "text/html; a=b"})
    assert decoded(result) == (encoding, TEXT)
    assert (result.headers["vary"], "content-length" in result.headers) == ("Accept-Encoding", not encoding)
    assert (len(result.body) < len(TEXT) / 4) == bool(encoding)


CSV = {"content-type": "text/csv"}


@pytest.mark.parametrize(
    ("name", "path", "size", "answer", "encoding", "expected"),
    [
        ("compress", "/", 29, {}, None, {"vary": None}),
        ("compress", "/", 29, {"content-length": None}, "gzip", {}),
        ("compress", "/", 30, {"vary": "origin"}, "gzip", {"vary": "origin, Accept-Encoding"}),
        ("compress", "/", 99, {"content-type": "image/png"}, None, {"vary": None}),
        ("compress", "/", 99, {"cache-control": "public, no-transform"}, None, {"vary": None}),
        ("compress", "/", 99, {"etag": '"strong"'}, "gzip", {"etag": None}),
        ("compress", "/", 99, {"etag": 'W/"weak"'}, "gzip", {"etag": 'W/"weak"'}),
        ("compress", "/off", 99, {}, None, {}),
        ("dormant", "/", 99, {}, None, {"vary": None}),
        ("dormant", "/on", 99, {}, "gzip", {}),
        ("dormant", "/other", 99, {}, "br", {}),
        ("old", "/", 100, CSV, "gzip", {}),
        ("old", "/", 99, CSV, None, {}),
        ("old", "/", 100, CSV | {"etag": "1"}, None, {"etag": "1"}),
    ],
)
def test_which_responses_are_compressed(ask, name, path, size, answer, encoding, expected):
    accepted = "br" if path == "/other" else "gzip"
    result = ask(name, path, {"accept-encoding": accepted}, TEXT[:size], answer, [("x-last", "1")])
    assert (decoded(result), result.trailers) == ((encoding, TEXT[:size]), {"x-last": "1"})
    assert {name: result.headers.get(name) for name in expected} == expected
    assert ("accept-encoding" in result.sent_headers) == (path != "/other")


@pytest.mark.parametrize(
    ("size", "answer", "status"),
    [
        (100, CSV, "Compressed;OriginalLength=100"),
        (99, CSV, "ContentLengthTooSmall"),
        (100, {"content-type": "text/html"}, "ContentTypeNotAllowed"),
        (100, CSV | {"etag": "1"}, "EtagNotAllowed"),
        (100, CSV | {":status": "206"}, "StatusCodeNotAllowed"),
    ],
)
def test_a_compressor_says_why(ask, size, answer, status):
    result = ask("picky", "/", {"accept-encoding": "gzip"}, TEXT[:size], answer)
    assert result.headers.get("x-envoy-compression-status") == f"gzip;{status}"
    assert decoded(result) == ("gzip" if "Compressed" in status else None, TEXT[:size])
    assert "accept-encoding" not in result.sent_headers


def test_a_request_is_compressed(ask):
    result = ask("upload", "/", {"content-type": "text/plain", "content-length": str(len(TEXT))}, TEXT)
    assert CODECS[result.sent_headers["content-encoding"]].decompress(result.sent_body) == TEXT


@pytest.mark.parametrize("encoding", CODECS)
def test_both_directions_are_decompressed(ask, encoding):
    once = CODECS[encoding].compress(TEXT)
    headers = {"content-encoding": encoding, "accept-encoding": "gzip;q=0.1, deflate"}
    result = ask("decompress", "/", headers, CODECS[encoding].compress(once), {"content-encoding": encoding})
    assert (result.sent_body, result.sent_headers.get("content-encoding")) == (once, None)
    assert result.sent_headers["accept-encoding"] == "deflate,gzip,br,zstd"
    assert decoded(result) == (None, TEXT)


@pytest.mark.parametrize(("name", "is_opened"), [("decompress", False), ("one_way", True)])
def test_no_transform_stops_a_decompressor_unless_it_is_ignored(ask, name, is_opened):
    packed = CODECS["gzip"].compress(TEXT)
    result = ask(name, "/", {"content-encoding": "gzip", "cache-control": "no-transform"}, packed)
    assert result.sent_body == (TEXT if is_opened else packed)
    assert ("accept-encoding" in result.sent_headers) != is_opened


@pytest.mark.parametrize(
    ("path", "size", "status", "length"),
    [
        ("/", 100, 200, "100"),
        ("/", 101, 413, None),
        ("/off", 101, 200, None),
        ("/large", 80_000, 200, "80000"),
    ],
)
def test_a_buffered_request_has_a_length_and_a_limit(ask, path, size, status, length):
    result = ask("buffer", path, body=TEXT[:size], trailers=[("x-last", "1")])
    assert (result.status, (result.sent_headers or {}).get("content-length")) == (status, length)
    assert result.body == (TEXT[:size] if status == 200 else b"Payload Too Large")


@pytest.mark.parametrize(
    ("path", "answer", "status", "body"),
    [
        ("/", {}, 200, b"original"),
        ("/", {":status": "404"}, 404, b"gone"),
        ("/local", {}, 404, b"gone"),
        ("/", {":status": "409"}, 400, b""),
        ("/", {"x-hide": "yes"}, 403, b""),
        ("/own", {":status": "500"}, 500, b""),
        ("/own", {":status": "404"}, 404, b"gone"),
    ],
)
def test_a_response_is_replaced(ask, path, answer, status, body):
    result = ask("custom", path, body=b"original", answer=answer)
    assert (result.status, result.body, "x-port" in result.headers) == (status, body, status == 200)


def test_a_replaced_response_has_a_format_and_headers(ask):
    result = ask("custom", "/here", answer={":status": "503"})
    assert (result.status, json.loads(result.body)) == (299, {"says": "sorry", "to": "/here"})
    assert (result.headers["x-custom"], result.headers["content-type"]) == ("1", "text/plain")


@pytest.mark.parametrize(("path", "word"), [("/", "new"), ("/own", "own"), ("/", "new")])
def test_fixed_metadata_is_merged(ask, path, word):
    assert json.loads(ask("set", path).headers["x-0"]) == {
        "list": [1, 2],
        "map": {"a": 1, "b": 2},
        "word": word,
    }


@pytest.mark.parametrize(
    ("path", "headers", "value"),
    [
        ("/", {"x-in": "a"}, "a"),
        ("/", {"x-in": ""}, None),
        ("/", {"x-in": "a" * 9000}, None),
        ("/number", {"x-in": "1.5"}, 1.5),
        ("/number", {"x-in": "one"}, None),
        ("/base64", {"x-in": "aGk="}, "hi"),
        ("/base64", {"x-in": "!"}, None),
        ("/value", {"x-in": base64.b64encode(Value(bool_value=True).SerializeToString()).decode()}, True),
        ("/fixed", {"x-in": "a"}, "there"),
        ("/cookie", {"cookie": 'a=b; x-in="c"'}, "c"),
        ("/regex", {"x-in": "v2"}, "2"),
        ("/missing", {}, "none"),
        ("/missing", {"x-in": "a"}, None),
        ("/response", {"x-in": "a"}, "from the backend"),
    ],
)
def test_a_header_becomes_metadata(ask, path, headers, value):
    result = ask("copy", path, headers, answer={"x-in": "from the backend"})
    assert json.loads(result.headers.get("x-0", "{}").replace("-", "{}")).get("k") == value
    assert ("x-in" in result.sent_headers) == ("x-in" in headers and path != "/fixed")


def named(port):
    return base64.b64encode(b"127.0.0.1:%d" % int(port)).decode()


def ports_reached(ask, path, headers):
    return {ask("session", path, headers).headers["x-port"] for _ in range(4)}


def test_a_header_keeps_a_session(ask):
    first = ask("session", "/header").headers
    assert first["x-session"] == named(first["x-port"])
    again = {"x-session": first["x-session"]}
    assert ports_reached(ask, "/header", again) == ports_reached(ask, "/strict", again) == {first["x-port"]}
    assert "x-session" not in ask("session", "/header", again).headers
    wait_until(lambda: len(ports_reached(ask, "/off", again)) == 2)


def test_a_session_cannot_name_a_host_outside_its_cluster(ask):
    stranger = {"x-session": named(free_port())}
    moved = ask("session", "/header", stranger).headers
    assert moved["x-session"] == named(moved["x-port"])
    assert ask("session", "/strict", stranger).status == 503


def test_a_cookie_keeps_a_session_within_its_path(ask):
    first = ask("session", "/cookie/a").headers
    cookie, _, attributes = first["set-cookie"].partition("; ")
    assert attributes == "Max-Age=60; Path=/cookie; SameSite=Lax; HttpOnly"
    assert base64.b64decode(cookie[3:-1]).startswith(b"\n\x0f127.0.0.1:%s\x10" % first["x-port"].encode())
    for each in (cookie, f"s={named(first['x-port'])}"):
        assert ports_reached(ask, "/cookie", {"cookie": each}) == {first["x-port"]}
    expired = base64.b64encode(b"\n\x0f127.0.0.1:%s\x10\x01" % first["x-port"].encode()).decode()
    assert "set-cookie" in ask("session", "/cookie", {"cookie": f"s={expired}"}).headers
    assert "set-cookie" not in ask("session", "/cookies").headers
