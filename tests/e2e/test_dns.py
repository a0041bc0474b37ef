"""DNS clusters against a name server of the test's own, in Matchgate and in real Envoy."""

import contextlib
import os
import socket
from itertools import pairwise

import pytest

from proxy.upstream import resolver
from tests.support import authz, configs
from tests.support.dns_server import SERVFAIL, SILENCE, DnsServer
from tests.support.hosts import assignment, at, group, routed
from tests.support.in_process import InProcess
from tests.support.processes import PROXIES
from tests.support.scripted import Named
from tests.support.waiting import wait_until

ONE, TWO = "127.0.0.1", "127.0.0.2"
SYSTEM = "envoy.extensions.network.dns_resolver.getaddrinfo.v3.GetAddrInfoDnsResolverConfig"
CLUSTERS = {
    **{name: {} for name in ["gone", "failing", "moving", *(f"silent{n}" for n in range(6))]},
    "logical-gone": {"type": "LOGICAL_DNS"},
    "dual": {"type": "LOGICAL_DNS", "dns_lookup_family": "ALL"},
    "v4-preferred": {"dns_lookup_family": "V4_PREFERRED"},
    "auto": {"dns_lookup_family": "AUTO"},
    "ttl": {"respect_dns_ttl": True, "dns_refresh_rate": "1000s"},
    "slow": {"dns_refresh_rate": "1000s"},
    "jitter": {"dns_refresh_rate": "0.002s", "dns_jitter": "0.3s"},
    "backoff": {"dns_refresh_rate": "1000s", "dns_failure_refresh_rate": {"base_interval": "0.02s"}},
}


def named(name, port, *hosts, **fields):
    endpoints = [at(configs.address(port, host)) for host in hosts or [f"{name}.test."]]
    fields = {"type": "STRICT_DNS", "dns_refresh_rate": "0.05s", "dns_lookup_family": "V4_ONLY", **fields}
    return configs.cluster(name, load_assignment=assignment(group(*endpoints)), **fields)


@pytest.fixture(scope="module")
def port():
    """Backend `one` listens there on 127.0.0.1, and `two` on 127.0.0.2."""
    with Named("one") as one, Named("two", address=f"{TWO}:{one.port}"):
        yield one.port


@pytest.fixture(scope="module", params=PROXIES)
def rig(request, port):
    names = [*CLUSTERS, "listed", "tcp", "pair-a", "pair-b", "short.corp"]
    records = {f"{name}.test": [ONE] for name in names}
    records |= {"dual.test": ["::1", ONE], "v4-preferred.test": ["::1", ONE], "backoff.test": SERVFAIL}
    with DnsServer(records) as dns, DnsServer({"listed.test": [TWO]}) as other:
        dns.ttls = {"ttl.test": 1, "slow.test": 1}
        tcp = dns.config(dns_resolver_options={"use_tcp_for_dns_lookups": True})
        unsearched = dns.config(dns_resolver_options={"no_default_search_domain": True})
        clusters = [
            *(named(name, port, **fields) for name, fields in CLUSTERS.items()),
            named("listed", port, dns_resolvers=[configs.address(other.port)]),
            named("tcp", port, typed_dns_resolver_config=tcp),
            named("pair", port, "pair-a.test.", "pair-b.test."),
            named("searched", port, "short"),
            named("unsearched", port, "short", typed_dns_resolver_config=unsearched),
            named("hosts-file", port, "localhost"),
            named("system", port, "localhost", typed_dns_resolver_config=configs.extension("system", SYSTEM)),
        ]
        env = os.environ | {"LOCALDOMAIN": "corp.test"}
        with routed(request.param, clusters, env=env, typed_dns_resolver_config=dns.config()) as proxy:
            yield proxy, dns


def look_ups(dns, name, count):
    before = len(dns.asked[name])
    wait_until(lambda: len(dns.asked[name]) >= before + count, f"look-ups of {name}")


@pytest.mark.parametrize(
    ("cluster", "answer"),
    [
        ("dual", "one"),
        ("v4-preferred", "one"),
        ("auto", "one"),
        ("listed", "two"),
        ("searched", "one"),
        ("unsearched", "no healthy upstream"),
        ("hosts-file", "one"),
        ("system", "one"),
    ],
)
def test_a_name_finds_its_host(rig, cluster, answer):
    assert rig[0].answers(cluster, 4) == {answer: 4}


def test_tcp_is_used_where_asked_for(rig):
    proxy, dns = rig
    assert proxy.answer("tcp") == "one" and dns.asked_by_tcp == {"tcp.test"}


def test_a_name_that_is_gone_has_no_hosts_until_it_is_back(rig):
    proxy, dns = rig
    del dns.records["gone.test"]
    proxy.wait_for("gone", "no healthy upstream")
    dns.records["gone.test"] = [ONE, TWO]
    proxy.wait_for("gone", "one", "two")


@pytest.mark.parametrize(("cluster", "record"), [("failing", SERVFAIL), ("logical-gone", None)])
def test_the_last_address_stays(rig, cluster, record):
    proxy, dns = rig
    dns.records[f"{cluster}.test"] = record
    look_ups(dns, f"{cluster}.test", 9 if record else 3)
    assert proxy.answer(cluster) == "one"


def test_unanswered_look_ups_hold_up_no_other(rig):
    proxy, dns = rig
    silent = [*(f"silent{n}.test" for n in range(6)), "pair-a.test"]
    dns.records |= dict.fromkeys(silent, SILENCE)
    look_ups(dns, "moving.test", 3)
    asked = len(dns.asked["pair-a.test"])
    dns.records |= {"moving.test": [TWO], "pair-b.test": [TWO]}
    proxy.wait_for("moving", "two")
    proxy.wait_for("pair", "one", "two")
    assert len(dns.asked["pair-a.test"]) <= asked + 2  # it has not been given up on yet


def test_a_ttl_counts_only_where_it_is_respected(rig):
    proxy, dns = rig
    dns.records |= {"ttl.test": [TWO], "slow.test": [TWO]}
    proxy.wait_for("ttl", "two")
    assert proxy.answer("slow") == "one" and len(dns.asked["slow.test"]) == 1


def test_jitter_lengthens_the_pauses(rig):
    asked = rig[1].asked["jitter.test"]
    wait_until(lambda: len(asked) > 6)
    assert sum(later - earlier for earlier, later in pairwise(asked[:7])) > 0.1


def test_a_failure_is_followed_at_its_own_rate(rig):
    proxy, dns = rig
    assert proxy.answer("backoff") == "no healthy upstream"
    dns.records["backoff.test"] = [ONE]
    proxy.wait_for("backoff", "one")


def test_a_changed_cluster_serves_on_until_its_new_name_is_known(port):
    with DnsServer({"old.test": [ONE], "new.test": [TWO]}) as dns:
        old, new = (
            named("backend", port, name, typed_dns_resolver_config=dns.config())
            for name in ("old.test.", "new.test.")
        )
        with InProcess(old) as proxy:
            assert proxy.call().reply == b"one"
            proxy.swap(new)
            assert [host.endpoint.address.host for host in proxy.hosts] == [TWO]


@pytest.mark.parametrize("protocol", ["google_grpc", "http"])
def test_an_authorizer_is_reached_at_the_address_that_listens(monkeypatch, port, protocol):
    async def resolve(name, family, settings):
        return [resolver.Record(socket.AF_INET6, "::1", 0), resolver.Record(socket.AF_INET, ONE, 0)]

    monkeypatch.setattr(resolver, "resolve", resolve)
    with contextlib.ExitStack() as stack:
        clusters = [configs.cluster("backend", port)]
        if protocol == "http":
            server = stack.enter_context(authz.HttpAuthz(authz.http_response(403)))
            clusters.append(named("authz", server.port, type="LOGICAL_DNS", dns_lookup_family="ALL"))
            service = {
                "http_service": {"server_uri": {"uri": "http://a", "cluster": "authz", "timeout": "9s"}}
            }
        else:
            server = stack.enter_context(authz.GrpcAuthz(authz.deny()))
            target = {"target_uri": f"localhost:{server.port}", "stat_prefix": "authz"}
            service = {"grpc_service": {"google_grpc": target, "timeout": "9s"}}
        type_name = "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz"
        check = configs.extension("authz", type_name, failure_mode_allow=True, **service)
        proxy = stack.enter_context(InProcess(*clusters, filters=[check]))
        assert {proxy.call().status for _ in range(10)} == {"PERMISSION_DENIED"}
