"""What idle streams and connections cost others: `python -m loadtest.benchmarks.idle [STREAMS]`."""

import asyncio
import resource
import socket
import ssl
import sys
import time
from typing import cast

import hpack
import trustme

from filters.core.base.headers import Headers
from loadtest.benchmarks import harness
from proxy.http2 import wire
from proxy.http2.fast import fast_engine
from proxy.http2.limits import Settings
from proxy.stream.engine import Owner
from proxy.stream.stream import Stream

_STREAMS_PER_CONNECTION = 10
_PROBE_SECONDS = 12
_TLS_CONNECTIONS = 200
_BIG = 1 << 20
_GREETING = (
    wire.PREFACE
    + wire.frame(wire.SETTINGS, 0, 0, wire.SETTING.pack(wire.INITIAL_WINDOW_SIZE, 1 << 30))
    + wire.frame(wire.WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))
)


class _Backend(Owner, asyncio.Protocol):
    """Answers a request that has ended with as many bytes as its path says. Others it holds open."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._engine = fast_engine(self, Settings(max_concurrent_streams=100), client=False)

    def data_received(self, data: bytes) -> None:
        self._engine.receive(data)
        self._transport.write(self._engine.take_output())

    def on_request(self, stream: Stream, headers: Headers, end: bool) -> None:
        stream.send_headers([(b":status", b"200", False)], False)
        stream.send_data(bytes(int(headers.index[b":path"][1:])), end)


class _Client:
    def __init__(self, port: int, tls: ssl.SSLContext | None = None) -> None:
        sock = socket.create_connection(("127.0.0.1", port), 60)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock if tls is None else tls.wrap_socket(sock, server_hostname="localhost")
        self._socket.sendall(_GREETING)
        self._input = self._socket.makefile("rb")
        self._encoder = hpack.Encoder()
        self._next_id = 1

    def call(self, reply_bytes: int, count: int = 1, end: bool = True) -> None:
        """Returns once the replies have come."""
        fields = {":method": "POST", ":scheme": "http", ":authority": "a", ":path": f"/{reply_bytes}"}
        for _ in range(count):
            block = self._encoder.encode(fields.items())
            self._socket.sendall(wire.frame(wire.HEADERS, wire.END_HEADERS + end, self._next_id, block))
            self._next_id += 2
        missing = reply_bytes * count
        while missing > 0:
            head = self._input.read(9)
            payload = self._input.read(int.from_bytes(head[:3]))
            if head[3] == wire.DATA:
                missing -= len(payload)
                if payload.strip(b"\0"):
                    raise SystemExit(f"error: the proxy answered {payload!r}")


async def _serve(port: int) -> None:
    server = await asyncio.get_running_loop().create_server(_Backend, "127.0.0.1", port)
    await server.serve_forever()


def _config(plain: int, secure: int, backend: int, authority: trustme.CA) -> harness.Json:
    leaf = authority.issue_cert("localhost")
    certificate = {
        "certificate_chain": {"inline_string": leaf.cert_chain_pems[0].bytes().decode()},
        "private_key": {"inline_string": leaf.private_key_pem.bytes().decode()},
    }
    tls_listener: harness.Json = harness.listener(secure) | {"name": "tls"}
    tls_listener["filter_chains"][0]["transport_socket"] = harness.extension(
        "tls",
        "envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context={"tls_certificates": [certificate]},
    )
    breakers = {"thresholds": [{"max_requests": 1 << 30, "max_connections": 1 << 30}]}
    return {
        "static_resources": {
            "listeners": [harness.listener(plain), tls_listener],
            "clusters": [harness.cluster("backend", backend, circuit_breakers=breakers)],
        }
    }


def _report_waits(probe: _Client, label: str) -> None:
    waits = []
    deadline = time.monotonic() + _PROBE_SECONDS
    while (started := time.monotonic()) < deadline:
        probe.call(1)
        waits.append((time.monotonic() - started) * 1000)
        time.sleep(0.001)
    waits.sort()
    print(f"{label}: {len(waits)} calls, median {waits[len(waits) // 2]:.2f} ms, longest {waits[-1]:.1f} ms")


def main(streams: int) -> None:
    plain, secure, backend = (harness.free_port() for _ in range(3))
    authority, tls = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(tls)
    with harness.Processes() as processes:
        processes.start([sys.executable, "-m", "loadtest.benchmarks.idle", "--backend", backend], backend)
        config = processes.write("config.json", _config(plain, secure, backend, authority))
        proxy = processes.start([harness.MATCHGATE, "run", "-c", config, "--log-level", "warning"], secure)
        _Client(secure, tls).call(_BIG)
        before = proxy.memory_info().rss
        idle = [_Client(secure, tls) for _ in range(_TLS_CONNECTIONS)]
        for client in idle:
            client.call(_BIG)
        kept = (proxy.memory_info().rss - before) / len(idle) / 1024
        print(f"an idle TLS connection that carried 1 MiB keeps {kept:.0f} KiB")
        probe = _Client(plain)
        _report_waits(probe, "no idle streams")
        for _ in range(streams // _STREAMS_PER_CONNECTION):
            idle.append(_Client(plain))
            idle[-1].call(1, _STREAMS_PER_CONNECTION, end=False)
        _report_waits(probe, f"{streams} idle streams")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--backend"]:
        asyncio.run(_serve(int(sys.argv[2])))
    else:
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        main(int(sys.argv[1]) if sys.argv[1:] else 30_000)
