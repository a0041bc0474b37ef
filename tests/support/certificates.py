"""Certificates made for one test run, and the config and grpcio credentials that use them."""

import hashlib
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import grpc
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.support.configs import extension

_TLS = "envoy.extensions.transport_sockets.tls.v3."


def inline(pem):
    return {"inline_string": pem.decode()}


@dataclass
class Leaf:
    key: bytes
    chain: bytes

    @property
    def parsed(self):
        return x509.load_pem_x509_certificate(self.chain)

    @property
    def der(self):
        return self.parsed.public_bytes(serialization.Encoding.DER)

    @property
    def sha256(self):
        return hashlib.sha256(self.der).hexdigest()

    @property
    def config(self):
        return {"certificate_chain": inline(self.chain), "private_key": inline(self.key)}

    def server_credentials(self, clients=None):
        return grpc.ssl_server_credentials([(self.key, self.chain)], clients and clients.pem, bool(clients))


class Pki:
    """A certificate authority."""

    def __init__(self, authority=None):
        self._authority = authority or trustme.CA()
        self.pem = self._authority.cert_pem.bytes()

    def child(self):
        return Pki(self._authority.create_child_ca())

    def issue(self, *names, **options):
        leaf = self._authority.issue_cert(*names, **options)
        return Leaf(leaf.private_key_pem.bytes(), b"".join(blob.bytes() for blob in leaf.cert_chain_pems))

    def issue_to(self, subject, *uris):
        """For what trustme does not make: any subject, and URI names."""
        model = self.issue("model.test")
        builder = self._builder(model).subject_name(subject)
        if uris:
            names = x509.SubjectAlternativeName(map(x509.UniformResourceIdentifier, uris))
            builder = builder.add_extension(names, critical=False)
        return Leaf(model.key, self._signed(builder))

    def revoking(self, *leaves):
        now, day = datetime.now(UTC), timedelta(days=1)
        builder = x509.CertificateRevocationListBuilder().issuer_name(self.name)
        for leaf in leaves:
            entry = x509.RevokedCertificateBuilder(leaf.parsed.serial_number, now - day)
            builder = builder.add_revoked_certificate(entry.build())
        return self._signed(builder.last_update(now - day).next_update(now + day))

    def credentials(self, own=None):
        return grpc.ssl_channel_credentials(self.pem, own and own.key, own and own.chain)

    def client_context(self, folder=None, own=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.load_verify_locations(cadata=self.pem.decode())
        context.set_alpn_protocols(["http/1.1", "h2"])
        if own is not None:
            (folder / "own.pem").write_bytes(own.key + own.chain)
            context.load_cert_chain(folder / "own.pem")
        return context

    @property
    def key(self):
        return serialization.load_pem_private_key(self._authority.private_key_pem.bytes(), None)

    @property
    def name(self):
        return x509.load_pem_x509_certificate(self.pem).subject

    def _builder(self, model):
        parsed = model.parsed
        return x509.CertificateBuilder(
            self.name,
            public_key=parsed.public_key(),
            serial_number=parsed.serial_number,
            not_valid_before=parsed.not_valid_before_utc,
            not_valid_after=parsed.not_valid_after_utc,
        )

    def _signed(self, builder):
        return builder.sign(self.key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def san(kind, **matcher):
    return {"match_typed_subject_alt_names": [{"san_type": kind, "matcher": matcher}]}


def _common(leaves, trusted, validation, parameters):
    common = {
        "tls_certificates": [getattr(leaf, "config", leaf) for leaf in leaves],
        "alpn_protocols": ["h2"],
    }
    validation = {**({"trusted_ca": inline(trusted.pem)} if trusted else {}), **(validation or {})}
    if validation:
        common["validation_context"] = validation
    return {**common, "tls_params": parameters or {}}


def downstream_tls(*leaves, trusted=None, required=None, validation=None, parameters=None):
    return extension(
        "envoy.transport_sockets.tls",
        _TLS + "DownstreamTlsContext",
        common_tls_context=_common(leaves, trusted, validation, parameters),
        require_client_certificate=bool(trusted) if required is None else required,
    )


def upstream_tls(trusted, own=None, validation=None, **fields):
    common = _common([own] if own else [], trusted, validation, None)
    return extension(
        "envoy.transport_sockets.tls", _TLS + "UpstreamTlsContext", common_tls_context=common, **fields
    )
