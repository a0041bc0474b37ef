"""What a handshake agrees on, and which certificates pass. Every case on `site` runs on real Envoy too."""

import contextlib
import hashlib
import os
import ssl
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from tests.support.backend import channel_to, unary
from tests.support.certificates import Leaf, Pki, downstream_tls, inline, san, upstream_tls
from tests.support.configs import bootstrap, cluster, listener, route
from tests.support.in_process import InProcess
from tests.support.processes import PROXIES, run_matchgate
from tests.support.routing_scenarios import add
from tests.support.tls_peers import HandshakeBackend, attribute, context, greet, issue
from tests.support.waiting import free_port

CA, OTHER_CA = Pki(), Pki()
RSA_KEY, CN = rsa.generate_private_key(65537, 2048), "2.5.4.3"
PLAIN, REVOKED, STRANGER = issue(CA, "a.test"), issue(CA, "a.test"), issue(OTHER_CA, "a.test")
EXPIRED, GRANDCHILD = issue(CA, "a.test", expired=True), CA.child().issue("a.test")
P384 = issue(CA, "a.test", key=ec.generate_private_key(ec.SECP384R1()))
P521 = issue(CA, "a.test", key=ec.generate_private_key(ec.SECP521R1()))
ED25519 = issue(CA, "a.test", key=ed25519.Ed25519PrivateKey.generate())
UNDERSCORE = issue(CA, subject=[[attribute(CN, b"my_host", tag=19)]])
PARTIAL = issue(CA, "a*.x.test")
CHOICES = {
    "wildcard": issue(CA, "*.example.com"),
    "wildcard rsa": issue(CA, "*.example.com", key=RSA_KEY),
    "api": issue(CA, "api.example.com"),
    "both rsa": issue(CA, "both.test", key=RSA_KEY),
    "both": issue(CA, "both.test"),
    "old rsa": issue(CA, "old.example.com", key=RSA_KEY),
    "common name": issue(CA, subject=[[attribute(CN, b"cn.test")]]),
    "hidden common name": issue(CA, "san.test", subject=[[attribute(CN, b"hidden.test")]]),
}
ODD_SUBJECT = [
    [attribute(oid, b"v")]
    for oid in (
        *(f"2.5.4.{arc}" for arc in (*range(3, 56), 65, 72, 97)),
        *(f"0.9.2342.19200300.100.1.{arc}" for arc in (1, 3, 25, 44)),
        *("1.2.840.113549.1.9.1", "1.2.840.113549.1.9.2", "1.2.3.4", "1.3.6.1.4.1.311.60.2.1.3"),
    )
] + [
    [attribute(CN, b"a"), attribute("2.5.4.10", b"b")],
    [attribute(CN, b"#a=b;<c>+\\ ")],
    [attribute(CN, b" caf\xe9\n", tag=20)],
    [attribute(CN, "\u20ac".encode("utf-16-be"), tag=30)],
    [attribute(CN, b"my_host", tag=19)],
]
AES128, AES256, CHACHA, CBC = (
    f"ECDHE-ECDSA-{name}"
    for name in ("AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305", "AES128-SHA256")
)
WITH_LIST = {"trusted_ca": inline(CA.pem + CA.revoking(REVOKED))}
# A certificate beside a list must not become an authority.
LIST_WITH_STRANGER = {"crl": inline(CA.revoking() + OTHER_CA.pem + OTHER_CA.revoking())}
UNTRUSTED = {"trust_chain_verification": "ACCEPT_UNTRUSTED"}


def server(*leaves, common=None, **fields):
    known = {
        key: fields.pop(key) for key in ("trusted", "required", "validation", "parameters") if key in fields
    }
    socket = downstream_tls(*leaves or [PLAIN], **known)
    socket["typed_config"] |= fields
    socket["typed_config"]["common_tls_context"] |= common or {}
    return socket


def mutual(**validation):
    return server(trusted=CA, validation=validation)


def tuned(**parameters):
    return server(parameters=parameters)


def to_backend(parameters):
    socket = upstream_tls(CA)
    socket["typed_config"]["common_tls_context"]["tls_params"] = parameters
    return socket


NO_TICKETS, NO_CACHE = (
    {"disable_stateless_session_resumption": True},
    {"disable_stateful_session_resumption": True},
)
TWO_HALVES = {
    "combined_validation_context": {
        "default_validation_context": {"match_subject_alt_names": [{"exact": "a.test"}]},
        "validation_context_sds_secret_config": {"name": "typed"},
    }
}
SECRET = {
    "name": "typed",
    "validation_context": {"trusted_ca": inline(CA.pem), **san("DNS", exact="ab.x.test")},
}
LISTENERS = {
    "default": server(),
    "mutual": mutual(),
    "list in bundle": mutual(**WITH_LIST),
    "stranger in list": mutual(**LIST_WITH_STRANGER),
    "expired allowed": mutual(allow_expired_certificate=True),
    "depth 1": mutual(max_verify_depth=1),
    "depth 2": mutual(max_verify_depth=2),
    "untrusted": mutual(**UNTRUSTED),
    "untrusted, optional": server(validation=UNTRUSTED),
    "pin alone": server(validation={"verify_certificate_hash": [hashlib.sha256(STRANGER.der).hexdigest()]}),
    "two halves": server(common=TWO_HALVES),
    "odd certificate": server(UNDERSCORE),
    "key file with a certificate": server(Leaf(STRANGER.chain + PLAIN.key, PLAIN.chain)),
    "p384 certificate": server(P384),
    "curves": tuned(ecdh_curves=["P-384", "X25519"]),
    "signatures": server(
        trusted=CA, parameters={"signature_algorithms": ["ecdsa_secp256r1_sha256", "ed25519"]}
    ),
    "all but one": tuned(cipher_suites=["ALL", f"-{AES128}"]),
    "standard name": tuned(cipher_suites=["TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384"]),
    "group": tuned(cipher_suites=[f"[{AES128}|{AES256}]", CHACHA]),
    "client's order": server(prefer_client_ciphers=True),
    "alpn": server(common={"alpn_protocols": ["grpc-exp", "h2"]}),
    "choice": server(*CHOICES.values()),
    "full scan": server(*CHOICES.values(), full_scan_certs_on_sni_mismatch=True),
    "no tickets": server(**NO_TICKETS),
    "no cache": server(**NO_CACHE),
    "no resumption": server(**NO_TICKETS, **NO_CACHE),
    "short sessions": server(session_timeout="77s"),
}
# A cluster's settings, its backend's, and whether they get as far as HTTP/2.
BACKENDS = {
    "cbc": (upstream_tls(CA), {"ciphers": CBC}, False),
    "p384_exchange": (upstream_tls(CA), {"curve": "secp384r1"}, False),
    "x25519": (upstream_tls(CA), {"curve": "X25519"}, True),
    "second_curve": (to_backend({"ecdh_curves": ["P-256", "X25519"]}), {"curve": "X25519"}, True),
    "unlisted_curve": (to_backend({"ecdh_curves": ["P-256", "P-384"]}), {"curve": "X25519"}, False),
    "ed25519": (upstream_tls(CA), {"own": ED25519}, False),
    "ed25519_listed": (to_backend({"signature_algorithms": ["ed25519"]}), {"own": ED25519}, True),
    "underscore": (upstream_tls(CA), {"own": UNDERSCORE}, True),
    "revoked": (upstream_tls(CA, validation=WITH_LIST), {"own": REVOKED}, False),
    "not_revoked": (upstream_tls(CA, validation=WITH_LIST), {}, True),
    "stranger_in_list": (upstream_tls(CA, validation=LIST_WITH_STRANGER), {"own": STRANGER}, False),
    "untrusted": (upstream_tls(CA, validation=UNTRUSTED), {"own": STRANGER}, True),
    "expired": (upstream_tls(CA, validation={"allow_expired_certificate": True}), {"own": EXPIRED}, True),
    "partial": (upstream_tls(CA, sni="ab.x.test", auto_sni_san_validation=True), {"own": PARTIAL}, True),
    "partial_empty": (upstream_tls(CA, validation=san("DNS", exact="a.x.test")), {"own": PARTIAL}, True),
    "partial_other": (upstream_tls(CA, validation=san("DNS", exact="ba.x.test")), {"own": PARTIAL}, False),
}
# None of this may show.
CONTRARY_HOST = """openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = defaults
[defaults]
MinProtocol = TLSv1.3
Groups = P-384
SignatureAlgorithms = ed25519
ClientSignatureAlgorithms = ed25519
CipherString = ECDHE-ECDSA-AES128-SHA256:@SECLEVEL=4
Ciphersuites = TLS_AES_128_CCM_SHA256
Options = -SessionTicket
"""
WATCHED = {
    "address": (upstream_tls(CA, sni="127.0.0.1"), {}),
    "resumes": (to_backend({"tls_maximum_protocol_version": "TLSv1_3"}), {}),
    "resumes_12": (upstream_tls(CA), {"tls12": True}),
    "forgets": (upstream_tls(CA, max_session_keys=0), {}),
}


@pytest.fixture(scope="module", params=PROXIES)
def site(request, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        ports, listeners, clusters, backends = {}, [], [], {}
        shown = {"match": {"prefix": "/"}, "direct_response": {"status": 200}}
        shown["response_headers_to_add"] = [add("x-subject", "%DOWNSTREAM_PEER_SUBJECT%")]
        for name, socket in LISTENERS.items():
            ports[name] = free_port()
            listeners.append(listener(ports[name], routes=[shown], name=name))
            listeners[-1]["filter_chains"][0]["transport_socket"] = socket
        for name, (socket, options, *_) in (BACKENDS | WATCHED).items():
            backends[name] = stack.enter_context(HandshakeBackend(**{"own": PLAIN, **options}))
            clusters.append(cluster(name, backends[name].port, transport_socket=socket))
        ports["out"] = free_port()
        listeners.append(listener(ports["out"], routes=[route(f"/{name}/", name) for name in backends]))
        config = bootstrap(listeners, clusters)
        config["static_resources"]["secrets"] = [SECRET]
        host_config = tmp_path_factory.mktemp("openssl") / "openssl.cnf"
        host_config.write_text(CONTRARY_HOST)
        stack.enter_context(
            PROXIES[request.param](config, env={**os.environ, "OPENSSL_CONF": str(host_config)})
        )
        channel = stack.enter_context(channel_to(ports["out"]))

        def reach(name):
            unary(channel, method=f"/{name}/Say")
            return backends[name].greeted.get(timeout=30)

        yield SimpleNamespace(ports=ports, reach=reach, is_envoy=request.param == "envoy")


CLIENTS = [
    ("default", {"ciphers": CBC}, False),
    ("default", {"curve": "secp384r1"}, False),
    ("default", {"curve": "X25519"}, True),
    ("default", {"curve": "prime256v1"}, True),
    ("curves", {"curve": "X25519"}, True),
    ("curves", {"curve": "secp384r1"}, True),
    ("curves", {"curve": "prime256v1"}, False),
    ("all but one", {"ciphers": AES128}, False),
    ("all but one", {"ciphers": AES256}, True),
    ("standard name", {"ciphers": AES128}, False),
    ("standard name", {"ciphers": AES256}, True),
    ("odd certificate", {}, True),
    ("key file with a certificate", {}, True),
    ("p384 certificate", {"tls12": True}, True),
    ("mutual", {"own": UNDERSCORE}, True),
    ("mutual", {"own": P384, "tls12": True}, True),
    ("mutual", {"own": P521}, False),
    ("mutual", {"own": ED25519}, False),
    ("mutual", {"own": EXPIRED}, False),
    ("signatures", {"own": ED25519}, True),
    ("signatures", {"own": P384}, False),
    ("list in bundle", {"own": REVOKED}, False),
    ("list in bundle", {"own": PLAIN}, True),
    ("stranger in list", {"own": STRANGER}, False),
    ("stranger in list", {"own": PLAIN}, True),
    ("expired allowed", {"own": EXPIRED}, True),
    ("expired allowed", {"own": STRANGER}, False),
    ("depth 1", {"own": PLAIN}, True),
    ("depth 1", {"own": GRANDCHILD}, False),
    ("depth 2", {"own": GRANDCHILD}, True),
    ("untrusted", {"own": STRANGER}, True),
    ("untrusted", {}, False),
    ("untrusted, optional", {"own": STRANGER}, True),
    ("untrusted, optional", {}, True),
    ("pin alone", {"own": STRANGER}, True),
    ("pin alone", {"own": PLAIN}, False),
    ("pin alone", {}, False),
    ("two halves", {"own": PLAIN}, False),
    ("two halves", {"own": PARTIAL}, True),
]


@pytest.mark.parametrize(("name", "client", "is_served"), CLIENTS)
def test_which_clients_are_served(site, name, client, is_served):
    assert bool(greet(site.ports[name], **client)) == is_served


@pytest.mark.parametrize("name", BACKENDS)
def test_which_backends_are_reached(site, name):
    assert bool(site.reach(name)) == BACKENDS[name][2]


@pytest.mark.parametrize(
    ("name", "offered", "chosen"),
    [
        ("default", [AES256, AES128, CHACHA], AES128),
        ("default", [AES256, CHACHA, AES128], CHACHA),
        ("group", [CHACHA, AES256, AES128], AES256),
        ("client's order", [AES256, AES128], AES256),
    ],
)
def test_the_cipher(site, name, offered, chosen):
    assert greet(site.ports[name], ciphers=":".join(offered)).cipher == chosen


def test_another_name_for_http2(site):
    assert greet(site.ports["alpn"], alpn=["grpc-exp"]).alpn == "grpc-exp"


@pytest.mark.parametrize(
    ("name", "host", "to_any_client", "to_rsa_client"),
    [
        ("choice", "api.example.com", "api", "wildcard rsa"),
        ("choice", "x.example.com", "wildcard", "wildcard rsa"),
        ("choice", "old.example.com", "old rsa", "old rsa"),
        ("choice", "both.test", "both", "both rsa"),
        ("choice", "cn.test", "common name", None),
        ("choice", "hidden.test", "wildcard", None),
        ("choice", None, "wildcard", "wildcard rsa"),
        ("full scan", "x.y.example.com", "wildcard", "wildcard rsa"),
    ],
)
def test_the_certificate(site, name, host, to_any_client, to_rsa_client):
    def presented(**client):
        agreed = greet(site.ports[name], host, **client)
        pem = agreed and ssl.DER_cert_to_PEM_cert(agreed.certificate).encode()
        return next((label for label, leaf in CHOICES.items() if leaf.chain == pem), None)

    assert presented() == presented(tls12=True) == to_any_client
    assert presented(ciphers="ECDHE-RSA-AES128-GCM-SHA256") == to_rsa_client


def subject_seen(site, name, own):
    options = [("grpc.ssl_target_name_override", "a.test")]
    with channel_to(site.ports[name], CA.credentials(own), options) as channel:
        result = unary(channel)
    return (result.headers | result.trailers).get("x-subject")


def test_the_spelling_of_a_subject(site):
    parts = subject_seen(site, "mutual", issue(CA, subject=ODD_SUBJECT)).split(",")
    assert parts[:5] == [
        "CN=my_host",
        r"CN=\E2\82\AC",
        r"CN=\ caf\C3\A9\0A",
        r"CN=\#a=b\;\<c\>\+\\\ ",
        "O=b+CN=a",
    ]
    unnamed = ["1.3.6.1.4.1.311.60.2.1.3", "1.2.3.4", "0.9.2342.19200300.100.1.44", "2.5.4.97", "2.5.4.55"]
    assert [part for part in parts[5:] if not part.endswith("=v")] == [f"{oid}=#0C0176" for oid in unnamed]
    assert {"initials=v", "pseudonym=v", "UID=v", "DC=v", "mail=v", "street=v", "GN=v"} <= set(parts)


def test_only_envoy_shows_the_names_of_an_untrusted_certificate(site):
    assert subject_seen(site, "untrusted", PLAIN) == "CN=leaf"
    assert subject_seen(site, "untrusted", STRANGER) == ("CN=leaf" if site.is_envoy else None)


@pytest.mark.parametrize(
    ("name", "in_tls12", "in_tls13"),
    [
        ("default", True, True),
        ("no tickets", True, False),
        ("no cache", True, True),
        ("no resumption", False, False),
    ],
)
def test_a_client_resumes(site, name, in_tls12, in_tls13):
    def resumes(client):
        first = greet(site.ports[name], client=client)
        return greet(site.ports[name], client=client, session=first.session).resumed

    assert (resumes(context(tls12=True)), resumes(context())) == (in_tls12, in_tls13)


def test_the_lifetime_of_a_ticket(site):
    assert greet(site.ports["short sessions"], tls12=True).session.ticket_lifetime_hint == 77


@pytest.mark.parametrize(("name", "resumes"), [("resumes", True), ("resumes_12", True), ("forgets", False)])
def test_a_session_with_a_backend_is_resumed(site, name, resumes):
    assert [site.reach(name).resumed for _ in range(3)] == [False, resumes, resumes]


def test_an_address_is_sent_as_the_server_name(site):
    assert site.reach("address").name == "127.0.0.1"


OWN_KEYS = {"P-384": P384, "P-521": P521, "Ed25519": ED25519}


def test_a_listener_with_an_unusual_key_serves_clients_with_the_like():
    listeners = [listener(free_port(), name=name) for name in OWN_KEYS]
    for each, own in zip(listeners, OWN_KEYS.values(), strict=True):
        each["filter_chains"][0]["transport_socket"] = server(own, trusted=CA)
    with run_matchgate(bootstrap(listeners, [cluster("backend", 1)])):
        for each in listeners:
            port, own = each["address"]["socket_address"]["port_value"], OWN_KEYS[each["name"]]
            assert greet(port, own=own) and greet(port, own=own, tls12=True), each["name"]


@pytest.mark.parametrize("tls12", [False, True])
@pytest.mark.parametrize("own", OWN_KEYS.values(), ids=OWN_KEYS)
def test_an_unusual_key_is_presented_to_a_backend_with_the_like(own, tls12):
    with (
        HandshakeBackend(own, trusted=CA, tls12=tls12) as backend,
        InProcess(cluster("backend", backend.port, transport_socket=upstream_tls(CA, own))) as proxy,
    ):
        proxy.call()
        assert backend.greeted.get(timeout=30).certificate == own.der
