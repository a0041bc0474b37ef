"""A rule gives one verdict by every protocol, in every order of filters, and the client can read it."""

import base64
import gzip
import json
from urllib.parse import quote

import pytest

from config.build.builder import Builder
from config.report.explain import Request, explain
from filters.core.base.framing import frame
from filters.core.base.status import Status, status_from_http
from filters.core.chain.offline import OfflineServices
from filters.core.reading.errors import ConfigError
from proxy.process.settings import ConfigFlags
from tests.support import configs, shop
from tests.support.configs import extension, typed
from tests.support.in_process import load
from tests.support.library import (
    CONNECT,
    CORS,
    DESCRIPTORS,
    HTTP,
    WEB,
    Library,
    book,
    bridge,
    cors_policy,
    rbac,
    transcoder,
    url_path,
)
from tests.support.processes import run_matchgate
from tests.support.tokens import JWT, provider, token
from tests.support.waiting import free_port
from tests.support.web_client import PAGE, Ask, connect, connect_stream, rest, send, web

GET, DELETE = "/lib.Books/Get", "/lib.Books/Delete"


def matching(wrapped, predicate, action):
    rule = {"predicate": predicate, "on_match": {"action": action}}
    kind = "envoy.extensions.common.matching.v3.ExtensionWithMatcher"
    return extension(
        wrapped["name"], kind, extension_config=wrapped, xds_matcher={"matcher_list": {"matchers": [rule]}}
    )


def header_is(name, **match):
    source = extension("h", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=name)
    return {"single_predicate": {"input": source, "value_match": match}}


SKIP = extension("skip", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")


def wrapped(filter):
    return matching(filter, header_is("x-never", exact="1"), SKIP)


def composite(*filters):
    run = extension("run", HTTP + "composite.v3.ExecuteFilterAction", filter_chain={"typed_config": filters})
    return matching(extension("all", HTTP + "composite.v3.Composite"), header_is(":path", prefix="/"), run)


def message_policy(condition):
    rules = [shop.deny(condition, DELETE)]
    return {
        "name": "messages",
        "typed_config": shop.bare_policy(descriptor_set_base64=DESCRIPTORS, rules=rules),
    }


def on_route(match, filter, **fields):
    override = typed(HTTP + "rbac.v3.RBACPerRoute", rbac={"rules": filter["typed_config"]["rules"]})
    return {**configs.route(), "match": match, "typed_per_filter_config": {"rbac": override}, **fields}


ANY = {"any": True}
OPEN, CLOSED = rbac("ALLOW", ANY), rbac("DENY", ANY)
# Each lets `Get` by, and denies `Delete` of the book "dune": a filter, and routes before the catch-all.
RULES = {
    "deny": (rbac("DENY", url_path(exact=DELETE)), []),
    "allow": (rbac("ALLOW", url_path(exact=GET)), []),
    "allow all but": (rbac("ALLOW", {"not_rule": url_path(exact=DELETE)}), []),
    "allow by header": (rbac("ALLOW", {"header": {"name": ":path", "string_match": {"suffix": "/Get"}}}), []),
    "matcher": (matching(CLOSED, header_is(":path", exact=GET), SKIP), []),
    "message": (message_policy("message.name == 'dune'"), []),
    "route": (OPEN, [on_route({"path": DELETE}, CLOSED)]),
    "route for grpc": (OPEN, [on_route({"path": DELETE, "grpc": {}}, CLOSED)]),
    "python": (extension("guard", "xds.type.v3.TypedStruct", type_url="test.Guard"), []),
}
CONVERTERS = [WEB, CONNECT, bridge(upgrade_protobuf_to_grpc=True), transcoder()]
ORDERS = {
    "rule last": lambda rule: [*CONVERTERS, CORS, rule],
    "rule first": lambda rule: [rule, CORS, *CONVERTERS[:3], transcoder(match_incoming_request_route=True)],
    "wrapped converters": lambda rule: [rule, *map(wrapped, CONVERTERS), CORS],
    "in one composite": lambda rule: [CORS, composite(rule, *CONVERTERS)],
}
CASES = [(rule, order) for rule in RULES for order in ORDERS if not (RULES[rule][1] and "composite" in order)]
GUARD = """
def on_request_message(call, message):
    if call.path.endswith("/Delete") and b"dune" in message:
        call.deny("PERMISSION_DENIED")
"""

# Rules on what the client sent, which config placed before the transcoder.
URL_RULES = {
    "deny": {"filters": [rbac("DENY", url_path(prefix="/v1/files")), transcoder()]},
    "allow": {"filters": [rbac("ALLOW", url_path(prefix="/v1/books")), transcoder()]},
    "regex": {"filters": [rbac("ALLOW", url_path(safe_regex={"regex": "/v1/books/.*"})), transcoder()]},
    "suffix": {"filters": [rbac("ALLOW", url_path(suffix="/Get")), transcoder()]},
    "matcher": {"filters": [matching(CLOSED, header_is(":path", prefix="/v1/books"), SKIP), transcoder()]},
    "route": {
        "filters": [OPEN, transcoder()],
        "routes": [on_route({"prefix": "/v1/files"}, CLOSED), configs.route()],
    },
}


def tokens_for(*rules):
    """Each rule is a prefix, and whether it needs a token."""
    rules = [
        {"match": {"prefix": at}, "requires": {"provider_name": "id"} if needs else {}} for at, needs in rules
    ]
    return {"filters": [extension("jwt", JWT, providers={"id": provider()}, rules=rules), transcoder()]}


TOKEN_RULES = {
    "private URL": tokens_for(("/v1/files", True), ("/", False)),
    "public URL": tokens_for(("/v1/books", False), ("/", True)),
    "private method": tokens_for(("/v1/", False), ("/lib.Books/Find", True)),
}


def requests_for(path, name="dune"):
    message = book(name=name)
    query = f"connect=v1&encoding=proto&message={quote(message)}"
    text = {"content-type": "application/grpc-web-text"}
    asks = {
        "gRPC": Ask(path, frame(message), {"content-type": "application/grpc", "te": "trailers"}),
        "gRPC-Web": web(path, frame(message)),
        "gRPC-Web text": Ask(path, base64.b64encode(frame(message)), text),
        "Connect": connect(path, message),
        "Connect gzip": connect(path, gzip.compress(message), content_encoding="gzip"),
        "Connect GET": rest(f"GET {path}?{query}"),
        "Connect stream": connect_stream(path, frame(message)),
        "protobuf": Ask(path, message, {"content-type": "application/x-protobuf"}),
        "JSON": rest(f"{'GET' if path == GET else 'DELETE'} /v1/books/{name}"),
    }
    for ask in asks.values():
        ask.headers["origin"] = PAGE
    return asks


def status_of(protocol, answer):
    """As a client of that protocol would read it."""
    if protocol.startswith("Connect"):
        if "stream" in protocol:
            assert answer.status == 200
            error = json.loads(answer.body[answer.body.index(b"{") :]).get("error")
        else:
            error = None if answer.status == 200 else json.loads(answer.body)
        return "OK" if error is None else error["code"].upper()
    if protocol == "JSON":
        return "OK" if answer.status == 200 else status_from_http(answer.status).name
    if "Web" in protocol:
        assert answer.headers["content-type"].startswith("application/grpc-web")
        if b"grpc-status:0\r\n" in answer.body:
            return "OK"
    return Status(int((answer.headers | answer.trailers)["grpc-status"])).name


def listener(port, filters, routes=(), name="main", **fields):
    pages = cors_policy(allow_origin_string_match=[{"exact": PAGE}])
    table = configs.route_config([*routes, configs.route()], typed_per_filter_config=pages)
    return configs.listener(port, filters, name=name, route_config=table, **fields)


@pytest.fixture(scope="module")
def backend():
    with Library() as server:
        yield server


@pytest.fixture(scope="module")
def ports(backend, tmp_path_factory):
    ports = {key: free_port() for key in (*CASES, *URL_RULES, *TOKEN_RULES, "paths")}
    listeners = [listener(ports[r, o], ORDERS[o](RULES[r][0]), RULES[r][1], f"{r} {o}") for r, o in CASES]
    listeners += [
        configs.listener(ports[name], name=name, **fields)
        for name, fields in (URL_RULES | TOKEN_RULES).items()
    ]
    listeners.append(listener(ports["paths"], [*CONVERTERS, CORS], name="paths", normalize_path=True))
    guard = tmp_path_factory.mktemp("filters") / "guard.py"
    guard.write_text(GUARD)
    config = configs.bootstrap(listeners, [configs.cluster("backend", backend.port)])
    with run_matchgate(config, "--filter", f"test.Guard={guard}"):
        yield ports


@pytest.mark.parametrize(("rule", "order"), CASES)
def test_every_protocol_gets_the_same_verdict(rule, order, ports, backend):
    for path, verdict in ((GET, "OK"), (DELETE, "PERMISSION_DENIED")):
        for protocol, ask in requests_for(path).items():
            backend.calls.clear()
            answer = send(ports[rule, order], ask)
            assert (protocol, status_of(protocol, answer)) == (protocol, verdict)
            assert answer.headers["access-control-allow-origin"] == PAGE
            assert [call.method for call in backend.calls] == [GET] * (path == GET)


@pytest.mark.parametrize("rule", ["message", "python"])
def test_a_rule_on_messages_lets_others_by_and_reads_json_if_it_has_a_schema(rule, ports):
    port = ports[rule, "rule first"]
    for protocol, ask in requests_for(DELETE, "emma").items():
        assert (protocol, status_of(protocol, send(port, ask))) == (protocol, "OK")
    for text, verdict in ((rb'{"name": "d\u0075ne"}', "PERMISSION_DENIED"), (b'{"name": "emma"}', "OK")):
        answer = send(port, connect(DELETE, text, content_type="application/json"))
        assert status_of("Connect", answer) == (verdict if rule == "message" else "UNIMPLEMENTED")


@pytest.mark.parametrize("rule", URL_RULES)
def test_a_rule_on_a_url_still_holds_before_the_transcoder(rule, ports):
    assert send(ports[rule], rest("GET /v1/books/dune")).status == 200
    assert send(ports[rule], rest("GET /v1/files/Get")).status == 403


@pytest.mark.parametrize("rules", TOKEN_RULES)
def test_a_token_is_required_by_the_url_or_by_the_method(rules, ports):
    assert send(ports[rules], rest("GET /v1/books/dune")).status == 200
    assert send(ports[rules], rest("GET /v1/files/a")).status == 401
    assert send(ports[rules], rest("GET /v1/files/a", authorization=f"Bearer {token()}")).status == 200


@pytest.mark.parametrize("path", ["/x/../lib.Books/Get", "/lib.Books/%47et", "/lib.Books//Get"])
def test_the_plain_path_rule_covers_every_protocol(path, ports, backend):
    backend.calls.clear()
    for protocol, ask in requests_for(path).items():
        if protocol != "JSON":
            answer = send(ports["paths"], ask)
            assert (protocol, status_of(protocol, answer)) == (protocol, "INTERNAL")
            assert answer.headers["access-control-allow-origin"] == PAGE
    assert not backend.calls


def snapshot_of(filters, routes=()):
    config = configs.bootstrap([listener(1, filters, routes)], [configs.cluster("backend", 2)])
    return Builder(ConfigFlags().environment(OfflineServices())).build(load(config).resources)


@pytest.mark.parametrize(("rule", "order"), [case for case in CASES if case[0] != "python"])
def test_explain_gives_the_verdict_of_a_live_call(rule, order):
    snapshot = snapshot_of(ORDERS[order](RULES[rule][0]), RULES[rule][1])
    for path, outcome in ((GET, "forward"), (DELETE, "reply")):
        for protocol, ask in requests_for(path).items():
            headers = [(":method", ask.method), *ask.headers.items()]
            message = None if protocol == "JSON" else '{"name": "dune"}'
            result = explain(snapshot, Request(ask.path, headers, message=message))[-1]
            assert (protocol, result.facts["outcome"]) == (protocol, outcome)


def test_a_converter_that_cannot_be_moved_ahead_of_a_rule_is_refused():
    with pytest.raises(
        ConfigError, match=r"http_filters\[1\]: .* so 'first' would not see such calls as gRPC"
    ):
        snapshot_of([rbac("DENY", ANY, name="first"), composite(WEB, OPEN)])
