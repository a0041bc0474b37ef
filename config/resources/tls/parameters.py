"""`tls_params`. Every default is set here, so that the host's OpenSSL config decides nothing."""

import functools
import ssl
from collections.abc import Sequence
from dataclasses import dataclass

from envoy.extensions.transport_sockets.tls.v3.common_pb2 import TlsParameters

from config.resources.tls import openssl
from config.resources.tls.certificates import Identity
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name

FIELDS = Fields(
    {
        TlsParameters: "tls_minimum_protocol_version tls_maximum_protocol_version cipher_suites ecdh_curves "
        "signature_algorithms"
    }
)

NEEDS_LIBRARY = "this needs a build of Python whose OpenSSL can be called directly"

# HTTP/2 forbids anything older (RFC 9113, 9.2).
VERSIONS = {"TLSv1_2": ssl.TLSVersion.TLSv1_2, "TLSv1_3": ssl.TLSVersion.TLSv1_3}

_CIPHERS = (
    ("ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-CHACHA20-POLY1305"),
    ("ECDHE-RSA-AES128-GCM-SHA256", "ECDHE-RSA-CHACHA20-POLY1305"),
    ("ECDHE-ECDSA-AES256-GCM-SHA384",),
    ("ECDHE-RSA-AES256-GCM-SHA384",),
)
_TLS13_CIPHERS = ("TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256")
_CURVES = ("X25519", "P-256")
# What a peer may sign with. Envoy's list ends with SHA-1, which the security level forbids.
_PEER_SIGNATURES = (
    *("ecdsa_secp256r1_sha256", "rsa_pss_rsae_sha256", "rsa_pkcs1_sha256"),
    *("ecdsa_secp384r1_sha384", "rsa_pss_rsae_sha384", "rsa_pkcs1_sha384"),
    *("rsa_pss_rsae_sha512", "rsa_pkcs1_sha512"),
)
_OWN_SIGNATURES = (
    *_PEER_SIGNATURES,
    *("ecdsa_secp521r1_sha512", "ed25519", "ed448"),
    *("rsa_pss_pss_sha256", "rsa_pss_pss_sha384", "rsa_pss_pss_sha512"),
)
_SHA1_SIGNATURES = {"rsa_pkcs1_sha1": "RSA+SHA1", "ecdsa_sha1": "ECDSA+SHA1"}
# For `ssl` alone, which can be held to one curve. By preference: every peer has to support P-256.
_SINGLE_CURVES = {"P-256": "prime256v1", "X25519": "X25519", "P-384": "secp384r1", "P-521": "secp521r1"}
_CACHED_NAMES = 256


@dataclass(frozen=True, slots=True)
class Parameters:
    lowest: ssl.TLSVersion
    highest: ssl.TLSVersion
    ciphers: tuple[tuple[str, ...], ...]  # within a group, the client's order decides
    curves: tuple[str, ...]
    signatures: tuple[str, ...]  # empty for the defaults

    def allow(self, earlier: "Parameters", version: str) -> bool:
        """Whether a connection of that version, made under `earlier`, is sure to meet these too."""
        used = VERSIONS[version.replace(".", "_")]
        return (
            self.lowest <= used <= self.highest
            and (used is ssl.TLSVersion.TLSv1_3 or self.ciphers == earlier.ciphers)
            and set(self.curves) >= set(earlier.curves)
            and self.signatures == earlier.signatures
        )

    def apply(self, context: ssl.SSLContext, server_side: bool, identity: Identity | None) -> None:
        context.minimum_version, context.maximum_version = self.lowest, self.highest
        context.set_ciphers(_cipher_string([word for group in self.ciphers for word in group]))
        if (library := openssl.library()) is None:
            if self.curves != _CURVES:
                context.set_ecdh_curve(_SINGLE_CURVES[self.curves[0]])
            return
        library.set_tls13_ciphers(context, _TLS13_CIPHERS)
        curves, own, peer = (
            self.curves,
            self.signatures or _OWN_SIGNATURES,
            self.signatures or _PEER_SIGNATURES,
        )
        if identity is not None:
            if not server_side and curves == _CURVES and identity.curve in ("P-384", "P-521"):
                # Before TLS 1.3, a backend on OpenSSL refuses a certificate whose curve the hello lacks.
                curves += (identity.curve,)
            if not identity.has_usual_key:
                peer = own  # its peers' keys are likely to be of the same kind
        library.set_curves(context, curves)
        library.set_signatures(context, *((own, peer) if server_side else (peer, own)))


def read_parameters(message: TlsParameters, where: Where) -> Parameters:
    problems = Problems()
    with problems:
        versions = _read_versions(message, where)
    with problems:
        ciphers = _read_ciphers(message.cipher_suites, where / "cipher_suites")
    with problems:
        curves = _read_curves(message.ecdh_curves, where / "ecdh_curves")
    with problems:
        signatures = _read_signatures(message.signature_algorithms, where / "signature_algorithms")
    problems.raise_if_any()
    return Parameters(*versions, ciphers, curves, signatures)


def _read_versions(message: TlsParameters, where: Where) -> tuple[ssl.TLSVersion, ssl.TLSVersion]:
    lowest = enum_name(message, "tls_minimum_protocol_version", where)
    if lowest not in ("TLS_AUTO", *VERSIONS):
        (where / "tls_minimum_protocol_version").warn("HTTP/2 needs TLS 1.2, which is the minimum instead")
    highest = enum_name(message, "tls_maximum_protocol_version", where, "TLS_AUTO TLSv1_2 TLSv1_3")
    versions = VERSIONS.get(lowest, ssl.TLSVersion.TLSv1_2), VERSIONS.get(highest, ssl.TLSVersion.TLSv1_3)
    if versions[0] > versions[1]:
        raise where.error("the minimum protocol version is above the maximum")
    return versions


def _read_ciphers(entries: Sequence[str], where: Where) -> tuple[tuple[str, ...], ...]:
    if not entries:
        return _CIPHERS
    parts = [part for part in ":".join(entries).split(":") if part]
    groups = tuple(tuple(map(_openssl_name, part.strip("[]").split("|"))) for part in parts)
    words = [word for group in groups for word in group]
    for word in words:
        if word.startswith(("!", "-", "+")):
            if not _selects_ciphers(word[1:]):
                where.warn(f"{word!r} names no cipher suite that this OpenSSL has")
        elif not _selects_ciphers(f"ALL:{word}" if word.startswith("@") else word):
            raise where.error(f"{word!r} is not a known cipher suite")
    if not _selects_ciphers(_cipher_string(words)):
        raise where.error("this leaves no cipher suite")
    return groups


def _openssl_name(word: str) -> str:
    name, library = word.lstrip("!-+"), openssl.library()
    return word.replace(name, library.cipher_name(name)) if library and name.startswith("TLS_") else word


def _cipher_string(words: list[str]) -> str:
    text = ":".join([*words, "!aNULL"])
    return text if "@SECLEVEL" in text else f"{text}:@SECLEVEL=2"


@functools.lru_cache(maxsize=_CACHED_NAMES)
def _selects_ciphers(text: str) -> bool:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers(text)
    except (ssl.SSLError, ValueError):
        return False
    return True


def _read_curves(entries: Sequence[str], where: Where) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(":".join(entries).split(":"))) if entries else _CURVES
    if names == _CURVES:
        return names
    usable = tuple(filter(_is_curve, names))
    if openssl.library() is None:
        usable = tuple(name for name in _SINGLE_CURVES if name in usable)[:1]
    if not usable:
        raise where.error(f"one of {', '.join(_SINGLE_CURVES)} is required, or another that this OpenSSL has")
    if usable != names:
        where.warn(f"of these curves, this build of Python can use only {', '.join(usable)}")
    return usable


@functools.lru_cache(maxsize=_CACHED_NAMES)
def _is_curve(name: str) -> bool:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if (library := openssl.library()) is not None:
        return name.isprintable() and library.set_curves(context, [name])
    try:
        context.set_ecdh_curve(_SINGLE_CURVES[name])
    except (KeyError, ssl.SSLError, ValueError):
        return False
    return True


def _read_signatures(names: Sequence[str], where: Where) -> tuple[str, ...]:
    if names and openssl.library() is None:
        raise where.error(NEEDS_LIBRARY)
    for at, name in enumerate(names):
        if name not in _OWN_SIGNATURES and name not in _SHA1_SIGNATURES:
            raise (where / at).error(f"{name!r} is not a known signature algorithm")
    return tuple(dict.fromkeys(_SHA1_SIGNATURES.get(name, name) for name in names))
