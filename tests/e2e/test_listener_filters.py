"""The PROXY protocol, the TLS inspector, connection limits and listeners' logs, on real Envoy too."""

import contextlib
import json
import select
import time
from types import SimpleNamespace

import pytest

from tests.support.backend import Server
from tests.support.certificates import Pki, downstream_tls
from tests.support.configs import bootstrap, cluster, connection_manager, extension, listener
from tests.support.processes import run_envoy, run_matchgate
from tests.support.routing_scenarios import add
from tests.support.tls_peers import PREFACE, connect, context, proxy_protocol, shown
from tests.support.waiting import free_port, wait_until

LEAF = Pki().issue("a.test")
V1 = b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 443\r\n"
SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
ADDRESSES = bytes([192, 0, 2, 1, 192, 0, 2, 2]) + (1000).to_bytes(2) + (443).to_bytes(2)
CLAIMED = "192.0.2.1 192.0.2.2 127.0.0.1"
OWN = "127.0.0.1 127.0.0.1 127.0.0.1"
ENDS = " ".join(f"%DOWNSTREAM_{end}_ADDRESS_WITHOUT_PORT%" for end in ("REMOTE", "LOCAL", "DIRECT_REMOTE"))


def v2(rest=ADDRESSES, start=b"\x21\x11"):
    return SIGNATURE + start + len(rest).to_bytes(2) + rest


def inspector(**fields):
    return extension("inspector", "envoy.extensions.filters.listener.tls_inspector.v3.TlsInspector", **fields)


def chain(shown=ENDS, match=None, tls=False, filters=(), before=()):
    answer = {"match": {"prefix": "/"}, "direct_response": {"status": 200}}
    manager = connection_manager(filters, [{**answer, "response_headers_to_add": [add("x-shown", shown)]}])
    found = {"filter_chain_match": match or {}, "filters": [*before, manager]}
    return {**found, "transport_socket": downstream_tls(LEAF)} if tls else found


def cidr(address, length=32):
    return {"address_prefix": address, "prefix_len": length}


def allowing(principal):
    policy = {"permissions": [{"any": True}], "principals": [{principal: cidr("192.0.2.1")}]}
    rbac = extension("rbac", "envoy.extensions.filters.http.rbac.v3.RBAC", rules={"policies": {"p": policy}})
    return [chain(filters=[rbac])]


def limited(**fields):
    name = "envoy.extensions.filters.network.connection_limit.v3.ConnectionLimit"
    return [chain(before=[extension("limit", name, stat_prefix="l", max_connections=2, **fields)])]


MATCHES = {
    "alpn": {"transport_protocol": "tls", "application_protocols": ["h2"]},
    "other alpn": {"transport_protocol": "tls", "application_protocols": ["other"]},
    "never": {"transport_protocol": "x"},
    "direct": {"direct_source_prefix_ranges": [cidr("127.0.0.2", 64)]},
    "local": {"source_type": "SAME_IP_OR_LOOPBACK"},
    "port": {"source_ports": [1000]},
    "rest": {},
}
CLOSING = {"filter_chain_match": {"source_prefix_ranges": [cidr("192.0.2.9")]}}
NOTING = proxy_protocol(rules=[{"tlv_type": 0xE0, "on_tlv_present": {"key": "k"}}])
LISTENERS = {
    "required": ([proxy_protocol()], [chain()]),
    "optional": ([proxy_protocol(allow_requests_without_proxy_protocol=True)], [chain()]),
    "only v2": ([proxy_protocol(disallowed_versions=["V1"])], [chain()]),
    "tls": ([proxy_protocol(), inspector()], [chain(match={"server_names": ["a.test"]}, tls=True)]),
    **{name: ([proxy_protocol()], allowing(name)) for name in ("remote_ip", "source_ip", "direct_remote_ip")},
    "matches": (
        [proxy_protocol(), inspector()],
        [*(chain(name, match, tls="alpn" in name) for name, match in MATCHES.items()), CLOSING],
    ),
    "fingerprints": (
        [inspector(enable_ja3_fingerprinting=True, enable_ja4_fingerprinting=True)],
        [chain("%TLS_JA3_FINGERPRINT% %TLS_JA4_FINGERPRINT%", tls=True)],
    ),
    "small hello": ([inspector(max_client_hello_size=1000)], [chain(tls=True)]),
    "needs hello": ([inspector(close_connection_on_client_hello_parsing_errors=True)], [chain()]),
    "limit": ([], limited()),
    "late limit": ([], limited(delay="0.3s")),
    "no limit": ([], limited(runtime_enabled={"default_value": False, "runtime_key": "k"})),
    "authorized": (
        [NOTING],
        [
            chain(
                filters=[
                    extension(
                        "authz",
                        "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz",
                        grpc_service={"envoy_grpc": {"cluster_name": "authz"}, "timeout": "30s"},
                        metadata_context_namespaces=["envoy.filters.listener.proxy_protocol"],
                    )
                ]
            )
        ],
    ),
    "logged": (
        [NOTING],
        [chain(match={"source_ports": [1000]}), chain(match={"source_ports": [1002]}, tls=True)],
    ),
}
LOGGED = {
    "source": "%DOWNSTREAM_REMOTE_ADDRESS%",
    "flags": "[%RESPONSE_FLAGS%]",
    "details": "%RESPONSE_CODE_DETAILS%",
    "protocol": "%PROTOCOL%",
    "path": "%REQ(:PATH)%",
    "failure": "%DOWNSTREAM_TRANSPORT_FAILURE_REASON%",
    "code": "%RESPONSE_CODE%",
    "received": "%BYTES_RECEIVED%",
    "tlv": "%DYNAMIC_METADATA(envoy.filters.listener.proxy_protocol:k)%",
}


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    started, checks = {}, []

    def allow(method, requests, context):
        checks.extend(requests)
        yield b""

    def site_of(name):
        if name not in started:
            log, ports = tmp_path_factory.mktemp(name) / "log", {each: free_port() for each in LISTENERS}
            listeners = [
                {**listener(ports[each], name=each), "listener_filters": filters, "filter_chains": chains}
                for each, (filters, chains) in LISTENERS.items()
            ]
            sink = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
            listeners[-1]["access_log"] = [
                extension("log", sink, path=str(log), log_format={"json_format": LOGGED})
            ]
            run = {"matchgate": [run_matchgate], "envoy": [run_envoy, "--file-flush-interval-msec", "20"]}[
                name
            ]
            stack.enter_context(
                run[0](
                    bootstrap(listeners, [cluster("authz", authorizer.port)]),
                    *run[1:],
                    ports=[ports["required"], ports["tls"]],
                )
            )
            started[name] = SimpleNamespace(ports=ports, log=log, checks=checks)
        return started[name]

    with contextlib.ExitStack() as stack:
        authorizer = stack.enter_context(Server(allow))
        yield site_of


@pytest.fixture(params=["matchgate", "envoy"])
def site(request, sites):
    return sites(request.param)


@pytest.mark.parametrize(
    ("name", "header", "expected"),
    [
        ("required", V1, CLAIMED),
        ("required", b"PROXY TCP6 2001:DB8::1 2001:db8::2 1 2\r\n", "2001:db8::1 2001:db8::2 127.0.0.1"),
        ("required", b"PROXY UNKNOWN anything\r\n", OWN),
        ("required", v2(), CLAIMED),
        ("required", v2(ADDRESSES + b"\xe0\0\2hi"), CLAIMED),
        ("required", v2(b"", b"\x20\0"), OWN),
        ("required", b"", None),
        ("required", b"PROXY TCP4 192.0.2.1 192.0.2.2 1000\r\n", None),
        ("required", b"PROXY TCP4 192.0.2.1 192.0.2.2 70000 1\r\n", None),
        ("required", b"PROXY TCP6 192.0.2.1 192.0.2.2 1 2\r\n", None),
        ("required", b"PROXY TCP4 224.0.0.1 192.0.2.2 1 2\r\n", None),
        ("required", b"PROXY UNKNOWN " + b"x" * 200, None),
        ("required", v2(ADDRESSES + b"\xe0\0\3hi"), None),
        ("required", v2(ADDRESSES[:8]), None),
        ("required", v2(start=b"\x22\x11"), None),
        ("optional", b"", OWN),
        ("optional", V1, CLAIMED),
        ("only v2", V1, None),
        ("only v2", v2(), CLAIMED),
        ("remote_ip", V1, CLAIMED),
        ("source_ip", V1, CLAIMED),
        ("direct_remote_ip", V1, "403"),
        ("matches", V1, "port"),
        ("matches", V1.replace(b"1000", b"1001"), "rest"),
        ("matches", V1.replace(b"2.1", b"2.2"), "local"),
        ("matches", V1.replace(b"2.1", b"2.9"), None),
        ("needs hello", b"", None),
    ],
)
def test_what_a_connection_is_taken_for(site, name, header, expected):
    assert shown(site.ports[name], header) == expected


def test_tls_follows_the_header(site):
    assert shown(site.ports["tls"], v2(), context()) == CLAIMED


def test_an_authorizer_sees_a_tlv(site):
    assert shown(site.ports["authorized"], v2(ADDRESSES + b"\xe0\0\5first\xe0\0\5later")) == CLAIMED
    check = site.checks.pop()
    assert b"first" in check and b"later" not in check


def test_chains_by_the_socket_and_by_alpn(site):
    assert shown(site.ports["matches"], V1, source="127.0.0.2") == "direct"
    assert shown(site.ports["matches"], V1, context(alpn=["none", "h2", "other"])) == "alpn"
    assert shown(site.ports["matches"], V1, context(alpn=["other", "h2"])) == "other alpn"


@pytest.mark.parametrize(("options", "name"), [({}, "a.test"), ({"tls12": True, "alpn": []}, None)])
def test_fingerprints_are_envoys(sites, options, name):
    ours, envoys = (
        shown(sites(proxy).ports["fingerprints"], tls=context(**options), name=name)
        for proxy in ("matchgate", "envoy")
    )
    assert ours == envoys
    assert len(ours) == 32 + 1 + 36


def test_the_size_of_a_hello(site):
    assert shown(site.ports["small hello"], tls=context()) == OWN
    assert (
        shown(site.ports["small hello"], tls=context(alpn=["h2", *(letter * 200 for letter in "abcde")]))
        is None
    )


@pytest.mark.parametrize(("name", "delay"), [("limit", 0), ("late limit", 0.25), ("no limit", None)])
def test_a_connection_limit(site, name, delay):
    port = site.ports[name]
    with connect(port) as silent, connect(port) as second:
        second.sendall(PREFACE)
        assert second.recv(9)
        began = time.monotonic()
        assert shown(port) == (OWN if delay is None else None)
        assert time.monotonic() - began >= (delay or 0)
        assert not select.select([silent], [], [], 0)[0]
    wait_until(lambda: shown(port) == OWN, "room for a connection")


def test_a_listeners_log_has_a_line_for_each_connection(site):
    def lines():
        text = site.log.read_text() if site.log.exists() else ""
        found = sorted(map(json.loads, text.splitlines()), key=lambda line: line["source"])
        return len(found) == 3 and found

    assert shown(site.ports["logged"], v2(ADDRESSES + b"\xe0\0\2hi")) == CLAIMED
    assert shown(site.ports["logged"], V1.replace(b"1000", b"1001")) is None
    assert (
        shown(
            site.ports["logged"], V1.replace(b"1000", b"1002"), context(ciphers="ECDHE-ECDSA-AES128-SHA256")
        )
        is None
    )
    neither = {"failure": None, "protocol": None, "path": None, "code": 0, "received": 0}
    served, unmatched, failed = wait_until(lines, "three lines")
    assert "NO_SHARED_CIPHER" in failed["failure"]
    assert unmatched == {
        "source": "192.0.2.1:1001",
        "flags": "[NR]",
        "details": "filter_chain_not_found",
        "tlv": None,
        **neither,
    }
    spoken = {**neither, "protocol": "HTTP/2", "received": 90}
    assert served == {"source": "192.0.2.1:1000", "flags": "[-]", "details": None, "tlv": "hi", **spoken}
