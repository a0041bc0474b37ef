"""A mistake in a route or a connection manager is refused, with its place."""

import pytest
from envoy.config.route.v3.route_components_pb2 import RouteAction

from config.build.builder import Builder
from filters.core.reading.errors import ConfigError, Where
from filters.routing.timeouts import read_timeouts
from proxy.process.settings import ConfigFlags
from tests.support.configs import bootstrap, cluster, extension, listener, route, typed
from tests.support.in_process import load

XFF = "envoy.extensions.http.original_ip_detection.xff.v3.XffConfig"
EARLY = "envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation"
PRIORITIES = "envoy.extensions.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig"
ANY_CALL = {"header_filter": {"header": {"name": ":path"}}}


def build(**manager):
    config = load(bootstrap([listener(1, **manager)], [cluster("backend", 1)]))
    return config.build_static(Builder(ConfigFlags().environment()))


def action(**fields):
    return {"routes": [route(action=fields)]}


def mirror(**policy):
    return action(request_mirror_policies=[policy])


def detector(**fields):
    return {"original_ip_detection_extensions": [extension("xff", XFF, **fields)]}


def mapper(**fields):
    return {"local_reply_config": {"mappers": [fields]}}


MISTAKES = {
    "request_mirror_policies[0]: exactly one of": mirror(cluster="backend", cluster_header="x"),
    "request_mirror_policies[0].cluster: ": mirror(cluster="absent"),
    "host_rewrite_literal: this is not a host": mirror(cluster="backend", host_rewrite_literal="a/b"),
    "route: set only one of path_rewrite": action(path_rewrite="/a", prefix_rewrite="/b"),
    "host_rewrite: the operator NOTHING": action(host_rewrite="%NOTHING%"),
    "cookie.name: a name with no space": action(hash_policy=[{"cookie": {"name": "a;b"}}]),
    "cookie: this cannot hold a control": action(hash_policy=[{"cookie": {"name": "a", "path": "/\n"}}]),
    "update_frequency: a number above": action(retry_policy={"retry_priority": extension("p", PRIORITIES)}),
    "reset_headers: this field is required": action(retry_policy={"rate_limited_retry_back_off": {}}),
    "scheme_to_overwrite: use http or": {"scheme_header_transformation": {"scheme_to_overwrite": "ftp"}},
    "extensions: these cannot be combined": {"use_remote_address": True, **detector()},
    "typed_config: set xff_num_trusted_hops or": detector(xff_num_trusted_hops=1, xff_trusted_cidrs={}),
    "mutations: this field is required": {"early_header_mutation_extensions": [extension("e", EARLY)]},
    "request_id_extension.typed_config: type": {"request_id_extension": {"typed_config": typed(XFF)}},
    "mappers[0].filter: this field is required": mapper(status_code=500),
    "status_code: this must be from 200 to 599": mapper(filter=ANY_CALL, status_code=100),
    "body_format_override: one of": mapper(filter=ANY_CALL, body_format_override={}),
}


@pytest.mark.parametrize("expected", MISTAKES)
def test_a_mistake_is_named(expected):
    with pytest.raises(ConfigError) as caught:
        build(**MISTAKES[expected])
    (problem,) = caught.value.problems
    assert expected in str(problem)


WARNINGS = {
    "did you mean 'unavailable'": action(retry_policy={"retry_on": "unavailible"}),
    "max_stream_duration replaces this field": action(max_grpc_timeout="1s", max_stream_duration={}),
    "HTTP/2 cannot carry the header": {
        "routes": [route(request_headers_to_add=[{"header": {"key": "connection", "value": "close"}}])]
    },
}


@pytest.mark.parametrize("expected", WARNINGS)
def test_what_envoy_loads_and_leaves_out_gets_a_warning(expected):
    (warning,) = build(**WARNINGS[expected]).warnings
    assert expected in str(warning)


def test_a_route_with_a_stream_duration_has_no_default_timeout():
    def timeout_of(**fields):
        return read_timeouts(RouteAction(**fields), Where()).response

    assert timeout_of() == 15
    assert timeout_of(max_stream_duration={}) == 0
    assert timeout_of(max_stream_duration={}, timeout={"seconds": 3}) == 3
