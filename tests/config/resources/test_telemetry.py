"""No tracing setting refuses a config. A mistake in an access log does."""

import json

import pytest
from opentelemetry.proto.resource.v1.resource_pb2 import Resource

from filters.core.chain.context import Exporter
from filters.core.chain.offline import OfflineServices
from filters.core.reading.errors import ConfigError
from proxy.cli.loading import load_offline
from proxy.process.settings import ConfigFlags
from tests.support import configs
from tests.support.collector import GRPC_SERVICE, as_dict, http_service, provider

OTEL = "envoy.extensions.tracers.opentelemetry."
LOGGERS = "envoy.extensions.access_loggers."
MANAGER = "filters[0].typed_config."


@pytest.fixture
def load(tmp_path):
    def load(runtime=None, **fields):
        clusters = [configs.cluster(name, 50051) for name in ("backend", "collector")]
        config = configs.bootstrap([configs.listener(10000, **fields)], clusters)
        config["layered_runtime"] = {"layers": [{"name": "static", "static_layer": runtime or {}}]}
        (tmp_path / "c.json").write_text(json.dumps(config))
        _, snapshot = load_offline(tmp_path / "c.json", ConfigFlags())
        settings = snapshot.listeners["main"].chains[0].manager.settings
        return settings.tracing, [str(warning).partition(MANAGER)[2] for warning in snapshot.warnings]

    return load


@pytest.mark.parametrize("kind", ["ZipkinConfig", "DatadogConfig", None])
def test_another_provider_keeps_its_warning(load, kind):
    tracing = {"provider": configs.extension("other", f"envoy.config.trace.v3.{kind}")} if kind else {}
    assert load(tracing=tracing) == (None, ["tracing: this field has no effect in Matchgate"])


@pytest.mark.parametrize(
    ("tracing", "of_provider", "place"),
    [
        ({"verbose": True}, {}, "verbose"),
        ({"random_sampling": {"value": 101}}, {}, "random_sampling"),
        ({"random_sampling": {"value": "NaN"}}, {}, "random_sampling"),
        ({"operation": "%NO_SUCH%"}, {}, "operation"),
        ({"custom_tags": [{"tag": "a"}]}, {}, "custom_tags[0]"),
        (
            {},
            {"sampler": configs.extension("s", OTEL + "samplers.v3.DynatraceSamplerConfig")},
            "sampler.typed_config",
        ),
        (
            {},
            {"sampler": configs.extension("s", OTEL + "samplers.v3.ParentBasedSamplerConfig")},
            "typed_config",
        ),
        ({}, {"resource_detectors": [{"name": "d"}]}, "resource_detectors[0].typed_config"),
        ({}, {"grpc_service": {}}, "grpc_service"),
        ({}, {"http_service": {"http_uri": {"uri": "a b", "cluster": "c"}}}, "uri"),
        (
            {},
            {
                "grpc_service": {
                    "google_grpc": {
                        "target_uri": "127.0.0.1:1",
                        "channel_credentials": {
                            "ssl_credentials": {"root_certs": {"filename": "absent.pem"}}
                        },
                    }
                }
            },
            "google_grpc",
        ),
    ],
)
def test_a_setting_that_cannot_be_obeyed_is_a_warning(load, tracing, of_provider, place):
    found, [warning] = load(tracing={"provider": provider(**of_provider), **tracing})
    assert found is not None
    assert warning.partition(": ")[0].endswith(place)


def test_so_is_one_of_a_route(load):
    route = configs.route(tracing={"upstream_operation": "50%"}, decorator={"operation": "a\nb"})
    _, warnings = load(routes=[route])
    assert [each.partition(": ")[0].rpartition("].")[2] for each in warnings] == [
        "tracing.upstream_operation",
        "decorator.operation",
    ]


def test_runtime_keys_set_the_sampling(load):
    fine = {"numerator": 5, "denominator": "MILLION"}
    runtime = {"tracing.random_sampling": 7, "tracing.global_enabled": fine}
    tracing, warnings = load(runtime, tracing={"provider": provider(), "client_sampling": {"value": 0.5}})
    shares = tracing.sampling.client, tracing.sampling.random, tracing.sampling.overall
    assert [(share.numerator, share.denominator) for share in shares] == [(50, 10_000), (7, 100), (5, 10**6)]
    assert warnings == []


def test_later_resource_detectors_win(load, monkeypatch):
    monkeypatch.setenv("OTEL_RESOURCE_ATTRIBUTES", "zone=north%20east, broken,team=shop")
    made = []
    monkeypatch.setattr("filters.core.chain.offline.OfflineServices.exporter", made_into(made))
    detectors = [
        configs.extension("e", OTEL + "resource_detectors.v3.EnvironmentResourceDetectorConfig"),
        configs.extension(
            "s",
            OTEL + "resource_detectors.v3.StaticConfigResourceDetectorConfig",
            attributes={"team": "billing"},
        ),
    ]
    load(tracing={"provider": provider(resource_detectors=detectors)})
    found = as_dict(Resource.FromString(made[0].origin).attributes)
    assert {key: found[key] for key in found if "." not in key} == {"zone": "north east", "team": "billing"}


def made_into(destinations):
    return lambda services, destination: destinations.append(destination) or Exporter()


@pytest.mark.parametrize(
    ("kind", "fields", "error"),
    [
        ("grpc.v3.HttpGrpcAccessLogConfig", {}, "common_config: this field is required"),
        ("grpc.v3.TcpGrpcAccessLogConfig", {"common_config": {"grpc_service": GRPC_SERVICE}}, "log_name: "),
        ("open_telemetry.v3.OpenTelemetryAccessLogConfig", {}, "exactly one of grpc_service"),
        (
            "open_telemetry.v3.OpenTelemetryAccessLogConfig",
            {"http_service": http_service("/v1/logs")},
            "no cluster named 'http_collector'",
        ),
        (
            "open_telemetry.v3.OpenTelemetryAccessLogConfig",
            {"grpc_service": GRPC_SERVICE, "body": {"string_value": "%NO_SUCH%"}},
            "body.string_value: the operator NO_SUCH",
        ),
    ],
)
def test_a_mistake_in_a_collectors_log(load, kind, fields, error):
    with pytest.raises(ConfigError, match=error):
        load(access_log=[configs.extension("log", LOGGERS + kind, **fields)])


def test_a_collector_that_no_cluster_stands_for_is_a_warning(load):
    _, [warning] = load(
        tracing={"provider": provider(grpc_service={"envoy_grpc": {"cluster_name": "colector"}})}
    )
    assert warning.endswith(
        "spans are not sent: there is no cluster named 'colector'; did you mean 'collector'?"
    )


@pytest.mark.parametrize(("policy", "retries"), [({}, 1), ({"num_retries": 4}, 4)])
def test_a_log_streams_retry_policy_reaches_its_exporter(load, monkeypatch, policy, retries):
    seen = []
    monkeypatch.setattr(OfflineServices, "exporter", lambda _, target: seen.append(target) or Exporter())
    common = {"log_name": "a", "grpc_service": GRPC_SERVICE, "grpc_stream_retry_policy": policy}
    log = configs.extension("als", LOGGERS + "grpc.v3.HttpGrpcAccessLogConfig", common_config=common)
    assert load(access_log=[log]) == (None, [])
    assert [each.quick_retries for each in seen] == [retries]
