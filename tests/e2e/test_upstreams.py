"""Finding hosts, judging their health, and the circuit breakers."""

import socket
from collections import Counter

import pytest

from proxy.upstream import resolver
from tests.support import configs, scripted
from tests.support.backend import OpenStream
from tests.support.hosts import EDS, assignment, at, by_eds, group
from tests.support.in_process import InProcess
from tests.support.scripted import Named, Scripted, always, named_backends
from tests.support.waiting import free_port, wait_until


@pytest.fixture
def abc():
    with named_backends("abc") as backends:
        yield backends


def answers(proxy, count=12):
    return Counter((outcome := proxy.call()).reply or outcome.details for _ in range(count))


def health_check(**fields):
    check = {"timeout": "10s", "interval": "0.01s", "unhealthy_threshold": 2, "healthy_threshold": 2}
    return [{**check, "grpc_health_check": {"service_name": "shop"}, **fields}]


def breakers(**limits):
    return {"circuit_breakers": {"thresholds": [limits]}}


@pytest.mark.parametrize("discovery", ["STATIC", "STRICT_DNS", "EDS"])
@pytest.mark.parametrize("family", ["ipv4", "ipv6", "unix"])
def test_each_kind_of_cluster_reaches_each_kind_of_address(discovery, family, tmp_path):
    if family == "ipv6":
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")
    where = {"ipv4": "127.0.0.1:0", "ipv6": "[::1]:0", "unix": f"unix:{tmp_path}/s"}[family]
    with Named("a", address=where) as backend:
        address = configs.address(backend.port, "::1" if family == "ipv6" else "127.0.0.1")
        hosts = group(at({"pipe": {"path": f"{tmp_path}/s"}} if family == "unix" else address))
        fields = EDS if discovery == "EDS" else {"type": discovery, "load_assignment": assignment(hosts)}
        resources = by_eds(hosts) if discovery == "EDS" else ()
        with InProcess(configs.cluster("backend", **fields), resources=resources) as proxy:
            assert proxy.call().reply == b"a"


def test_localhost_is_resolved_before_the_first_call(abc):
    hosts = assignment(group(at(configs.address(abc[0].port, "localhost"))))
    cluster = configs.cluster(
        "backend", type="LOGICAL_DNS", dns_lookup_family="V4_ONLY", load_assignment=hosts
    )
    with InProcess(cluster) as proxy:
        assert proxy.call().reply == b"a"


@pytest.mark.parametrize(
    ("kind", "grown"), [("STRICT_DNS", ["127.0.0.1", "127.0.0.2"]), ("LOGICAL_DNS", ["127.0.0.2"])]
)
def test_dns_answers_are_followed_and_outlast_failures(monkeypatch, kind, grown):
    records, asked = ["127.0.0.2"], []

    async def resolve(name, family, settings):
        asked.append(name)
        if not records:
            raise socket.gaierror(socket.EAI_AGAIN, "the resolver is down")
        return [resolver.Record(socket.AF_INET, ip, 0) for ip in records]

    def cluster(refresh):
        hosts = assignment(group(at(configs.address(1, "shop.test"))))
        return configs.cluster("backend", type=kind, dns_refresh_rate=refresh, load_assignment=hosts)

    def addresses_after(*answer):
        records[:] = answer
        asked.clear()
        wait_until(lambda: len(asked) > 2)
        return [host.endpoint.address.host for host in proxy.hosts]

    monkeypatch.setattr(resolver, "resolve", resolve)
    with InProcess(cluster("0.005s")) as proxy:
        assert addresses_after("127.0.0.1", "127.0.0.2") == grown
        assert addresses_after() == grown
        proxy.swap(cluster("0.006s"))
        assert addresses_after() == grown
        assert addresses_after("127.0.0.3") == ["127.0.0.3"]


def test_endpoints_change_under_an_open_stream(abc):
    a, b, c = (backend.port for backend in abc)
    cluster = configs.cluster("backend", **EDS)
    with InProcess(cluster) as proxy:
        assert answers(proxy, 1) == {"no healthy upstream": 1}
        proxy.swap(cluster, resources=by_eds(group(at(a))))
        stream = OpenStream(proxy.channel)
        assert stream.echoes(b"a")
        proxy.swap(cluster, resources=by_eds(group(at(b, load_balancing_weight=3), at(c))))
        spread = answers(proxy, 40)
        assert spread.keys() == {b"b", b"c"} and abs(spread[b"b"] - 30) <= 1
        assert stream.echoes(b"a") and stream.finish() == "OK"
        proxy.wait_for_metric("upstream_active_connections", 2)

        proxy.swap(
            cluster, resources=by_eds(group(at(b, health_status="DRAINING")), group(at(c), priority=1))
        )
        assert answers(proxy) == {b"c": 12}
        assert proxy.metric("upstream_connections_total") == 3

        drop = {"drop_overloads": [{"category": "all", "drop_percentage": {"numerator": 100}}]}
        proxy.swap(cluster, resources=by_eds(group(at(c)), policy=drop))
        assert answers(proxy, 1) == {"drop overload": 1}


def test_health_checks_take_a_host_out_and_bring_it_back(abc):
    abc[2].health = 2
    with InProcess(
        configs.cluster("backend", *(each.port for each in abc), health_checks=health_check())
    ) as proxy:
        assert answers(proxy) == {b"a": 6, b"b": 6}
        assert abc[0].checks[0] == b"\n\x04shop"
        abc[2].health = 1
        abc[0].stop()
        wait_until(lambda: [host.is_healthy for host in proxy.hosts] == [False, True, True])
        assert answers(proxy) == {b"b": 6, b"c": 6}
        assert proxy.metric("upstream_calls_total") == 24


def test_health_checks_neither_wait_behind_calls_nor_use_up_their_limits():
    limits = breakers(max_connections=1, max_requests=1, max_pending_requests=1)
    with Named("a", options=[("grpc.max_concurrent_streams", 1)]) as backend:
        cluster = configs.cluster(
            "backend", backend.port, health_checks=health_check(interval="0.002s"), **limits
        )
        with InProcess(cluster) as proxy:
            assert answers(proxy, 30) == {b"a": 30}
            stream = OpenStream(proxy.channel)
            assert stream.echoes(b"a")
            backend.checks.clear()
            wait_until(lambda: len(backend.checks) > 3)
            assert proxy.metric("upstream_health_checks_total", outcome="failed") == 0


def test_a_health_check_that_times_out_is_followed_by_a_new_connection():
    with (
        Scripted(always(scripted.ignore)) as backend,
        InProcess(
            configs.cluster("backend", backend.port, health_checks=health_check(timeout="0.05s"))
        ) as proxy,
    ):
        wait_until(lambda: len(backend.peers) > 1)
        assert not proxy.hosts[0].is_healthy


@pytest.mark.parametrize("cue", [scripted.answer(14), scripted.answer(http_status=500), scripted.reset])
def test_a_host_that_keeps_failing_is_ejected_and_later_returns(abc, cue):
    outliers = {
        "consecutive_5xx": 3,
        "max_ejection_percent": 50,
        "interval": "0.01s",
        "base_ejection_time": "100s",
    }
    with (
        Scripted([cue] * 3) as bad,
        InProcess(configs.cluster("backend", abc[0].port, bad.port, outlier_detection=outliers)) as proxy,
    ):
        assert answers(proxy, 20)[b"a"] == 17
        assert proxy.metric("upstream_ejections_total") == 1
        proxy.runtime.clusters["backend"].outliers._records[proxy.hosts[1]].returns_at = 0
        wait_until(lambda: proxy.hosts[1].is_healthy)
        proxy.run(lambda: None)
        assert answers(proxy, 10)[b"a"] == 5


def test_max_requests_refuses_at_once_and_recovers(backend):
    with InProcess(configs.cluster("backend", backend.port, **breakers(max_requests=1))) as proxy:
        stream = OpenStream(proxy.channel)
        assert stream.echoes()
        assert proxy.call().details.endswith("reset reason: overflow")
        assert stream.finish() == "OK"
        assert proxy.call().status == "OK"
        assert proxy.metric("upstream_failures_total", cause="overflow") == 1


def test_at_max_connections_calls_wait_in_order_up_to_max_pending():
    limits = breakers(max_connections=1, max_pending_requests=3)
    with (
        Scripted(max_concurrent_streams=1) as backend,
        InProcess(configs.cluster("backend", backend.port, **limits)) as proxy,
    ):
        first, waiting = OpenStream(proxy.channel), []
        wait_until(lambda: backend.requests)
        for number in range(3):
            waiting.append(proxy.channel.unary_unary(f"/wait/{number}").future(b"", timeout=30))
            proxy.wait_for_metric("upstream_pending_calls", number + 1)
        assert proxy.call().details.endswith("reset reason: overflow")
        waiting.pop(1).cancel()
        proxy.wait_for_metric("upstream_pending_calls", 2)
        assert first.finish() == "OK"
        assert [call.code().name for call in waiting] == ["OK", "OK"]
        assert [each[":path"] for each in backend.requests[1:]] == ["/wait/0", "/wait/2"]
        assert len(backend.peers) == 1


def test_max_retries_bounds_the_retries_under_way():
    routes = [configs.route(action={"retry_policy": {"retry_on": "unavailable"}})]
    cues = [scripted.answer(14), None, scripted.answer(14), scripted.answer(14)]
    with (
        Scripted(cues) as backend,
        InProcess(
            configs.cluster("backend", backend.port, **breakers(max_retries=1)), routes=routes
        ) as proxy,
    ):
        retried = OpenStream(proxy.channel)
        wait_until(lambda: len(backend.requests) == 2)
        assert proxy.call().status == "UNAVAILABLE"
        assert retried.finish() == "OK"
        assert proxy.call().status == "OK"


def test_a_retry_avoids_the_hosts_that_were_tried(abc):
    previous = configs.extension(
        "previous", "envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate"
    )
    policy = {
        "retry_on": "connect-failure",
        "retry_host_predicate": [previous],
        "host_selection_retry_max_attempts": 100,
    }
    policy["retry_back_off"] = {"base_interval": "0.001s"}
    cluster = configs.cluster("backend", free_port(), abc[0].port, lb_policy="RANDOM")
    with InProcess(cluster, routes=[configs.route(action={"retry_policy": policy})]) as proxy:
        assert answers(proxy, 40) == {b"a": 40}


@pytest.mark.parametrize("reconnects", [False, True])
def test_a_change_of_hosts_renews_connections_if_asked_to(abc, reconnects):
    common = {"close_connections_on_host_set_change": reconnects}
    cluster = configs.cluster("backend", common_lb_config=common, **EDS)
    first, spare = group(at(abc[0].port)), group(at(abc[1].port), priority=1)
    with InProcess(cluster, resources=by_eds(first)) as proxy:
        assert proxy.call().reply == b"a"
        proxy.swap(cluster, resources=by_eds(first, spare))
        assert proxy.call().reply == b"a"
        assert proxy.metric("upstream_connections_total") == 1 + reconnects


def test_a_host_keeps_its_last_connection_error():
    with InProcess(configs.cluster("backend", port := free_port())) as proxy:
        assert proxy.call().status == "UNAVAILABLE" and "refused" in proxy.hosts[0].last_error
        with Named("a", port=port):
            assert proxy.call().reply == b"a" and not proxy.hosts[0].last_error
