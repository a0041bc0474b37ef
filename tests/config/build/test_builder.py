"""What the builder accepts, refuses and remembers, without sockets to a proxy."""

import os
import socket
from collections import Counter

import pytest
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.route.v3.route_pb2 import RouteConfiguration

from config.build.bootstrap import read_bootstrap
from config.build.builder import Builder
from config.loading.kinds import Key, Kind, Resource
from filters.core.base.headers import Headers
from filters.core.chain.chain import Chain
from filters.core.chain.recording import RecordedCall
from filters.core.reading.errors import ConfigError
from filters.core.reading.typed import unsupported_type
from proxy.downstream.sockets import listen_on
from proxy.process.settings import ConfigFlags
from tests.support.certificates import Pki, downstream_tls, inline, upstream_tls
from tests.support.configs import bootstrap, cluster, extension, listener, route, route_config
from tests.support.loading import as_yaml, parse, read
from tests.support.routing_scenarios import add, switch

CA = Pki()
BACKEND = cluster("backend", 1)
KEEPALIVE = {"level": socket.SOL_SOCKET, "name": socket.SO_KEEPALIVE, "int_value": 1}


def build(main=None, backend=BACKEND, builder=None, **fields):
    loaded = read_bootstrap(parse(as_yaml(bootstrap([main or listener(1)], [backend], **fields))))
    return loaded.build_static(builder or Builder(ConfigFlags().environment()))


def mistakes(**parts):
    with pytest.raises(ConfigError) as caught:
        build(**parts)
    return [str(problem) for problem in caught.value.problems]


def admit(snapshot, *headers):
    call = RecordedCall(Chain(), Headers.of([(":authority", "a"), (":path", "/a.B/C"), *headers]))
    return snapshot.listeners["main"].chains[0].manager.admission.admit(call)


def secured(tls):
    main = listener(1)
    main["filter_chains"][0]["transport_socket"] = tls
    return main


def with_endpoint_metadata(**values):
    backend = cluster("backend", 1)
    backend["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["metadata"] = {
        "filter_metadata": {"envoy.lb": values}
    }
    return backend


def authz(**service):
    return extension("authz", "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz", grpc_service=service)


def weighted(**weights):
    entries = [
        {"name": name, **({} if weight is None else {"weight": weight})} for name, weight in weights.items()
    ]
    return {"match": {"prefix": "/"}, "route": {"weighted_clusters": {"clusters": entries}}}


def test_common_tuning_loads_and_only_what_is_ignored_warns():
    stats = extension(
        "stats", "envoy.extensions.filters.http.grpc_stats.v3.FilterConfig", emit_filter_state=True
    )
    main = {
        **listener(1, [stats], request_headers_timeout="5s"),
        "enable_reuse_port": True,
        "drain_type": "MODIFY_ONLY",
    }
    backend = {**with_endpoint_metadata(canary=True), "respect_dns_ttl": True, "metadata": {}}
    layers = [{"name": "a", "admin_layer": {}}, {"name": "b", "static_layer": {}}]
    snapshot = build(main, backend, layered_runtime={"layers": layers})
    assert sorted(warning.path.rpartition(".")[2] for warning in snapshot.warnings) == [
        "emit_filter_state",
    ]


LEAF = CA.issue("a.test")
TCP_PROXY = extension("tcp", "envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy")
REFUSED = {
    "socket_options[0]: this level and name": {
        "main": {**listener(1), "socket_options": [{**KEEPALIVE, "level": 99}]}
    },
    "TcpProxy' is not supported here; TCP proxying": {
        "main": {**listener(1), "filter_chains": [{"filters": [TCP_PROXY]}]}
    },
    "clusters[0].weight: this field is required": {"main": listener(1, routes=[weighted(backend=None)])},
    "max_response_headers_kb: this belongs in a cluster": {
        "main": listener(1, common_http_protocol_options={"max_response_headers_kb": 1})
    },
    "a time cannot hold a control character": {
        "main": listener(1, routes=[route(request_headers_to_add=[add("a", "%START_TIME(%n)%")])])
    },
    "sni: 'a..b' is not a host name": {
        "backend": {**BACKEND, "transport_socket": upstream_tls(CA, sni="a..b")}
    },
    "this needs sni or auto_host_sni": {
        "backend": {**BACKEND, "transport_socket": upstream_tls(CA, auto_sni_san_validation=True)}
    },
    "crl: this holds no revocation list": {
        "main": secured(downstream_tls(LEAF, trusted=CA, validation={"crl": inline(CA.pem)}))
    },
    "needs a validation_context with a trusted_ca": {"main": secured(downstream_tls(LEAF, required=True))},
    "ecdh_curves: one of P-256": {"main": secured(downstream_tls(LEAF, parameters={"ecdh_curves": ["P-1"]}))},
}


@pytest.mark.parametrize("expected", REFUSED)
def test_a_refusal_names_its_cause(expected):
    [found] = mistakes(**REFUSED[expected])
    assert expected in found + "\n"


def test_no_mistake_hides_another():
    action = {"prefix_rewrite": "\n", "retry_policy": {"retry_back_off": {}}, "timeout": "-1s", "cluster": ""}
    broken = route(action=action, request_headers_to_add=[add(":a", "1"), add("b", "%")])
    broken["match"] = {"safe_regex": {"regex": "("}, "headers": [{"name": ""}, {"name": "a b"}]}
    main = listener(1, routes=[broken], codec_type="HTTP3", via="\n", request_timeout="-1s")
    main["filter_chains"][0]["filter_chain_match"] = {"server_names": ["a*"]}
    main["filter_chains"][0]["filters"][0]["typed_config"]["route_config"]["virtual_hosts"][0]["name"] = ""
    assert len(mistakes(main=main)) == 14


def test_a_field_from_a_newer_control_plane_is_not_dropped():
    data = Cluster(name="a").SerializeToString() + b"\xf8\x3e\x01"
    resource = Resource(Key(Kind.CLUSTER, "a"), data, "cluster")
    with pytest.raises(ConfigError, match="field number 1007 is not known"):
        Builder(ConfigFlags().environment()).references(resource)


def test_socket_options_reach_accepted_connections():
    [binding] = build({**listener(0), "socket_options": [KEEPALIVE]}).listeners["main"].bindings
    with (
        listen_on(binding, 0) as server,
        socket.create_connection(server.getsockname()),
        server.accept()[0] as accepted,
    ):
        assert accepted.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_weights_share_out_calls():
    main = listener(1, routes=[weighted(a=1, b=0, c=3)])
    main["filter_chains"][0]["filters"][0]["typed_config"]["route_config"]["validate_clusters"] = False
    snapshot = build(main)
    counts = Counter(admit(snapshot).cluster for _ in range(4000))
    assert set(counts) == {"a", "c"}
    assert 800 < counts["a"] < 1200


def test_a_header_cannot_choose_a_filters_own_target():
    by_header = {"match": {"prefix": "/"}, "route": {"cluster_header": "to"}}
    snapshot = build(listener(1, [authz(google_grpc={"target_uri": "127.0.0.1:1"})], [by_header]))
    [own] = snapshot.clusters.keys() - {"backend"}
    assert [admit(snapshot, ("to", name)).cluster for name in ("backend", own)] == ["backend", ""]


def test_underscores_can_refuse_a_request():
    snapshot = build(
        listener(1, common_http_protocol_options={"headers_with_underscores_action": "REJECT_REQUEST"})
    )
    assert admit(snapshot, ("x-user", "a_b")).reply is None
    assert admit(snapshot, ("x_user", "a")).reply.http_status == 400


def test_a_file_is_read_again_even_if_its_size_and_time_are_kept(tmp_path):
    body, builder = tmp_path / "body", Builder(ConfigFlags().environment())
    reply = {"match": {"prefix": "/"}, "direct_response": {"status": 200, "body": {"filename": str(body)}}}
    snapshots = []
    for text in ("one", "two"):
        body.write_text(text)
        os.utime(body, (0, 0))
        snapshots += [build(listener(1, routes=[reply]), builder=builder) for _ in range(2)]
    assert [admit(snapshot).reply.body for snapshot in snapshots] == [b"one", b"one", b"two", b"two"]
    assert snapshots[0].listeners["main"] is snapshots[1].listeners["main"]


def test_a_warning_about_routes_ends_when_the_listener_gains_their_filter():
    def resource(kind, name, config, message_class):
        key = Key(kind, name)
        return {key: Resource(key, read(as_yaml(config), message_class).SerializeToString(), name)}

    builder = Builder(ConfigFlags().environment())
    routes = resource(Kind.ROUTES, "routes", route_config(**switch(disabled=True)), RouteConfiguration)
    rds = {"route_config_name": "routes", "config_source": {"ads": {}}}
    causes = []
    for filters in ([], [extension("deny", "envoy.extensions.filters.http.rbac.v3.RBAC", rules={})]):
        main = resource(Kind.LISTENER, "main", listener(1, filters, rds=rds), Listener)
        causes.append([warning.cause for warning in builder.build(main | routes).warnings])
    assert causes == [["no filter has this name"], []]


def test_a_misspelt_type_gets_the_right_suggestion():
    [found] = mistakes(
        main=listener(1, [extension("a", "envoy.extensions.filters.http.rbac.v3.RBACPerRoute")])
    )
    assert "did you mean" not in found
    hint = unsupported_type("envoy.config.filter.v2.ExtAuthz", ["a.v3.RBAC", "a.v3.ExtAuthz"])
    assert hint.endswith("did you mean 'a.v3.ExtAuthz'?")
