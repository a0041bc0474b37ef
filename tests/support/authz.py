"""Authorization servers for tests, a client that sends any bytes, and builders for their messages."""

import socket
import socketserver
import threading
from dataclasses import dataclass, field

import h2.config
import h2.connection
import h2.events
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse
from google.protobuf import json_format

from tests.support.backend import Server
from tests.support.configs import load_assignment, typed

PACKAGE = "envoy.extensions.filters.http.ext_authz.v3."
GRPC_SERVICE = {"envoy_grpc": {"cluster_name": "authz"}, "timeout": "60s"}
SERVER_URI = {"uri": "http://authz", "cluster": "http_authz", "timeout": "60s"}


def ext_authz(**fields):
    if "http_service" in fields:
        fields["http_service"] = {"server_uri": SERVER_URI, **fields["http_service"]}
    else:
        fields.setdefault("grpc_service", GRPC_SERVICE)
    return typed(PACKAGE + "ExtAuthz", **fields)


def cached_authz(**fields):
    value = {"ext_authz": ext_authz(), "key": ["request.headers['authorization']"], "ttl": "600s", **fields}
    return typed("xds.type.v3.TypedStruct", type_url="matchgate.CachedAuthz", value=value)


def per_route(**fields):
    return typed(PACKAGE + "ExtAuthzPerRoute", **fields)


def http_cluster(name, *ports, **fields):
    return {
        "name": name,
        "connect_timeout": "10s",
        "load_assignment": load_assignment(name, *ports),
        **fields,
    }


def names(*exact):
    return {"patterns": [{"exact": name} for name in exact]}


def option(key, value="", **fields):
    return {"header": {"key": key, "value": value}, **fields}


def check_response(**fields):
    return json_format.ParseDict(fields, CheckResponse()).SerializeToString()


def allow(**ok_response):
    return check_response(status={}, ok_response=ok_response)


def deny(code=7, **denied_response):
    return check_response(status={"code": code}, denied_response=denied_response)


def hang(request, context):
    """An answer that never comes. It returns once the proxy has given up."""
    ended = threading.Event()
    if context.add_callback(ended.set):
        ended.wait()
    return ()


class GrpcAuthz(Server):
    """`answer` is a reply's bytes, or a function of the request and grpcio's context that yields replies."""

    def __init__(self, answer=b"", **options):
        self.answer = answer
        self.checks = []
        self.metadata = []
        super().__init__(**options)

    def serve(self, method, requests, context):
        assert method == "/envoy.service.auth.v3.Authorization/Check"
        request = CheckRequest.FromString(next(requests))
        self.metadata.append(dict(context.invocation_metadata()))
        self.checks.append(request.attributes)
        yield from [self.answer] if isinstance(self.answer, bytes) else self.answer(request, context)


@dataclass
class HttpCheck:
    line: bytes
    headers: list
    body: bytes
    peer_port: int


def http_response(status=200, headers=(), body=b""):
    lines = [b"HTTP/1.1 %d Status" % status, b"content-length: %d" % len(body), *headers]
    return b"\r\n".join(lines) + b"\r\n\r\n" + body


class HttpAuthz(socketserver.ThreadingTCPServer):
    """`answer` is a response's bytes, or a function that gets the socket, which is closed after it."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, answer=None, tls=None):
        super().__init__(("127.0.0.1", 0), None)
        self.answer = answer or http_response()
        self.checks = []
        self.port = self.server_address[1]
        self._tls = tls
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, peer, address):
        peer = self._tls.wrap_socket(peer, server_side=True) if self._tls else peer
        with peer, peer.makefile("rb") as incoming:
            while line := incoming.readline():
                headers = []
                while text := incoming.readline().rstrip(b"\r\n"):
                    name, _, value = text.partition(b":")
                    headers.append((name.lower(), value.strip(b" ")))
                body = incoming.read(int(dict(headers).get(b"content-length", 0)))
                self.checks.append(HttpCheck(line.rstrip(), headers, body, address[1]))
                if not isinstance(self.answer, bytes):
                    self.answer(peer)
                    return
                peer.sendall(self.answer)

    def handle_error(self, *_):
        """A proxy that hangs up, or refuses the certificate, is no fault of this server."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


@dataclass
class RawResponse:
    headers: list = field(default_factory=list)  # with the trailers
    body: bytes = b""


def raw_call(port, headers, body=b""):
    """One HTTP/2 request with exactly these headers. The body must fit in the first window."""
    settings = h2.config.H2Configuration(
        validate_outbound_headers=False, normalize_outbound_headers=False, validate_inbound_headers=False
    )
    connection, response = h2.connection.H2Connection(settings), RawResponse()
    connection.initiate_connection()
    connection.send_headers(1, headers, end_stream=not body)
    for at in range(0, len(body), 16384):
        connection.send_data(1, body[at : at + 16384], end_stream=at + 16384 >= len(body))
    with socket.create_connection(("127.0.0.1", port), timeout=30) as peer:
        while True:
            peer.sendall(connection.data_to_send())
            data = peer.recv(65536)
            assert data, "the proxy hung up"
            for event in connection.receive_data(data):
                if isinstance(event, h2.events.ResponseReceived | h2.events.TrailersReceived):
                    response.headers += event.headers
                elif isinstance(event, h2.events.DataReceived):
                    response.body += event.data
                elif isinstance(event, h2.events.StreamEnded | h2.events.StreamReset):
                    return response
