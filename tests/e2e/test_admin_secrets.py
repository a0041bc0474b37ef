"""No admin route shows a credential of the config, or is thrown by a config of an extreme shape."""

import json
import os

import pytest
from google.protobuf.json_format import MessageToDict

from filters.cel.expression import compile_text
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from tests.support import configs
from tests.support.admin import fetch, fetch_json, metric
from tests.support.configs import extension
from tests.support.policies import allowance, deny_if
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port

QUESTION = {"path": "/shop.Orders/Create", "header": ["authorization:mine", "x-api-key:other"]}


def header(name):
    return extension("header", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=name)


def with_matcher(name, wrap):
    filter = deny_if("false")
    filter["typed_config"]["matcher"] = wrap(filter["typed_config"]["matcher"])
    return {**filter, "name": name}


def by_map(name, *keys):
    def wrap(inner):
        entries = {key: {"matcher": inner} for key in keys}
        tree = {"input": header(name), "exact_match_map": {"map": entries}}
        return {"matcher_tree": tree, "on_no_match": inner["on_no_match"]}

    return wrap


def by_predicate(**predicate):
    def wrap(matcher):
        matcher["matcher_list"]["matchers"][0]["predicate"] = {"single_predicate": predicate}
        return matcher

    return wrap


def as_checked(matcher):
    checked = compile_text("request.headers['authorization'] == 'hunter2-tree'", Where(), Options()).checked()
    cel = matcher["matcher_list"]["matchers"][0]["predicate"]["single_predicate"]["custom_match"]
    cel["typed_config"]["expr_match"] = {"cel_expr_checked": MessageToDict(checked)}
    return matcher


def filters():
    added = [
        {"key": "authorization", "value": 'Bearer "hunter2" é'},
        {"key": "x-api-key", "raw_value": "aHVudGVyMi1yYXc="},
        {"key": "x-upstream", "value": "%ENVIRONMENT(PHRASE)%"},
        {"key": "x-plain", "value": "for-all-to-see"},
    ]
    mutations = {"request_mutations": [{"append": {"header": each}} for each in added]}
    principal = {"header": {"name": "cookie", "prefix_match": "hunter2-cookie"}}
    policies = {"p": {"permissions": [{"any": True}], "principals": [principal]}}
    limit = allowance(1)
    limit["typed_config"] |= {
        "rate_limits": [
            {"actions": [{"request_headers": {"header_name": "x-api-key", "descriptor_key": "k"}}]}
        ],
        "descriptors": [
            {"entries": [{"key": "k", "value": "hunter2-limit"}], "token_bucket": {"fill_interval": "1s"}}
        ],
    }
    http = "envoy.extensions.filters.http."
    return [
        extension("add", http + "header_mutation.v3.HeaderMutation", mutations=mutations),
        deny_if("request.headers['authorization'] == 'hunter2-text' && request.path == '/public.Path/Shown'"),
        with_matcher("checked", as_checked),
        with_matcher("map", by_map("x-api-key", "hunter2-a", "hunter2-b")),
        with_matcher("value", by_predicate(input=header("x-auth"), value_match={"suffix": "hunter2-end"})),
        extension("policies", http + "rbac.v3.RBAC", rules={"action": "DENY", "policies": policies}),
        limit,
    ]


def deepest(matcher):
    for _ in range(99):
        matcher = by_map("te", "trailers")(matcher)
    return matcher


@pytest.fixture(scope="module")
def admin():
    admin = free_port()
    listeners = [
        configs.listener(free_port(), filters()),
        configs.listener(free_port(), [with_matcher("deep", deepest)], name="deep"),
    ]
    config = configs.bootstrap(listeners, [configs.cluster("backend", 1)], admin)
    with run_matchgate(config, "--concurrency", "2", env={**os.environ, "PHRASE": "hunter2-env"}) as proxy:
        yield admin
        assert "Traceback" not in proxy.log
        assert "hunter2" not in proxy.log


@pytest.mark.parametrize(
    ("path", "body"), [("/config_dump", None), ("/", None), ("/", QUESTION), ("/explain", QUESTION)]
)
def test_credentials_are_hidden_and_the_rest_is_not(admin, path, body):
    status, text = fetch(admin, path, body)
    assert status == 200
    assert "hunter2" not in text
    assert "aHVudGVy" not in text
    assert "[redacted]" in text
    assert "/public.Path/Shown" in text


def test_an_explanation_keeps_its_verdict_and_the_askers_own_values(admin):
    answer = fetch_json(admin, "/explain", QUESTION)
    assert answer["result"]["outcome"] == "forward"
    assert "for-all-to-see" in json.dumps(answer)
    assert "mine,[redacted]" in json.dumps(answer)


def test_the_deepest_matcher_costs_no_worker_its_life(admin):
    question = {"path": "/a.B/C", "listener": "deep"}
    assert fetch(admin, "/", question)[1].count("deeper levels are not shown") >= 2
    assert fetch_json(admin, "/explain", question)["result"]["outcome"] == "forward"
    assert metric(admin, "matchgate_worker_restarts_total") == 0
