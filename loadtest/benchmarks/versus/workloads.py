"""What is measured, and the share of Envoy's cost that each may take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from loadtest.benchmarks.harness import Json
from loadtest.benchmarks.versus import policies, setups
from loadtest.benchmarks.versus.setups import Setup
from loadtest.benchmarks.versus.traffic import Traffic

Load = Literal["unary", "handshakes", "serial", "messages", "idle", "h2load", "large"]

_PLAIN, _TLS, _TOKENS = Traffic(), Traffic(tls=True), Traffic(long_tokens=True)
_HTTP1 = Traffic(connections=64, streams=1, protocol="http1")


@dataclass(frozen=True, slots=True)
class Workload:
    name: str
    title: str
    count: int  # calls, messages or streams in a run
    targets: tuple[float, ...] = ()  # for "serial": at p50 and at p99
    setup: Callable[[], Setup] = Setup
    traffic: Traffic = _PLAIN
    load: Load = "unary"
    # Where Envoy cannot load the same config, what it does in its place.
    envoy_setup: Callable[[], Setup] | None = None


def _with(*filters: Callable[[], Json]) -> Callable[[], Setup]:
    return lambda: Setup([make() for make in filters])


WORKLOADS = (
    Workload(
        "production",
        "Production",
        12_800,
        (0.7,),
        setups.production,
        Traffic(connections=64, streams=2, tls=True, long_tokens=True),
    ),
    Workload("unary", "Plain calls", 24_000, (0.5,)),
    Workload("tls", "TLS", 20_000, (0.6,), traffic=_TLS),
    Workload("log", "A JSON access log of 16 fields", 16_000, (0.7,), lambda: Setup(logs=True)),
    Workload("tokens", "800-byte bearer tokens", 16_000, (0.7,), traffic=_TOKENS),
    Workload("prefixes", "200 prefix routes", 16_000, (0.5,), lambda: Setup(routes=setups.prefix_routes())),
    Workload("regexes", "200 regex routes", 16_000, (0.5,), lambda: Setup(routes=setups.regex_routes())),
    Workload("path-rules", "100 regex rules on the path", 16_000, (0.5,), _with(policies.path_rules)),
    Workload("crowd", "500 TLS connections", 12_000, (0.8,), traffic=Traffic(500, 1, tls=True)),
    Workload("handshakes", "A TLS connection for each call", 1_200, (1.25,), traffic=_TLS, load="handshakes"),
    Workload("large", "1 MiB messages", 480, (1.0,), load="large"),
    Workload("http1", "HTTP/1.1 on both sides", 12_800, (1.0,), lambda: Setup(backend="http1"), _HTTP1),
    Workload("web", "gRPC-Web", 12_800, (1.0,), _with(policies.web), replace(_HTTP1, protocol="grpc-web")),
    Workload("json", "JSON", 6_400, (1.5,), _with(policies.transcoder), replace(_HTTP1, protocol="json")),
    Workload(
        "jwt",
        "A cached RS256 token and a rule on a claim",
        12_000,
        (0.8,),
        _with(policies.jwt, policies.claim_rule),
        _TOKENS,
    ),
    Workload("sampled", "Tracing at 1%", 24_000, (), lambda: setups.traced(1)),
    Workload("traced", "Tracing at 100%", 12_000, (1.0,), lambda: setups.traced(100)),
    Workload("authz", "ext_authz on every call", 10_000, (1.0,), _with(policies.authorizer)),
    Workload("proc", "ext_proc on headers", 8_000, (1.25,), _with(policies.processor)),
    Workload(
        "filters", "A limit, ext_authz and ext_proc, each behind 20 rules", 4_800, (), setups.three_filters
    ),
    Workload("rules", "1,000 rules that can be looked up", 4_000, (0.25,), _with(policies.indexed_rules)),
    Workload("scan", "1,000 rules that look for a text", 2_400, (), _with(policies.scanned_rules)),
    Workload("unindexed", "1,000 rules tried one by one", 2_400, (), _with(policies.unindexed_rules)),
    Workload("h2load", "Plain calls from h2load", 32_000, (1.0,), load="h2load"),
    Workload("serial", "One call at a time", 4_000, (1.0, 1.5), traffic=Traffic(1, 1), load="serial"),
    Workload("messages", "Small messages on open streams", 160_000, (1.0,), load="messages"),
    Workload("idle", "10,000 idle streams", 10_000, (1.5,), traffic=Traffic(100, 100), load="idle"),
    Workload(
        "policy",
        "Message policy (Envoy: no filter)",
        16_000,
        setup=_with(policies.message_policy),
        envoy_setup=Setup,
    ),
    Workload(
        "python",
        "A Python filter (Envoy: ext_proc)",
        12_000,
        setup=_with(policies.python_filter),
        envoy_setup=_with(policies.request_processor),
    ),
)
