"""What a certificate or a revocation list says."""

import hashlib
import ipaddress
import re
import ssl
from dataclasses import dataclass, replace

from config.resources.tls.der import SEQUENCE, Value, decode_pem, pem_blocks, read_value
from config.resources.tls.subjects import COMMON_NAME, read_attributes, spell_subject, text_of
from filters.core.base.call import Certificate

_VERSION, _EXTENSIONS, _EMAIL, _DNS, _URI, _IP = 0xA0, 0xA3, 0x81, 0x82, 0x86, 0x87
_SAN_KINDS = {_DNS: "DNS", _URI: "URI", _EMAIL: "EMAIL", _IP: "IP_ADDRESS"}
_SUBJECT_ALT_NAME, _EC_KEY = "2.5.29.17", "1.2.840.10045.2.1"
_RSA_KEY = "1.2.840.113549.1.1.1"
_CURVES = {"1.2.840.10045.3.1.7": "P-256", "1.3.132.0.34": "P-384", "1.3.132.0.35": "P-521"}
# Names go into headers and logs.
_CONTROLS = re.compile("[\x00-\x1f\x7f]")


@dataclass(frozen=True, slots=True)
class Identity:
    certificate: Certificate
    sans: tuple[tuple[str, str], ...]  # each with its type's name in `SubjectAltNameMatcher`
    key_digest: bytes  # SHA-256 of the SubjectPublicKeyInfo
    curve: str  # empty unless the key is for ECDSA
    server_names: tuple[str, ...]  # the DNS names, or with no SAN at all the common name
    has_usual_key: bool  # RSA, P-256 or P-384

    def without_names(self) -> "Identity":
        """For a certificate that no authority vouches for: anybody could have written its names."""
        bare = Certificate(sha256=self.certificate.sha256, pem=self.certificate.pem)
        return replace(self, certificate=bare, sans=(), server_names=())


def read_first_identity(pem: bytes) -> Identity:
    """Of the first certificate in a file. Raises ValueError if there is none."""
    first, *_ = pem_blocks(pem, b"CERTIFICATE")
    return read_identity(decode_pem(first).encoded)


def read_identity(der: bytes) -> Identity:
    """Raises ValueError for anything but a certificate."""
    signed, _, _ = read_value(der).parts
    _, _, _, _, subject, key, *rest = (part for part in signed.parts if part.tag != _VERSION)
    names = _alternative_names(rest)
    sans = tuple((_SAN_KINDS[name.tag], _spell(name)) for name in names or () if name.tag in _SAN_KINDS)
    certificate = Certificate(
        spell_subject(subject),
        tuple(value for kind, value in sans if kind == "URI"),
        tuple(value for kind, value in sans if kind == "DNS"),
        hashlib.sha256(der).hexdigest(),
        ssl.DER_cert_to_PEM_cert(der),
    )
    server_names = certificate.dns_sans if names is not None else _common_names(subject)[:1]
    curve = _curve_of(key)
    is_usual = curve in ("P-256", "P-384") or read_value(key.content).parts[0].oid == _RSA_KEY
    return Identity(certificate, sans, hashlib.sha256(key.encoded).digest(), curve, server_names, is_usual)


def digest_of_revoked(lists: list[bytes]) -> bytes:
    """Of each list's issuer and serial numbers, which stay the same when it is only renewed."""
    facts = []
    for block in lists:
        signed, _, _ = decode_pem(block).parts
        _, issuer, *revoked = (part for part in signed.parts if part.tag == SEQUENCE)
        serials = (read_value(entry.content).content for entries in revoked for entry in entries.parts)
        facts.append((issuer.encoded, sorted(serials)))
    return hashlib.sha256(repr(sorted(facts)).encode()).digest()


def _alternative_names(optional_fields: list[Value]) -> list[Value] | None:
    for field in optional_fields:
        for extension in read_value(field.content).parts if field.tag == _EXTENSIONS else ():
            kind, *_, value = extension.parts
            if kind.oid == _SUBJECT_ALT_NAME:
                return read_value(value.content).parts
    return None


def _spell(name: Value) -> str:
    if name.tag != _IP:
        return _CONTROLS.sub("\ufffd", name.content.decode(errors="replace"))
    return str(ipaddress.ip_address(name.content)) if len(name.content) in (4, 16) else ""


def _common_names(subject: Value) -> tuple[str, ...]:
    attributes = (attribute for group in read_attributes(subject) for attribute in group)
    return tuple(text_of(value) or "" for oid, value in attributes if oid == COMMON_NAME)


def _curve_of(key: Value) -> str:
    algorithm, *parameters = read_value(key.content).parts
    if algorithm.oid != _EC_KEY:
        return ""
    return next((_CURVES.get(curve.oid, "other") for curve in parameters), "other")
