"""`config.explain`, and the command around it."""

import json
import random

import pytest
import trustme
from click.testing import CliRunner

from config.report.explain import Request, RequestError, explain
from filters.core.chain.explanation import as_lines
from proxy.cli.loading import load_offline
from proxy.cli.main import main
from proxy.process.settings import ConfigFlags
from tests.support import configs
from tests.support import matchers as m
from tests.support.examples import EXAMPLES


def rbac(*predicates):
    return configs.extension("rbac", m.RBAC, matcher=m.rules(*((each, "in") for each in predicates)))


def tls_listener():
    certificate = trustme.CA().issue_cert("a.test")
    pair = {"certificate_chain": certificate.cert_chain_pems[0], "private_key": certificate.private_key_pem}
    context = {
        "tls_certificates": [{field: {"inline_string": pem.bytes().decode()} for field, pem in pair.items()}]
    }
    identity = (
        "connection.uri_san_peer_certificate == 'spiffe://a' && connection.subject_peer_certificate == 'CN=a'"
    )
    listener = configs.listener(10002, [rbac(m.cel(identity))], name="tls")
    listener["filter_chains"][0] |= {
        "filter_chain_match": {"server_names": ["a.test"]},
        "transport_socket": configs.extension(
            "tls",
            "envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
            common_tls_context=context,
        ),
    }
    return listener


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    weights = {"clusters": [{"name": "canary", "weight": 1}, {"name": "backend", "weight": 3}]}
    half = {"default_value": {"numerator": 50}}
    routes = [
        {
            **configs.route(cluster="canary"),
            "name": "picky",
            "match": {"prefix": "/", "headers": [{"name": "canary"}]},
        },
        {
            "match": {"prefix": "/weighted."},
            "route": {"weighted_clusters": {**weights, "header_name": "number"}},
        },
        {**configs.route(cluster="canary"), "match": {"prefix": "/dice.", "runtime_fraction": half}},
        {
            "match": {"prefix": "/direct."},
            "direct_response": {"status": 503, "body": {"inline_string": "closed"}},
        },
        {"match": {"prefix": "/header."}, "route": {"cluster_header": "cluster"}},
        configs.route("/dice."),
        configs.route("/a.", name="plain"),
    ]
    mutation = m.mutation(request_mutations=[m.add_header("route", "%ROUTE_NAME% %REQ(x-request-id):8%")])
    gate = rbac(
        m.all_of(
            m.header("route", exact="plain 00000000"), m.value(m.network_input("SourceIP"), prefix="10.")
        )
    )
    listeners = [
        configs.listener(10000, routes=routes),
        configs.listener(10001, [mutation, gate, m.mutation("last")], routes, name="filters"),
        tls_listener(),
    ]
    path = tmp_path_factory.mktemp("explain") / "config.json"
    path.write_text(
        json.dumps(
            configs.bootstrap(listeners, [configs.cluster("backend", 1), configs.cluster("canary", 2)])
        )
    )
    return path


@pytest.fixture(scope="module")
def lines(path):
    snapshot = load_offline(path, ConfigFlags())[1]
    return lambda *args, **fields: [line for line, _ in as_lines(explain(snapshot, Request(*args, **fields)))]


@pytest.mark.parametrize(
    ("method", "headers", "result"),
    [
        ("/a.B/C", [], "forward to cluster backend"),
        ("/a.B/C", [("canary", "1")], "forward to cluster canary"),
        ("/direct.B/C", [], "reply UNAVAILABLE: closed"),
        ("/header.B/C", [("cluster", "canary")], "forward to cluster canary"),
        ("/header.B/C", [("cluster", "nope")], 'there is no cluster "nope"; reply UNAVAILABLE'),
        ("/weighted.B/C", [("number", "0")], "forward to cluster canary"),
        ("/none.B/C", [], "reply UNIMPLEMENTED"),
        ("/x/../a.B/C", [], "reply INTERNAL: a gRPC path must be a plain /service/method"),
    ],
)
def test_the_result(lines, method, headers, result):
    assert lines(method, headers)[-1] == f"result: {result}"


def test_weights_and_passed_routes_are_shown(lines):
    assert lines("/weighted.B/C") == [
        "listener main on 127.0.0.1:10000 (the first of 3)",
        "route (prefix /weighted.) in virtual host all",
        "├─ route picky comes first, but its other conditions fail",
        "├─ 25% to cluster canary",
        "└─ 75% to cluster backend, as explained here",
        "result: forward to cluster backend",
    ]


def test_chance_is_pointed_out_and_changes_nothing(lines):
    dice = random.getstate()
    first = lines("/dice.B/C")
    assert random.getstate() == dice
    assert "runtime_fraction" in first[-2]
    for _ in range(20):
        random.random()
        assert lines("/dice.B/C") == first


def test_filters_see_the_call_as_a_live_one_would_be(lines):
    for fields in ({"source_address": "10.0.0.1"}, {"headers": [("x-forwarded-for", "10.0.0.1")]}):
        assert lines("/a.B/C", listener="filters", **fields)[-2:] == [
            "filter last",
            "result: forward to cluster backend",
        ]
    denied = lines("/a.B/C", listener="filters")
    assert "filter last" not in denied
    assert denied[-1].startswith("result: filter rbac ends the call")


def test_the_server_name_and_the_peer_identity(lines):
    def result(**fields):
        return lines("/a.B/C", listener="tls", **fields)[-1]

    assert "closed" in result()
    assert "PERMISSION_DENIED" in result(server_name="a.test")
    assert "forward" in result(server_name="a.test", peer_identities=["CN=a", "b.test", "spiffe://a"])
    assert "plaintext" in lines("/a.B/C", server_name="a.test")[1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"listener": "mian"}, "did you mean 'main'"),
        ({"source_address": "here"}, "not an IP address"),
        ({"headers": [("a b", "c")]}, "not a header name"),
        ({"headers": [("a", "b\nc")]}, "control character"),
        ({"headers": [(":status", "200")]}, "no pseudo-header"),
        ({"peer_identities": ["CN=a", "CN=b"]}, "only one subject"),
    ],
)
def test_a_bad_request(lines, fields, message):
    with pytest.raises(RequestError, match=message):
        lines("/a.B/C", **fields)


def run(example, *arguments):
    return CliRunner().invoke(main, ["explain", "-c", str(EXAMPLES / f"{example}.yaml"), *arguments])


def test_the_manual_shows_what_the_command_prints():
    printed = run("rbac", "/shop.Orders/Create", "-H", "x-tenant: acme").stdout
    assert 'action "tenants"' in printed
    assert printed in (EXAMPLES.parent / "docs/matchers.md").read_text(encoding="utf-8")


def test_json_holds_the_same_steps():
    document = json.loads(run("rbac", "/shop.Orders/Create", "-H", "x-tenant:blocked", "--json").stdout)
    assert document["result"]["status"] == "PERMISSION_DENIED"
    assert [step["kind"] for step in document["steps"]] == ["listener", "route", "filter", "result"]
    predicate = document["steps"][2]["steps"][0]["steps"][0]["facts"]
    assert (predicate["input"], predicate["value"], predicate["result"]) == (
        "header x-tenant",
        "blocked",
        True,
    )


def test_the_message_reaches_the_filters():
    assert "forward" in run("message_policy", "/shop.Orders/Create", "--message", '{"quantity": 1}').stdout
    assert (
        "ends the call"
        in run("message_policy", "/shop.Orders/Create", "--message", '{"quantity": 101}').stdout
    )


def test_a_side_server_is_named_as_having_the_last_word():
    assert run("ext_authz", "/shop.Orders/Create").stdout.endswith(", unless authz refuses\n")


@pytest.mark.parametrize("arguments", [["-H", "tenant"], ["--message", "{"], ["--listener", "other"]])
def test_a_bad_flag_is_a_usage_error(arguments):
    result = run("rbac", "/a.B/C", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Error: " in result.stderr


@pytest.mark.parametrize(
    ("hook", "may_change"), [("on_request_headers", True), ("on_response_headers", False)]
)
def test_a_denial_after_a_filter_that_is_not_run_says_what_is_not_known(tmp_path, hook, may_change):
    (tmp_path / "tag.py").write_text(f"def {hook}(call):\n    call.request_headers['tenant'] = 'a'\n")
    tag = configs.extension("tag", "xds.type.v3.TypedStruct", type_url="acme.Tag")
    listener = configs.listener(10000, [tag, rbac(m.header("tenant", exact="a"))])
    path = tmp_path / "config.json"
    path.write_text(json.dumps(configs.bootstrap([listener], [configs.cluster("backend", 1)])))
    flags = ["-c", str(path), "--filter", f"acme.Tag={tmp_path / 'tag.py'}"]
    output = CliRunner().invoke(main, ["explain", *flags, "/a.B/C"]).output
    result = output.splitlines()[-1]
    assert result.startswith("result: filter rbac ends the call") and "unless tag refuses" in result
    assert ("what tag may change in the request is not known" in output) == may_change
    assert result.endswith("or changes the call") == may_change
