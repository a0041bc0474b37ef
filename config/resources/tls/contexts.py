"""A `transport_socket`: first read into a plan, then joined with its secrets into `ssl` contexts."""

import hashlib
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Final, TypeVar

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import TransportSocket
from envoy.config.core.v3.config_source_pb2 import ConfigSource
from envoy.config.listener.v3.listener_components_pb2 import FilterChain
from envoy.extensions.transport_sockets.raw_buffer.v3.raw_buffer_pb2 import RawBuffer
from envoy.extensions.transport_sockets.tls.v3 import common_pb2, secret_pb2
from envoy.extensions.transport_sockets.tls.v3.tls_pb2 import (
    CommonTlsContext,
    DownstreamTlsContext,
    UpstreamTlsContext,
)

from config.loading.kinds import Key, Kind, Reference
from config.resources.tls import secrets
from config.resources.tls.certificates import Identity, SanRule
from config.resources.tls.secrets import KeyPair, Secret, Trust, read_key_pair, read_trust
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import enum_name, required

FIELDS = Fields(
    {
        TransportSocket: "name typed_config",
        DownstreamTlsContext: "common_tls_context require_client_certificate",
        UpstreamTlsContext: "common_tls_context sni auto_host_sni auto_sni_san_validation",
        CommonTlsContext: "tls_params tls_certificates tls_certificate_sds_secret_configs "
        "validation_context validation_context_sds_secret_config combined_validation_context alpn_protocols",
        CommonTlsContext.CombinedCertificateValidationContext: "default_validation_context "
        "validation_context_sds_secret_config",
        common_pb2.TlsParameters: "tls_minimum_protocol_version tls_maximum_protocol_version cipher_suites "
        "ecdh_curves",
        secret_pb2.SdsSecretConfig: "name sds_config",
        ConfigSource: CHECKED_BY_READER,
    },
    secrets.FIELDS,
)

# HTTP/2 forbids anything older (RFC 9113, 9.2).
_VERSIONS = {"TLSv1_2": ssl.TLSVersion.TLSv1_2, "TLSv1_3": ssl.TLSVersion.TLSv1_3}

# By preference: every peer has to support P-256.
_CURVES = {"P-256": "prime256v1", "X25519": "X25519", "P-384": "secp384r1", "P-521": "secp521r1"}

_Secret = TypeVar("_Secret", KeyPair, Trust)


@dataclass(frozen=True, slots=True)
class TlsPlan:
    server_side: bool
    key_pairs: tuple[KeyPair | Reference, ...]
    trust: Trust
    trust_secret: Reference | None
    versions: tuple[ssl.TLSVersion, ssl.TLSVersion]
    ciphers: str
    curve: str
    where: Where
    fingerprint: bytes  # of the settings and of the files that they name
    require_client_certificate: bool = False
    sni: str = ""
    sni_from_host: bool = False
    san_from_sni: bool = False

    @property
    def references(self) -> list[Reference]:
        return [item for item in (*self.key_pairs, self.trust_secret) if isinstance(item, Reference)]


@dataclass(frozen=True, slots=True, eq=False)
class Tls:
    """Ready for handshakes. Until its secrets have arrived it has no context, and none can take place."""

    plan: TlsPlan
    trust: Trust = field(default_factory=Trust)
    key_pairs: tuple[KeyPair, ...] = ()
    contexts: tuple[ssl.SSLContext, ...] = ()

    def context_for(self, server_name: str) -> tuple[ssl.SSLContext, Identity | None] | None:
        """The context whose certificate serves that name, or else the first."""
        if not self.contexts:
            return None
        at = next((at for at, pair in enumerate(self.key_pairs) if pair.identity.serves(server_name)), 0)
        return self.contexts[at], self.key_pairs[at].identity if self.key_pairs else None

    def objection(self, peer: Identity | None, server_name: str = "") -> str:
        """Why a peer that has completed the handshake is refused, or nothing."""
        if peer is None and self.plan.require_client_certificate:
            return "the peer sent no certificate"
        if self.plan.san_from_sni:
            rule = SanRule(("DNS",), lambda value: False, server_name)
            if peer is None or not any(rule.accepts(*san) for san in peer.sans):
                return f"the peer's certificate is not for {server_name!r}"
            return replace(self.trust.rules, sans=()).objection(peer)
        return self.trust.rules.objection(peer)

    def takes_over(self, earlier: "Tls", peer: Identity | None, version: str) -> bool:
        """Whether a connection made under `earlier` is sure to meet these rules too."""
        if self is earlier:
            return True
        plan = self.plan
        return (
            bool(self.contexts)
            and plan.versions[0] <= _VERSIONS[version.replace(".", "_")] <= plan.versions[1]
            and plan.ciphers in ("", earlier.plan.ciphers)
            and plan.curve in ("", earlier.plan.curve)
            and (peer is None or self.trust.covers(earlier.trust))
            and not self.objection(peer)
        )

    def new_context(self, pair: KeyPair | None, protocol: str = "h2") -> ssl.SSLContext:
        plan = self.plan
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if plan.server_side else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False  # names are checked by `objection`, under Envoy's rules
        context.verify_mode = ssl.CERT_NONE
        context.minimum_version, context.maximum_version = plan.versions
        context.options |= ssl.OP_NO_RENEGOTIATION
        context.set_alpn_protocols([protocol])
        if plan.ciphers:
            context.set_ciphers(plan.ciphers)
        if plan.curve:
            context.set_ecdh_curve(plan.curve)
        if pair is not None:
            pair.load_into(context)
        if self.trust.verifies_chain:
            self.trust.load_into(context)
            optional = plan.server_side and not plan.require_client_certificate
            context.verify_mode = ssl.CERT_OPTIONAL if optional else ssl.CERT_REQUIRED
        return context


def read_transport_socket(
    owner: Cluster | FilterChain, where: Where, stamps: Stamps, *, server_side: bool
) -> TlsPlan | None:
    """None means plaintext."""
    if not owner.HasField("transport_socket"):
        return None
    where = where / "transport_socket" / "typed_config"
    tls_type = DownstreamTlsContext if server_side else UpstreamTlsContext
    message: DownstreamTlsContext | UpstreamTlsContext | RawBuffer
    message = unpack(owner.transport_socket.typed_config, where, [tls_type, RawBuffer])
    if isinstance(message, RawBuffer):
        return None
    problems = Problems()
    common, at_common = message.common_tls_context, where / "common_tls_context"
    with problems:
        FIELDS.check(message, where)
    with problems:
        key_pairs = _read_key_pairs(common, at_common, stamps, server_side)
    with problems:
        trust, trust_secret = _read_trust(common, at_common, stamps)
    with problems:
        versions, ciphers = _read_parameters(common.tls_params, at_common / "tls_params")
    with problems:
        curve = _read_curve(common.tls_params.ecdh_curves, at_common / "tls_params" / "ecdh_curves")
    if isinstance(message, UpstreamTlsContext) and message.sni and not _can_be_sent(message.sni):
        problems.add((where / "sni").error(f"{message.sni!r} is not a host name"))
    if common.alpn_protocols and "h2" not in ",".join(common.alpn_protocols).split(","):
        (at_common / "alpn_protocols").warn("Matchgate speaks only HTTP/2, and offers h2 instead")
    problems.raise_if_any()
    inline = [pair.pem for pair in key_pairs if isinstance(pair, KeyPair)]
    content = [owner.transport_socket.typed_config.value, trust.authorities, trust.revocations, *inline]
    fingerprint = hashlib.sha256(repr((server_side, content)).encode()).digest()
    shared = (server_side, key_pairs, trust, trust_secret, versions, ciphers, curve, where, fingerprint)
    if isinstance(message, DownstreamTlsContext):
        return TlsPlan(*shared, require_client_certificate=message.require_client_certificate.value)
    if message.auto_sni_san_validation and not (message.sni or message.auto_host_sni):
        raise (where / "auto_sni_san_validation").error("this needs sni or auto_host_sni")
    if not (trust.verifies_chain or trust.rules or trust_secret):
        where.warn("with no validation_context, the backend's certificate is not verified")
    return TlsPlan(*shared, False, message.sni, message.auto_host_sni, message.auto_sni_san_validation)


def build_tls(plan: TlsPlan, find_secret: Callable[[Key], Secret | None]) -> Tls:
    def resolve(reference: Reference, kind: type[_Secret]) -> _Secret | None:
        secret = find_secret(reference.key)
        if secret is not None and not isinstance(secret, kind):
            wanted = "tls_certificate" if kind is KeyPair else "validation_context"
            raise reference.where.error(f"the secret {reference.key.name!r} is not a {wanted}")
        return secret

    found = [resolve(item, KeyPair) if isinstance(item, Reference) else item for item in plan.key_pairs]
    more_trust = resolve(plan.trust_secret, Trust) if plan.trust_secret else Trust()
    pairs = tuple(pair for pair in found if pair is not None)
    if more_trust is None or len(pairs) < len(found):
        return Tls(plan)
    trust = plan.trust.merged_with(more_trust)
    checks_peer = (
        plan.require_client_certificate or plan.san_from_sni or trust.rules.sans or trust.revocations
    )
    if not trust.verifies_chain and (checks_peer or (plan.server_side and trust.rules)):
        raise plan.where.error("checking the peer's certificate needs a validation_context with a trusted_ca")
    maker = Tls(plan, trust)
    return Tls(plan, trust, pairs, tuple(map(maker.new_context, pairs or [None])))


def _secret_reference(config: secret_pb2.SdsSecretConfig, where: Where) -> Reference:
    key = Key(Kind.SECRET, required(config, "name", where))
    if config.HasField("sds_config"):
        return Reference(key, config.sds_config, where / "sds_config")
    return Reference(key, None, where / "name", required=True)


def _read_key_pairs(
    common: CommonTlsContext, where: Where, stamps: Stamps, server_side: bool
) -> tuple[KeyPair | Reference, ...]:
    pairs: list[KeyPair | Reference] = [
        read_key_pair(message, where / "tls_certificates" / at, stamps)
        for at, message in enumerate(common.tls_certificates)
    ]
    for at, config in enumerate(common.tls_certificate_sds_secret_configs):
        pairs.append(_secret_reference(config, where / "tls_certificate_sds_secret_configs" / at))
    if server_side and not pairs:
        raise (where / "tls_certificates").error("a TLS listener needs a certificate")
    if not server_side and len(pairs) > 1:
        raise (where / "tls_certificates").error("a cluster can present only one certificate")
    return tuple(pairs)


def _read_trust(common: CommonTlsContext, where: Where, stamps: Stamps) -> tuple[Trust, Reference | None]:
    holder: CommonTlsContext | CommonTlsContext.CombinedCertificateValidationContext
    holder, inline = common, "validation_context"
    if common.HasField("combined_validation_context"):
        holder, inline = common.combined_validation_context, "default_validation_context"
        where = where / "combined_validation_context"
    trust = read_trust(getattr(holder, inline), where / inline, stamps)
    named: Final = "validation_context_sds_secret_config"
    return trust, _secret_reference(getattr(holder, named), where / named) if holder.HasField(named) else None


def _can_be_sent(server_name: str) -> bool:
    """Wider than a host name: meshes put other text there."""
    fits = all(0 < len(label) < 64 for label in server_name.removesuffix(".").split("."))
    return fits and len(server_name) < 256 and server_name.isascii() and server_name.isprintable()


def _read_curve(names: Sequence[str], where: Where) -> str:
    """`ssl` can be held to one curve, but not to a list."""
    if not names:
        return ""
    chosen = next((name for name in _CURVES if name in names), None)
    if chosen is None:
        raise where.error(f"one of {', '.join(_CURVES)} is required")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ecdh_curve(_CURVES[chosen])
    except (ssl.SSLError, ValueError):
        raise where.error(f"this build of Python cannot be held to {chosen}") from None
    if len(names) > 1:
        where.warn(f"of these curves Matchgate uses only {chosen}")
    return _CURVES[chosen]


def _read_parameters(
    parameters: common_pb2.TlsParameters, where: Where
) -> tuple[tuple[ssl.TLSVersion, ssl.TLSVersion], str]:
    lowest = enum_name(parameters, "tls_minimum_protocol_version", where)
    if lowest not in ("TLS_AUTO", *_VERSIONS):
        (where / "tls_minimum_protocol_version").warn("HTTP/2 needs TLS 1.2, which is the minimum instead")
    highest = enum_name(parameters, "tls_maximum_protocol_version", where, "TLS_AUTO TLSv1_2 TLSv1_3")
    versions = _VERSIONS.get(lowest, ssl.TLSVersion.TLSv1_2), _VERSIONS.get(highest, ssl.TLSVersion.TLSv1_3)
    if versions[0] > versions[1]:
        raise where.error("the minimum protocol version is above the maximum")
    # BoringSSL's `[a|b]` groups of equal preference become a plain list.
    suites = [name for group in parameters.cipher_suites for name in group.strip("[]").split("|")]
    for name in suites:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers(name)
        except (ssl.SSLError, ValueError):
            raise (where / "cipher_suites").error(f"{name!r} is not a known cipher suite") from None
    return versions, ":".join(suites)
