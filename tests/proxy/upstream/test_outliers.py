import pytest
from envoy.config.cluster.v3 import cluster_pb2
from google.protobuf.json_format import ParseDict

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Assignment, Endpoint
from config.resources.clusters.outliers import read_outliers
from filters.core.base.metrics import Metrics
from filters.core.reading.addresses import Address
from filters.core.reading.errors import Where
from proxy.net.limits import ServeOptions
from proxy.net.network import Network
from proxy.upstream import outliers
from proxy.upstream.cluster import Cluster
from proxy.upstream.stats import ClusterStats


class Rig:
    def __init__(self, hosts=10, **settings):
        message = ParseDict({"outlier_detection": settings}, cluster_pb2.Cluster())
        endpoints = tuple(Endpoint(Address("127.0.0.1", 1 + n)) for n in range(hosts))
        spec = ClusterSpec("c", Assignment(endpoints), outliers=read_outliers(message, Where()))
        self.cluster = Cluster(spec, Network(ServeOptions(), Metrics()), ClusterStats(Metrics(), "c"))
        self.hosts = list(self.cluster.hosts.values())
        self.end_interval = self.cluster.outliers.end_interval

    def note(self, number, statuses):
        for status in statuses:
            self.cluster.outliers.note(self.hosts[number], status)

    @property
    def ejected(self):
        return [number for number, host in enumerate(self.hosts) if host.ejected]


async def test_only_errors_in_a_row_eject_and_only_a_tenth_of_the_hosts():
    rig = Rig()
    rig.note(0, [500] * 4 + [404] + [500] * 4)
    assert rig.ejected == []
    rig.note(0, [503])
    rig.note(1, [503] * 5)
    assert rig.ejected == [0]
    assert rig.hosts[0] not in {rig.cluster.pick(None) for _ in range(20)}


@pytest.mark.parametrize(("always", "ejected"), [(False, []), (True, [0])])
async def test_a_small_cluster_ejects_only_when_told_to(always, ejected):
    rig = Rig(3, always_eject_one_host=always)
    rig.note(0, [500] * 5)
    rig.note(1, [500] * 5)
    assert rig.ejected == ejected


async def test_gateway_errors_have_a_count_of_their_own():
    rig = Rig(consecutive_5xx=100, consecutive_gateway_failure=2, enforcing_consecutive_gateway_failure=100)
    rig.note(0, [503, 500, 503])
    rig.note(1, [502, 504])
    assert rig.ejected == [1]


async def test_each_ejection_lasts_longer_up_to_the_cap(monkeypatch):
    clock, lengths = [0], []
    monkeypatch.setattr(outliers, "monotonic", lambda: clock[0])
    rig = Rig(base_ejection_time="30s", max_ejection_time="70s")
    for _ in range(4):
        rig.note(0, [500] * 5)
        began = clock[0]
        while rig.ejected:
            clock[0] += 10
            rig.end_interval()
        lengths.append(clock[0] - began)
    assert lengths == [30, 60, 70, 70]


@pytest.mark.parametrize(
    ("settings", "ejected"),
    [
        ({}, [0]),
        ({"success_rate_request_volume": 101}, []),
        ({"enforcing_success_rate": 0}, []),
        (
            {
                "enforcing_success_rate": 0,
                "enforcing_failure_percentage": 100,
                "failure_percentage_threshold": 50,
            },
            [0],
        ),
    ],
)
async def test_an_interval_compares_the_hosts(settings, ejected):
    rig = Rig(**settings)
    for number in range(10):
        rig.note(number, [200, 200 if number else 500] * 50)
    rig.end_interval()
    assert rig.ejected == ejected


async def test_jitter_spreads_the_returns(monkeypatch):
    clock, still_out = [0], []
    monkeypatch.setattr(outliers, "monotonic", lambda: clock[0])
    rig = Rig(50, base_ejection_time="30s", max_ejection_time_jitter="20s", max_ejection_percent=100)
    for number in range(50):
        rig.note(number, [500] * 5)
    for clock[0] in (29, 40, 50):
        rig.end_interval()
        still_out.append(len(rig.ejected))
    assert still_out[0] == 50 > still_out[1] > 0 == still_out[2]


BY_SHARE = {"enforcing_local_origin_success_rate": 0, "failure_percentage_threshold": 50}


@pytest.mark.parametrize(
    ("settings", "ejected"),
    [
        ({}, [0]),
        ({"enforcing_success_rate": 0}, [0]),
        ({"enforcing_local_origin_success_rate": 0}, []),
        (BY_SHARE | {"enforcing_failure_percentage_local_origin": 100}, [0]),
        (BY_SHARE | {"enforcing_failure_percentage": 100}, []),
    ],
)
async def test_local_failures_have_rate_rules_of_their_own(settings, ejected):
    rig = Rig(split_external_local_origin_errors=True, **settings)
    for _ in range(50):
        rig.cluster.outliers.note_failure(rig.hosts[0], 503)
        for number in range(10):
            rig.note(number, [200, 200] if number else [200])
    rig.end_interval()
    assert rig.ejected == ejected
