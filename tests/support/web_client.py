"""One HTTP request, by HTTP/1.1 or HTTP/2."""

import http.client
from dataclasses import dataclass, field

from tests.support import plain_http2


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
