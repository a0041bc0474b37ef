"""A server certificate, and a pool of signed tokens with their key. Each is made once for a run."""

import base64
import datetime
import functools
import json
import random
import ssl
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

HOST = "orders.shop.internal"
ISSUER = "https://id.shop.internal"
TOKENS = 500


@functools.cache
def certificate_and_key() -> tuple[str, str]:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string(f"CN={HOST}"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(HOST)]), critical=False)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return builder.sign(key, hashes.SHA256()).public_bytes(pem).decode(), private.decode()


@functools.cache
def client_context() -> ssl.SSLContext:
    """It offers one curve, so that both proxies do the same arithmetic."""
    context = ssl.create_default_context(cadata=certificate_and_key()[0])
    context.set_alpn_protocols(["h2"])
    context.set_ecdh_curve("X25519")
    return context


@functools.cache
def _signing_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(65537, 2048)


def _encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def key_set() -> str:
    modulus = _encoded(_signing_key().public_key().public_numbers().n.to_bytes(256))
    return json.dumps({"keys": [{"kty": "RSA", "alg": "RS256", "kid": "one", "e": "AQAB", "n": modulus}]})


@functools.cache
def tokens() -> list[str]:
    """RS256, of about 800 bytes."""
    dice, signed = random.Random(0), []
    for number in range(TOKENS):
        claims = {
            "iss": ISSUER,
            "aud": "shop",
            "sub": f"user-{number}",
            "exp": int(time.time()) + 86_400,
            "tenant": f"tenant-{number % 50}",
            "role": "clerk",
            "sid": _encoded(dice.randbytes(115)),
        }
        parts = ({"alg": "RS256", "typ": "JWT", "kid": "one"}, claims)
        text = ".".join(_encoded(json.dumps(part, separators=(",", ":")).encode()) for part in parts)
        signature = _signing_key().sign(text.encode(), padding.PKCS1v15(), hashes.SHA256())
        signed.append(f"{text}.{_encoded(signature)}")
    return signed
