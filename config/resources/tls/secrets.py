"""Key pairs and trust settings, given inline or as `Secret` resources."""

import functools
import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from envoy.config.core.v3.base_pb2 import WatchedDirectory
from envoy.extensions.transport_sockets.tls.v3 import common_pb2, secret_pb2

from config.resources.tls.certificates import (
    Identity,
    PeerRules,
    digest_of_revoked,
    read_identity,
    read_peer_rules,
)
from filters.core.reading import data_source, string_match
from filters.core.reading.data_source import Stamps, read_data
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import required

_CACHED_BUNDLES = 8

FIELDS = Fields(
    {
        secret_pb2.Secret: "name tls_certificate validation_context",
        # Every file is watched, so a watched_directory always holds.
        common_pb2.TlsCertificate: "certificate_chain private_key password watched_directory",
        common_pb2.CertificateValidationContext: "trusted_ca system_root_certs watched_directory crl "
        "only_verify_leaf_cert_crl match_typed_subject_alt_names match_subject_alt_names "
        "verify_certificate_hash verify_certificate_spki",
        common_pb2.SubjectAltNameMatcher: "san_type matcher",
        WatchedDirectory: "path",
    },
    data_source.FIELDS,
    string_match.FIELDS,
)


@dataclass(frozen=True, slots=True)
class KeyPair:
    pem: bytes = field(repr=False)  # the key and the chain
    password: bytes = field(repr=False)
    identity: Identity

    def load_into(self, context: ssl.SSLContext) -> None:
        with _as_file(self.pem) as path:
            context.load_cert_chain(path, password=self.password)


@dataclass(frozen=True, slots=True)
class Trust:
    authorities: bytes = b""
    system_roots: bool = False
    revocations: bytes = b""
    only_leaf_revocation: bool = False
    rules: PeerRules = field(default_factory=PeerRules)
    revoked: bytes = b""  # a digest of what the lists revoke, which stays the same when they are only renewed

    @property
    def verifies_chain(self) -> bool:
        return bool(self.authorities) or self.system_roots

    def covers(self, earlier: "Trust") -> bool:
        """Whether a chain that `earlier` verified is sure to pass here too."""
        checks_more = self.only_leaf_revocation < earlier.only_leaf_revocation or not earlier.revocations
        if self.revocations and (checks_more or self.revoked != earlier.revoked):
            return False
        if not earlier.authorities:
            return self.system_roots and not self.authorities
        return self.authorities == earlier.authorities or (
            _pem_blocks(self.authorities) >= _pem_blocks(earlier.authorities)
        )

    def merged_with(self, other: "Trust") -> "Trust":
        """As protobuf merges the two halves of a `combined_validation_context`."""
        return Trust(
            other.authorities or self.authorities,
            self.system_roots or other.system_roots,
            other.revocations or self.revocations,
            self.only_leaf_revocation or other.only_leaf_revocation,
            self.rules + other.rules,
            other.revoked or self.revoked,
        )

    def load_into(self, context: ssl.SSLContext) -> None:
        # As in Envoy, an intermediate can be the anchor.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if self.authorities:
            _load_verify_data(context, self.authorities)
        elif self.system_roots:
            context.set_default_verify_paths()
        if self.revocations:
            _load_verify_data(context, self.revocations)
            leaf_only = self.only_leaf_revocation
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF if leaf_only else ssl.VERIFY_CRL_CHECK_CHAIN


Secret = KeyPair | Trust


def read_secret(secret: secret_pb2.Secret, where: Where, stamps: Stamps) -> Secret:
    FIELDS.check(secret, where)
    if secret.HasField("tls_certificate"):
        return read_key_pair(secret.tls_certificate, where / "tls_certificate", stamps)
    if secret.HasField("validation_context"):
        return read_trust(secret.validation_context, where / "validation_context", stamps)
    raise where.error("one of tls_certificate and validation_context is required")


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
        pair = KeyPair(key + b"\n" + chain, password.rstrip(b"\r\n"), read_identity(chain))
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
    def pem(name: Literal["trusted_ca", "crl"], what: str) -> bytes:
        if not message.HasField(name):
            return b""
        data = read_data(getattr(message, name), where / name, stamps)
        try:
            _load_verify_data(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), data)
        except OSError:
            raise (where / name).error(f"this holds no {what} in PEM form") from None
        return data

    problems = Problems()
    with problems:
        authorities = pem("trusted_ca", "certificate")
    with problems:
        revocations = pem("crl", "revocation list")
        try:
            revoked = digest_of_revoked(revocations) if revocations else b""
        except ValueError:
            raise (where / "crl").error("this holds no revocation list in PEM form") from None
    with problems:
        rules = read_peer_rules(message, where)
    problems.raise_if_any()
    system_roots, leaf_only = message.HasField("system_root_certs"), message.only_verify_leaf_cert_crl
    return Trust(authorities, system_roots, revocations, leaf_only, rules, revoked)


@functools.lru_cache(maxsize=_CACHED_BUNDLES)
def _pem_blocks(pem: bytes) -> frozenset[bytes]:
    """Cached, because every connection asks after a swap."""
    return frozenset(
        b"".join(block.partition(b"-----END")[0].split()) for block in pem.split(b"-----BEGIN")[1:]
    )


def _load_verify_data(context: ssl.SSLContext, pem: bytes) -> None:
    with _as_file(pem) as path:
        context.load_verify_locations(path)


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
