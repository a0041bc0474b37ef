"""Access logs that go to a collector. Real Envoy runs the same config."""

import time
from types import SimpleNamespace

import pytest

from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.collector import GRPC_SERVICE, Collector, http_service, provider
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, wait_until

LOGGERS = "envoy.extensions.access_loggers."
SOON = {"buffer_flush_interval": "0.02s"}
COMMON = {"grpc_service": GRPC_SERVICE, "transport_api_version": "V3", **SOON}
TAGS = [{"tag": "tenant", "request_header": {"name": "x-tenant"}}]
TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"


def pairs(**values):
    return {"values": [{"key": key, "value": {"string_value": text}} for key, text in values.items()]}


def otlp_log(**fields):
    return configs.extension("otlp", LOGGERS + "open_telemetry.v3.OpenTelemetryAccessLogConfig", **fields)


CALL_LOGS = [
    configs.extension(
        "als",
        LOGGERS + "grpc.v3.HttpGrpcAccessLogConfig",
        common_config={"log_name": "calls", "custom_tags": TAGS, **COMMON},
        additional_request_headers_to_log=["X-Tenant", "x-absent"],
        additional_response_headers_to_log=["echo-me"],
        additional_response_trailers_to_log=["grpc-status"],
    ),
    otlp_log(
        common_config={"log_name": "by_grpc", **COMMON},
        body={"string_value": '%REQ(:PATH)% "%REQ(x-tenant)%" %REQ(x-absent)% %TRACE_ID%\n'},
        attributes=pairs(code="%RESPONSE_CODE%"),
        resource_attributes=pairs(region="north"),
    ),
    otlp_log(
        http_service=http_service("/v1/logs"),
        log_name="by_http",
        custom_tags=TAGS,
        body={"kvlist_value": pairs(status="%GRPC_STATUS%")},
        **SOON,
    ),
]
CONNECTION_LOG = configs.extension(
    "als", LOGGERS + "grpc.v3.TcpGrpcAccessLogConfig", common_config={"log_name": "connections", **COMMON}
)


@pytest.fixture(scope="module", params=PROXIES)
def seen(request):
    port = free_port()
    routes = [configs.route("/test.", name="echo")]
    listener = configs.listener(port, routes=routes, access_log=CALL_LOGS, tracing={"provider": provider()})
    listener["access_log"] = [CONNECTION_LOG]
    metadata = {"x-tenant": "acme", "echo-me": "yes", "traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"}
    with EchoBackend() as backend, Collector() as collector:
        config = configs.bootstrap(
            [listener], [configs.cluster("backend", backend.port), *collector.clusters]
        )

        def entries(kind):
            return [each for each in collector.entries if each.DESCRIPTOR.name.startswith(kind)]

        with PROXIES[request.param](config), channel_to(port) as channel:
            unary(channel, metadata=metadata)
            # Each log flushes by itself, and two exports under way at once may overtake each other.
            wait_until(lambda: entries("HTTP") and len(collector.records) == 2)
            unary(channel, "/other.Echo/Say")
            channel.close()
            wait_until(lambda: len(entries("HTTP")) == 2 and len(collector.records) == 4)
            wait_until(lambda: any(each.connection_properties.received_bytes for each in entries("TCP")))
    first = {record.resource["log_name"]: record for record in collector.records[::-1]}
    calls, connections = entries("HTTP"), entries("TCP")
    return SimpleNamespace(**locals())


def test_a_call_in_the_access_log_service(seen):
    entry = seen.calls[0]
    common, request, response = entry.common_properties, entry.request, entry.response
    assert entry.protocol_version == entry.HTTP2
    assert (request.request_method, request.scheme, request.path) == (3, "http", "/test.Echo/Say")
    assert (request.request_body_bytes, response.response_body_bytes) == (10, 10)
    assert (response.response_code.value, response.response_code_details) == (200, "via_upstream")
    assert dict(request.request_headers) == {"x-tenant": "acme"}
    assert (dict(response.response_headers), dict(response.response_trailers)) == (
        {"echo-me": "yes"},
        {"grpc-status": "0"},
    )
    assert (common.route_name, common.upstream_cluster, common.access_log_type) == ("echo", "backend", 6)
    assert common.upstream_remote_address.socket_address.port_value == seen.backend.port
    assert common.downstream_local_address.socket_address.port_value == seen.port
    assert common.downstream_remote_address.socket_address.address == "127.0.0.1"
    assert (dict(common.custom_tags), common.upstream_request_attempt_count) == ({"tenant": "acme"}, 1)
    assert common.stream_id == request.request_id != ""
    assert 0 < common.time_to_first_upstream_tx_byte.ToNanoseconds() < common.duration.ToNanoseconds()
    assert abs(common.start_time.seconds - time.time()) < 300


def test_a_call_without_a_route(seen):
    entry = seen.calls[1]
    assert [field.name for field, _ in entry.common_properties.response_flags.ListFields()] == [
        "no_route_found"
    ]
    assert entry.response.response_code_details == "route_not_found"


def test_a_connection_in_the_access_log_service(seen):
    entry = max(seen.connections, key=lambda each: each.connection_properties.received_bytes)
    assert entry.connection_properties.sent_bytes > 0
    assert entry.common_properties.downstream_local_address.socket_address.port_value == seen.port


def test_only_the_first_message_of_a_stream_says_who_sends(seen):
    streams = {stream[0].log_name: stream for stream in seen.collector.streams}
    assert streams.keys() == {"calls", "connections"}
    assert [identifier.node.id for identifier in streams["calls"]] == ["test", ""]


def test_otlp_by_grpc(seen):
    record = seen.first["by_grpc"]
    assert record.body == f'/test.Echo/Say "acme" - {TRACE}\n'
    assert (record.attributes, record.trace_id) == ({"code": "200"}, TRACE)
    own = {"log_name": "by_grpc", "zone_name": "", "cluster_name": "test", "node_name": "test"}
    assert record.resource == own | {"region": "north"}
    assert abs(record.time - time.time()) < 300


def test_otlp_by_http(seen):
    record = seen.first["by_http"]
    assert (record.body, record.attributes) == ({"status": "OK"}, {"tenant": "acme"})
    path, headers = seen.collector.http_requests[0]
    assert (path, headers["host"], headers["x-tenant"]) == ("/v1/logs", "collector.test", "acme")
    assert headers["content-type"] == "application/x-protobuf"
