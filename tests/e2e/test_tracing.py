"""What Matchgate's spans say, and what becomes of them when the collector or the proxy goes away."""

import os
import signal
import socket
from types import SimpleNamespace

import pytest

from tests.support import configs, plain_http2
from tests.support.authz import GrpcAuthz, HttpAuthz, deny, ext_authz, http_cluster
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.collector import GRPC_SERVICE, PROMPTLY, Collector, provider
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

SPAN = "b7ad6b7169203331"
TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
LOGGERS = "envoy.extensions.access_loggers."
RBAC = configs.extension(
    "guard",
    "envoy.extensions.filters.http.rbac.v3.RBAC",
    rules={
        "action": "DENY",
        "policies": {
            "no admins": {
                "permissions": [{"url_path": {"path": {"prefix": "/admin."}}}],
                "principals": [{"any": True}],
            }
        },
    },
)
SIDE = {"envoy_grpc": {"cluster_name": "backend"}}
# The backend stands in for both servers. Its echo is no verdict on a rate, so the call goes on.
OTHERS = [
    configs.extension(
        "limit",
        "envoy.extensions.filters.http.ratelimit.v3.RateLimit",
        domain="shop",
        timeout="20s",
        rate_limit_service={"grpc_service": SIDE},
    ),
    configs.extension(
        "process",
        "envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor",
        grpc_service={**SIDE, "initial_metadata": [{"key": "fail-with", "value": "13"}]},
        message_timeout="20s",
    ),
]
ROUTES = [
    configs.route("/old.", action={"prefix_rewrite": "/new."}),
    configs.route("/again.", action={"retry_policy": {"retry_on": "unavailable", "num_retries": 1}}),
    configs.route("/dead.", "dead"),
    configs.route("/own.", tracing={"custom_tags": [{"tag": "rpc.service", "literal": {"value": "mine"}}]}),
    configs.route(action={"rate_limits": [{"actions": [{"generic_key": {"descriptor_value": "a"}}]}]}),
]


def log_service():
    common = {"log_name": "calls", "grpc_service": GRPC_SERVICE, "buffer_flush_interval": "1000s"}
    return configs.extension("als", LOGGERS + "grpc.v3.HttpGrpcAccessLogConfig", common_config=common)


@pytest.fixture(scope="module")
def rig():
    authorizers = {
        "grpc": ext_authz(grpc_service={"envoy_grpc": {"cluster_name": "authz"}, "timeout": "20s"}),
        "http": ext_authz(
            http_service={"server_uri": {"uri": "http://a", "cluster": "plain", "timeout": "20s"}}
        ),
    }
    filters = {
        "main": [RBAC],
        **{name: [{"name": "ask", "typed_config": c}] for name, c in authorizers.items()},
    }
    filters["others"] = OTHERS
    ports = {name: free_port() for name in filters}
    tracing = {"provider": provider(), "spawn_upstream_span": True}
    listeners = [
        configs.listener(ports[name], filters[name], ROUTES, name, tracing=tracing) for name in ports
    ]
    with EchoBackend() as backend, Collector() as collector, GrpcAuthz() as authz, HttpAuthz() as plain:
        clusters = [
            configs.cluster(n, port) for n, port in (("backend", backend.port), ("authz", authz.port))
        ]
        clusters += [
            configs.cluster("dead", free_port()),
            http_cluster("plain", plain.port),
            *collector.clusters,
        ]

        def spans_of(trace_id):
            """The call's own, and its children in order."""
            ours = lambda: [span for span in collector.spans if span.trace_id == trace_id]  # noqa: E731
            own = wait_until(lambda: next((span for span in ours() if span.kind == "server"), None))
            return own, sorted(
                (span for span in ours() if span.parent == own.id), key=lambda span: span.start
            )

        def traced(method="/test.Echo/Say", listener="main", **metadata):
            trace_id = os.urandom(16).hex()
            metadata = {name.replace("_", "-"): value for name, value in metadata.items()}
            with channel_to(ports[listener]) as channel:
                unary(channel, method, metadata={"traceparent": f"00-{trace_id}-{SPAN}-01", **metadata})
            return spans_of(trace_id)

        with run_matchgate(configs.bootstrap(listeners, clusters, layered_runtime=PROMPTLY)):
            yield SimpleNamespace(**locals())


def test_a_span_follows_the_rpc_conventions(rig):
    own, [to_backend] = rig.traced("/old.Echo/Say")
    assert own.name == to_backend.name == "old.Echo/Say"
    assert own.start <= to_backend.start < to_backend.end <= own.end
    assert own.attributes.pop("user_agent.original").startswith("grpc-python")
    assert own.attributes == {
        "rpc.system": "grpc",
        "rpc.system.name": "grpc",
        "rpc.service": "old.Echo",
        "rpc.method": "Say",
        "rpc.grpc.status_code": 0,
        "rpc.response.status_code": "OK",
        "server.address": "127.0.0.1",
        "server.port": rig.ports["main"],
        "client.address": "127.0.0.1",
        "network.protocol.version": "2",
        "upstream_cluster": "backend",
        "guid:x-request-id": rig.backend.calls[-1].header("x-request-id"),
    }
    assert to_backend.attributes["network.peer.port"] == rig.backend.port
    assert rig.backend.calls[-1].header("traceparent") == f"00-{own.trace_id}-{to_backend.id}-01"


@pytest.mark.parametrize(("code", "name", "failed"), [(5, "NOT_FOUND", False), (13, "INTERNAL", True)])
def test_the_grpc_status_decides_failure(rig, code, name, failed):
    own, [to_backend] = rig.traced(fail_with=str(code))
    assert (own.failed, own.attributes["rpc.grpc.status_code"]) == (failed, code)
    assert own.attributes.get("error.type") == (name if failed else None)
    assert (to_backend.failed, to_backend.attributes["error.type"]) == (True, name)


def test_each_try_has_a_span(rig):
    _, tries = rig.traced("/again.Echo/Say", fail_with="14")
    assert [call.header("traceparent")[36:52] for call in rig.backend.calls[-2:]] == [
        each.id for each in tries
    ]
    assert [each.failed for each in tries] == [True, True]


def test_a_backend_that_cannot_be_reached_is_no_refusal(rig):
    own, [to_backend] = rig.traced("/dead.Echo/Say")
    assert (own.failed, to_backend.failed, own.attributes["response_flags"]) == (True, True, "UF")
    assert "matchgate.refusal.filter" not in own.attributes


def test_a_refusal_names_its_filter_and_rule(rig):
    own, children = rig.traced("/admin.Users/Delete")
    assert (own.name, children) == ("admin.Users/Delete", [])
    assert own.attributes["matchgate.refusal.filter"] == "guard"
    assert own.attributes["matchgate.refusal.rule"] == "no admins"


def test_a_side_call_is_a_child_span(rig):
    rig.authz.answer = deny()
    own, [check] = rig.traced(listener="grpc", tracestate="a=1")
    assert (check.name, check.kind, check.failed) == (
        "envoy.service.auth.v3.Authorization/Check",
        "client",
        False,
    )
    told = rig.authz.metadata[-1]
    assert (told["traceparent"], told["tracestate"]) == (f"00-{own.trace_id}-{check.id}-01", "a=1")
    assert (own.attributes["matchgate.refusal.filter"], own.attributes["matchgate.reason"]) == (
        "ask",
        "ext_authz_denied",
    )


def test_a_side_request_is_a_child_span(rig):
    own, [check, _] = rig.traced(listener="http")
    assert (check.name, check.attributes["http.response.status_code"]) == ("POST", 200)
    assert dict(rig.plain.checks[-1].headers)[b"traceparent"].decode() == f"00-{own.trace_id}-{check.id}-01"


def test_so_are_those_of_the_rate_limit_and_a_processor(rig):
    own, children = rig.traced(listener="others")
    methods = [(each.attributes["rpc.method"], each.failed) for each in children]
    assert methods == [("ShouldRateLimit", False), ("Process", True)]
    assert [call.header("traceparent")[36:52] for call in rig.backend.calls[-2:]] == [c.id for c in children]
    assert own.attributes["matchgate.refusal.filter"] == "process"


def test_an_unsampled_context_reaches_side_servers_and_the_backend(rig):
    rig.authz.answer, context = b"", f"00-{TRACE}-{SPAN}-00"
    with channel_to(rig.ports["grpc"]) as channel:
        unary(channel, metadata={"traceparent": context})
    assert rig.authz.metadata[-1]["traceparent"] == rig.backend.calls[-1].header("traceparent") == context


def test_a_custom_tag_replaces_an_attribute(rig):
    own, _ = rig.traced("/own.Echo/Say")
    assert (own.name, own.attributes["rpc.service"], own.attributes["rpc.method"]) == (
        "own.Echo/Say",
        "mine",
        "Say",
    )


@pytest.mark.parametrize(
    ("contexts", "flags"),
    [
        ([f"00-{TRACE}-{SPAN}-ff"], "03"),
        ([f"cc-{TRACE}-{SPAN}-01-more"], "01"),
        *(
            (contexts, None)
            for contexts in (
                [""],
                ["junk"],
                [f"00-{TRACE.upper()}-{SPAN}-01"],
                [f"00-{'0' * 32}-{SPAN}-01"],
                [f"00-{TRACE}-{'0' * 16}-01"],
                [f"ff-{TRACE}-{SPAN}-01"],
                [f"00-{TRACE}-{SPAN}-01-more"],
                [f"cc-{TRACE}-{SPAN}-01more"],
                [f"00-{TRACE}-{SPAN}-0g"],
                [f"00-{TRACE}-{SPAN}-01"] * 2,
            )
        ),
    ],
)
def test_a_malformed_context_starts_a_new_trace(rig, contexts, flags):
    # Not by grpcio, which would send only one copy.
    headers = [(":method", "POST"), (":scheme", "http"), (":authority", "a"), (":path", "/test.Echo/Say")]
    headers += [("content-type", "application/grpc"), ("te", "trailers"), ("tracestate", "a=1")]
    plain_http2.request(rig.ports["main"], headers + [("traceparent", each) for each in contexts], [bytes(5)])
    seen = rig.backend.calls[-1]
    version, trace_id, _, sent_flags = seen.header("traceparent").split("-")
    assert (version, sent_flags, trace_id == TRACE) == ("00", flags or "01", bool(flags))
    assert (rig.spans_of(trace_id)[0].parent, seen.header("tracestate")) == (
        (SPAN, "a=1") if flags else ("", None)
    )


def test_a_plain_request_with_bytes_outside_utf8(rig):
    trace_id = os.urandom(16).hex()
    headers = [
        (":method", "GET"),
        (":scheme", "http"),
        (":authority", "a"),
        (":path", "/dead.x?token=secret"),
    ]
    headers += [("traceparent", f"00-{trace_id}-{SPAN}-01"), ("user-agent", b"\xff" + "é".encode() * 200)]
    plain_http2.request(rig.ports["main"], headers)
    own, _ = rig.spans_of(trace_id)
    assert (own.name, own.failed, own.attributes["url.path"]) == ("GET", True, "/dead.x")
    assert own.attributes["user_agent.original"] == "\ufffd" + "é" * 127 + "\ufffd"


@pytest.mark.parametrize("workers", ["1", "2"])
def test_what_waits_is_sent_at_exit(backend, workers):
    port = free_port()
    never = {"layers": [{"name": "slow", "static_layer": {"tracing.opentelemetry.flush_interval_ms": 10**6}}]}
    listener = configs.listener(port, tracing={}, access_log=[log_service()])
    with Collector() as collector:
        clusters = [configs.cluster("backend", backend.port), *collector.clusters]
        config = configs.bootstrap([listener], clusters, layered_runtime=never, tracing={"http": provider()})
        with run_matchgate(config, "--concurrency", workers) as proxy:
            for _ in range(4):
                with channel_to(port) as channel:
                    assert unary(channel).status == "OK"
            assert (collector.spans, collector.entries) == ([], [])
            proxy.popen.send_signal(signal.SIGTERM)
            assert proxy.popen.wait(30) == 0
        assert (len(collector.spans), len(collector.entries)) == (4, 4)


def test_a_swap_sends_what_the_old_config_held(backend):
    port = free_port()
    with Collector() as collector:
        clusters = [configs.cluster("backend", backend.port), *collector.clusters]
        config = configs.bootstrap([configs.listener(port, access_log=[log_service()])], clusters)
        with run_matchgate(config) as proxy, channel_to(port) as channel:
            assert unary(channel).status == "OK"
            proxy.write_config(configs.bootstrap([configs.listener(port)], clusters))
            proxy.popen.send_signal(signal.SIGHUP)
            wait_until(lambda: collector.entries, "the entry")


def test_a_silent_or_missing_collector_fails_no_call(backend):
    ports = free_port(), free_port()
    missing = provider(grpc_service={"envoy_grpc": {"cluster_name": "nowhere"}})
    listeners = [
        configs.listener(
            ports[0], name="silent", tracing={"provider": provider()}, access_log=[log_service()]
        ),
        configs.listener(ports[1], name="missing", tracing={"provider": missing}),
    ]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        clusters = [
            configs.cluster("backend", backend.port),
            configs.cluster("collector", silent.getsockname()[1]),
        ]
        with run_matchgate(configs.bootstrap(listeners, clusters, layered_runtime=PROMPTLY)) as proxy:
            for port in ports:
                with channel_to(port) as channel:
                    assert {unary(channel).status for _ in range(20)} == {"OK"}
            wait_until(lambda: "cannot send spans to 'nowhere'" in proxy.log)
            proxy.popen.send_signal(signal.SIGTERM)
            assert proxy.popen.wait(30) == 0
            assert proxy.log.count("20 spans or log entries were not sent") == 2
            assert "Traceback" not in proxy.log
