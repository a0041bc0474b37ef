"""Replicas on a clock that the test moves. Those that share a limit do so through a real Redis."""

import json
import signal

import pytest
from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaUsageReports
from pytest import approx

from filters.core.reading.errors import Where
from filters.rate_limit.quota.strategy import read_strategy
from proxy.servers.quota import balancer, fleet, outbox, replicas
from proxy.servers.quota.balancer import Balancer
from proxy.servers.quota.fleet import BadReportError, Fleet, Proxy
from proxy.servers.quota.outbox import Outbox
from proxy.servers.quota.replicas import Replicas
from proxy.servers.quota.settings import parse_settings
from tests.support.ratelimit import Clock, run_redis
from tests.support.waiting import free_port

LIMITS = [
    {"bucket": {"name": "second"}, "requests": 100},
    {"bucket": {"name": "hour"}, "requests": 100, "per": "3600s"},
    {"bucket": {"name": "blocked"}, "requests": 0},
    {"bucket": {"user": "*"}, "requests": 5},
]


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch, balancer)


class Replica:
    def __init__(self, clock, redis_port=None, lease=1000):
        self.clock = clock
        self.fleet = Fleet(parse_settings(json.dumps({"limits": LIMITS}).encode(), "limits.json"))
        self.replicas = redis_port and Replicas(f"redis://127.0.0.1:{redis_port}", lease)
        self.rebalance = Balancer(self.fleet, self.replicas).rebalance_all


class Client:
    """A proxy with one bucket. `strategy` is the last that it was sent, and "abandoned" after that action."""

    def __init__(self, replica, name="second", key="name"):
        self.replica, self.id = replica, {key: name}
        self.proxy = Proxy(Outbox(30))
        self.actions = []
        self.reported_at = replica.clock.now
        self.report()

    def report(self, allowed=0, denied=0):
        reports = RateLimitQuotaUsageReports(domain="shop")
        usage = reports.bucket_quota_usages.add(num_requests_allowed=allowed, num_requests_denied=denied)
        usage.bucket_id.bucket.update(self.id)
        usage.time_elapsed.seconds = int(self.replica.clock.now - self.reported_at)
        self.reported_at = self.replica.clock.now
        self.replica.fleet.report(self.proxy, reports, self.replica.clock.now)

    @property
    def strategy(self):
        while response := self.proxy.outbox.take():
            self.actions += response.bucket_action
        if self.actions[-1].HasField("abandon_action"):
            return "abandoned"
        return read_strategy(self.actions[-1].quota_assignment_action.rate_limit_strategy, Where())


def rates(*clients):
    return [1 / client.strategy.token_seconds for client in clients]


async def run(clock, demands, seconds=8):
    for _ in range(seconds):
        clock.now += 1
        for client, demand in demands.items():
            client.report(denied=demand)
        for replica in dict.fromkeys(client.replica for client in demands):
            await replica.rebalance()


async def test_shares_follow_demand(clock):
    replica = Replica(clock)
    a, b, c = (Client(replica) for _ in range(3))
    await replica.rebalance()
    assert rates(a, b, c) == approx([33.3] * 3, abs=0.1)
    await run(clock, {a: 600, b: 300, c: 100})
    assert rates(a, b, c) == approx([60, 30, 10], rel=0.03)
    assert [client.strategy.max_tokens for client in (a, b, c)] == [60, 30, 10]
    await run(clock, {a: 0, b: 0, c: 80}, 12)
    assert rates(a, b, c) == approx([1.2, 1.2, 97.6], rel=0.03)


async def test_the_share_of_a_proxy_that_leaves_or_falls_silent_goes_to_the_rest(clock):
    replica = Replica(clock)
    stays, leaves, silent = (Client(replica) for _ in range(3))
    await run(clock, {stays: 500, leaves: 500, silent: 500})
    replica.fleet.disconnect(leaves.proxy)
    await run(clock, {stays: 500}, 1)
    assert rates(stays) == approx([50], rel=0.03)
    await run(clock, {stays: 500})
    assert rates(stays) == approx([100], rel=0.03)


async def test_an_unchanged_share_is_only_renewed(clock):
    client = Client(Replica(clock))
    renewals = 0
    for _ in range(25):
        await run(clock, {client: 10}, 1)
        renewals += client.proxy.outbox.take() is not None
    assert renewals == 3


async def test_a_proxy_that_has_dropped_a_bucket_is_told_its_share_again(clock):
    client = Client(Replica(clock))
    await run(clock, {client: 10}, 2)
    client.proxy.outbox.take()
    client.reported_at = clock.now + 1
    await run(clock, {client: 1}, 1)
    assert rates(client) == approx([100])


async def test_a_proxy_that_does_not_read_holds_a_bounded_number_of_actions(monkeypatch):
    monkeypatch.setattr(outbox, "MAX_WAITING_UNITS", 10)
    waiting = Outbox(30)
    for length, kept in ((1, 10), (1100, 2)):
        for n in range(50):
            waiting.put((("user", f"{n:0{length}}"),), None)
        assert len(waiting.take().bucket_action) == kept


async def test_buckets_without_a_limit_or_with_none_left(clock):
    replica = Replica(clock)
    clients = Client(replica, "unlisted"), Client(replica, "blocked")
    await replica.rebalance()
    assert [client.strategy for client in clients] == [True, False]


async def test_an_idle_bucket_is_abandoned_but_not_before_it_has_refilled(clock):
    replica = Replica(clock)
    second, hour = Client(replica), Client(replica, "hour")
    hour.report(allowed=100)
    await replica.rebalance()
    clock.now += 121
    await replica.rebalance()
    assert (second.strategy, hour.strategy.max_tokens, len(replica.fleet.buckets)) == ("abandoned", 100, 1)
    clock.now += 3600
    await replica.rebalance()
    assert (hour.strategy, replica.fleet.buckets) == ("abandoned", {})


async def test_proxies_that_come_and_go_do_not_each_bring_a_new_allowance(clock):
    replica, bursts = Replica(clock), []
    for _ in range(4):
        client = Client(replica, "hour")
        await replica.rebalance()
        bursts.append(client.strategy.max_tokens)
        client.report(allowed=bursts[-1])
        replica.fleet.disconnect(client.proxy)
        await replica.rebalance()
    assert bursts == [100, 100, 10, 10]


async def test_an_overdraft_is_repaid_in_bounded_time(clock):
    client = Client(Replica(clock))
    client.report(allowed=2**64 - 1)
    await run(clock, {client: 100}, 1)
    assert rates(client) == approx([10])
    await run(clock, {client: 100}, 11)
    assert rates(client) == approx([100])


async def test_a_flood_under_one_limit_is_refused_and_spares_the_others(clock, monkeypatch):
    monkeypatch.setattr(fleet, "MAX_UNITS_PER_LIMIT", 6)
    replica = Replica(clock)
    flood = [Client(replica, str(n), "user") for n in range(10)]
    fixed = Client(replica)
    await replica.rebalance()
    assert [client.strategy is False for client in flood] == [False] * 3 + [True] * 7
    assert (rates(fixed), len(replica.fleet.buckets)) == (approx([100]), 4)
    clock.now += 121
    await replica.rebalance()
    flood[-1].report()
    await replica.rebalance()
    assert rates(flood[-1]) == approx([5])


def test_reports_need_a_domain_and_ids(clock):
    for reports, error in (
        ({}, "needs a domain"),
        ({"domain": "a", "bucket_quota_usages": [{}]}, "a bucket id"),
    ):
        with pytest.raises(BadReportError, match=error):
            Replica(clock).fleet.report(Proxy(Outbox(1)), RateLimitQuotaUsageReports(**reports), 0)


async def test_replicas_share_a_limit_before_during_and_after_a_redis_outage(clock, monkeypatch, caplog):
    monkeypatch.setattr(replicas, "TIMEOUT", 30)
    port = free_port()
    one, two = Replica(clock, port), Replica(clock, port)
    a, b, c = Client(one), Client(one), Client(two)
    with run_redis(port):
        await run(clock, {a: 600, b: 300, c: 100})
        assert rates(a, b, c) == approx([60, 30, 10], rel=0.03)
    newcomer = Client(two, "ann", "user")
    await run(clock, {a: 300, b: 600, c: 900, newcomer: 9})
    assert rates(a, b, c, newcomer) == approx([30, 60, 10, 2.5], rel=0.03)
    assert len(caplog.records) == 2
    with run_redis(port):
        await run(clock, {a: 300, b: 600, c: 900, newcomer: 9})
        assert rates(a, b, c, newcomer) == approx([16.7, 33.3, 50, 5], rel=0.03)
        for replica in (one, two):
            await replica.replicas.close()


async def test_replicas_share_their_debt_and_outlive_each_other(clock, monkeypatch):
    monkeypatch.setattr(replicas, "TIMEOUT", 30)
    with run_redis(port := free_port()) as redis:
        vanishes, stays = Replica(clock, port, lease=0), Replica(clock, port)
        Client(vanishes), Client(vanishes, "hour").report(allowed=150)
        await vanishes.rebalance()
        second, hour = Client(stays), Client(stays, "hour")
        for _ in range(10):
            await stays.rebalance()
        assert (rates(second), hour.strategy.max_tokens) == (approx([100]), approx(50, abs=2))

        monkeypatch.setattr(replicas, "TIMEOUT", 0.05)
        redis.popen.send_signal(signal.SIGSTOP)
        late = Client(stays, "ann", "user")
        await stays.rebalance()
        assert (rates(late), stays.replicas.is_reachable) == (approx([5]), False)
        for replica in (vanishes, stays):
            await replica.replicas.close()
