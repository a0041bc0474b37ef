"""One table of scenarios on Matchgate and on real Envoy: what the client, backend and server each saw."""

import contextlib
from dataclasses import dataclass, field

import grpc
import pytest
from google.protobuf import json_format

from tests.support.authz import (
    GRPC_SERVICE,
    SERVER_URI,
    GrpcAuthz,
    HttpAuthz,
    allow,
    check_response,
    deny,
    ext_authz,
    hang,
    http_cluster,
    http_response,
    names,
    option,
    per_route,
    raw_call,
)
from tests.support.backend import EchoBackend
from tests.support.configs import bootstrap, cluster, listener, route
from tests.support.processes import PROXIES
from tests.support.waiting import free_port

MESSAGE = b"\0\0\0\0\5he\xffl\xc3"
ODD = [("x-a", b"a\xff\xe2\x82b\xc3\xa9"), ("x-r", "1"), ("x-r", "2"), ("authorization", b"t\xff")]
OPEN = {"failure_mode_allow": True, "failure_mode_allow_header_add": True}
ACTIONS = ["APPEND_IF_EXISTS_OR_ADD", "ADD_IF_ABSENT", "OVERWRITE_IF_EXISTS", "OVERWRITE_IF_EXISTS_OR_ADD"]
WAYS = [{}, {"append": True}, {"append": False}, *({"append_action": action} for action in ACTIONS)]
BAD = [option("x-ok", "1"), option("bad name", "1")]
RULES = {"disallow_expression": {"regex": "x-no.*"}}
OFF = {"filter_enabled": {"default_value": {"numerator": 0}}}
BY_PLAN = {"match": {"prefix": "/", "headers": [{"name": "x-plan"}]}, "direct_response": {"status": 429}}
HTTP_RESPONSE = {
    "allowed_upstream_headers": names("x-set", "x-twice"),
    "allowed_upstream_headers_to_append": names("x-more", "x-new"),
    "allowed_client_headers_on_success": names("x-client"),
}


def every_way(prefix):
    return [option(f"{prefix}{kind}{at}", "new", **way) for kind in "ab" for at, way in enumerate(WAYS)]


def existing(prefix):
    return [(f"{prefix}a{at}", "old") for at in range(len(WAYS))]


def body(limit, **fields):
    return {"with_request_body": {"max_request_bytes": limit, **fields}}


def on_route(metadata=None, **fields):
    return [route(typed_per_filter_config={"authz": per_route(**fields)}, metadata=metadata or {})]


def unavailable(request, context):
    context.abort(grpc.StatusCode.UNAVAILABLE, "down for repairs")
    yield


@dataclass
class Scenario:
    status: int  # the client's grpc-status, or its HTTP status if the call is not gRPC
    config: dict = field(default_factory=dict)
    answer: object = b""
    headers: list = field(default_factory=list)
    routes: list | None = None
    path: str = "/a.B/C"
    content_type: str = "application/grpc"


S = Scenario
DOWN = {"grpc_service": {"envoy_grpc": {"cluster_name": "down"}}}
HURRIED = {"grpc_service": {"envoy_grpc": {"cluster_name": "slow"}, "timeout": "0.05s"}}
HTTP = {"http_service": {}}
HTTP_DOWN = {"http_service": {"server_uri": {**SERVER_URI, "cluster": "http_down"}}}
HTTP_HURRIED = {"http_service": {"server_uri": {**SERVER_URI, "cluster": "http_slow", "timeout": "0.05s"}}}
ERROR = {"status": {"code": 503}, "body": "later", "headers": [option("x-a", "1")]}

SCENARIOS = {
    "allowed": S(0, {}, allow(), [*ODD, ("x-envoy-downstream-service-cluster", "shop")]),
    "raw headers": S(0, {"encode_raw_headers": True, "include_tls_session": True}, headers=ODD),
    "allowed headers": S(
        0, {"allowed_headers": names("x-a", "x-r"), "disallowed_headers": names("x-r")}, headers=ODD
    ),
    "disallowed headers": S(0, {"disallowed_headers": names("x-a", ":path")}, headers=ODD),
    "initial metadata": S(
        0, {"grpc_service": {**GRPC_SERVICE, "initial_metadata": [{"key": "k", "value": "v"}]}}
    ),
    "request changes": S(0, {}, allow(headers=every_way("x-")), existing("x-")),
    "response changes": S(0, {}, allow(response_headers_to_add=every_way("echo-")), existing("echo-")),
    "removals": S(
        0,
        {},
        allow(
            headers=[option("x-t", "1"), option("X-T", "2"), option("x-empty"), option("x-gone", "1")],
            headers_to_remove=["x-gone", ":path", "host", "X-R", "bad name"],
        ),
        ODD,
    ),
    "new path": S(0, {}, allow(headers=[option(":path", "/a.B/D")])),
    "rules skip": S(
        0,
        {"decoder_header_mutation_rules": RULES},
        allow(headers=[option(n, "1") for n in ("x-no", "x-yes", "x-envoy-a")], headers_to_remove=["x-nor"]),
        [("x-nor", "kept")],
    ),
    "rules refuse": S(
        2,
        {"decoder_header_mutation_rules": {**RULES, "disallow_is_error": True}, **OPEN},
        allow(headers=[option("x-no", "1")]),
    ),
    "invalid change": S(2, {"validate_mutations": True, **OPEN}, allow(headers=BAD)),
    "invalid denial": S(2, {"validate_mutations": True, **OPEN}, deny(headers=BAD)),
    "re-routed": S(
        14, {"clear_route_cache": True}, allow(headers=[option("x-plan", "1")]), [], [BY_PLAN, route()]
    ),
    "not re-routed": S(0, {}, allow(headers=[option("x-plan", "1")]), [], [BY_PLAN, route()]),
    "query": S(
        0,
        {},
        allow(query_parameters_to_set=[{"key": "b", "value": "a%20b"}], query_parameters_to_remove=["c"]),
        path="/a?y=%41&c=1&b=2&b=3&a",
        content_type="text/plain",
    ),
    "bare denial": S(7, OPEN, check_response(status={"code": 16, "message": "private"})),
    "full denial": S(
        16, OPEN, deny(status={"code": 401}, body="who: 100%?", headers=[option("x-t", "1")] * 2)
    ),
    "denial with its own status": S(
        8, {}, deny(headers=[option("grpc-status", "8"), option("grpc-message", "m")])
    ),
    "denial with 200": S(2, OPEN, deny(status={"code": 200}, body="no")),
    "short denial": S(7, {"max_denied_response_body_bytes": 2}, deny(body="not you")),
    "plain HTTP denial": S(401, {}, deny(status={"code": 401}, body="no"), content_type="text/plain"),
    "error response": S(14, {}, check_response(status={"code": 13}, error_response=ERROR)),
    "error response, open": S(0, OPEN, check_response(status={"code": 13}, error_response=ERROR)),
    "failed": S(14, {"status_on_error": {"code": 503}}, unavailable),
    "failed, open": S(0, OPEN, unavailable),
    "rubbish": S(7, {}, b"\xff\xff"),
    "rubbish, open": S(0, OPEN, b"\xff\xff"),
    "down": S(7, DOWN),
    "down, open": S(0, {**DOWN, **OPEN}),
    "slow": S(7, HURRIED),
    "slow, open": S(0, {**HURRIED, **OPEN}),
    "body": S(0, body(100), headers=[("x-envoy-auth-partial-body", "forged")]),
    "body at the limit": S(0, body(10, pack_as_bytes=True)),
    "partial body": S(0, body(7, allow_partial_message=True)),
    "not enabled": S(0, OFF, deny()),
    "not enabled, denied": S(7, {**OFF, "deny_at_disable": {"default_value": True, "runtime_key": "k"}}),
    "route disables": S(0, {}, deny(), routes=on_route(disabled=True)),
    "route context": S(
        0,
        {"route_metadata_context_namespaces": ["a"]},
        routes=on_route(
            {"filter_metadata": {"a": {"k": 1}, "b": {"k": 2}}},
            check_settings={"context_extensions": {"area": "shop"}, **body(100)},
        ),
    ),
    "route service": S(0, DOWN, routes=on_route(check_settings={"grpc_service": GRPC_SERVICE})),
    "http allowed": S(
        0,
        {
            "allowed_headers": names("x-a", "x-r", "cookie"),
            "http_service": {
                "path_prefix": "/check",
                "authorization_request": {"headers_to_add": [{"key": "x-add", "value": "%REQ(x-set)%"}]},
                "authorization_response": HTTP_RESPONSE,
            },
        },
        http_response(
            200,
            b"x-set: 1|x-twice: 1|x-twice: 2|x-more: 1|x-new: 1|x-client: 1|x-client: 2|x-other: 1"
            b"|x-envoy-auth-headers-to-remove: x-r , cookie".split(b"|"),
        ),
        [*ODD, ("cookie", "a=1"), ("cookie", "b=2"), ("x-set", "old"), ("x-more", "old")],
    ),
    "http body": S(
        0, {**HTTP, **body(100), "disallowed_headers": names("authorization")}, http_response(), ODD
    ),
    "http raw": S(
        0, {**HTTP, "encode_raw_headers": True, "allowed_headers": names("x-r")}, http_response(), ODD[1:3]
    ),
    "http denied": S(
        16, {**HTTP, **OPEN}, http_response(401, [b"x-a: 1", b"x-a: 2", b"keep-alive: 5"], b"no")
    ),
    "http redirect": S(
        302,
        {"http_service": {"authorization_response": {"allowed_client_headers": names("x-a")}}},
        http_response(302, [b"x-a: 1", b"x-b: 2", b"location: /login"], b"no"),
        path="/a%2Fb?q=%41+b",
        content_type="text/plain",
    ),
    "http 201": S(2, {**HTTP, **OPEN}, http_response(201)),
    "http 500": S(7, HTTP, http_response(500, [b"x-a: 1"], b"private")),
    "http 500, open": S(0, {**HTTP, **OPEN}, http_response(500)),
    "http hang-up, open": S(0, {**HTTP, **OPEN}, lambda peer: None),
    "http rubbish": S(7, HTTP, lambda peer: peer.sendall(b"rubbish\r\n\r\n")),
    "http rubbish, open": S(0, {**HTTP, **OPEN}, lambda peer: peer.sendall(b"rubbish\r\n\r\n")),
    "http down": S(7, HTTP_DOWN),
    "http down, open": S(0, {**HTTP_DOWN, **OPEN}),
    "http slow, open": S(0, {**HTTP_HURRIED, **OPEN}),
}
# Unlike Envoy, Matchgate allows for a kept connection having gone bad.
ASKED_TWICE = ("http hang-up, open", "http rubbish", "http rubbish, open")

# What a proxy says of itself, or makes up anew for each call.
INCIDENTAL = {
    *("date", "server", "x-request-id", "x-forwarded-for", "x-envoy-internal", "user-agent"),
    *("x-envoy-upstream-service-time", "x-envoy-expected-rq-timeout-ms"),
}


def comparable(pairs):
    texts = [[part.decode("latin-1") if isinstance(part, bytes) else part for part in pair] for pair in pairs]
    return sorted((pair for pair in texts if pair[0] not in INCIDENTAL), key=lambda pair: pair[0])


def comparable_check(attributes, port):
    assert attributes.destination.address.socket_address.port_value == port
    assert attributes.source.address.socket_address.port_value and attributes.request.time.seconds
    http = attributes.request.http
    assert http.id
    headers = comparable([*http.headers.items(), *((h.key, h.raw_value) for h in http.header_map.headers)])
    for peer in (attributes.source, attributes.destination):
        peer.address.socket_address.port_value = 0
    attributes.request.ClearField("time")
    for name in ("id", "headers", "header_map"):
        http.ClearField(name)
    return json_format.MessageToDict(attributes), headers


@contextlib.contextmanager
def stack(run):
    with (
        EchoBackend() as backend,
        GrpcAuthz() as grpc_server,
        HttpAuthz() as http_server,
        GrpcAuthz(hang) as slow,
        HttpAuthz(lambda peer: peer.recv(1)) as http_slow,
    ):
        ports, nowhere = {name: free_port() for name in SCENARIOS}, free_port()
        listeners = [
            listener(ports[name], [{"name": "authz", "typed_config": ext_authz(**s.config)}], s.routes, name)
            for name, s in SCENARIOS.items()
        ]
        clusters = [
            cluster("backend", backend.port),
            cluster("authz", grpc_server.port),
            cluster("down", nowhere),
        ]
        clusters += [http_cluster("http_authz", http_server.port), http_cluster("http_down", nowhere)]
        clusters += [cluster("slow", slow.port), http_cluster("http_slow", http_slow.port)]

        def observe(name):
            scenario = SCENARIOS[name]
            grpc_server.answer = http_server.answer = scenario.answer
            start = {":method": "POST", ":scheme": "http", ":path": scenario.path, ":authority": "shop.test"}
            headers = [*start.items(), ("content-type", scenario.content_type), ("te", "trailers")]
            headers += scenario.headers
            for record in (backend.calls, grpc_server.checks, grpc_server.metadata, http_server.checks):
                record.clear()
            response = raw_call(ports[name], headers, MESSAGE)
            seen = {
                "client": (comparable(response.headers), response.body),
                "backend": [
                    (call.method, comparable(call.metadata), call.messages) for call in backend.calls
                ],
            }
            if "http_service" in scenario.config:
                seen["server"] = [(c.line, comparable(c.headers), c.body) for c in http_server.checks]
            else:
                seen["server"] = [comparable_check(check, ports[name]) for check in grpc_server.checks]
                seen["metadata"] = [comparable(metadata.items()) for metadata in grpc_server.metadata]
            return seen

        with run(bootstrap(listeners, clusters)):
            yield observe


@pytest.fixture(scope="module")
def matchgate():
    with stack(PROXIES["matchgate"]) as observe:
        yield observe


@pytest.fixture(scope="module")
def envoy():
    with stack(PROXIES["envoy"]) as observe:
        yield observe


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_verdict(name, matchgate):
    seen, expected = matchgate(name), SCENARIOS[name].status
    headers = dict(seen["client"][0])
    assert int(headers.get("grpc-status", headers[":status"])) == expected
    assert len(seen["backend"]) == (expected == 0)


@pytest.mark.parametrize("name", SCENARIOS)
def test_everyone_sees_what_they_see_with_envoy(name, matchgate, envoy):
    expected = envoy(name)
    if name in ASKED_TWICE:
        expected = {**expected, "server": expected["server"] * 2}
    assert matchgate(name) == expected
