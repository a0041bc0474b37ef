"""0.1.0 ignored these settings, so it took any value for them."""

import pytest

from config.build.builder import Builder
from proxy.process.settings import ConfigFlags
from tests.support.configs import bootstrap, cluster, listener, typed
from tests.support.in_process import load

CHECK = {"timeout": "1s", "interval": "1s", "healthy_threshold": 1, "unhealthy_threshold": 1}


def build(main, backend):
    return load(bootstrap([main], [backend])).build_static(Builder(ConfigFlags().environment()))


def test_typed_metadata_on_a_cluster():
    metadata = {"typed_filter_metadata": {"acme": typed("envoy.type.v3.Percent", value=1)}}
    assert "backend" in build(listener(1), cluster("backend", 1, metadata=metadata)).clusters


@pytest.mark.parametrize(
    ("name", "on_listener", "on_manager", "on_cluster"),
    [
        ("listener_filters_timeout", {"listener_filters_timeout": "-1s"}, {}, {}),
        *((name, {}, {name: "-1s"}, {}) for name in ("drain_timeout", "request_headers_timeout")),
        ("dns_jitter", {}, {}, {"dns_jitter": "-1s"}),
        ("max_interval", {}, {}, {"dns_failure_refresh_rate": {"base_interval": "1s", "max_interval": "0s"}}),
        (
            "no_traffic_interval",
            {},
            {},
            {"health_checks": [{**CHECK, "grpc_health_check": {}, "no_traffic_interval": "-1s"}]},
        ),
    ],
)
def test_a_bad_value_only_warns(name, on_listener, on_manager, on_cluster):
    backend = cluster("backend", 1, type="STRICT_DNS", **on_cluster)
    [warning] = build(listener(1, **on_manager) | on_listener, backend).warnings
    assert warning.path.endswith(name) and warning.cause.endswith("the default is used")
