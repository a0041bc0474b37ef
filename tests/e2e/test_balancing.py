"""How calls are spread: the same clusters in Matchgate and in real Envoy."""

import contextlib
from collections import Counter

import pytest

from tests.support import configs
from tests.support.backend import OpenStream
from tests.support.hosts import assignment, at, group, routed, typed_policy
from tests.support.processes import PROXIES
from tests.support.scripted import named_backends
from tests.support.waiting import free_port

NOBODY = "no healthy upstream"
_STATUSES = {"-": "UNHEALTHY", "~": "DEGRADED", ">": "DRAINING"}
BY_LOCALITY = {"common_lb_config": {"locality_weighted_lb_config": {}}}


def panic(percent):
    return {"common_lb_config": {"healthy_panic_threshold": {"value": percent}}}


def zoned(**settings):
    config = {"zone_aware_lb_config": {"min_cluster_size": 1, **settings}}
    return {"load_balancing_policy": typed_policy("round_robin", locality_lb_config=config)}


def g(hosts, zone="", weight=None, priority=0):
    """`hosts` is such as "a b3 c-": a backend, then its weight or a mark from _STATUSES."""
    return hosts, {"locality": {"zone": zone}, "load_balancing_weight": weight, "priority": priority}


# The groups, the cluster's other fields, and what 36 calls meet. Turns make these counts exact.
TURNS = {
    "draining": ([g("a b> c>")], {}, {"a": 36}),
    "draining-level": ([g("a b> c>"), g("d", priority=1)], {}, {"a": 36}),
    "all-draining": ([g("a> b>")], {}, {"a": 18, "b": 18}),
    "degraded-spare": ([g("a b c d~")], {}, {"a": 12, "b": 12, "c": 12}),
    "degraded-alone": ([g("a~")], panic(0), {"a": 36}),
    "degraded-last": ([g("a~"), g("b", priority=1)], {}, {"b": 36}),
    "whole-percent": ([g("a b-")], panic(50.9), {"a": 36}),
    "listed-thrice": ([g("a a a b")], {}, {"a": 27, "b": 9}),
    "two-priorities": ([g("a", priority=1), g("a b")], {}, {"a": 18, "b": 18}),
    "weighted-health": (
        [g("a9 b-"), g("c", priority=1)],
        {"policy": {"weighted_priority_health": True}},
        {"a": 36},
    ),
    "unweighted-left": ([g("a-", "x", 1), g("b c d", "y")], BY_LOCALITY, {"b": 12, "c": 12, "d": 12}),
    "one-locality": (
        [g("a", "x", 1), g("b", "x", 1), g("c", "y", 1)],
        BY_LOCALITY,
        {"a": 9, "b": 9, "c": 18},
    ),
    "draining-locality": ([g("a b> c>", "x", 1), g("d", "y", 1)], BY_LOCALITY, {"a": 18, "d": 18}),
    "fail-in-panic": ([g("a b- c-")], zoned(fail_traffic_on_panic=True), {NOBODY: 36}),
    # Half of the proxies are in this one's zone, x, and half in y.
    "zone-suffices": ([g("a b", "x"), g("c d", "y")], zoned(), {"a": 18, "b": 18}),
    "zone-forced": ([g("a", "x"), g("b c d", "y")], zoned(force_local_zone={}), {"a": 36}),
    "zone-by-weight": (
        [g("a9", "x"), g("b c", "y")],
        zoned(locality_basis="HEALTHY_HOSTS_WEIGHT"),
        {"a": 36},
    ),
    "zone-off": ([g("a", "x"), g("b", "y")], zoned(routing_enabled={"value": 0}), {"a": 18, "b": 18}),
    "zone-too-small": ([g("a", "x"), g("b", "y")], {}, {"a": 18, "b": 18}),
    "zone-older-form": (
        [g("a", "x"), g("b", "y")],
        {"common_lb_config": {"zone_aware_lb_config": {"min_cluster_size": 2}}},
        {"a": 36},
    ),
}
# These are by chance: each backend's share.
CHANCES = {
    "degraded-helps": ([g("a b~ c-")], {}, {"a": 0.5, "b": 0.5}),
    "zone-spills": ([g("a", "x"), g("b c", "y"), g("d", "z")], zoned(), {"a": 0.5, "d": 0.5}),
    "zone-forced-too-few": (
        [g("a", "x"), g("b c", "y"), g("d", "z")],
        zoned(force_local_zone={"min_size": 2}),
        {"a": 0.5, "d": 0.5},
    ),
}
_BY_HOSTNAME = {"consistent_hashing_lb_config": {"use_hostname_for_hashing": True}}
HASHES = {
    "maglev": ([g("a b c d")], {"lb_policy": "MAGLEV"}),
    "maglev-weighted": ([g("a b7 c3 d2")], {"lb_policy": "MAGLEV", "maglev_lb_config": {"table_size": 101}}),
    "maglev-localities": (
        [g("a b-", "x", 3), g("c d3", "y", 1)],
        {"load_balancing_policy": typed_policy("maglev", table_size=1009, locality_weighted_lb_config={})},
    ),
    # With these weights and keys, the table shows how a share was rounded.
    "maglev-keys": ([g("a5 b1 c7 d1")], {"lb_policy": "MAGLEV", "maglev_lb_config": {"table_size": 101}}),
    "maglev-locality-keys": (
        [g("a5 b1", "x", 3), g("c7 d5", "y", 2)],
        {"load_balancing_policy": typed_policy("maglev", table_size=101, locality_weighted_lb_config={})},
    ),
    "maglev-hostnames": ([g("a b c d")], {"load_balancing_policy": typed_policy("maglev", **_BY_HOSTNAME)}),
    "ring-hostnames": ([g("a b c d")], {"lb_policy": "RING_HASH", "common_lb_config": _BY_HOSTNAME}),
    "ring-keys": ([g("a b c d")], {"lb_policy": "RING_HASH"}),
}
_LEAST = {"lb_policy": "LEAST_REQUEST"}
# What 40 calls meet that all stay open.
OPEN = {
    "least-in-locality": ([g("a", "x", 9), g("b", "y", 1)], _LEAST | BY_LOCALITY, {"a": 36, "b": 4}),
    "least-unbiased": (
        [g("a9 b")],
        _LEAST
        | {"least_request_lb_config": {"active_request_bias": {"default_value": 0, "runtime_key": "k"}}},
        {"a": 36, "b": 4},
    ),
    "least-of-all": (
        [g("a b c d")],
        {"load_balancing_policy": typed_policy("least_request", selection_method="FULL_SCAN")},
        {"a": 10, "b": 10, "c": 10, "d": 10},
    ),
}


def cluster(name, ports, groups, fields, *_):
    def entry(word):
        key = {"filter_metadata": {"envoy.lb": {"hash_key": f"key-{word}"}}} if "-keys" in name else None
        weight = int(word[1:]) if word[1:].isdigit() else None
        fields = {"health_status": _STATUSES.get(word[1:]), "load_balancing_weight": weight, "metadata": key}
        return at(ports[word[0]], {"hostname": f"{word[0]}.test"}, **fields)

    fields = dict(fields)
    if name.endswith("hostnames"):
        # Envoy wants a DNS cluster for this. Its addresses need no look-up.
        fields |= {
            "type": "STRICT_DNS",
            "dns_lookup_family": "V4_ONLY",
            "dns_resolvers": [configs.address(free_port())],
        }
    groups = [group(*map(entry, hosts.split()), **settings) for hosts, settings in groups]
    return configs.cluster(
        name, load_assignment=assignment(*groups, policy=fields.pop("policy", None)), **fields
    )


@pytest.fixture(scope="module")
def proxies():
    with named_backends("abcd") as backends, contextlib.ExitStack() as stack:
        ports = {each.name.decode(): each.port for each in backends}
        clusters = [cluster(name, ports, *case) for name, case in (TURNS | CHANCES | HASHES | OPEN).items()]
        clusters.append(cluster("fleet", ports, [g("a", "x"), g("b", "y")], {}))
        spare = at(free_port(), {"additional_addresses": [{"address": configs.address(ports["c"])}]})
        clusters.append(configs.cluster("spare", load_assignment=assignment(group(spare))))
        clusters.append(configs.cluster("plain", ports["a"], alt_stat_name="shown"))
        header = {"header": {"key": "cluster", "value": "%UPSTREAM_CLUSTER%"}}
        fields = {
            "routes": [configs.route("/plain/", "plain", response_headers_to_add=[header])],
            "node": {"id": "test", "cluster": "test", "locality": {"zone": "x"}},
            "cluster_manager": {"local_cluster_name": "fleet"},
        }
        yield {kind: stack.enter_context(routed(kind, clusters, **fields)) for kind in PROXIES}


@pytest.fixture(params=PROXIES)
def proxy(request, proxies):
    return proxies[request.param]


@pytest.mark.parametrize("name", TURNS)
def test_calls_take_turns(proxy, name):
    assert proxy.answers(name, 36) == pytest.approx(TURNS[name][2], abs=1)


@pytest.mark.parametrize("name", CHANCES)
def test_calls_are_shared(proxy, name):
    shares = {backend: count / 150 for backend, count in proxy.answers(name, 150).items()}
    assert shares == pytest.approx(CHANCES[name][2], abs=0.2)


@pytest.mark.parametrize("name", HASHES)
def test_a_key_finds_the_same_host(proxies, name):
    ours, envoys = ([p.answer(name, metadata={"user": f"u{n}"}) for n in range(50)] for p in proxies.values())
    assert ours == envoys and len(set(ours)) > 1


@pytest.mark.parametrize("name", OPEN)
def test_open_calls_count(proxy, name):
    streams, answers = [], Counter()
    for _ in range(40):
        streams.append(OpenStream(proxy.channel, f"/{name}/Chat"))
        streams[-1].send(b"who")
        answers[streams[-1].receive().decode()] += 1
    for stream in streams:
        stream.finish()
    assert answers == pytest.approx(OPEN[name][2], abs=1)


def test_an_additional_address_is_tried(proxy):
    assert proxy.answer("spare") == "c"


def test_a_cluster_is_shown_by_its_stat_name(proxy):
    assert proxy.call("plain").headers["cluster"] == "shown"
