import signal

import pytest

from tests.support.backend import channel_to, unary
from tests.support.configs import bootstrap, cluster, listener, route, typed
from tests.support.processes import PROXIES, run_envoy, run_matchgate
from tests.support.ratelimit import (
    ALLOW,
    DENY,
    QuotaService,
    add_header,
    assignment,
    bucket_action,
    by_header,
    local_limit,
    quota,
    quota_response,
    tokens,
    totals,
    usages,
)
from tests.support.ratelimit_scenarios import Bench, Scenario, initials, per_filter
from tests.support.waiting import free_port, wait_until

ANN = {"user": "ann"}


def scenario(name, unassigned, calls, statuses, id=(), config=(), **settings):
    """Each has a domain and a bucket name of its own."""
    action = bucket_action({"name": name, **dict(id)}, unassigned, **settings)
    return name, Scenario(quota(action, domain=name, **dict(config)), calls, statuses)


def denied(name, status, **deny):
    return scenario(name, DENY, [{}], status, deny_response_settings=deny)


SCENARIOS = dict(
    [
        scenario("allowed by default", None, [{}], "O"),
        scenario("denied by default", DENY, [{}], "U"),
        scenario("ids", ALLOW, [ANN, {"user": "bob"}, {"user": ""}], "OOO", id={"user": "$user"}),
        scenario("a repeated header", ALLOW, [[("user", "a"), ("user", "b")]], "O", id={"user": "$user"}),
        scenario("a missing header", DENY, [{}, ANN], "OU", id={"user": "$user"}),
        denied("own status", "R", grpc_status={"code": 8, "message": "slow down"}),
        denied("own headers", "U", response_headers_to_add=[add_header("t-over", "1")]),
        denied("an HTTP status", "P", http_status={"code": 403}, http_body="bm8="),
        denied("both kinds", "R", http_body="bm8=", grpc_status={"code": 8}),
        denied("both messages", "R", http_body="bm8=", grpc_status={"code": 8, "message": "slow down"}),
        scenario("down", DENY, [{}, {}], "UU", config={"cluster": "down"}),
        (
            "disabled",
            Scenario(
                quota(bucket_action({"name": "disabled"}, DENY), domain="disabled"),
                [{}],
                "O",
                route=per_filter(typed("envoy.config.route.v3.FilterConfig", disabled=True)),
            ),
        ),
        (
            "matching",
            Scenario(
                quota(
                    by_header("user", {"ann": bucket_action({"name": "matching"}, DENY)}), domain="matching"
                ),
                [{"user": "bob"}, {}, ANN],
                "OOU",
            ),
        ),
    ]
)
# Those with tests of their own.
SPECIAL = dict(
    [
        *(scenario(name, ALLOW, [], "") for name in ("assigned", "abandoned", "rubbish")),
        scenario(
            "expires",
            ALLOW,
            [],
            "",
            expired_assignment_behavior={
                "expired_assignment_behavior_timeout": "999s",
                "fallback_rate_limit": DENY,
            },
        ),
        scenario("mortal", ALLOW, [], "", config={"cluster": "mortal"}, reporting_interval="0.2s"),
        scenario("periodic", {"token_bucket": tokens(3)}, [], "", reporting_interval="0.2s"),
    ]
)


def serve(run_proxy):
    with QuotaService() as service:
        mortal_port = free_port()
        clusters = [
            cluster("quota", service.port),
            cluster("mortal", mortal_port),
            cluster("down", free_port()),
        ]
        with Bench(run_proxy, SCENARIOS | SPECIAL, clusters) as bench:
            bench.service, bench.mortal_port = service, mortal_port
            yield bench


@pytest.fixture(scope="module")
def matchgate():
    yield from serve(run_matchgate)


@pytest.fixture(scope="module")
def envoy():
    yield from serve(run_envoy)


@pytest.fixture(params=PROXIES)
def bench(request):
    return request.getfixturevalue(request.param)


def used(bench, name):
    return [usage for usage in usages(bench.service.reports) if usage[0]["name"] == name and any(usage[1:])]


def play(bench, name):
    seen = [bench.call(name, metadata) for metadata in SCENARIOS[name].calls]
    assert initials(seen) == SCENARIOS[name].statuses
    reports = {"down": 0, "disabled": 0, "ids": 3}.get(name, 1)
    wait_until(lambda: len(used(bench, name)) >= reports, "the reports")
    return seen, used(bench, name)


def subscribe(bench, name):
    assert bench.call(name)["status"] == "OK"
    wait_until(lambda: used(bench, name), "the first report")
    return lambda message: bench.service.push(message, name)


def becomes(bench, name, status):
    wait_until(lambda: bench.call(name)["status"] == status, status)


@pytest.mark.parametrize("name", SCENARIOS)
def test_as_envoy_does(name, envoy, matchgate):
    assert play(matchgate, name) == play(envoy, name)


def test_assignments(bench):
    id, push = {"name": "assigned"}, subscribe(bench, "assigned")
    push(assignment({"name": "never reported"}, ALLOW, ttl=999))
    push(assignment(id, DENY, ttl=999))
    becomes(bench, "assigned", "UNAVAILABLE")
    push(assignment(id, {"token_bucket": tokens(3)}, ttl=999))
    becomes(bench, "assigned", "OK")
    assert initials(bench.call("assigned") for _ in range(4)) == "OOUU"
    push(assignment(id, ALLOW, ttl=999))
    becomes(bench, "assigned", "OK")


def test_an_assignment_that_expires(bench):
    subscribe(bench, "expires")(assignment({"name": "expires"}, ALLOW, ttl=0.1))
    becomes(bench, "expires", "UNAVAILABLE")


def test_abandoning(bench):
    id, push = {"name": "abandoned"}, subscribe(bench, "abandoned")
    push(assignment(id, DENY, ttl=999))
    becomes(bench, "abandoned", "UNAVAILABLE")
    push(quota_response(id, abandon_action={}))
    becomes(bench, "abandoned", "OK")


def test_rubbish_does_not_end_the_stream(matchgate):
    push = subscribe(matchgate, "rubbish")
    push(b"\xff\xff")
    push(assignment({"name": "rubbish"}, DENY))
    becomes(matchgate, "rubbish", "UNAVAILABLE")


def test_usage_is_reported_at_the_interval_to_a_server_that_never_answers(matchgate):
    assert initials(matchgate.call("periodic") for _ in range(5)) == "OOOUU"
    wait_until(lambda: totals(matchgate.service.reports, name="periodic") == (3, 2))


def test_counts_add_up_across_a_server_that_is_down_and_one_that_is_killed(matchgate):
    assert initials(matchgate.call("mortal") for _ in range(3)) == "OOO"
    with QuotaService(port=matchgate.mortal_port) as first:
        wait_until(lambda: totals(first.reports) == (3, 0))
        first.push(assignment({"name": "mortal"}, DENY), "mortal")
        calls = 3 + 1
        while matchgate.call("mortal")["status"] == "OK":
            calls += 1
        wait_until(lambda: totals(first.reports) == (calls - 1, 1))
    assert initials(matchgate.call("mortal") for _ in range(4)) == "UUUU"
    with QuotaService(port=matchgate.mortal_port) as second:
        wait_until(lambda: totals(second.reports) == (0, 4))


def test_tokens_and_counts_outlast_swaps_and_are_reported_at_shutdown(backend):
    def config(version, domain):
        action = bucket_action({"name": domain}, {"token_bucket": tokens(3)})
        filters = [
            {
                "name": "local",
                "typed_config": local_limit(tokens(7), rate_limited_as_resource_exhausted=True),
            },
            {
                "name": "quota",
                "typed_config": quota(
                    by_header(version, {"x": action}) | {"on_no_match": action}, domain=domain
                ),
            },
        ]
        off = typed("envoy.config.route.v3.FilterConfig", disabled=True)
        marker = route(
            "/version/",
            typed_per_filter_config={"local": off, "quota": off},
            response_headers_to_add=[add_header("version", version)],
        )
        return bootstrap(
            [listener(port, filters, [marker, route("/test.")])],
            [cluster("backend", backend.port), cluster("quota", service.port)],
        )

    def after_swap(version, domain, calls):
        proxy.write_config(config(version, domain))
        proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: unary(channel, "/version/Get").headers["version"] == version)
        return "".join(unary(channel).status[0] for _ in range(calls))

    port = free_port()
    with QuotaService() as service, run_matchgate(config("one", "old")) as proxy, channel_to(port) as channel:
        assert after_swap("one", "old", 2) == "OO"
        assert after_swap("two", "old", 3) == "OUU"
        assert after_swap("three", "new", 3) == "OOR"
        wait_until(lambda: totals(service.reports, name="old") == (3, 2))
        proxy.popen.send_signal(signal.SIGTERM)
        assert proxy.popen.wait(60) == 0
        assert totals(service.reports, name="new") == (2, 0)
