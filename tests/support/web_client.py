"""Requests in the protocols of the web filters, sent by HTTP/1.1 or HTTP/2."""

import http.client
import json
from dataclasses import dataclass, field

from tests.support import plain_http2
from tests.support.library import framed

GET, DUNE, PAGE = "/lib.Books/Get", framed(name="dune"), "https://app.test"


@dataclass
class Ask:
    path: str
    body: bytes | list = b""  # or its chunks
    headers: dict = field(default_factory=dict)
    method: str = "POST"


@dataclass
class Answer:
    status: int
    headers: dict
    body: bytes
    is_whole: bool
    trailers: dict = field(default_factory=dict)


def send(port, ask, version="2"):
    chunks = ask.body if isinstance(ask.body, list) else [ask.body] if ask.body else []
    if version == "2":
        start = {":method": ask.method, ":scheme": "http", ":authority": "test", ":path": ask.path}
        got = plain_http2.request(port, list((start | ask.headers).items()), chunks)
        headers = dict(got.headers or [(":status", 0)])
        return Answer(
            int(headers.pop(":status")), headers, got.body, got.ending == "end", dict(got.trailers or ())
        )
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(ask.method, ask.path, ask.body or None, ask.headers)
        response = connection.getresponse()
        headers = {name.lower(): value for name, value in response.getheaders()}
        try:
            return Answer(response.status, headers, response.read(), True)
        except http.client.IncompleteRead as cut:
            return Answer(response.status, headers, cut.partial, False)
    finally:
        connection.close()


def _named(headers):
    return {name.replace("_", "-"): str(value) for name, value in headers.items()}


def web(path=GET, body=DUNE, **headers):
    return Ask(path, body, {"content-type": "application/grpc-web+proto"} | _named(headers))


def connect(path=GET, body=DUNE[5:], **headers):
    return Ask(
        path, body, {"content-type": "application/proto", "connect-protocol-version": "1"} | _named(headers)
    )


def connect_stream(path="/lib.Books/List", body=DUNE, **headers):
    return Ask(path, body, {"content-type": "application/connect+proto"} | _named(headers))


def rest(line, body=None, **headers):
    method, path = line.split()
    data = body if isinstance(body, bytes) else b"" if body is None else json.dumps(body).encode()
    return Ask(path, data, ({"content-type": "application/json"} if data else {}) | _named(headers), method)


def preflight(path, origin=PAGE, **headers):
    return rest(f"OPTIONS {path}", origin=origin, access_control_request_method="POST", **headers)
