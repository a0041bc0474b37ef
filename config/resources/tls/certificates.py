"""What a certificate says, and the checks on a peer that follow the verification of its chain."""

import base64
import hashlib
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from envoy.extensions.transport_sockets.tls.v3.common_pb2 import CertificateValidationContext

from filters.core.base.call import Certificate
from filters.core.reading.errors import Where
from filters.core.reading.string_match import StringTest, read_string_matcher
from filters.core.reading.values import enum_name, required

_CRL_START = b"-----BEGIN X509 CRL-----"
_SAN_TYPES = "DNS URI EMAIL IP_ADDRESS"
# Policies match on subjects, so these are spelled as Envoy spells them, not as numbers.
_ATTRIBUTE_NAMES = {
    "1.2.840.113549.1.9.1": "emailAddress",
    "2.5.4.4": "SN",
    "2.5.4.5": "serialNumber",
    "2.5.4.9": "street",
    "2.5.4.12": "title",
    "2.5.4.15": "businessCategory",
    "2.5.4.17": "postalCode",
    "2.5.4.42": "GN",
    "2.5.4.46": "dnQualifier",
}


@dataclass(frozen=True, slots=True)
class Identity:
    certificate: Certificate
    sans: tuple[tuple[str, str], ...]  # each with its type's name in `SubjectAltNameMatcher`
    key_digest: bytes  # SHA-256 of the SubjectPublicKeyInfo

    def serves(self, host: str) -> bool:
        return any(dns_name_matches(host, san) for san in self.certificate.dns_sans)


def read_identity(encoded: bytes) -> Identity:
    """From DER, or from the first certificate of a PEM file. Raises ValueError for anything else."""
    # Imported here: it takes as long as the rest of a plaintext proxy's start.
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

    kinds: dict[str, Any] = {
        "DNS": x509.DNSName,
        "URI": x509.UniformResourceIdentifier,
        "EMAIL": x509.RFC822Name,
        "IP_ADDRESS": x509.IPAddress,
    }
    load = x509.load_der_x509_certificate if encoded[:2] == b"\x30\x82" else x509.load_pem_x509_certificate
    try:
        parsed = load(encoded)
        names = [e.value for e in parsed.extensions if isinstance(e.value, x509.SubjectAlternativeName)]
        sans = tuple(
            (kind, str(value))
            for kind, name_type in kinds.items()
            for extension in names
            for value in extension.get_values_for_type(name_type)
        )
        words = {x509.ObjectIdentifier(oid): word for oid, word in _ATTRIBUTE_NAMES.items()}
        subject = parsed.subject.rfc4514_string(words)
        key = parsed.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    except (
        x509.InvalidVersion,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
        UnsupportedAlgorithm,
    ) as error:
        raise ValueError(str(error)) from None
    der = parsed.public_bytes(Encoding.DER)
    certificate = Certificate(
        "".join(chr(byte) if 0x20 <= byte < 0x7F else f"\\{byte:02X}" for byte in subject.encode()),
        tuple(value for kind, value in sans if kind == "URI"),
        tuple(value for kind, value in sans if kind == "DNS"),
        hashlib.sha256(der).hexdigest(),
        ssl.DER_cert_to_PEM_cert(der),
    )
    return Identity(certificate, sans, hashlib.sha256(key).digest())


def digest_of_revoked(pem: bytes) -> bytes:
    """Of each revocation list's issuer and serial numbers. Raises ValueError if there is no list."""
    from cryptography import x509

    blocks = pem.split(_CRL_START)[1:]
    if not blocks:
        raise ValueError("no revocation list")
    try:
        lists = [x509.load_pem_x509_crl(_CRL_START + block) for block in blocks]
    except x509.InvalidVersion as error:
        raise ValueError(str(error)) from None
    facts = [(each.issuer.public_bytes(), sorted(entry.serial_number for entry in each)) for each in lists]
    return hashlib.sha256(repr(sorted(facts)).encode()).digest()


def dns_name_matches(host: str, san: str) -> bool:
    """A wildcard in the certificate stands for exactly one label."""
    host, san = host.lower(), san.lower()
    if san.startswith("*."):
        label, _, rest = host.partition(".")
        return bool(label) and rest == san[2:]
    return host == san


@dataclass(frozen=True, slots=True)
class SanRule:
    types: tuple[str, ...]
    test: StringTest
    exact: str  # empty unless the rule is an exact match

    def accepts(self, kind: str, value: str) -> bool:
        if kind not in self.types:
            return False
        return (
            dns_name_matches(self.exact, value) if kind == "DNS" and self.exact else self.test(value.encode())
        )


@dataclass(frozen=True, slots=True)
class PeerRules:
    sans: tuple[SanRule, ...] = ()
    certificate_digests: frozenset[str] = frozenset()
    key_digests: frozenset[bytes] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.sans or self.certificate_digests or self.key_digests)

    def __add__(self, other: "PeerRules") -> "PeerRules":
        return PeerRules(
            self.sans + other.sans,
            self.certificate_digests | other.certificate_digests,
            self.key_digests | other.key_digests,
        )

    def objection(self, peer: Identity | None) -> str:
        """Why the peer is refused, or nothing."""
        if peer is None:
            return "the peer sent no certificate" if self else ""
        if self.sans and not any(rule.accepts(*san) for rule in self.sans for san in peer.sans):
            return "no subject alternative name of the peer's certificate is allowed"
        pinned = peer.certificate.sha256 in self.certificate_digests or peer.key_digest in self.key_digests
        if (self.certificate_digests or self.key_digests) and not pinned:
            return "the peer's certificate is not among the pinned ones"
        return ""


def read_peer_rules(validation: CertificateValidationContext, where: Where) -> PeerRules:
    sans = []
    for at, typed in enumerate(validation.match_typed_subject_alt_names):
        place = where / "match_typed_subject_alt_names" / at
        kind = enum_name(typed, "san_type", place, _SAN_TYPES)
        test = read_string_matcher(required(typed, "matcher", place), place / "matcher")
        sans.append(SanRule((kind,), test, typed.matcher.exact))
    if sans and validation.match_subject_alt_names:
        (where / "match_subject_alt_names").warn("this is ignored beside match_typed_subject_alt_names")
    for at, matcher in enumerate(() if sans else validation.match_subject_alt_names):
        test = read_string_matcher(matcher, where / "match_subject_alt_names" / at)
        sans.append(SanRule(tuple(_SAN_TYPES.split()), test, matcher.exact))

    def digests(field: str, decode: Callable[[str], bytes], form: str) -> list[bytes]:
        found = []
        for at, text in enumerate(getattr(validation, field)):
            try:
                found.append(decode(text))
            except ValueError:
                found.append(b"")
            if len(found[-1]) != 32:
                raise (where / field / at).error(f"expected a SHA-256 digest in {form}")
        return found

    certificates = digests(
        "verify_certificate_hash", lambda text: bytes.fromhex(text.replace(":", "")), "hex"
    )
    keys = digests("verify_certificate_spki", base64.b64decode, "base64")
    return PeerRules(tuple(sans), frozenset(digest.hex() for digest in certificates), frozenset(keys))
