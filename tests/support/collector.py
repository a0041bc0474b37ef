"""A collector of spans and log entries, and the config that names it."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from envoy.service.accesslog.v3.als_pb2 import StreamAccessLogsMessage
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support import configs
from tests.support.backend import Server
from tests.support.http_bodies import body_of

GRPC_SERVICE = {"envoy_grpc": {"cluster_name": "collector"}}
# Envoy would hold spans for five seconds.
PROMPTLY = {"layers": [{"name": "fast", "static_layer": {"tracing.opentelemetry.flush_interval_ms": 20}}]}


def http_service(path):
    return {
        "http_uri": {"uri": f"http://collector.test{path}", "cluster": "http_collector", "timeout": "10s"},
        "request_headers_to_add": [{"header": {"key": "X-Tenant", "value": "acme"}}],
    }


def provider(**fields):
    if "http_service" not in fields:
        fields.setdefault("grpc_service", GRPC_SERVICE)
    kind = "envoy.config.trace.v3.OpenTelemetryConfig"
    return configs.extension("envoy.tracers.opentelemetry", kind, **{"service_name": "proxy", **fields})


def plain(value):
    kind = value.WhichOneof("value")
    if kind == "array_value":
        return [plain(item) for item in value.array_value.values]
    return as_dict(value.kvlist_value.values) if kind == "kvlist_value" else kind and getattr(value, kind)


def as_dict(pairs):
    found = {pair.key: plain(pair.value) for pair in pairs}
    assert len(found) == len(pairs), "a key is repeated"
    return found


def _leaves(resources):
    """Our copy of OTLP has older names for the same field numbers."""
    for resource in resources:
        for scope in getattr(resource, resource.DESCRIPTOR.fields_by_number[2].name):
            for leaf in getattr(scope, scope.DESCRIPTOR.fields_by_number[2].name):
                yield resource.resource.attributes, leaf


class Collector(Server):
    def __init__(self, **options):
        self.spans, self.records, self.entries, self.http_requests = [], [], [], []
        self.streams = []  # for each, the identifier of each message
        super().__init__(**options)
        collector = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self):
                collector.http_requests.append((self.path, {k.lower(): v for k, v in self.headers.items()}))
                collector.take("trace" in self.path, body_of(self))
                self.send_response(200)
                self.send_header("content-length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._http.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def clusters(self):
        assignment = configs.load_assignment("http_collector", self._http.server_port)
        http = {"name": "http_collector", "connect_timeout": "10s", "load_assignment": assignment}
        return [configs.cluster("collector", self.port), http]

    def serve(self, method, requests, context):
        if method.endswith("/StreamAccessLogs"):
            self.streams.append(identifiers := [])
            for message in map(StreamAccessLogsMessage.FromString, requests):
                identifiers.append(message.identifier)
                self.entries += [*message.http_logs.log_entry, *message.tcp_logs.log_entry]
        else:
            self.take("trace" in method, next(requests))
        yield b""

    def take(self, is_trace, data):
        if not is_trace:
            for resource, record in _leaves(ExportLogsServiceRequest.FromString(data).resource_logs):
                self.records.append(
                    SimpleNamespace(
                        resource=as_dict(resource),
                        body=plain(record.body),
                        attributes=as_dict(record.attributes),
                        trace_id=record.trace_id.hex(),
                        time=record.time_unix_nano / 1e9,
                    )
                )
            return
        for resource, span in _leaves(ExportTraceServiceRequest.FromString(data).resource_spans):
            self.spans.append(
                SimpleNamespace(
                    resource=as_dict(resource),
                    name=span.name,
                    kind={2: "server", 3: "client"}[span.kind],
                    trace_id=span.trace_id.hex(),
                    id=span.span_id.hex(),
                    parent=span.parent_span_id.hex(),
                    state=span.trace_state,
                    attributes=as_dict(span.attributes),
                    failed=span.status.code == 2,
                    start=span.start_time_unix_nano / 1e9,
                    end=span.end_time_unix_nano / 1e9,
                )
            )

    def stop(self, grace=None):
        self._http.shutdown()
        self._http.server_close()
        super().stop(grace)
