import asyncio
import random
from collections import Counter

import pytest
from envoy.config.cluster.v3 import cluster_pb2
from google.protobuf.json_format import ParseDict
from xxhash import xxh64_intdigest as xxh64

from config.resources.clusters.balancing import Balancing, read_balancing
from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Assignment, Endpoint
from filters.core.base.metrics import Metrics
from filters.core.reading import runtime
from filters.core.reading.addresses import Address
from filters.core.reading.errors import Where
from proxy.net.limits import ServeOptions
from proxy.net.network import Network
from proxy.upstream.balancers import build_picker
from proxy.upstream.cluster import Cluster
from proxy.upstream.stats import ClusterStats

POLICIES = ["ROUND_ROBIN", "LEAST_REQUEST", "RANDOM", "RING_HASH", "MAGLEV"]


@pytest.fixture(autouse=True)
def seeded():
    random.seed(1)


def endpoint(number, active_calls=0, **settings):
    return Endpoint(Address("127.0.0.1", 1000 + number), **settings)


def hosts_of(*settings):
    async def build():
        endpoints = tuple(endpoint(number, **each) for number, each in enumerate(settings))
        return Cluster(
            ClusterSpec("c", Assignment(endpoints)),
            Network(ServeOptions(), Metrics()),
            ClusterStats(Metrics(), "c"),
        )

    hosts = list(asyncio.run(build()).hosts.values())
    for host, each in zip(hosts, settings, strict=True):
        host.active_calls = each.get("active_calls", 0)
    return hosts


def shares(hosts, **balancing):
    pick = build_picker(hosts, Balancing(**balancing), Assignment())
    picks = Counter(pick(None) for _ in range(4000))
    return [picks[host] / 4000 for host in hosts]


def about(*expected):
    return pytest.approx(list(expected), abs=0.04)


@pytest.mark.parametrize("policy", POLICIES)
def test_calls_follow_weights_and_avoid_unhealthy_hosts(policy):
    hosts = hosts_of({"weight": 1}, {"weight": 3}, {"weight": 9, "status": "UNHEALTHY"}, {"weight": 4})
    found = shares(hosts, policy=policy)
    assert found == about(1 / 8, 3 / 8, 0, 1 / 2) and found[2] == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_no_host_is_none(policy):
    assert build_picker([], Balancing(policy), Assignment())(5) is None


def test_round_robin_takes_strict_turns():
    pick = build_picker(hosts_of({}, {}, {}), Balancing(), Assignment())
    turns = [pick(None) for _ in range(9)]
    assert len(set(turns[:3])) == 3 and turns == turns[:3] * 3


def test_least_request_avoids_the_busy():
    hosts = hosts_of({"active_calls": 0}, {"active_calls": 1}, {"active_calls": 9})
    assert shares(hosts, policy="LEAST_REQUEST") == about(2 / 3, 1 / 3, 0)
    assert shares(hosts, policy="LEAST_REQUEST", choice_count=3) == [1, 0, 0]
    assert shares(hosts_of({"weight": 2, "active_calls": 5}, {}), policy="LEAST_REQUEST") == about(
        1 / 4, 3 / 4
    )


@pytest.mark.parametrize(
    ("healthy", "first_share"),
    [
        ((4, 4), 1),
        ((3, 4), 1),
        ((2, 4), 0.7),
        ((1, 4), 0.35),
        ((0, 4), 0),
        ((2, 0), 1),
        ((0, 0), 0.5),
        ((1, 1), 0.5),
    ],
)
def test_load_spills_to_the_next_priority(healthy, first_share):
    hosts = hosts_of(
        *(
            {"priority": p, "status": "HEALTHY" if n < count else "UNHEALTHY"}
            for p, count in enumerate(healthy)
            for n in range(4)
        )
    )
    assert sum(shares(hosts)[:4]) == pytest.approx(first_share, abs=0.03)


def test_in_a_panic_health_is_ignored_unless_that_is_turned_off():
    hosts = hosts_of({}, {"status": "UNHEALTHY"}, {"status": "UNHEALTHY"}, {"status": "UNHEALTHY"})
    assert shares(hosts) == [0.25] * 4
    assert shares(hosts, panic_threshold=0) == [1, 0, 0, 0]
    assert shares(hosts[1:], panic_threshold=0) == [0, 0, 0]


def test_locality_weights_apply_when_asked_for_and_shrink_with_health():
    near, far = (
        {"locality": ("", "0", ""), "locality_weight": 3},
        {"locality": ("", "1", ""), "locality_weight": 1},
    )
    hosts = hosts_of(near, near, far, {"locality": ("", "2", "")})
    assert shares(hosts) == [0.25] * 4
    assert shares(hosts, by_locality=True) == about(3 / 8, 3 / 8, 1 / 4, 0)
    hosts[0].ejected = True
    assert shares(hosts, by_locality=True) == about(0, 2.1 / 3.1, 1 / 3.1, 0)


def test_localities_without_any_weight_still_get_calls():
    assert shares(hosts_of({"locality": ("", "0", "")}, {"locality": ("", "1", "")}), by_locality=True) == [
        0.5,
        0.5,
    ]


def test_losing_a_host_moves_few_other_keys():
    hosts, keys = hosts_of(*[{}] * 10), [random.getrandbits(64) for _ in range(1000)]
    before, after = (build_picker(each, Balancing("RING_HASH"), Assignment()) for each in (hosts, hosts[1:]))
    assert sum(before(key) is not after(key) for key in keys) < 250


def whole_maglev_table(hosts, size):
    """Filled the plain way: every host is asked in every round."""
    hosts = sorted(hosts, key=lambda host: str(host.endpoint.address))
    keys, total = [str(host.endpoint.address).encode() for host in hosts], sum(h.weight for h in hosts)
    slots, steps = [xxh64(key) % size for key in keys], [xxh64(key, 1) % (size - 1) + 1 for key in keys]
    table, due, largest = {}, [0.0] * len(hosts), max(host.weight / total for host in hosts)
    this_round = 0
    while len(table) < size:
        this_round += 1
        for at, host in enumerate(hosts):
            if this_round * (host.weight / total) >= due[at] and len(table) < size:
                due[at] += largest
                while slots[at] in table:
                    slots[at] = (slots[at] + steps[at]) % size
                table[slots[at]] = host
    return table


@pytest.mark.parametrize("weights", [[1] * 7, [3, 7, 10, 1], [1000] + [1] * 99, [2**32 - 1, 1, 5]])
def test_the_first_call_finds_its_maglev_host_however_uneven_the_weights(weights):
    hosts, size = hosts_of(*({"weight": weight} for weight in weights)), 4099
    table = whole_maglev_table(hosts, size)
    pick = build_picker(hosts, Balancing("MAGLEV", table_size=size), Assignment())
    assert {slot: pick(slot) for slot in reversed(table)} == table


@pytest.mark.parametrize(("values", "warmth"), [({}, 0.25), ({"pace": runtime.Value(real=2.0)}, 0.5)])
def test_slow_start_takes_its_aggression_from_the_runtime(values, warmth):
    config = {"slow_start_window": "4000s", "aggression": {"default_value": 1, "runtime_key": "pace"}}
    message = ParseDict({"round_robin_lb_config": {"slow_start_config": config}}, cluster_pb2.Cluster())
    with runtime.consulting(values):
        slow_start = read_balancing(message, Where()).slow_start
    hosts = hosts_of({}, {})
    hosts[0].healthy_since -= 1000
    hosts[1].healthy_since -= 4000
    assert shares(hosts, slow_start=slow_start) == about(warmth / (1 + warmth), 1 / (1 + warmth))
