"""The matcher filters in a running proxy. Most tests run on real Envoy too, which has to give the same."""

import contextlib
import json

import pytest

from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.examples import load_example
from tests.support.processes import PROXIES, matchgate, run_matchgate
from tests.support.waiting import accepts_connections, free_port, wait_until
from tests.support.xds_server import CDS, LDS, ScriptedServer, ads_bootstrap

SKIP_ON_A = m.rules((m.header("a", exact="1"), m.SKIP))
ALWAYS_SKIP = m.rules(otherwise=m.SKIP)


def tags(text, **fields):
    return {"response_mutations": [m.add_header("tag", text, **fields)]}


def tag_override(text):
    return configs.typed(m.HTTP + "header_mutation.v3.HeaderMutationPerRoute", mutations=tags(text))


def route(prefix="/", **overrides):
    return {
        "match": {"prefix": prefix},
        "direct_response": {"status": 200},
        "typed_per_filter_config": overrides,
    }


TAG = m.mutation("inner", **tags("base"))
GATE = configs.extension(
    "gate", m.RBAC, matcher=m.rules((m.header("deny", exact="1"), m.action("d", "DENY")), otherwise="ok")
)
ROUTES = [route("/outer", f=tag_override("route")), route("/inner", inner=tag_override("route")), route()]
ACTIONS = [
    ("ADD_IF_ABSENT", "1"),
    ("ADD_IF_ABSENT", "2"),
    ("OVERWRITE_IF_EXISTS", "3"),
    ("APPEND_IF_EXISTS_OR_ADD", "4"),
]

# The filter named "f", its routes, and what the virtual host says to it.
LISTENERS = {
    "wrapped": (
        m.wrapped(TAG, SKIP_ON_A),
        [route("/skip", f=m.matcher_override(ALWAYS_SKIP)), *ROUTES],
        None,
    ),
    "skipped": (m.wrapped(TAG, ALWAYS_SKIP), ROUTES, None),
    "no matcher": (m.wrapped(TAG), ROUTES, None),
    "host skips": (m.wrapped(TAG, SKIP_ON_A), ROUTES, m.matcher_override(ALWAYS_SKIP)),
    "composite": (
        m.wrapped(
            m.COMPOSITE, m.rules((m.header("a", exact="1"), m.execute(TAG, m.mutation(**tags("second")))))
        ),
        ROUTES,
        None,
    ),
    "fixed composite": (m.wrapped(m.COMPOSITE, m.rules(otherwise=m.execute(TAG))), ROUTES, None),
    "levels": (TAG["typed_config"], ROUTES, tag_override("host")),
    "specific wins": (
        {**TAG["typed_config"], "most_specific_header_mutations_wins": True},
        ROUTES,
        tag_override("host"),
    ),
    "actions": (
        m.mutation(response_mutations=[m.add_header("tag", text, append_action=a) for a, text in ACTIONS])[
            "typed_config"
        ],
        ROUTES,
        None,
    ),
}


@pytest.fixture(scope="module", params=PROXIES)
def ports(request):
    ports, listeners = {name: free_port() for name in LISTENERS}, []
    for name, (config, routes, host_override) in LISTENERS.items():
        table = configs.route_config(
            routes, typed_per_filter_config={"f": host_override} if host_override else {}
        )
        filters = [GATE, {"name": "f", "typed_config": config}]
        listeners.append(configs.listener(ports[name], filters, name=name, route_config=table))
    with PROXIES[request.param](configs.bootstrap(listeners, [])):
        yield {**ports, "proxy": request.param}


@pytest.mark.parametrize(
    ("listener", "path", "headers", "expected"),
    [
        ("wrapped", "/", "", "base"),
        ("wrapped", "/", "a", ""),
        ("wrapped", "/skip", "", ""),
        ("wrapped", "/outer", "", "base route"),
        ("wrapped", "/inner", "", "base"),
        ("wrapped", "/", "deny", "base"),
        ("wrapped", "/", "deny a", {"envoy": "base", "matchgate": ""}),
        ("skipped", "/", "deny", ""),
        ("no matcher", "/", "", ""),
        ("host skips", "/", "", ""),
        ("host skips", "/outer", "", "base route"),
        ("composite", "/", "", ""),
        ("composite", "/", "a", "second base"),
        ("composite", "/", "deny a", ""),
        ("fixed composite", "/outer", "", "base route"),
        ("fixed composite", "/", "deny", "base"),
        ("levels", "/outer", "", "base route host"),
        ("specific wins", "/outer", "", "base host route"),
        ("actions", "/", "", "3 4"),
    ],
)
def test_which_filters_touch_a_response(ports, listener, path, headers, expected):
    fields = [(":method", "POST"), (":scheme", "http"), (":path", path), (":authority", "a")]
    answer = plain_http2.request(ports[listener], fields + [(name, "1") for name in headers.split()]).headers
    assert dict(answer)[":status"] == ("403" if "deny" in headers else "200")
    expected = expected if isinstance(expected, str) else expected[ports["proxy"]]
    assert " ".join(value for name, value in answer if name == "tag") == expected


@pytest.fixture(scope="module")
def examples():
    """The backend, and a channel to each example."""
    ports = {name: free_port() for name in ("rbac", "composite", "header_mutation")}
    with EchoBackend() as backend, contextlib.ExitStack() as stack:
        loaded = [
            load_example(name, {10000: port, 50051: backend.port})["static_resources"]
            for name, port in ports.items()
        ]
        listeners = [{**each["listeners"][0], "name": name} for name, each in zip(ports, loaded, strict=True)]
        stack.enter_context(run_matchgate(configs.bootstrap(listeners, loaded[0]["clusters"])))
        yield backend, {name: stack.enter_context(channel_to(port)) for name, port in ports.items()}


def test_the_rbac_example(examples):
    def status(method, *tenants):
        return unary(examples[1]["rbac"], method, metadata=[("x-tenant", name) for name in tenants]).status

    assert status("/shop.Orders/Create", "acme") == status("/grpc.health.v1.Health/Check") == "OK"
    for tenants in ((), ("blocked",), ("acme", "blocked")):
        assert status("/shop.Orders/Create", *tenants) == "PERMISSION_DENIED"


def test_the_composite_example(examples):
    backend, channel = examples[0], examples[1]["composite"]
    assert unary(channel, "/shop.Orders/Export", metadata={"x-plan": "trial"}).status == "PERMISSION_DENIED"
    assert unary(channel, "/shop.Orders/Export").status == "OK"
    assert backend.calls[-1].header("x-priority") is None
    assert unary(channel, "/shop.Orders/Get", metadata={"x-plan": "trial"}).status == "OK"
    assert backend.calls[-1].header("x-priority") == "low"


def test_the_header_mutation_example(examples):
    outcome = unary(examples[1]["header_mutation"], metadata={"x-internal-a": "1", "x-client-ip": "made up"})
    seen = examples[0].calls[-1]
    assert (seen.header("x-internal-a"), seen.header("x-client-ip")) == (None, "127.0.0.1")
    assert outcome.trailers["x-request-id"] == seen.header("x-request-id") is not None


def deep_listener(port, depth):
    matcher = m.rules((m.header("x", exact="1"), "bottom"))
    for level in range(depth - 1):
        matcher = (
            m.rules((m.header("x", exact="1"), matcher))
            if level % 2
            else m.tree(m.header_input("x"), "exact", {"1": matcher})
        )
    return configs.listener(port, [configs.extension("rbac", m.RBAC, matcher=matcher)])


def test_depth_100_loads_from_a_file_and_101_does_not(tmp_path):
    results = []
    for depth in (100, 101):
        path = tmp_path / f"{depth}.yaml"
        path.write_text(
            json.dumps(configs.bootstrap([deep_listener(10000, depth)], [configs.cluster("backend", 1)]))
        )
        results.append(matchgate("explain", "-c", path, "/a.B/C", "-H", "x:1", "--json"))
    assert json.loads(results[0].stdout)["result"]["outcome"] == "forward"
    assert results[1].returncode == 1
    assert results[1].stderr.endswith("matchers can be nested at most 100 deep\n")


def test_depth_100_loads_over_xds_and_101_does_not(backend):
    port = free_port()
    with ScriptedServer() as server, run_matchgate(ads_bootstrap(server.port)), channel_to(port) as channel:
        stream = server.stream()
        stream.push(CDS, configs.cluster("backend", backend.port))
        stream.push(LDS, deep_listener(port, 100))
        refusal = stream.exchange(LDS, deep_listener(port, 101), version="2")
        assert "matchers can be nested at most 100 deep" in refusal.error_detail.message
        wait_until(lambda: accepts_connections(port), "the listener")
        assert (unary(channel, metadata={"x": "1"}).status, unary(channel).status) == (
            "OK",
            "PERMISSION_DENIED",
        )
