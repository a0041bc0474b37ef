"""TLS on both sides, with grpcio peers. Most of it runs on real Envoy too, and has to end the same."""

import base64
import contextlib
import hashlib
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import NameOID

from tests.support.backend import EchoBackend, Server, channel_to, unary
from tests.support.certificates import Pki, downstream_tls, inline, san, upstream_tls
from tests.support.configs import bootstrap, cluster, connection_manager, extension, listener, route
from tests.support.processes import PROXIES
from tests.support.routing_scenarios import add
from tests.support.waiting import free_port

CA, OTHER_CA = Pki(), Pki()
SERVER, SERVER_B = CA.issue("a.test", "*.wild.test", "127.0.0.1"), CA.issue("b.test")
ODD_SUBJECT = x509.Name(
    [
        x509.NameAttribute(NameOID.ORGANIZATION_NAME, 'Caf\u00e9, "Inc"'),
        x509.NameAttribute(NameOID.SERIAL_NUMBER, "7"),
        x509.NameAttribute(NameOID.EMAIL_ADDRESS, "a@a.test"),
        x509.NameAttribute(NameOID.COMMON_NAME, "alice"),
    ]
)
CLIENTS = {
    "alice": CA.issue_to(ODD_SUBJECT, "spiffe://test/alice"),
    "bob": CA.issue("bob.test"),
    "grandchild": CA.child().issue("bob.test"),
    "stranger": OTHER_CA.issue("bob.test"),
    "nobody": None,
}
ALICES_KEY = (
    CLIENTS["alice"].parsed.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
)

# Each filter chain's TLS settings, and the clients that it lets in.
GATES = {
    "open": ({}, set(CLIENTS)),
    "mutual": ({"trusted": CA}, {"alice", "bob", "grandchild"}),
    "optional": ({"trusted": CA, "required": False}, {"alice", "bob", "grandchild", "nobody"}),
    "uri": ({"trusted": CA, "required": False, "validation": san("URI", prefix="spiffe://test/")}, {"alice"}),
    "dns": ({"trusted": CA, "validation": san("DNS", exact="bob.test")}, {"bob", "grandchild"}),
    "other-kind": ({"trusted": CA, "validation": san("URI", exact="bob.test")}, set()),
    "hash": ({"trusted": CA, "validation": {"verify_certificate_hash": [CLIENTS["bob"].sha256]}}, {"bob"}),
    "spki": (
        {
            "trusted": CA,
            "validation": {
                "verify_certificate_spki": [base64.b64encode(hashlib.sha256(ALICES_KEY).digest()).decode()]
            },
        },
        {"alice"},
    ),
    "crl": ({"trusted": CA, "validation": {"crl": inline(CA.revoking(CLIENTS["bob"]))}}, {"alice"}),
    "tuned": (
        {"parameters": {"tls_maximum_protocol_version": "TLSv1_2", "ecdh_curves": ["X25519", "P-256"]}},
        set(CLIENTS),
    ),
}
# How a cluster reaches a backend that wants a client certificate, and whether that works.
_BOB = CLIENTS["bob"]
UPSTREAMS = {
    "trusted": (upstream_tls(CA, _BOB), True),
    "unverified": (upstream_tls(None, _BOB), True),
    "untrusted": (upstream_tls(OTHER_CA, _BOB), False),
    "anonymous": (upstream_tls(CA), False),
    "wildcard": (upstream_tls(CA, _BOB, san("DNS", exact="x.wild.test")), True),
    "two_labels": (upstream_tls(CA, _BOB, san("DNS", exact="x.y.wild.test")), False),
    "ip": (upstream_tls(CA, _BOB, san("IP_ADDRESS", exact="127.0.0.1")), True),
    "sni": (upstream_tls(CA, _BOB, san("DNS", exact="no"), sni="a.test", auto_sni_san_validation=True), True),
    "other_sni": (upstream_tls(CA, _BOB, sni="b.test", auto_sni_san_validation=True), False),
    "pinned": (upstream_tls(None, _BOB, {"verify_certificate_hash": [SERVER.sha256]}), True),
    "other_pin": (upstream_tls(None, _BOB, {"verify_certificate_hash": [SERVER_B.sha256]}), False),
    "revoked": (upstream_tls(CA, _BOB, {"crl": inline(CA.revoking(SERVER))}), False),
}
CERT_MODES = ["SANITIZE", "FORWARD_ONLY", "APPEND_FORWARD", "SANITIZE_SET", "ALWAYS_FORWARD_ONLY"]
INSPECTOR = extension("inspector", "envoy.extensions.filters.listener.tls_inspector.v3.TlsInspector")


def chain(name, tls, filters=(), routes=None, match=None, **fields):
    shown = [add("x-chain", name), add("x-subject", "%DOWNSTREAM_PEER_SUBJECT%")]
    manager = connection_manager(filters, routes or [route(request_headers_to_add=shown)], **fields)
    found = {"filter_chain_match": match or {"server_names": [f"{name}.wild.test"]}, "filters": [manager]}
    return {**found, "transport_socket": tls} if tls else found


def rbac(**policy):
    policy = {"permissions": [{"any": True}], "principals": [{"any": True}], **policy}
    return extension(
        "rbac", "envoy.extensions.filters.http.rbac.v3.RBAC", rules={"policies": {"only": policy}}
    )


def authz(port, authority):
    credentials = {"root_certs": inline(authority.pem), "private_key": inline(_BOB.key)}
    credentials["cert_chain"] = inline(_BOB.chain)
    google = {"target_uri": f"127.0.0.1:{port}", "stat_prefix": "a"}
    service = {
        "google_grpc": {**google, "channel_credentials": {"ssl_credentials": credentials}},
        "timeout": "30s",
    }
    return extension("authz", "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz", grpc_service=service)


def chains(authz_port):
    optional = downstream_tls(SERVER, trusted=CA, required=False)
    details = {"subject": True, "cert": True, "uri": True, "dns": True}
    peer = {
        "select_expr": {
            "operand": {"ident_expr": {"name": "connection"}},
            "field": "uri_san_peer_certificate",
        }
    }
    is_alice = {"function": "_==_", "args": [peer, {"const_expr": {"string_value": "spiffe://test/alice"}}]}
    by_name = {"authenticated": {"principal_name": {"exact": "spiffe://test/alice"}}}
    upstreams = [route(f"/{name}/", name) for name in UPSTREAMS]
    return [
        *(chain(name, downstream_tls(SERVER, **settings)) for name, (settings, _) in GATES.items()),
        *(
            chain(
                f"mode{at}",
                optional,
                forward_client_cert_details=mode,
                set_current_client_cert_details=details,
            )
            for at, mode in enumerate(CERT_MODES)
        ),
        chain(
            "whole",
            optional,
            forward_client_cert_details="SANITIZE_SET",
            set_current_client_cert_details={"chain": True},
        ),
        chain("rbac", optional, [rbac(principals=[by_name])]),
        chain("cel", optional, [rbac(condition={"call_expr": is_alice})]),
        chain("authz", optional, [authz(authz_port, CA)]),
        chain("wary-authz", optional, [authz(authz_port, OTHER_CA)]),
        chain("upstreams", optional, routes=upstreams),
        chain("wildcard", downstream_tls(SERVER), match={"server_names": ["*.wild.test"]}),
        chain("two", downstream_tls(SERVER, SERVER_B), match={"transport_protocol": "tls"}),
        chain("plain", None, match={"transport_protocol": "raw_buffer"}),
    ]


@pytest.fixture(scope="module", params=PROXIES)
def site(request):
    checks = []

    def allow(method, requests, context):
        checks.extend(requests)
        yield b""

    with contextlib.ExitStack() as stack:
        backend = stack.enter_context(EchoBackend())
        secure = stack.enter_context(EchoBackend(credentials=SERVER.server_credentials(CA)))
        authorizer = stack.enter_context(Server(allow, credentials=SERVER.server_credentials(CA)))
        port = free_port()
        main = {**listener(port), "filter_chains": chains(authorizer.port), "listener_filters": [INSPECTOR]}
        clusters = [cluster(name, secure.port, transport_socket=tls) for name, (tls, _) in UPSTREAMS.items()]
        stack.enter_context(
            PROXIES[request.param](bootstrap([main], [cluster("backend", backend.port), *clusters]))
        )
        yield SimpleNamespace(port=port, backend=backend, checks=checks)


def call(site, name, client="nobody", **options):
    host = name if "." in name else f"{name}.wild.test"
    with channel_to(
        site.port, CA.credentials(CLIENTS[client]), [("grpc.ssl_target_name_override", host)]
    ) as channel:
        return unary(channel, **options)


@pytest.mark.parametrize("gate", GATES)
def test_a_chain_lets_in_only_its_clients(site, gate):
    assert {client for client in CLIENTS if call(site, gate, client).status == "OK"} == GATES[gate][1]


@pytest.mark.parametrize(
    ("host", "expected"),
    [("open.wild.test", "open"), ("any.wild.test", "wildcard"), ("a.test", "two"), ("b.test", "two")],
)
def test_the_server_name_chooses_the_chain_and_the_certificate(site, host, expected):
    assert call(site, host).status == "OK"
    seen = site.backend.calls[-1]
    assert (seen.header("x-chain"), seen.header("x-forwarded-proto")) == (expected, "https")


def test_the_case_of_a_server_name_does_not_get_round_its_chain(site):
    assert call(site, "MUTUAL.wild.test").status == "UNAVAILABLE"


def test_plaintext_is_served_beside_tls(site):
    with channel_to(site.port) as channel:
        assert unary(channel).status == "OK"
    assert site.backend.calls[-1].header("x-chain") == "plain"


@pytest.mark.parametrize("mode", CERT_MODES)
def test_forwarded_client_certificate(site, mode):
    alice, bob = CLIENTS["alice"], CLIENTS["bob"]
    subject = r"CN=alice,emailAddress=a@a.test,serialNumber=7,O=Caf\C3\A9\, \"Inc\""
    own = f'Hash={alice.sha256};Cert="{quote(alice.chain, safe="")}";Subject="{subject}";URI=spiffe://test/alice'

    def forwarded(client):
        claim = {"x-forwarded-client-cert": "Hash=claim"}
        assert call(site, f"mode{CERT_MODES.index(mode)}", client, metadata=claim).status == "OK"
        return site.backend.calls[-1].header("x-forwarded-client-cert")

    expected = {"SANITIZE": None, "APPEND_FORWARD": f"Hash=claim,{own}", "SANITIZE_SET": own}
    assert forwarded("alice") == expected.get(mode, "Hash=claim")
    assert site.backend.calls[-1].header("x-subject") == subject
    assert forwarded("nobody") == ("Hash=claim" if mode == "ALWAYS_FORWARD_ONLY" else None)
    if mode == "SANITIZE_SET":
        assert forwarded("bob").startswith(f"Hash={bob.sha256};")
        assert forwarded("bob").endswith(";URI=;DNS=bob.test")


def test_a_clients_whole_chain_is_forwarded(site):
    leaf = CLIENTS["grandchild"]
    assert call(site, "whole", "grandchild").status == "OK"
    assert leaf.chain.count(b"BEGIN") == 2
    forwarded = site.backend.calls[-1].header("x-forwarded-client-cert")
    assert forwarded == f'Hash={leaf.sha256};Chain="{quote(leaf.chain, safe="")}"'


@pytest.mark.parametrize("policy", ["rbac", "cel"])
def test_policy_sees_the_peer(site, policy):
    statuses = [call(site, policy, client).status for client in ("alice", "bob", "nobody")]
    assert statuses == ["OK", "PERMISSION_DENIED", "PERMISSION_DENIED"]


def test_an_authorizer_behind_google_grpc_tls_is_verified_and_sees_the_peer(site):
    assert call(site, "authz", "alice").status == "OK"
    assert b"spiffe://test/alice" in site.checks.pop()
    assert call(site, "wary-authz", "alice").status == "PERMISSION_DENIED"
    assert not site.checks


@pytest.mark.parametrize("name", UPSTREAMS)
def test_a_backend_is_verified(site, name):
    assert call(site, "upstreams", method=f"/{name}/Say").status == (
        "OK" if UPSTREAMS[name][1] else "UNAVAILABLE"
    )


def test_large_messages_cross_tls_on_both_sides(site):
    message = hashlib.shake_128(b"").digest(6 << 20)
    assert call(site, "upstreams", method="/trusted/Say", message=message).reply == message
