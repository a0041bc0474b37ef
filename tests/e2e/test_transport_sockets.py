"""Sockets chosen by endpoint, server names taken from calls, and PROXY headers to backends; on Envoy too."""

import base64
import contextlib
import queue
import socket
import threading
from types import SimpleNamespace

import pytest

from proxy.net.proxy_protocol import read_header, write_header
from proxy.upstream import pool as pools
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.certificates import Pki, san, upstream_tls
from tests.support.configs import bootstrap, cluster, extension, listener, route, typed
from tests.support.in_process import InProcess
from tests.support.processes import PROXIES
from tests.support.tls_peers import HandshakeBackend, proxy_protocol, shown
from tests.support.waiting import free_port, wait_until

CA = Pki()
LEAF = CA.issue("a.test", "*.wild.test", "192.0.2.5")
RAW = extension("raw", "envoy.extensions.transport_sockets.raw_buffer.v3.RawBuffer")
MATCHES = [
    {"name": "both", "match": {"tls": True, "ca": "other"}, "transport_socket": upstream_tls(Pki())},
    {"name": "tls", "match": {"tls": True}, "transport_socket": upstream_tls(CA)},
]
# An endpoint's labels, its locality's, and the backend that it then can reach.
LABELLED = {
    "by_endpoint": ({"tls": True, "more": 1}, {"tls": True, "ca": "other"}, "secure"),
    "by_locality": ({"more": 1}, {"tls": True}, "secure"),
    "first_wins": ({"tls": True, "ca": "other"}, {}, None),
    "other_type": ({"tls": "true"}, {}, "plain"),
    "unlabelled": ({}, {}, "plain"),
}
CLIENT = "192.0.2.1", 1000, "192.0.2.2", 443


def labels(values):
    return {"metadata": {"filter_metadata": {"envoy.transport_socket_match": values}}} if values else {}


def labelled(name, port, own, locality, **fields):
    made = cluster(name, port, transport_socket_matches=MATCHES, **fields)
    [group] = made["load_assignment"]["endpoints"]
    group |= labels(locality)
    group["lb_endpoints"][0] |= labels(own)
    return made


def named(name, port, tls, **options):
    made = cluster(name, port, transport_socket=tls)
    [protocol] = made["typed_extension_protocol_options"].values()
    protocol["upstream_http_protocol_options"] = options
    return made


def tlv(kind, value):
    return {"type": kind, "value": base64.b64encode(value).decode()}


def announcing(inner=RAW, **config):
    name = "envoy.extensions.transport_sockets.proxy_protocol.v3.ProxyProtocolUpstreamTransport"
    return extension("proxy", name, config=config, transport_socket=inner)


class FirstBytes:
    """Notes each connection's PROXY header and the byte after it, and closes."""

    def __init__(self, stack):
        self._socket = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.callback(self._socket.shutdown, socket.SHUT_RDWR)
        self.port, self.seen = self._socket.getsockname()[1], queue.SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                with self._socket.accept()[0] as client:
                    data = b""
                    while more := client.recv(4096):
                        data += more
                        if (header := read_header(data, (1, 2))) and len(data) > header.size:
                            self.seen.put(
                                (data[:1], header.ends, sorted(header.tlvs), data[header.size :][:1])
                            )
                            break


@pytest.fixture(scope="module", params=PROXIES)
def site(request):
    with contextlib.ExitStack() as stack:
        backends = {
            "plain": stack.enter_context(EchoBackend()),
            "secure": stack.enter_context(EchoBackend(credentials=LEAF.server_credentials())),
        }
        secure, watcher = backends["secure"].port, stack.enter_context(HandshakeBackend(LEAF))
        peeks = {name: FirstBytes(stack) for name in ("v1", "v2", "v2_tls", "checked")}
        check = {"timeout": "5s", "interval": "60s", "healthy_threshold": 1, "unhealthy_threshold": 1}
        check |= {"grpc_health_check": {}}
        v2 = announcing(
            version="V2",
            pass_through_tlvs={"match_type": "INCLUDE", "tlv_type": [0xE0, 0xE2]},
            added_tlvs=[tlv(0xE2, b"added"), tlv(0xE3, b"added")],
        )
        clusters = [
            cluster("v2", peeks["v2"].port, transport_socket=v2),
            cluster("v1", peeks["v1"].port, transport_socket=announcing()),
            cluster(
                "v2_tls", peeks["v2_tls"].port, transport_socket=announcing(upstream_tls(CA), version="V2")
            ),
            cluster(
                "checked",
                peeks["checked"].port,
                transport_socket_matches=[
                    {"name": "m", "match": {"check": True}, "transport_socket": announcing(version="V2")}
                ],
                health_checks=[{**check, "transport_socket_match_criteria": {"check": True}}],
            ),
            *(
                labelled(f"{name}_{kind}", backend.port, own, locality)
                for name, (own, locality, _) in LABELLED.items()
                for kind, backend in backends.items()
            ),
            named(
                "sent",
                watcher.port,
                upstream_tls(CA, sni="own.test", max_session_keys=0),
                auto_sni=True,
                override_auto_sni_header="x-name",
            ),
            named("validated", secure, upstream_tls(CA), auto_sni=True, auto_san_validation=True),
            named(
                "both", secure, upstream_tls(CA, validation=san("DNS", exact="no")), auto_san_validation=True
            ),
            named("by_sni", secure, upstream_tls(CA, auto_sni_san_validation=True), auto_sni=True),
            cluster(
                "by_host", watcher.port, transport_socket=upstream_tls(CA, sni="own.test", auto_host_sni=True)
            ),
        ]
        own_tlvs = typed("envoy.config.core.v3.PerHostConfig", added_tlvs=[tlv(0xE3, b"own")])
        clusters[0]["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["metadata"] = {
            "typed_filter_metadata": {"envoy.transport_sockets.proxy_protocol": own_tlvs}
        }
        clusters[-1]["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["hostname"] = (
            "host.test"
        )
        ports = {name: free_port() for name in ("main", "v1", "v2", "v2_tls")}
        listeners = [
            listener(ports["main"], routes=[route(f"/{each['name']}/", each["name"]) for each in clusters])
        ]
        listeners += [
            {
                **listener(ports[name], routes=[route(cluster=name)], name=name),
                "listener_filters": [proxy_protocol(pass_through_tlvs={})],
            }
            for name in ("v1", "v2", "v2_tls")
        ]
        stack.enter_context(PROXIES[request.param](bootstrap(listeners, clusters)))

        def call(name, authority="a.test", **options):
            with channel_to(ports["main"], options=[("grpc.default_authority", authority)]) as channel:
                return unary(channel, method=f"/{name}/Say", **options).status

        wait_until(lambda: call("unlabelled_plain") == "OK", "the first health check")
        yield SimpleNamespace(call=call, ports=ports, watcher=watcher, peeks=peeks)


@pytest.mark.parametrize("name", LABELLED)
def test_metadata_chooses_the_socket(site, name):
    reached = [kind for kind in ("plain", "secure") if site.call(f"{name}_{kind}") == "OK"]
    assert reached == list(filter(None, [LABELLED[name][2]]))


@pytest.mark.parametrize(
    ("name", "authority", "metadata", "sent"),
    [
        ("sent", "a.test:443", {}, "a.test"),
        ("sent", "b.test", {}, "b.test"),
        ("sent", "a.test", {"x-name": "c.test:1"}, "c.test"),
        ("sent", "192.0.2.5:443", {}, "own.test"),
        ("sent", "[2001:db8::1]:443", {}, "own.test"),
        ("by_host", "a.test", {}, "host.test"),
    ],
)
def test_the_server_name(site, name, authority, metadata, sent):
    site.call(name, authority, metadata=metadata)
    assert site.watcher.greeted.get(timeout=30).name == sent


def test_a_connection_checked_for_one_name_does_not_serve_another(site):
    names = ["a.test", "b.test", "x.wild.test:443", "192.0.2.5", "192.0.2.6", "a.test"]
    assert [site.call("validated", name) == "OK" for name in names] == [True, False, True, True, False, True]
    assert [site.call("by_sni", name) for name in names[:2]] == ["OK", "UNAVAILABLE"]
    assert site.call("both") == "UNAVAILABLE"


def test_a_backend_is_told_who_calls(site):
    tlvs = [(0xE0, b"passed"), (0xE1, b"held back"), (0xE2, b"replaced")]
    for name in ("v1", "v2", "v2_tls"):
        assert shown(site.ports[name], write_header(2, CLIENT, tlvs)) == "503"
    assert [site.peeks[name].seen.get(timeout=30) for name in ("v1", "v2", "v2_tls", "checked")] == [
        (b"P", CLIENT, [], b"P"),
        (b"\r", CLIENT, [(0xE0, b"passed"), (0xE2, b"added"), (0xE3, b"own")], b"P"),
        (b"\r", CLIENT, [], b"\x16"),
        (b"\r", None, [], b"P"),
    ]


def test_clients_cannot_make_pools_without_end(monkeypatch):
    monkeypatch.setattr(pools, "MAX_BRANCHES", 2)
    with (
        EchoBackend(credentials=LEAF.server_credentials()) as backend,
        InProcess(named("backend", backend.port, upstream_tls(CA), auto_sni=True)) as proxy,
        channel_to(proxy.port, options=[("grpc.default_authority", "first.test")]) as first,
    ):
        stream = OpenStream(first)
        assert stream.echoes()
        for number in range(5):
            with channel_to(proxy.port, options=[("grpc.default_authority", f"{number}.test")]) as channel:
                assert unary(channel).status == "OK"
        assert stream.echoes()
        assert stream.finish() == "OK"
        proxy.wait_for_metric("upstream_active_connections", 2)
