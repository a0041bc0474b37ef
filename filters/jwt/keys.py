"""A set of keys (RFC 7517), and the check of a signature.

A key is read as its own type and serves only that type's algorithms, whatever a token says (RFC 8725, 3.1).
No message here quotes a key: PyJWT's do, so they are never passed on.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import orjson
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from jwt.algorithms import get_default_algorithms
from jwt.exceptions import PyJWTError

from filters.jwt.failures import Failure, Refused
from filters.jwt.token import Token

# A token with no `kid` is tried against every key.
MAX_KEYS = 256

_VERIFIERS = get_default_algorithms()
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
# By `kty` and `crv`: the algorithms, and the members that make the key. Private ones are never read.
_KINDS = {
    ("RSA", ""): (_RSA, "n e"),
    ("oct", ""): (("HS256", "HS384", "HS512"), "k"),
    ("EC", "P-256"): (("ES256",), "x y"),
    ("EC", "P-384"): (("ES384",), "x y"),
    ("EC", "P-521"): (("ES512",), "x y"),
    ("OKP", "Ed25519"): (("EdDSA",), "x"),
    ("OKP", "Ed448"): (("EdDSA",), "x"),
}
_USUAL_CURVES = {"": "P-256", "ES256": "P-256", "ES384": "P-384", "ES512": "P-521"}


@dataclass(frozen=True, slots=True)
class Key:
    id: str
    algorithm: str  # empty if the key names none
    algorithms: tuple[str, ...]
    material: Any = field(repr=False)

    @property
    def is_weak(self) -> bool:
        """Below the sizes of RFC 7518, section 3."""
        if isinstance(self.material, RSAPublicKey):
            return self.material.key_size < 2048
        return isinstance(self.material, bytes) and len(self.material) < 32


class KeySet:
    """Raises ValueError if the text has no usable key. `remarks` name the keys that are left out, or weak."""

    def __init__(self, text: bytes) -> None:
        self.keys: list[Key] = []
        self.remarks: list[str] = []
        for at, entry in enumerate(_entries(text)):
            try:
                key = _read_key(entry)
            except ValueError as error:
                self.remarks.append(f"keys[{at}] is left out: {error}")
                continue
            if key is not None:
                self.keys.append(key)
                if key.is_weak:
                    self.remarks.append(f"keys[{at}] is short enough to be broken")
        if not self.keys:
            raise ValueError("; ".join(["the set has no key to check a signature with", *self.remarks[:3]]))
        self.ids = frozenset(key.id for key in self.keys)

    def verify(self, token: Token) -> None:
        algorithm, key_id = token.header["alg"], token.header.get("kid")
        if "crit" in token.header:
            raise Refused(Failure.VERIFICATION, "its header has crit, and no extension is supported")
        named = [
            key
            for key in self.keys
            if (not key_id or key.id in ("", key_id)) and key.algorithm in ("", algorithm)
        ]
        if not named:
            raise Refused(Failure.NO_SUCH_KEY, f"it has kid {key_id!r} and alg {algorithm}")
        verify = _VERIFIERS[algorithm].verify
        for key in named:
            try:
                if algorithm in key.algorithms and verify(token.signed, key.material, token.signature):
                    return
            except ValueError:  # the key is too short for the hash
                continue
        raise Refused(Failure.VERIFICATION, "no key gives this signature")


class KeySource:
    """Where a provider has its keys. `current` is a new object whenever they change."""

    def __init__(self, current: KeySet | None) -> None:
        self.current = current


def _entries(text: bytes) -> list[Any]:
    try:
        document = orjson.loads(text)
    except ValueError:
        raise ValueError("this is not a JWKS: it is not JSON") from None
    entries = document.get("keys") if isinstance(document, dict) else None
    if isinstance(document, dict) and document and all(map(_is_certificate, document.values())):
        entries = list(document.items())  # as Google publishes keys: a certificate for each `kid`
    if not isinstance(entries, list):
        raise ValueError('this is not a JWKS: it has no list named "keys"')
    if len(entries) > MAX_KEYS:
        raise ValueError(f"the set has more than {MAX_KEYS} keys")
    return entries


def _is_certificate(value: object) -> bool:
    return isinstance(value, str) and value.startswith("-----BEGIN CERTIFICATE-----")


def _read_key(entry: object) -> Key | None:
    """None for a key that is meant for something else."""
    if isinstance(entry, tuple):
        return _read_certificate(*entry)
    if not isinstance(entry, Mapping):
        raise ValueError("it is not an object")
    operations = entry.get("key_ops")
    if entry.get("use") == "enc" or (isinstance(operations, list) and "verify" not in operations):
        return None
    kind, curve, algorithm, key_id = texts = [entry.get(name) or "" for name in ("kty", "crv", "alg", "kid")]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("kty, crv, alg and kid must be text")
    if kind in ("RSA", "oct"):
        curve = ""
    elif kind == "EC" and not curve:
        curve = _USUAL_CURVES.get(algorithm, "")
    if (kind, curve) not in _KINDS:
        raise ValueError("its kty or crv is not supported")
    algorithms, members = _KINDS[kind, curve]
    if algorithm and algorithm not in algorithms:
        raise ValueError(f"its alg must be one of {', '.join(algorithms)}")
    public = {"kty": kind, "crv": curve} | {name: entry.get(name) for name in members.split()}
    verifier = _VERIFIERS[algorithms[0]]
    try:
        material = verifier.prepare_key(verifier.from_jwk(public))
    except (PyJWTError, ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError(f"no key can be made of its {' and '.join(members.split())}") from None
    return Key(key_id, algorithm, algorithms, material)


def _read_certificate(key_id: str, pem: str) -> Key:
    try:
        material = x509.load_pem_x509_certificate(pem.encode()).public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise ValueError("its certificate is damaged") from None
    if not isinstance(material, RSAPublicKey):
        raise ValueError("its certificate has no RSA key")
    return Key(key_id, "", _RSA, material)
