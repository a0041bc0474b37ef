"""gRPC-Web, Connect, JSON, the HTTP/1 bridge and CORS: client and backend see what they see behind Envoy."""

import base64
import gzip
import json
from itertools import product

import pytest

from tests.support import configs
from tests.support.library import (
    CONNECT,
    CORS,
    WEB,
    Book,
    Library,
    bridge,
    cors_policy,
    rbac,
    transcoder,
    url_path,
)
from tests.support.processes import PROXIES
from tests.support.waiting import free_port
from tests.support.web_client import DUNE, GET, PAGE, Ask, connect, connect_stream, preflight, rest, send, web

ORIGINS = {"allow_origin_string_match": [{"exact": PAGE}]}
FULL = {
    **ORIGINS,
    "allow_methods": "POST",
    "allow_headers": "x-a",
    "expose_headers": "grpc-status",
    "max_age": "60",
}
STRICT = dict.fromkeys(
    ["reject_unknown_method", "reject_unknown_query_parameters", "reject_binding_body_field_collisions"], True
)
PRINTING = dict.fromkeys(["add_whitespace", "always_print_enums_as_ints", "preserve_proto_field_names"], True)
ELSE = {"match": {"prefix": "/"}, "direct_response": {"status": 418}}
GRPC_ONLY = [configs.route("/lib."), ELSE]


def under(name, **fields):
    return configs.route(f"/{name}/", typed_per_filter_config=cors_policy(**fields))


CORS_ROUTES = [
    under("own", allow_methods="PUT", allow_credentials=True, allow_private_network_access=True),
    under("star", allow_origin_string_match=[{"prefix": "*"}], allow_methods="*", allow_headers="*"),
    under("off", filter_enabled={"default_value": {"numerator": 0}}),
    under("closed", forward_not_matching_preflights=False),
    configs.route("/lib."),
    ELSE,
]
OLD_ROUTES = [configs.route("/own/", action={"cors": {"allow_methods": "PUT"}}), configs.route()]
LISTENERS = {
    "bridge": {"filters": [bridge(upgrade_protobuf_to_grpc=True, ignore_query_parameters=True)]},
    "web": {
        "filters": [
            WEB,
            CONNECT,
            rbac("DENY", url_path(suffix="/Delete")),
        ]
    },
    "cors": {
        "filters": [WEB, CORS],
        "route_config": configs.route_config(CORS_ROUTES, typed_per_filter_config=cors_policy(**FULL)),
    },
    "old cors": {"filters": [WEB, CORS], "route_config": configs.route_config(OLD_ROUTES, cors=FULL)},
    "json": {"filters": [transcoder(), rbac("DENY", url_path(suffix="/Delete"))], "routes": GRPC_ONLY},
    "strict": {
        "filters": [
            transcoder(
                request_validation_options=STRICT,
                convert_grpc_status=True,
                auto_mapping=True,
                ignored_query_parameters=["key"],
                query_param_unescape_plus=True,
                url_unescape_spec="ALL_CHARACTERS",
                match_unregistered_custom_verb=True,
                case_insensitive_enum_parsing=True,
                max_request_body_size=200,
                max_response_body_size=100,
                print_options={"stream_newline_delimited": True},
            )
        ]
    },
    "spaced": {"filters": [transcoder(print_options=PRINTING)]},
    "defaults": {
        "filters": [
            transcoder(
                print_options={"always_print_primitive_fields": True}, ignore_unknown_query_parameters=True
            )
        ]
    },
    "events": {"filters": [transcoder(print_options={"stream_sse_style_delimited": True})]},
    "own route": {
        "filters": [transcoder(services=[])],
        "routes": [
            configs.route(
                "/v1/books",
                typed_per_filter_config={
                    "json": transcoder(match_incoming_request_route=True)["typed_config"]
                },
            ),
            ELSE,
        ],
    },
}

TEXT = {"content-type": "application/grpc-web-text", "accept": "application/grpc-web-text"}


EVERY_KIND = {
    "name": 'é"\n',
    "pageCount": 3,
    "tags": ["a", "b"],
    "kind": "POETRY",
    "parts": [{"name": "p"}, {}],
    "notes": {"7": "x"},
    "serial": 0,
    "aInt64": "-9007199254740993",
    "aUint64": 18446744073709551615,
    "aDouble": 1.5,
    "aFloat": 0.1,
    "aBool": True,
    "aBytes": "_-8",
    "aTimestamp": "2020-01-02T03:04:05.678+01:00",
    "aDuration": "1.5s",
    "aFieldmask": "pageCount,sequel.name",
    "aStruct": {"k": [1.5, None, "s"]},
    "aInt64value": "5",
    "aBoolvalue": False,
    "aAny": {"@type": "type.googleapis.com/lib.Book", "name": "in"},
}

# A listener, a request, and the HTTP status that both must give.
ALIKE = {
    "web unary": ("web", web(), 200),
    "web stream": ("web", web(repeat=3), 200),
    "web error": ("web", web(fail_with=5), 200),
    "web late error": ("web", web(fail_with=5, repeat=2), 200),
    "web text": ("web", Ask(GET, base64.b64encode(DUNE), TEXT | {"repeat": "1"}), 200),
    "web text in pieces": ("web", Ask(GET, [bytes([c]) for c in base64.b64encode(DUNE)], TEXT), 200),
    "web text request only": ("web", web(body=base64.b64encode(DUNE), content_type=TEXT["accept"]), 200),
    "web deadline": ("web", web(grpc_timeout="50S"), 200),
    "connect unary": ("web", connect(), 200),
    "connect empty": ("web", connect(body=b""), 200),
    "connect deadline": ("web", connect(connect_timeout_ms=50000), 200),
    "connect gzip": ("web", connect(body=gzip.compress(DUNE[5:]), content_encoding="gzip"), 200),
    "connect error": ("web", connect(fail_with=5), 404),
    "connect get": ("web", rest(f"GET {GET}?connect=v1&encoding=proto&base64=1&message=CgRkdW5l"), 200),
    "connect stream": ("web", connect_stream(repeat=2), 200),
    "connect late error": ("web", connect_stream(repeat=2, fail_with=14), 200),
    "preflight": ("cors", preflight(GET), 200),
    "preflight of a route": ("cors", preflight("/own/x", access_control_request_private_network="true"), 200),
    "preflight with stars": (
        "cors",
        preflight("/star/x", "https://b.test", access_control_request_headers="x-b"),
        200,
    ),
    "preflight of a stranger": ("cors", preflight("/x", "https://b.test"), 418),
    "preflight kept from the backend": ("cors", preflight("/closed/x", "https://b.test"), 200),
    "cors call": ("cors", web(origin=PAGE), 200),
    "cors credentials": ("cors", web("/own/x", origin=PAGE), 200),
    "cors stranger": ("cors", web(origin="https://b.test"), 200),
    "cors off": ("cors", web("/off/x", origin=PAGE), 200),
    "old preflight": ("old cors", preflight(GET), 200),
    "old preflight of a route": ("old cors", preflight("/own/x"), 200),
    "old cors call": ("old cors", web(origin=PAGE), 200),
    "variable": ("json", rest("GET /v1/books/a%2Fb%20c+d"), 200),
    "literal first": ("json", rest("GET /v1/books/special"), 200),
    "trailing slash": ("json", rest("GET /v1/books/a/"), 200),
    "additional binding": ("json", rest("GET /v1/shelves/1/books/a%2Fb"), 200),
    "any segments": ("json", rest("GET /v1/files/a/%2f%23/%20%2523"), 200),
    "unregistered verb": ("json", rest("GET /v1/books/a:b"), 200),
    "verb and list body": ("json", rest("POST /v1/books/a:lend", ["x", "y"]), 200),
    "custom method": ("json", rest("REPORT /v1/count/12"), 200),
    "query": (
        "json",
        rest("GET /v1/books/a?pageCount=2&tags=x&tags=y+z&kind=POETRY&sequel.name=s&a_bool=true"),
        200,
    ),
    "query of known types": (
        "json",
        rest("GET /v1/books/a?aTimestamp=2020-01-02T03:04:05Z&aBoolvalue=true&aFieldmask=a_b,cD"),
        200,
    ),
    "unknown query": ("json", rest("GET /v1/books/a?nope=1"), 418),
    "unknown path": ("json", rest("GET /v2"), 418),
    "every kind": ("json", rest("POST /v1/books", EVERY_KIND), 200),
    "numbers as text": (
        "json",
        rest("POST /v1/books", {"page_count": "3", "aDouble": "NaN", "kind": 1, "name": None}),
        200,
    ),
    "unknown field": ("json", rest("POST /v1/books", {"nope": {"a": 1}, "name": "n"}), 200),
    "no body": ("json", rest("POST /v1/books"), 200),
    "body field": ("json", rest("PATCH /v1/books/a?pageCount=1", {"pageCount": 2}), 200),
    "body against path": ("json", rest("PUT /v1/books/a", {"name": "b"}), 200),
    "error": ("json", rest("GET /v1/books/a", fail_with=5), 404),
    "denied": ("json", rest("DELETE /v1/books/a"), 403),
    "stream": ("json", rest("GET /v1/books?name=a", repeat=3), 200),
    "empty stream": ("json", rest("GET /v1/books", repeat=0), 200),
    "client stream": ("json", rest("POST /v1/import", [{"name": "a"}, {"name": "b"}]), 200),
    "http body": ("json", rest("POST /v1/raw", b"\xff<p>", content_type="text/html"), 200),
    "http body field": ("json", rest("POST /v1/scans/a", b"\x89PNG", content_type="image/png"), 200),
    "http body stream": ("json", rest("POST /v1/play", b"la", content_type="audio/x", repeat=3), 200),
    "status as json": ("strict", rest("GET /v1/books/a", fail_with=5), 404),
    "status details": ("strict", rest("GET /v1/books/a", fail_with=7, details=1), 403),
    "stream status as json": ("strict", rest("GET /v1/books", fail_with=16), 401),
    "auto mapping": ("strict", rest("POST /lib.Books/Unmapped", {"kind": "poetry"}), 200),
    "ignored parameter and plus": ("strict", rest("GET /v1/books/a?key=1&tags=x+y"), 200),
    "all unescaped": ("strict", rest("GET /v1/files/%2f%23/%20%2523"), 200),
    "lines": ("strict", rest("GET /v1/books?name=a", repeat=2), 200),
    "same in body and path": ("strict", rest("PUT /v1/books/a", {"name": "a"}), 200),
    "spaced": (
        "spaced",
        rest("POST /v1/books", {"pageCount": 1, "kind": 1, "tags": ["a"], "sequel": {}}),
        200,
    ),
    "defaults": ("defaults", rest("GET /v1/books/a?nope=1"), 200),
    "events": ("events", rest("GET /v1/books?name=a", repeat=2), 200),
    "own route": ("own route", rest("GET /v1/books/a"), 200),
    "own route only": ("own route", rest("GET /v1/files/a"), 418),
}
# Both refuse, each in its own words. Ours must hold these.
REFUSED = {
    "not json": ("json", rest("POST /v1/books", b'{"name": '), 400, "not JSON"),
    "wrong type": (
        "json",
        rest("POST /v1/books", {"parts": [{}, {"pageCount": "x"}]}),
        400,
        "parts[1].pageCount",
    ),
    "out of range": ("json", rest("POST /v1/books", {"pageCount": 2**31}), 400, "pageCount: out of range"),
    "no such enum": ("json", rest("POST /v1/books", {"kind": "poetry"}), 400, "kind: expected a value of"),
    "two of a oneof": ("json", rest("POST /v1/books", {"isbn": "1", "serial": 2}), 400, "serial: only one"),
    "bad variable": ("json", rest("REPORT /v1/count/x"), 400, "page_count: expected an integer"),
    "bad parameter": ("json", rest("GET /v1/books/a?sequel.aBool=2"), 400, "sequel.a_bool"),
    "strict path": ("strict", rest("GET /v2"), 404, "/v2"),
    "strict verb": ("strict", rest("GET /v1/books/a:b"), 404, "/v1/books/a:b"),
    "strict query": ("strict", rest("GET /v1/books/a?nope=1"), 400, "nope"),
    "collision": ("strict", rest("PUT /v1/books/a", {"name": "b"}), 400, "name: the URL and the body"),
    "large request": ("strict", rest("POST /v1/books", {"name": "x" * 300}), 413, "too large"),
    "large response": ("strict", rest("POST /v1/books", {"name": "x" * 150}), 500, "too large"),
}

# Envoy's bridge is for HTTP/1 alone.
NATIVE = {"content-type": "application/grpc", "te": "trailers"}
BRIDGED = {
    "bridge": ("bridge", Ask(GET, DUNE, NATIVE), 200),
    "bridge late error": ("bridge", Ask(GET, DUNE, NATIVE | {"fail-with": "5", "repeat": "1"}), 503),
    "bridge error": ("bridge", Ask(GET, DUNE, NATIVE | {"fail-with": "5"}), 200),
    "bare protobuf": ("bridge", Ask(GET, DUNE[5:], NATIVE | {"content-type": "application/x-protobuf"}), 200),
    "bridge without the query": ("bridge", Ask(GET + "?a=b", DUNE, NATIVE), 200),
}
_OF_CLIENT = (
    "content-type",
    "content-encoding",
    "grpc-status",
    "grpc-message",
    "access-control-",
    "trailer-x-",
)
_OF_BACKEND = ("x-envoy-original-path", "x-envoy-original-method", "connect-timeout-ms")


@pytest.fixture(scope="module")
def backend():
    with Library() as server:
        yield server


def _running(name, backend):
    ports = {each: free_port() for each in LISTENERS}
    listeners = [configs.listener(ports[each], name=each, **fields) for each, fields in LISTENERS.items()]
    with PROXIES[name](configs.bootstrap(listeners, [configs.cluster("backend", backend.port)])):
        yield ports


@pytest.fixture(scope="module")
def ours(backend):
    yield from _running("matchgate", backend)


@pytest.fixture(scope="module")
def envoy(backend):
    yield from _running("envoy", backend)


def _meaning(body, kind):
    """Without the order of keys and trailers, which no protocol fixes."""
    if "grpc-web-text" in kind:
        body = b"".join(base64.b64decode(body[at : at + 4]) for at in range(0, len(body), 4))
    if "grpc-web" in kind or "connect" in kind:
        parts = []
        while body:
            size = 5 + int.from_bytes(body[1:5])
            flag, data, body = body[0], body[5:size], body[size:]
            parts.append(
                sorted(data.split(b"\r\n")) if flag == 0x80 else json.loads(data) if flag == 2 else data
            )
        return parts
    try:
        return json.loads(body), body.count(b"\n")
    except ValueError:
        return body


def _as_text(message):
    return str(Book.FromString(message))


def _observe(port, ask, version, backend):
    backend.calls.clear()
    answer = send(port, ask, version)
    headers = {name: value for name, value in answer.headers.items() if name.startswith(_OF_CLIENT)}
    seen = [
        (
            call.method,
            [
                m if "Raw" in call.method or "Play" in call.method else Book.FromString(m)
                for m in call.messages
            ],
            [call.header(name) for name in _OF_BACKEND],
            40 < call.time_remaining < 51,
        )
        for call in backend.calls
    ]
    return (
        answer.status,
        headers,
        _meaning(answer.body, headers.get("content-type", "")),
        answer.is_whole,
        seen,
    )


@pytest.mark.parametrize(("name", "version"), [*product(ALIKE, ["1.1", "2"]), *product(BRIDGED, ["1.1"])])
def test_client_and_backend_see_the_same(name, version, ours, envoy, backend):
    listener, ask, status = (ALIKE | BRIDGED)[name]
    observed = _observe(ours[listener], ask, version, backend)
    theirs = _observe(envoy[listener], ask, version, backend)
    assert observed == theirs, f"\nOURS {observed}\nENVY {theirs}"
    assert observed[0] == status


@pytest.mark.parametrize("name", REFUSED)
def test_both_refuse_and_we_say_why(name, ours, envoy):
    listener, ask, status, words = REFUSED[name]
    answer = send(ours[listener], ask)
    assert (answer.status, send(envoy[listener], ask).status) == (status, status)
    assert words in answer.body.decode()
