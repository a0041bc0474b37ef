import pytest

from filters.core.base.call import Call
from filters.core.reading.errors import ConfigError
from tests.support.fakes import build_filter, grpc_headers
from tests.support.processor import SERVICE, ext_proc, mode, per_route

OTHER = {"envoy_grpc": {"cluster_name": "other"}}
OFF = per_route(disabled=True)


def overrides(**fields):
    return per_route(overrides=fields)


def settings(*route_configs, **config):
    return build_filter(ext_proc(**config), overrides=route_configs)._settings


def metadata(**values):
    return [{"key": key, "value": value} for key, value in values.items()]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"grpc_service": None}, "grpc_service: this field is required"),
        ({"http_service": {}}, "http_service: Matchgate does not support"),
        (
            {"metadata_options": {"forwarding_namespaces": {"typed": ["a"]}}},
            "typed: Matchgate does not support",
        ),
        ({"message_timeout": "3601s"}, "message_timeout: this cannot be over 3600s"),
        ({"max_message_timeout": "-1s"}, "max_message_timeout: a duration cannot be negative"),
        ({"processing_mode": {"request_body_mode": 9}}, "request_body_mode: 9 is not a known mode"),
        ({"allowed_override_modes": [{"request_trailer_mode": 3}]}, "[0].request_trailer_mode: 3 is not"),
        (
            {"processing_mode": mode("FULL_DUPLEX_STREAMED")},
            "request_trailer_mode: FULL_DUPLEX_STREAMED needs",
        ),
        ({"route_cache_action": 3}, "route_cache_action: 3 is not a known action"),
        ({"route_cache_action": "CLEAR", "disable_clear_route_cache": True}, "not both"),
        ({"status_on_error": {}}, "status_on_error.code: 0 is not a known HTTP status"),
        ({"forward_rules": {"allowed_headers": {}}}, "allowed_headers.patterns: at least one"),
        ({"mutation_rules": {"allow_expression": {"regex": "("}}}, "mutation_rules.allow_expression"),
        ({"request_attributes": ["request.path", "request.nope"]}, "request_attributes[1]: "),
        ({"response_attributes": ["response.cod"]}, "did you mean 'code'?"),
    ],
)
def test_a_mistake_is_named_with_its_place(config, message):
    with pytest.raises(ConfigError) as raised:
        settings(**config)
    assert message in str(raised.value)


def test_all_mistakes_are_reported_at_once():
    with pytest.raises(ConfigError) as raised:
        settings(grpc_service=None, message_timeout="4000s", route_cache_action=3)
    assert len(raised.value.problems) == 3


@pytest.mark.parametrize(
    ("route_config", "message"),
    [
        (per_route(), "override[0]: one of overrides and disabled: true is required"),
        (per_route(disabled=False), "override[0]: one of overrides and disabled: true is required"),
        (overrides(grpc_service={}), "override[0].overrides.grpc_service: one of"),
        (overrides(grpc_initial_metadata=metadata(a="\n")), "overrides.grpc_initial_metadata[0]: "),
        (overrides(grpc_initial_metadata=metadata(host="a")), "cannot be a pseudo-header"),
        (overrides(async_mode=True), "async_mode: Matchgate does not support"),
    ],
)
def test_a_mistake_on_a_route_is_found_even_under_a_disabled_one(route_config, message):
    with pytest.raises(ConfigError) as raised:
        settings(route_config, OFF)
    assert message in str(raised.value)


def test_the_most_specific_config_says_whether_the_filter_runs():
    assert build_filter(ext_proc(), overrides=[overrides(), OFF]) is None
    assert build_filter(ext_proc(processing_mode=mode(headers="SKIP"))) is None
    assert not settings(overrides(processing_mode=mode("BUFFERED")), OFF, overrides()).mode.request.body


def test_route_configs_merge_field_by_field():
    merged = settings(
        overrides(failure_mode_allow=True, grpc_initial_metadata=metadata(a="host", b="host")),
        overrides(
            grpc_service={**OTHER, "initial_metadata": metadata(a="service", c="service")},
            grpc_initial_metadata=metadata(b="route"),
            request_attributes=["request.id"],
            metadata_options={"forwarding_namespaces": {}},
        ),
        grpc_service={**SERVICE, "initial_metadata": metadata(d="filter")},
        metadata_options={
            "forwarding_namespaces": {"untyped": ["f"]},
            "receiving_namespaces": {"untyped": ["r"]},
        },
    )
    target = merged.channel.target
    assert (target.cluster, merged.failure_mode_allow, [*merged.request_attributes]) == (
        "other",
        True,
        ["request.id"],
    )
    assert {name: value for name, value, _ in target.metadata} == {
        b"a": b"host",
        b"b": b"route",
        b"c": b"service",
    }
    assert (merged.forwarded_namespaces, merged.received_namespaces) == ((), ("r",))


def test_an_observer_gets_no_body_that_would_have_to_be_held():
    observed = settings(observability_mode=True, processing_mode=mode("BUFFERED", "STREAMED")).mode
    assert (observed.request.body.name, observed.response.body.name) == ("NONE", "STREAMED")


def test_explain_says_what_would_be_sent():
    built = build_filter(ext_proc(processing_mode=mode("GRPC", response_header_mode="SKIP")))
    (step,) = built.explain(Call(grpc_headers()))
    assert step.facts["sent"] == ["request headers", "request body (GRPC)"]
