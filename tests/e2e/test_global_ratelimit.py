import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from tests.support.backend import OpenStream, channel_to, unary
from tests.support.configs import cluster, extension, typed
from tests.support.examples import load_example
from tests.support.processes import PROXIES, run_envoy, run_matchgate
from tests.support.ratelimit import (
    ALWAYS,
    NEVER,
    RateLimitService,
    add_header,
    from_header,
    generic,
    global_limit,
    global_override,
    header_input,
    rule,
    verdict,
)
from tests.support.ratelimit_scenarios import Bench, Scenario, initials, per_filter
from tests.support.waiting import free_port, wait_until

ANN = {"user": "ann"}
ONE = [rule(generic("one"))]
OVER = verdict("OVER_LIMIT")
ROUTE_AND_HOST = {
    "action": {"rate_limits": [rule(generic("route"))]},
    "host": {"rate_limits": [rule(generic("host"))]},
}
EXTRAS = {
    "request_headers_to_add": [{"key": "t-request", "value": "1"}],
    "response_headers_to_add": [{"key": "t-response", "value": "2"}],
    "raw_body": "c2xvdyBkb3du",
    "statuses": [
        {"current_limit": {"requests_per_unit": 9, "unit": "WEEK"}, "limit_remaining": 5},
        {},
        {
            "current_limit": {"requests_per_unit": 3, "unit": "MINUTE", "name": "each"},
            "limit_remaining": 1,
            "duration_until_reset": "42.5s",
        },
    ],
}


def asks(*rules, calls=(ANN, {}), **scenario):
    return Scenario(global_limit(rate_limits=list(rules)), list(calls), "O" * len(calls), **scenario)


def answered(answer, status, **fields):
    return Scenario(global_limit(rate_limits=ONE, **fields), [{}], status, answer=answer)


def expr(text, **fields):
    name = "envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor"
    return rule(generic("a"), {"extension": extension("expr", name, descriptor_key="k", text=text, **fields)})


def has_user(**fields):
    return rule({"header_value_match": {"descriptor_value": "v", "headers": [{"name": "user"}], **fields}})


def route_metadata(key, **fields):
    metadata_key = {"key": "space", "path": [{"key": key}]}
    return {
        "metadata": {"descriptor_key": key, "metadata_key": metadata_key, "source": "ROUTE_ENTRY", **fields}
    }


SCENARIOS = {
    "headers": asks(
        rule(from_header("user"), from_header(":path", "path")),
        rule(from_header("user", skip_if_absent=True), generic("a", descriptor_key="own")),
        calls=[ANN, {}, {"user": ""}, [("user", "first"), ("user", "second")]],
    ),
    "no descriptor": asks(rule(from_header("user"))),
    "header matches": asks(has_user(), has_user(expect_match=False, descriptor_key="anonymous")),
    "addresses": asks(
        rule(
            {"remote_address": {}},
            {"masked_remote_address": {"v4_prefix_mask_len": 8, "v6_prefix_mask_len": 32}},
        ),
        calls=[{}, {"x-forwarded-for": "192.0.2.1, 198.51.100.7"}, {"x-forwarded-for": "2001:db8::1"}],
    ),
    "clusters": asks(rule({"source_cluster": {}}, {"destination_cluster": {}})),
    "route metadata": asks(
        rule(
            route_metadata("plan"),
            route_metadata("a", default_value="d"),
            route_metadata("b", skip_if_absent=True),
        ),
        rule(route_metadata("missing")),
        route={"metadata": {"filter_metadata": {"space": {"plan": "free"}}}},
    ),
    "a matcher input": asks(
        rule(generic("a"), {"extension": header_input("user")}), calls=[ANN, {}, {"user": ""}]
    ),
    "expressions": asks(
        expr("request.headers['user']"),
        expr("request.headers['user']", skip_if_error=True),
        expr("size(request.method)"),
        expr("request.method == 'POST'"),
    ),
    "hits": asks(
        rule(generic("a"), hits_addend={"number": 7}),
        rule(generic("b"), hits_addend={"format": "%REQ(cost)%"}),
        calls=[{"cost": "3"}, {"cost": "0"}, {"cost": "x"}, {}],
    ),
    "the route's actions": Scenario(global_limit(), [{}], "O", **ROUTE_AND_HOST),
    "the host's actions": Scenario(global_limit(), [{}], "O", host=ROUTE_AND_HOST["host"]),
    "both": Scenario(
        global_limit(),
        [{}],
        "O",
        route=per_filter(global_override(vh_rate_limits="INCLUDE")),
        **ROUTE_AND_HOST,
    ),
    "neither": Scenario(
        global_limit(),
        [{}],
        "O",
        route=per_filter(global_override(vh_rate_limits="IGNORE")),
        host=ROUTE_AND_HOST["host"],
    ),
    "the filter's actions first": asks(*ONE, **ROUTE_AND_HOST),
    "an override": asks(
        *ONE,
        route=per_filter(global_override(rate_limits=[rule(generic("own"))])),
        host=per_filter(global_override(domain="host")),
    ),
    "another domain": asks(*ONE, route=per_filter(global_override(domain="other"))),
    "stages": Scenario(
        global_limit(stage=2),
        [{}],
        "O",
        action={"rate_limits": [rule(generic("zero")), rule(generic("two"), stage=2, disable_key="key")]},
    ),
    "disabled": asks(*ONE, route=per_filter(typed("envoy.config.route.v3.FilterConfig", disabled=True))),
    "over the limit": answered(OVER, "U"),
    "resource exhausted": answered(OVER, "R", rate_limited_as_resource_exhausted=True),
    "own status and headers": answered(
        OVER,
        "P",
        rate_limited_status={"code": 403},
        disable_x_envoy_ratelimited_header=True,
        response_headers_to_add=[add_header("t-own", "1")],
    ),
    "extras when allowed": answered(verdict(**EXTRAS), "O", enable_x_ratelimit_headers=1),
    "extras when refused": answered(verdict("OVER_LIMIT", **EXTRAS), "U", enable_x_ratelimit_headers=1),
    "not enabled": answered(OVER, "O", filter_enabled=NEVER),
    "not enforced": answered(
        verdict("OVER_LIMIT", **EXTRAS),
        "O",
        filter_enforced=NEVER,
        response_headers_to_add=[add_header("t-own", "1")],
    ),
    "only internal calls": Scenario(
        global_limit(rate_limits=ONE, request_type="internal"),
        [{"x-envoy-internal": "true"}],
        "O",
        answer=OVER,
    ),
    "rubbish, allowed": answered(b"\xff\xff", "O"),
    "rubbish, denied": answered(b"\xff\xff", "U", failure_mode_deny=True),
    "down, allowed": answered(None, "O", cluster="down"),
    "down, denied": answered(
        None, "P", cluster="down", failure_mode_deny_percent=ALWAYS, status_on_error={"code": 403}
    ),
}
# Those with tests of their own.
SPECIAL = {
    "when done": asks(
        rule(generic("a"), apply_on_stream_done=True, hits_addend={"format": "%RESP(echo-cost)%"})
    ),
    "no entries": asks(rule(from_header("user", skip_if_absent=True))),
    "strict": answered(None, "", failure_mode_deny=True),
    "hasty": answered(None, "", failure_mode_deny=True, timeout="0.05s"),
    "mortal": answered(None, "", failure_mode_deny=True, cluster="mortal"),
}


def serve(run_proxy):
    with RateLimitService() as service, RateLimitService() as mortal:
        clusters = [
            cluster("ratelimit", service.port),
            cluster("mortal", mortal.port),
            cluster("down", free_port()),
        ]
        with Bench(run_proxy, SCENARIOS | SPECIAL, clusters) as bench:
            bench.service, bench.mortal = service, mortal
            yield bench


@pytest.fixture(scope="module")
def matchgate():
    yield from serve(run_matchgate)


@pytest.fixture(scope="module")
def envoy():
    yield from serve(run_envoy)


@pytest.fixture(params=PROXIES)
def bench(request):
    bench = request.getfixturevalue(request.param)
    bench.service.requests.clear()
    return bench


def play(bench, name):
    scenario = SCENARIOS[name]
    bench.service.requests.clear()
    bench.service.answer = lambda context: scenario.answer or verdict()
    seen = [bench.call(name, metadata) for metadata in scenario.calls]
    assert initials(seen) == scenario.statuses
    return seen, bench.service.requests


def hang(service):
    """Makes the service wait until its call ends, and returns events for the start and the end of that."""
    began, ended = threading.Event(), threading.Event()

    def answer(context):
        if context.add_callback(ended.set):
            began.set()
            ended.wait()
        return verdict()

    service.answer = answer
    return began, ended


@pytest.mark.parametrize("name", SCENARIOS)
def test_as_envoy_does(name, envoy, matchgate):
    assert play(matchgate, name) == play(envoy, name)


def test_a_report_when_the_call_is_done(bench):
    bench.service.answer = lambda context: OVER
    assert bench.call("when done", {"echo-cost": "12"})["status"] == "OK"
    [request] = wait_until(lambda: bench.service.requests)
    assert request["descriptors"] == [
        {"entries": [{"key": "generic_key", "value": "a"}], "hits_addend": "12"}
    ]


def test_unlike_envoy_matchgate_sends_no_empty_descriptor(envoy, matchgate):
    for bench, requests in ((envoy, [{"domain": "shop", "descriptors": [{}]}]), (matchgate, [])):
        bench.service.requests.clear()
        bench.service.answer = lambda context: verdict()
        assert (bench.call("no entries")["status"], bench.service.requests) == ("OK", requests)


def test_a_service_that_is_slow(bench):
    hang(bench.service)
    assert bench.call("hasty") == {"status": "UNKNOWN", "details": "", "headers": [], "backend": []}


def test_a_service_that_fails(bench):
    bench.service.answer = lambda context: context.abort(grpc.StatusCode.INTERNAL, "secret")
    assert bench.call("strict") == {"status": "UNKNOWN", "details": "", "headers": [], "backend": []}


def test_a_service_that_is_killed_in_mid_call(bench):
    began, _ = hang(bench.mortal)
    with ThreadPoolExecutor() as pool:
        calling = pool.submit(bench.call, "mortal")
        assert began.wait(30)
        bench.mortal.stop()
        assert calling.result() == {"status": "UNKNOWN", "details": "", "headers": [], "backend": []}


def test_a_later_answer_overtakes_a_check_that_is_then_cancelled(bench):
    began, ended = hang(bench.service)
    with channel_to(bench.ports["strict"]) as channel:
        waiting = OpenStream(channel)
        assert began.wait(30)
        bench.service.answer = lambda context: OVER
        assert (unary(channel).status, ended.is_set()) == ("UNAVAILABLE", False)
        waiting.call.cancel()
        assert ended.wait(20)


def test_the_example(backend):
    port = free_port()
    with RateLimitService() as service:
        config = load_example("global_rate_limit", {10000: port, 50051: backend.port, 50052: service.port})
        service.answer = lambda context: OVER
        with run_matchgate(config), channel_to(port) as channel:
            # The example's timeout is short, and a busy machine may miss it.
            wait_until(lambda: unary(channel, metadata={"x-tenant": "acme"}).status == "RESOURCE_EXHAUSTED")
    assert [entry["value"] for entry in service.requests[-1]["descriptors"][0]["entries"]] == [
        "acme",
        "/test.Echo/Say",
    ]
