"""The checks on a peer's certificate that follow the verification of its chain."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, replace

from envoy.extensions.transport_sockets.tls.v3.common_pb2 import CertificateValidationContext

from config.resources.tls.certificates import Identity
from filters.core.reading.errors import Where
from filters.core.reading.string_match import StringTest, read_string_matcher
from filters.core.reading.values import enum_name, required

_SAN_TYPES = "DNS URI EMAIL IP_ADDRESS"


def dns_name_matches(host: str, san: str) -> bool:
    """One wildcard, in the certificate's first label, stands for any text (RFC 6125, 6.4.3)."""
    host, san = host.lower(), san.lower()
    label, _, domain = host.partition(".")
    pattern, _, san_domain = san.partition(".")
    if san.count("*") != 1 or "*" not in pattern or pattern.startswith("xn--") or not domain:
        return host == san
    start, _, end = pattern.partition("*")
    fits = bool(label) and label.startswith(start) and label[len(start) :].endswith(end)
    return fits and domain == san_domain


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
    typed_sans: tuple[SanRule, ...] = ()
    untyped_sans: tuple[SanRule, ...] = ()  # void beside typed ones, even those of another half
    certificate_digests: frozenset[str] = frozenset()
    key_digests: frozenset[bytes] = frozenset()

    @property
    def sans(self) -> tuple[SanRule, ...]:
        return self.typed_sans or self.untyped_sans

    @property
    def pins(self) -> bool:
        return bool(self.certificate_digests or self.key_digests)

    def __bool__(self) -> bool:
        return bool(self.sans) or self.pins

    def __add__(self, other: "PeerRules") -> "PeerRules":
        return PeerRules(
            self.typed_sans + other.typed_sans,
            self.untyped_sans + other.untyped_sans,
            self.certificate_digests | other.certificate_digests,
            self.key_digests | other.key_digests,
        )

    def for_name(self, name: str, types: str) -> "PeerRules":
        """With one exact name in place of the matchers."""
        rule = SanRule(tuple(types.split()), lambda value: value == name.encode(), name)
        return replace(self, typed_sans=(rule,))

    def objection(self, peer: Identity | None) -> str:
        """Why the peer is refused, or nothing."""
        if peer is None:
            return "the peer sent no certificate" if self else ""
        if self.sans and not any(rule.accepts(*san) for rule in self.sans for san in peer.sans):
            if len(self.sans) == 1 and self.sans[0].exact:
                return f"the peer's certificate is not for {self.sans[0].exact!r}"
            return "no subject alternative name of the peer's certificate is allowed"
        pinned = peer.certificate.sha256 in self.certificate_digests or peer.key_digest in self.key_digests
        return "the peer's certificate is not among the pinned ones" if self.pins and not pinned else ""


def read_peer_rules(validation: CertificateValidationContext, where: Where) -> PeerRules:
    typed_sans, untyped_sans = [], []
    for at, typed in enumerate(validation.match_typed_subject_alt_names):
        place = where / "match_typed_subject_alt_names" / at
        kind = enum_name(typed, "san_type", place, _SAN_TYPES)
        test = read_string_matcher(required(typed, "matcher", place), place / "matcher")
        typed_sans.append(SanRule((kind,), test, typed.matcher.exact))
    if typed_sans and validation.match_subject_alt_names:
        (where / "match_subject_alt_names").warn("this is ignored beside match_typed_subject_alt_names")
    for at, matcher in enumerate(() if typed_sans else validation.match_subject_alt_names):
        test = read_string_matcher(matcher, where / "match_subject_alt_names" / at)
        untyped_sans.append(SanRule(tuple(_SAN_TYPES.split()), test, matcher.exact))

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
    hashes = frozenset(digest.hex() for digest in certificates)
    return PeerRules(tuple(typed_sans), tuple(untyped_sans), hashes, frozenset(keys))
