"""Peers built on OpenTelemetry's own packages. Runs in their environment, which has none of ours.

It serves a collector, an authorizer and a backend, and prints their ports. For each port that it reads it
makes one call from an instrumented client. It prints each span that the collector gets, as a line of JSON.
"""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.instrumentation.grpc import client_interceptor, server_interceptor
from opentelemetry.instrumentation.grpc.grpcext import intercept_channel
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

from tests.support.http_bodies import body_of

DIRECT = (("grpc.enable_http_proxy", 0),)
printing = threading.Lock()


def say(**facts):
    with printing:
        print(json.dumps(facts), flush=True)


def collect(request):
    for group in messages.ExportTraceServiceRequest.FromString(request).resource_spans:
        resource = {pair.key: pair.value.string_value for pair in group.resource.attributes}
        for span in (span for scope in group.scope_spans for span in scope.spans):
            ids = {
                "trace": span.trace_id.hex(),
                "id": span.span_id.hex(),
                "parent": span.parent_span_id.hex(),
            }
            say(service=resource["service.name"], name=span.name, kind=span.kind, **ids)
    return b""


class HttpCollector(BaseHTTPRequestHandler):
    def do_POST(self):
        collect(body_of(self))
        self.send_response(200)
        self.send_header("content-length", "0")
        self.end_headers()


def serve(answer, *interceptors):
    class Handler(grpc.GenericRpcHandler):
        def service(self, details):
            return grpc.unary_unary_rpc_method_handler(lambda request, context: answer(request))

    server = grpc.server(ThreadPoolExecutor(4), [Handler()], interceptors)
    server.port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    return server


def main():
    collector = serve(collect)
    by_http = ThreadingHTTPServer(("127.0.0.1", 0), HttpCollector)
    threading.Thread(target=by_http.serve_forever, daemon=True).start()

    def tracer(service):
        provider = TracerProvider(resource=Resource({"service.name": service}))
        exporter = OTLPSpanExporter(f"127.0.0.1:{collector.port}", insecure=True, channel_options=DIRECT)
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        return provider

    authz = serve(lambda request: b"", server_interceptor(tracer("authorizer")))
    backend = serve(lambda request: request, server_interceptor(tracer("backend")))
    client = client_interceptor(tracer("client"))
    say(collector=collector.port, http_collector=by_http.server_port, authz=authz.port, backend=backend.port)
    for port in sys.stdin:
        with grpc.insecure_channel(f"127.0.0.1:{int(port)}", DIRECT) as channel:
            intercept_channel(channel, client).unary_unary("/test.Echo/Say")(b"hello", timeout=30)


if __name__ == "__main__":
    main()
