import pytest

from tests.support.backend import channel_to, unary
from tests.support.configs import typed
from tests.support.examples import load_example
from tests.support.processes import PROXIES, run_envoy, run_matchgate
from tests.support.ratelimit import (
    NEVER,
    add_header,
    descriptor,
    from_header,
    generic,
    local_limit,
    rule,
    tokens,
)
from tests.support.ratelimit_scenarios import Bench, Scenario, initials, per_filter
from tests.support.waiting import free_port

ANN, BOB, VIP = {"user": "ann"}, {"user": "bob"}, {"user": "vip"}
BY_USER = [rule(from_header("user"))]
EACH_USER = [descriptor(tokens(1), user="")]
THREE = [{}] * 3
ROUTE_AND_HOST = {
    "action": {"rate_limits": [rule(generic("route"))]},
    "host": {"rate_limits": [rule(generic("host"))]},
}
ROUTE_AND_HOST_BUCKETS = [
    descriptor(tokens(2), generic_key="route"),
    descriptor(tokens(1), generic_key="host"),
]

SCENARIOS = {
    "a bucket": Scenario(local_limit(tokens(2)), THREE, "OOU"),
    "no tokens": Scenario(local_limit(tokens(0), enable_x_ratelimit_headers=1), [{}], "U"),
    "no bucket": Scenario(local_limit(), THREE, "OOO"),
    "resource exhausted": Scenario(
        local_limit(tokens(1), rate_limited_as_resource_exhausted=True), THREE, "ORR"
    ),
    "own status and headers": Scenario(
        local_limit(
            tokens(1), status={"code": 403}, response_headers_to_add=[add_header("t-who", "%REQ(user)%")]
        ),
        [ANN, BOB],
        "OP",
    ),
    "too low a status": Scenario(local_limit(tokens(1), status={"code": 200}), THREE, "OUU"),
    "not enabled": Scenario(local_limit(tokens(1), filter_enabled=None), THREE, "OOO"),
    "not enforced": Scenario(
        local_limit(
            tokens(1),
            filter_enforced=NEVER,
            request_headers_to_add_when_not_enforced=[add_header("t-over", "1")],
            response_headers_to_add=[add_header("t-refused", "1")],
        ),
        THREE,
        "OOO",
    ),
    "limit headers": Scenario(
        local_limit(
            tokens(5),
            descriptors=[descriptor(tokens(2, 8192), user="")],
            rate_limits=BY_USER,
            enable_x_ratelimit_headers=1,
        ),
        [ANN, {}, ANN, ANN],
        "OOOU",
    ),
    "a bucket for each value": Scenario(
        local_limit(
            tokens(99), descriptors=[*EACH_USER, descriptor(tokens(2), user="vip")], rate_limits=BY_USER
        ),
        [ANN, ANN, BOB, VIP, VIP, VIP, {}, {"user": ""}, {"user": ""}, [("user", "ann"), ("user", "x")]],
        "OUOOOUOOUU",
    ),
    "partly wild": Scenario(
        local_limit(
            descriptors=[descriptor(tokens(1), plan="free", user="")],
            rate_limits=[rule(from_header("plan"), from_header("user"))],
        ),
        [{"plan": plan, **user} for plan in ("free", "paid") for user in (ANN, ANN, BOB)],
        "OUOOOO",
    ),
    "the default bucket always pays": Scenario(
        local_limit(tokens(2), descriptors=EACH_USER, rate_limits=BY_USER), [ANN, ANN, BOB, VIP], "OUOU"
    ),
    "the default bucket pays last": Scenario(
        local_limit(
            tokens(1), descriptors=EACH_USER, rate_limits=BY_USER, always_consume_default_token_bucket=False
        ),
        [ANN, BOB, {}, {}, VIP],
        "OOOUO",
    ),
    "the slowest bucket pays first": Scenario(
        local_limit(
            descriptors=[descriptor(tokens(2, 1024), generic_key="all"), *EACH_USER],
            rate_limits=[rule(generic("all")), *BY_USER],
        ),
        [ANN, ANN, BOB, VIP],
        "OUOU",
    ),
    "hits": Scenario(
        local_limit(
            descriptors=[descriptor(tokens(5), generic_key="all")],
            rate_limits=[rule(generic("all"), hits_addend={"format": "%REQ(cost)%"})],
        ),
        [{"cost": cost} for cost in ("3", "3", "x", "2.5", "1")],
        "OUOOU",
    ),
    "for each connection": Scenario(
        local_limit(tokens(1), local_rate_limit_per_downstream_connection=True), THREE, "OOO"
    ),
    "the route's actions": Scenario(
        local_limit(descriptors=ROUTE_AND_HOST_BUCKETS), THREE, "OOU", **ROUTE_AND_HOST
    ),
    "the host's actions too": Scenario(
        local_limit(descriptors=ROUTE_AND_HOST_BUCKETS, vh_rate_limits="INCLUDE"),
        THREE,
        "OUU",
        **ROUTE_AND_HOST,
    ),
    "the host's actions ignored": Scenario(
        local_limit(descriptors=ROUTE_AND_HOST_BUCKETS, vh_rate_limits="IGNORE"),
        THREE,
        "OOO",
        host=ROUTE_AND_HOST["host"],
    ),
    "stages and disable keys": Scenario(
        local_limit(descriptors=ROUTE_AND_HOST_BUCKETS, stage=1),
        THREE,
        "OOU",
        action={
            "rate_limits": [
                rule(generic("host")),
                rule(generic("host"), stage=1, disable_key="off"),
                rule(generic("route"), stage=1),
            ]
        },
    ),
    "the most specific override": Scenario(
        local_limit(tokens(1)),
        THREE,
        "OOU",
        route=per_filter(local_limit(tokens(2))),
        host=per_filter(local_limit(tokens(9))),
    ),
    "disabled on the route": Scenario(
        local_limit(tokens(1)),
        THREE,
        "OOO",
        route=per_filter(typed("envoy.config.route.v3.FilterConfig", disabled=True)),
    ),
}


@pytest.fixture(scope="module")
def ours():
    with Bench(run_matchgate, SCENARIOS) as bench:
        yield bench


@pytest.fixture(scope="module")
def envoy():
    with Bench(run_envoy, SCENARIOS) as bench:
        yield bench


def play(bench, name):
    seen = [bench.call(name, metadata) for metadata in SCENARIOS[name].calls]
    for call in seen:
        # The seconds until the next token depend on how long the test took.
        call["headers"] = [
            (k, round(int(v) / 1024) if k.endswith("reset") else v) for k, v in call["headers"]
        ]
    assert initials(seen) == SCENARIOS[name].statuses
    return seen


@pytest.mark.parametrize("name", SCENARIOS)
def test_as_envoy_does(name, envoy, ours):
    assert play(ours, name) == play(envoy, name)


@pytest.mark.parametrize("proxy", PROXIES)
def test_the_example(proxy, backend):
    port = free_port()
    with (
        PROXIES[proxy](load_example("local_rate_limit", {10000: port, 50051: backend.port})),
        channel_to(port) as channel,
    ):
        statuses = [
            unary(channel, metadata={"x-tenant": tenant}).status for tenant in ["small"] * 6 + ["acme"] * 6
        ]
    assert statuses == ["OK"] * 5 + ["RESOURCE_EXHAUSTED"] + ["OK"] * 6
