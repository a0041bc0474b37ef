"""A DNS server on loopback, over UDP and TCP."""

import ipaddress
import socketserver
import struct
import threading
import time
from collections import defaultdict

from tests.support import configs
from tests.support.waiting import free_port

SILENCE, SERVFAIL = "silence", "servfail"
_A, _AAAA = 1, 28


class DnsServer:
    """`records` maps a name to its addresses, SILENCE or SERVFAIL. Any other name does not exist."""

    def __init__(self, records=()):
        self.records, self.ttls = dict(records), {}
        self.asked = defaultdict(list)  # by name, when each query came
        self.asked_by_tcp = set()
        self.port = free_port()
        self._servers = [
            socketserver.UDPServer(("127.0.0.1", self.port), self._serve_udp),
            socketserver.ThreadingTCPServer(("127.0.0.1", self.port), self._serve_tcp),
        ]
        for server in self._servers:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    def config(self, **fields):
        """For `typed_dns_resolver_config`."""
        name = "envoy.extensions.network.dns_resolver.cares.v3.CaresDnsResolverConfig"
        resolvers = [configs.address(self.port)]
        return configs.extension("envoy.network.dns_resolver.cares", name, resolvers=resolvers, **fields)

    def _serve_udp(self, request, peer, server):
        if answer := self._answer(request[0])[1]:
            request[1].sendto(answer, peer)

    def _serve_tcp(self, sock, peer, server):
        with sock.makefile("rb") as queries:
            while size := queries.read(2):
                name, answer = self._answer(queries.read(int.from_bytes(size)))
                self.asked_by_tcp.add(name)
                if answer:
                    sock.sendall(len(answer).to_bytes(2) + answer)

    def _answer(self, query):
        labels, at = [], 12
        while size := query[at]:
            labels.append(query[at + 1 : at + 1 + size].decode().lower())
            at += 1 + size
        name, kind = ".".join(labels), int.from_bytes(query[at + 1 : at + 3])
        self.asked[name].append(time.monotonic())
        known = self.records.get(name)
        if known == SILENCE:
            return name, None
        code = 3 if known is None else 2 if known == SERVFAIL else 0
        packed = [] if code else [ipaddress.ip_address(ip).packed for ip in known]
        packed = [ip for ip in packed if kind == (_A if len(ip) == 4 else _AAAA)]
        ttl = self.ttls.get(name, 300)
        header = query[:2] + struct.pack(">5H", 0x8180 | code, 1, len(packed), 0, 0)
        records = [struct.pack(">3HIH", 0xC00C, kind, 1, ttl, len(ip)) + ip for ip in packed]
        return name, header + query[12 : at + 5] + b"".join(records)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for server in self._servers:
            server.shutdown()
            server.server_close()
