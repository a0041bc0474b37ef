"""Key pairs and trust settings, given inline or as `Secret` resources."""

import hashlib
import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from envoy.config.core.v3.base_pb2 import WatchedDirectory
from envoy.extensions.transport_sockets.tls.v3 import common_pb2, secret_pb2

from config.resources.tls import openssl
from config.resources.tls.certificates import Identity, digest_of_revoked, read_first_identity
from config.resources.tls.der import pem_blocks
from config.resources.tls.parameters import NEEDS_LIBRARY
from config.resources.tls.peer_rules import PeerRules, read_peer_rules
from filters.core.reading import data_source, string_match
from filters.core.reading.data_source import Stamps, read_data
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, enum_name, required

# More names than these may not fit into the handshake.
MAX_NAMED_AUTHORITIES = 100

FIELDS = Fields(
    {
        secret_pb2.Secret: "name tls_certificate validation_context generic_secret",
        secret_pb2.GenericSecret: "secret",
        # Every file is watched, so a watched_directory always holds.
        common_pb2.TlsCertificate: "certificate_chain private_key password watched_directory",
        common_pb2.CertificateValidationContext: "trusted_ca system_root_certs watched_directory crl "
        "only_verify_leaf_cert_crl match_typed_subject_alt_names match_subject_alt_names "
        "verify_certificate_hash verify_certificate_spki allow_expired_certificate max_verify_depth "
        "trust_chain_verification",
        common_pb2.SubjectAltNameMatcher: "san_type matcher",
        WatchedDirectory: "path",
    },
    data_source.FIELDS,
    string_match.FIELDS,
)


@dataclass(frozen=True, slots=True)
class KeyPair:
    chain: bytes = field(repr=False)
    key: bytes = field(repr=False)
    password: bytes = field(repr=False)
    identity: Identity

    def load_into(self, context: ssl.SSLContext) -> None:
        with _as_file(self.chain) as chain, _as_file(self.key) as key:
            context.load_cert_chain(chain, key, self.password)


@dataclass(frozen=True, slots=True)
class Bundle:
    """The certificates and the revocation lists of one file, each in PEM form."""

    certificates: tuple[bytes, ...] = ()
    lists: tuple[bytes, ...] = ()
    digests: frozenset[bytes] = frozenset()  # one for each certificate
    revoked: bytes = b""  # a digest, which stays the same when the lists are only renewed

    def load_into(self, context: ssl.SSLContext) -> None:
        if self.certificates or self.lists:
            with _as_file(b"".join(self.certificates + self.lists)) as path:
                context.load_verify_locations(path)


@dataclass(frozen=True, slots=True)
class Trust:
    authorities: Bundle = field(default_factory=Bundle)
    system_roots: bool = False
    revocations: Bundle = field(default_factory=Bundle)
    only_leaf_revocation: bool = False
    rules: PeerRules = field(default_factory=PeerRules)
    allows_expired: bool = False
    accepts_untrusted: bool = False
    max_depth: int | None = None

    @property
    def verifies_chain(self) -> bool:
        return bool(self.authorities.certificates) or self.system_roots

    @property
    def checks_revocation(self) -> bool:
        return bool(self.authorities.lists or self.revocations.lists)

    @property
    def only_pins(self) -> bool:
        return self.rules.pins and not self.verifies_chain

    @property
    def lets_unverified_in(self) -> bool:
        """Whether a handshake with a client goes on though no authority vouches for its certificate."""
        return self.accepts_untrusted or self.only_pins

    def covers(self, earlier: "Trust") -> bool:
        """Whether a chain that passed under `earlier` is sure to pass here too, and to be trusted no less."""
        if self.checks_revocation and (
            self.only_leaf_revocation < earlier.only_leaf_revocation
            or self.authorities.revoked != earlier.authorities.revoked
            or self.revocations.revoked != earlier.revocations.revoked
        ):
            return False
        if (
            self.allows_expired < earlier.allows_expired
            or self.accepts_untrusted != earlier.accepts_untrusted
            or self.max_depth not in (None, earlier.max_depth)
        ):
            return False
        if not earlier.authorities.certificates:
            return self.system_roots == earlier.system_roots and not self.authorities.certificates
        return self.authorities.digests >= earlier.authorities.digests

    def merged_with(self, other: "Trust") -> "Trust":
        """As protobuf merges the two halves of a `combined_validation_context`."""
        return Trust(
            other.authorities if other.authorities.certificates else self.authorities,
            self.system_roots or other.system_roots,
            other.revocations if other.revocations.lists else self.revocations,
            self.only_leaf_revocation or other.only_leaf_revocation,
            self.rules + other.rules,
            self.allows_expired or other.allows_expired,
            self.accepts_untrusted or other.accepts_untrusted,
            self.max_depth if other.max_depth is None else other.max_depth,
        )

    def load_into(self, context: ssl.SSLContext, server_side: bool) -> None:
        # As in Envoy, an intermediate can be the anchor.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if self.system_roots and not self.authorities.certificates:
            context.set_default_verify_paths()
        self.authorities.load_into(context)
        self.revocations.load_into(context)
        if self.checks_revocation:
            leaf_only = self.only_leaf_revocation
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF if leaf_only else ssl.VERIFY_CRL_CHECK_CHAIN
        if self.allows_expired:
            context.verify_flags |= openssl.VERIFY_NO_CHECK_TIME
        if (library := openssl.library()) is None:
            return
        if self.max_depth is not None:
            library.set_verify_depth(context, max(0, self.max_depth - 1))  # OpenSSL leaves the anchor out
        if server_side and 0 < len(self.authorities.certificates) <= MAX_NAMED_AUTHORITIES:
            with _as_file(b"".join(self.authorities.certificates)) as path:
                library.name_authorities(context, path)


@dataclass(frozen=True, slots=True)
class GenericSecret:
    """For a filter."""

    value: bytes = field(repr=False)


Secret = KeyPair | Trust | GenericSecret


def read_secret(secret: secret_pb2.Secret, where: Where, stamps: Stamps) -> Secret:
    FIELDS.check(secret, where)
    if secret.HasField("tls_certificate"):
        return read_key_pair(secret.tls_certificate, where / "tls_certificate", stamps)
    if secret.HasField("validation_context"):
        return read_trust(secret.validation_context, where / "validation_context", stamps)
    if secret.HasField("generic_secret"):
        where = where / "generic_secret"
        source = required(secret.generic_secret, "secret", where)
        return GenericSecret(read_data(source, where / "secret", stamps))
    raise where.error("one of tls_certificate, validation_context and generic_secret is required")


def read_key_pair(message: common_pb2.TlsCertificate, where: Where, stamps: Stamps) -> KeyPair:
    problems = Problems()
    with problems:
        chain = read_data(required(message, "certificate_chain", where), where / "certificate_chain", stamps)
    with problems:
        key = read_data(required(message, "private_key", where), where / "private_key", stamps)
    problems.raise_if_any()
    password = (
        read_data(message.password, where / "password", stamps) if message.HasField("password") else b""
    )
    try:
        pair = KeyPair(chain, key, password.rstrip(b"\r\n"), read_first_identity(chain))
    except ValueError:
        raise (where / "certificate_chain").error("this is not a certificate in PEM form") from None
    try:
        pair.load_into(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    except (OSError, ValueError) as error:
        reason = getattr(error, "reason", None)
        if reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            cause = "this key does not belong to the certificate"
        elif reason in (None, "PEM_LIB"):
            cause = "this is not a private key in PEM form, or its password is wrong"
        else:
            cause = f"OpenSSL refuses this key pair: {reason}"
        raise (where / "private_key").error(cause) from None
    return pair


def read_trust(message: common_pb2.CertificateValidationContext, where: Where, stamps: Stamps) -> Trust:
    problems = Problems()
    authorities = revocations = Bundle()
    with problems:
        if message.HasField("trusted_ca"):
            pem = read_data(message.trusted_ca, where / "trusted_ca", stamps)
            authorities = _read_bundle(pem, where / "trusted_ca", has_authorities=True)
    with problems:
        if message.HasField("crl"):
            pem = read_data(message.crl, where / "crl", stamps)
            revocations = _read_bundle(pem, where / "crl", has_authorities=False)
    with problems:
        rules = read_peer_rules(message, where)
    with problems:
        accepts_untrusted = enum_name(message, "trust_chain_verification", where) == "ACCEPT_UNTRUSTED"
        has_depth = message.HasField("max_verify_depth")
        depth = bounded(message, "max_verify_depth", where, 0, 0, 100) if has_depth else None
        if (accepts_untrusted or has_depth) and openssl.library() is None:
            raise (where / ("max_verify_depth" if has_depth else "trust_chain_verification")).error(
                NEEDS_LIBRARY
            )
    problems.raise_if_any()
    return Trust(
        authorities,
        message.HasField("system_root_certs"),
        revocations,
        message.only_verify_leaf_cert_crl,
        rules,
        message.allow_expired_certificate,
        accepts_untrusted,
        depth,
    )


def _read_bundle(pem: bytes, where: Where, has_authorities: bool) -> Bundle:
    """A file of authorities may hold lists too. A certificate in a file of lists is not an authority."""
    certificates, lists = (
        pem_blocks(pem, b"CERTIFICATE") if has_authorities else [],
        pem_blocks(pem, b"X509 CRL"),
    )
    if len(lists) != pem.count(b"-BEGIN X509 CRL-"):
        raise where.error("a revocation list in this is damaged")
    try:
        if certificates if has_authorities else lists:
            digests = frozenset(hashlib.sha256(b"".join(block.split())).digest() for block in certificates)
            bundle = Bundle(tuple(certificates), tuple(lists), digests, digest_of_revoked(lists))
            bundle.load_into(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
            return bundle
    except (OSError, ValueError):
        pass
    raise where.error(f"this holds no {'certificate' if has_authorities else 'revocation list'} in PEM form")


@contextmanager
def _as_file(data: bytes) -> Iterator[str]:
    """`ssl` loads keys only from paths. On Linux this one is in memory, so a key never reaches a disk."""
    if hasattr(os, "memfd_create"):
        with open(os.memfd_create("pem"), "wb") as memory:
            memory.write(data)
            memory.flush()
            yield f"/proc/self/fd/{memory.fileno()}"
    else:
        with tempfile.NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            yield file.name
