"""What the clients send. No two calls have the same trace id or timeout."""

import functools
import random
from dataclasses import dataclass
from typing import Literal

from loadtest.benchmarks.versus import credentials, wire
from loadtest.benchmarks.versus.header_coding import Encoder, Field

SERVICES = [f"shop.Orders{number}" for number in range(200)]
VERBS = ("Create", "Get", "List")
METHODS = [f"/{service}/{verb}" for service in SERVICES for verb in VERBS]
# A shop.Order of 100 bytes, with quantity 5.
MESSAGE = wire.grpc_message(b"\x10\x05\x0a\x60" + b"s" * 96)
ORDER_AS_JSON = b'{"sku":"%s","quantity":5}' % (b"s" * 96)

Protocol = Literal["grpc", "http1", "grpc-web", "json"]


@dataclass(frozen=True, slots=True)
class Traffic:
    connections: int = 8
    streams: int = 16
    protocol: Protocol = "grpc"
    tls: bool = False
    long_tokens: bool = False  # otherwise each connection has one short token

    def requests(self, connection: int, count: int) -> list[bytes]:
        """A connection's first header blocks, or over HTTP/1.1 its whole requests. Made ahead of time."""
        return _requests_of(connection, self.protocol, self.long_tokens).first(count)


class _Requests:
    def __init__(self, seed: int, protocol: Protocol, long_tokens: bool) -> None:
        self._random = random.Random(seed)
        self._protocol = protocol
        self._tokens = credentials.tokens() if long_tokens else [self._random.randbytes(24).hex()]
        self._encoder = Encoder()
        self._made: list[bytes] = []

    def first(self, count: int) -> list[bytes]:
        while len(self._made) < count:
            path = self._random.choice(METHODS).encode()
            self._made.append(self._block(path) if self._protocol == "grpc" else self._http1(path))
        return self._made[:count]

    def _block(self, path: bytes) -> bytes:
        start = [
            (b":method", b"POST"),
            (b":scheme", b"http"),
            (b":path", path),
            (b":authority", credentials.HOST.encode()),
            (b"content-type", b"application/grpc"),
            (b"user-agent", b"grpc-go/1.70.0"),
            (b"te", b"trailers"),
        ]
        return self._encoder.encode(start + self._metadata())

    def _http1(self, path: bytes) -> bytes:
        is_web = self._protocol == "grpc-web"
        body = MESSAGE if is_web else ORDER_AS_JSON
        fields = [
            (b"host", credentials.HOST.encode()),
            (b"content-type", b"application/grpc-web+proto" if is_web else b"application/json"),
            (b"content-length", b"%d" % len(body)),
            (b"user-agent", b"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36"),
            (b"accept", b"*/*"),
            *self._metadata(),
        ]
        target = b"/v1" + path if self._protocol == "json" else path
        return b"POST %s HTTP/1.1\r\n%s\r\n%s" % (target, b"".join(b"%s: %s\r\n" % f for f in fields), body)

    def _metadata(self) -> list[Field]:
        dice = self._random
        parent = f"00-{dice.randbytes(16).hex()}-{dice.randbytes(8).hex()}-01"
        return [
            (b"grpc-timeout", b"%du" % dice.randrange(90_000_000, 99_999_999)),
            (b"authorization", f"Bearer {dice.choice(self._tokens)}".encode()),
            (b"x-tenant", b"tenant-%d" % dice.randrange(50)),
            (b"traceparent", parent.encode()),
        ]


_requests_of = functools.cache(_Requests)
