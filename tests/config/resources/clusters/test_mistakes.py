import pytest

from config.build.builder import Builder
from filters.core.reading.errors import ConfigError
from proxy.process.settings import ConfigFlags
from tests.support import configs
from tests.support.hosts import typed_policy
from tests.support.in_process import load

CHECK = {
    "timeout": "1s",
    "interval": "1s",
    "unhealthy_threshold": 1,
    "healthy_threshold": 1,
    "grpc_health_check": {},
}
BLINK = "0.000001s"


def problem_of(cluster=None, action=None):
    listener = configs.listener(10000, routes=[configs.route(action=action)])
    bootstrap = load(configs.bootstrap([listener], [configs.cluster("backend", 1, **(cluster or {}))]))
    with pytest.raises(ConfigError) as caught:
        bootstrap.build_static(Builder(ConfigFlags().environment()))
    return str(caught.value)


@pytest.mark.parametrize(
    ("fields", "place"),
    [
        ({"health_checks": [CHECK | {"interval": BLINK}]}, "health_checks[0].interval"),
        ({"health_checks": [CHECK, CHECK]}, "health_checks[1]"),
        ({"outlier_detection": {"interval": BLINK}}, "outlier_detection.interval"),
        ({"outlier_detection": {"max_ejection_percent": 101}}, "max_ejection_percent"),
        ({"type": "STRICT_DNS", "dns_refresh_rate": BLINK}, "dns_refresh_rate"),
        ({"lb_policy": "CLUSTER_PROVIDED"}, "lb_policy"),
        ({"lb_policy": "MAGLEV", "maglev_lb_config": {"table_size": 100}}, "table_size"),
        (
            {"lb_policy": "RING_HASH", "ring_hash_lb_config": {"minimum_ring_size": 1 << 24}},
            "minimum_ring_size",
        ),
    ],
)
def test_a_cluster(fields, place):
    assert f"{place}: " in problem_of(fields)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ({"retry_back_off": {"max_interval": "1s"}}, "base_interval"),
        ({"retry_back_off": {"base_interval": "2s", "max_interval": "1s"}}, "cannot be below base_interval"),
    ],
)
def test_a_retry_policy(policy, words):
    assert words in problem_of(action={"retry_policy": policy})


@pytest.mark.parametrize(
    ("fields", "warned_of"),
    [
        ({"cluster_type": {"name": "envoy.cluster.strict_dns"}}, None),
        ({"lb_policy": "LEAST_REQUEST", "least_request_lb_config": {"choice_count": 200}}, None),
        (
            {"lb_policy": "RING_HASH", "ring_hash_lb_config": {"minimum_ring_size": 100_000}},
            "minimum_ring_size",
        ),
        ({"lb_policy": "MAGLEV", "maglev_lb_config": {"table_size": 655373}}, "table_size"),
        ({"type": "LOGICAL_DNS"}, "load_assignment"),
        ({"outlier_detection": {"max_ejection_time": "1s"}}, "max_ejection_time"),
        (
            {
                "load_balancing_policy": typed_policy("random"),
                "common_lb_config": {"locality_weighted_lb_config": {}},
            },
            "locality_weighted_lb_config",
        ),
    ],
)
def test_a_cluster_that_loads(fields, warned_of):
    bootstrap = load(configs.bootstrap([], [configs.cluster("backend", 1, 2, **fields)]))
    warnings = bootstrap.build_static(Builder(ConfigFlags().environment())).warnings
    assert [each.path.rpartition(".")[2] for each in warnings] == ([warned_of] if warned_of else [])
