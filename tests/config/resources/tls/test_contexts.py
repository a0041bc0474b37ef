import contextlib
import random

import pytest
from envoy.config.core.v3.base_pb2 import TransportSocket
from google.protobuf.json_format import ParseDict

from config.resources.tls import openssl
from config.resources.tls.certificates import read_identity
from config.resources.tls.contexts import build_tls, read_transport_socket
from filters.core.reading.errors import ConfigError, Where
from tests.support.certificates import Pki, downstream_tls, inline
from tests.support.tls_peers import encode, issue

CA = Pki()
LEAF, OTHER = issue(CA, "a.test"), issue(CA, "b.test")


def built(where=None, **settings):
    socket = ParseDict(downstream_tls(LEAF, trusted=CA, **settings), TransportSocket())
    return build_tls(read_transport_socket(socket, where or Where(), {}, server_side=True), lambda key: None)


def bundle(*revoked):
    return {"trusted_ca": inline(CA.pem + CA.revoking(*revoked))}


@pytest.mark.parametrize(
    ("before", "after", "stays"),
    [
        ({}, bundle(LEAF), False),
        (bundle(OTHER), bundle(OTHER, LEAF), False),
        (bundle(OTHER), bundle(OTHER), True),
        (bundle(OTHER), {}, True),
        ({"allow_expired_certificate": True}, {}, False),
        ({}, {"allow_expired_certificate": True}, True),
        ({"trust_chain_verification": "ACCEPT_UNTRUSTED"}, {}, False),
        ({}, {"max_verify_depth": 1}, False),
    ],
)
def test_whether_an_open_connection_meets_new_trust(before, after, stays):
    peer = read_identity(LEAF.der)
    assert built(validation=after).takes_over(built(validation=before), peer, "TLSv1.3") == stays


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"validation": {"trusted_ca": inline(CA.revoking())}}, "holds no certificate"),
        ({"validation": {"trusted_ca": inline(CA.pem + CA.revoking()[:-30])}}, "list in this is damaged"),
        ({"validation": {"crl": inline(CA.pem)}}, "holds no revocation list"),
        ({"parameters": {"cipher_suites": ["ALL", "-ALL"]}}, "leaves no cipher suite"),
        ({"parameters": {"cipher_suites": ["[AES128-SHA|NONE]"]}}, "'NONE' is not a known cipher suite"),
        ({"parameters": {"signature_algorithms": ["rot13"]}}, "not a known signature algorithm"),
    ],
)
def test_a_refusal(settings, cause):
    with pytest.raises(ConfigError, match=cause):
        built(**settings)


def test_a_python_that_hides_its_openssl_says_what_is_lost(monkeypatch):
    monkeypatch.setattr(openssl, "library", lambda: None)
    where = Where()
    assert built(where, parameters={"ecdh_curves": ["P-384", "P-256"]}).contexts
    assert "can use only P-256" in str(where.warnings)
    for settings in (
        {"parameters": {"signature_algorithms": ["ed25519"]}},
        {"validation": {"max_verify_depth": 1}},
    ):
        with pytest.raises(ConfigError, match="needs a build of Python"):
            built(**settings)


def test_a_name_cannot_carry_a_line_break():
    der = LEAF.der.replace(encode(0x82, b"a.test"), encode(0x82, b"a\r\n\xffst"))
    assert read_identity(der).certificate.dns_sans == ("a\ufffd\ufffd\ufffdst",)


def test_a_damaged_certificate_is_read_or_refused():
    chance, whole, readable = random.Random(1), LEAF.der, 0
    for _ in range(3000):
        damaged = bytearray(whole)
        for _ in range(chance.randint(1, 3)):
            damaged[chance.randrange(len(whole))] = chance.choice([0, 0x80, 0x82, chance.randrange(256)])
        with contextlib.suppress(ValueError):
            assert read_identity(bytes(damaged)).certificate.subject.isascii()
            readable += 1
    assert 0 < readable < 3000
