"""The bootstraps of the workloads."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from loadtest.benchmarks import harness
from loadtest.benchmarks.harness import Json, extension
from loadtest.benchmarks.versus import credentials, policies
from loadtest.benchmarks.versus.traffic import SERVICES, Traffic

_LOG_FIELDS = {
    "start_time": "%START_TIME%",
    "method": "%REQ(:METHOD)%",
    "path": "%REQ(:PATH)%",
    "authority": "%REQ(:AUTHORITY)%",
    "protocol": "%PROTOCOL%",
    "response_code": "%RESPONSE_CODE%",
    "response_flags": "%RESPONSE_FLAGS%",
    "grpc_status": "%GRPC_STATUS%",
    "bytes_received": "%BYTES_RECEIVED%",
    "bytes_sent": "%BYTES_SENT%",
    "duration": "%DURATION%",
    "user_agent": "%REQ(USER-AGENT)%",
    "request_id": "%REQ(X-REQUEST-ID)%",
    "client": "%DOWNSTREAM_REMOTE_ADDRESS%",
    "upstream_host": "%UPSTREAM_HOST%",
    "upstream_cluster": "%UPSTREAM_CLUSTER%",
}
# Both proxies refuse the 1,025th open call by default.
_ROOM_FOR_IDLE_STREAMS = {"circuit_breakers": {"thresholds": [{"max_requests": 20_000}]}}


@dataclass(frozen=True, slots=True)
class Setup:
    filters: Sequence[Json] = ()
    routes: Sequence[Json] = ()
    manager: Json = field(default_factory=dict)
    logs: bool = False
    backend: str = "backend"

    def bootstrap(self, port: int, admin: int, servers: dict[str, int], traffic: Traffic, log: str) -> Json:
        manager = self.manager | ({"access_log": [json_log(log)]} if self.logs else {})
        routes = self.routes or [{"match": {"prefix": "/"}, "route": {"cluster": self.backend}}]
        listener = harness.listener(port, self.filters, routes, **manager)
        if traffic.tls:
            listener["filter_chains"][0]["transport_socket"] = server_tls()
        extra = _ROOM_FOR_IDLE_STREAMS if traffic.connections * traffic.streams > 1024 else {}
        clusters = [harness.cluster(name, at, **extra) for name, at in servers.items()]
        for cluster in clusters:
            if cluster["name"] == "http1":
                del cluster["typed_extension_protocol_options"]
        return {
            "admin": {"address": harness.address(admin)},
            "static_resources": {"listeners": [listener], "clusters": clusters},
        }


def json_log(path: str) -> Json:
    kind = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
    return extension("file", kind, path=path, log_format={"json_format": _LOG_FIELDS})


def server_tls() -> Json:
    chain, key = credentials.certificate_and_key()
    pair = {"certificate_chain": {"inline_string": chain}, "private_key": {"inline_string": key}}
    context = {"tls_certificates": [pair], "alpn_protocols": ["h2", "http/1.1"]}
    kind = "envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext"
    return extension("tls", kind, common_tls_context=context)


def prefix_routes(**action: Json) -> list[Json]:
    return [{"match": {"prefix": f"/{s}/"}, "route": {"cluster": "backend", **action}} for s in SERVICES]


def regex_routes() -> list[Json]:
    patterns = ("/" + service.replace(".", r"\.") + "/[A-Z][a-z]+" for service in SERVICES)
    return [{"match": {"safe_regex": {"regex": p}}, "route": {"cluster": "backend"}} for p in patterns]


def production() -> Setup:
    retries = {"retry_on": "unavailable,reset,connect-failure", "num_retries": 2}
    filters = [policies.mixed_rules(), policies.local_limit()]
    return Setup(filters, prefix_routes(retry_policy=retries), logs=True)


def three_filters() -> Setup:
    filters = (policies.local_limit(), policies.authorizer(), policies.processor())
    return Setup([policies.behind_rules(20, each) for each in filters])


def traced(percent: int) -> Setup:
    provider = extension(
        "otel",
        "envoy.config.trace.v3.OpenTelemetryConfig",
        grpc_service=policies.service("collector"),
        service_name="bench",
    )
    return Setup(manager={"tracing": {"provider": provider, "random_sampling": {"value": percent}}})
