"""A `transport_socket`: first read into a plan, then joined with its secrets into `ssl` contexts."""

import functools
import hashlib
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Final, TypeVar

from envoy.config.core.v3.base_pb2 import TransportSocket
from envoy.config.core.v3.config_source_pb2 import ConfigSource
from envoy.extensions.transport_sockets.raw_buffer.v3.raw_buffer_pb2 import RawBuffer
from envoy.extensions.transport_sockets.tls.v3 import secret_pb2
from envoy.extensions.transport_sockets.tls.v3.tls_pb2 import (
    CommonTlsContext,
    DownstreamTlsContext,
    UpstreamTlsContext,
)

from config.loading.kinds import Key, Kind, Reference
from config.resources.tls import openssl, parameters, secrets
from config.resources.tls.certificates import Identity
from config.resources.tls.choice import CertificateChoice
from config.resources.tls.parameters import Parameters, read_parameters
from config.resources.tls.resumption import Resumption, Sessions, read_resumption
from config.resources.tls.secrets import KeyPair, Secret, Trust, read_key_pair, read_trust
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import required, wrapped

FIELDS = Fields(
    {
        TransportSocket: "name typed_config",
        DownstreamTlsContext: "common_tls_context require_client_certificate "
        "full_scan_certs_on_sni_mismatch prefer_client_ciphers session_timeout "
        "disable_stateless_session_resumption disable_stateful_session_resumption",
        UpstreamTlsContext: "common_tls_context sni auto_host_sni auto_sni_san_validation max_session_keys",
        CommonTlsContext: "tls_params tls_certificates tls_certificate_sds_secret_configs "
        "validation_context validation_context_sds_secret_config combined_validation_context alpn_protocols",
        CommonTlsContext.CombinedCertificateValidationContext: "default_validation_context "
        "validation_context_sds_secret_config",
        secret_pb2.SdsSecretConfig: "name sds_config",
        ConfigSource: CHECKED_BY_READER,
    },
    parameters.FIELDS,
    secrets.FIELDS,
)

_Secret = TypeVar("_Secret", KeyPair, Trust)


@dataclass(frozen=True, slots=True)
class TlsPlan:
    server_side: bool
    key_pairs: tuple[KeyPair | Reference, ...]
    trust: Trust
    trust_secret: Reference | None
    parameters: Parameters
    named_protocols: tuple[str, ...]  # for ALPN, as config lists them
    where: Where
    fingerprint: bytes  # of the settings and of the files that they name
    require_client_certificate: bool = False
    scans_on_mismatch: bool = False
    prefers_own_ciphers: bool = True
    resumption: Resumption = field(default_factory=Resumption)
    max_sessions: int = 0
    sni: str = ""
    sni_from_host: bool = False
    san_from_sni: bool = False
    codec: str = "HTTP2"  # or HTTP1 or AUTO

    @property
    def protocols(self) -> tuple[str, ...]:
        return self.protocols_for(self.codec)

    def protocols_for(self, codec: str) -> tuple[str, ...]:
        """What ALPN offers: those of config and then the usual ones, without any that would not be spoken."""
        names = dict.fromkeys([*self.named_protocols, "h2", "http/1.1"])
        unspoken = {"HTTP1": ("h2",), "HTTP2": ("http/1",), "AUTO": ()}[codec]
        return tuple(name for name in names if not name.startswith(unspoken))

    def speaking(self, codec: str) -> "TlsPlan":
        return replace(self, codec=codec, fingerprint=self.fingerprint + codec.encode())

    @property
    def references(self) -> list[Reference]:
        return [item for item in (*self.key_pairs, self.trust_secret) if isinstance(item, Reference)]


class Tls:
    """Ready for handshakes. Until its secrets have arrived it has no context, and none can take place."""

    def __init__(self, plan: TlsPlan, trust: Trust | None = None, key_pairs: Sequence[KeyPair] = ()) -> None:
        self.plan = plan
        self.trust = trust or Trust()
        self.key_pairs = key_pairs
        presented: Sequence[KeyPair | None] = key_pairs or [None]
        self.contexts = [] if trust is None else [self.new_context(pair) for pair in presented]
        self.choice = CertificateChoice([pair.identity for pair in key_pairs], plan.scans_on_mismatch)
        self.sessions = Sessions(plan.max_sessions)

    @functools.cached_property
    def cipher_codes(self) -> dict[str, int]:
        """The ciphers of TLS 1.2 by name, in the order of preference."""
        ciphers = self.contexts[0].get_ciphers()
        return {each["name"]: each["id"] & 0xFFFF for each in ciphers if each["protocol"] != "TLSv1.3"}

    def objection(self, peer: Identity | None, server_name: str = "", checked_name: str = "") -> str:
        """Why a peer that has completed the handshake is refused, or nothing. A call gives `checked_name`."""
        if peer is None and self.plan.require_client_certificate:
            return "the peer sent no certificate"
        if self.trust.accepts_untrusted:
            return ""
        rules = self.trust.rules
        if checked_name and (self.trust.verifies_chain or rules):
            return rules.for_name(checked_name, "DNS IP_ADDRESS").objection(peer) or rules.objection(peer)
        if self.plan.san_from_sni and server_name:
            rules = rules.for_name(server_name, "DNS")
        elif self.plan.san_from_sni and not rules.sans:
            return "there is no server name to check the peer's certificate for"
        return rules.objection(peer)

    def takes_over(self, earlier: "Tls", peer: Identity | None, version: str) -> bool:
        """Whether a connection made under `earlier` is sure to meet these rules too."""
        if self is earlier:
            return True
        if (
            peer is not None
            and self.trust.accepts_untrusted
            and peer.sans
            and self.trust.rules.objection(peer)
        ):
            return False  # it would now lose its names
        return (
            bool(self.contexts)
            and self.plan.parameters.allow(earlier.plan.parameters, version)
            and (peer is None or (self._asks_for_certificate and self.trust.covers(earlier.trust)))
            and not self.objection(peer)
        )

    def new_context(self, pair: KeyPair | None) -> ssl.SSLContext:
        plan = self.plan
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if plan.server_side else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False  # names are checked by `objection`, under Envoy's rules
        context.verify_mode = ssl.CERT_NONE
        # Not added to what is there, which may come from the host's OpenSSL config.
        options = ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_COMPRESSION | ssl.OP_ENABLE_MIDDLEBOX_COMPAT
        if plan.prefers_own_ciphers:
            options |= ssl.OP_CIPHER_SERVER_PREFERENCE
        context.options = options
        context.set_alpn_protocols(plan.protocols)
        plan.parameters.apply(context, plan.server_side, None if pair is None else pair.identity)
        plan.resumption.apply(context)
        if pair is not None:
            pair.load_into(context)
        if self._asks_for_certificate:
            self.trust.load_into(context, plan.server_side)
            optional = plan.server_side and not plan.require_client_certificate
            context.verify_mode = ssl.CERT_OPTIONAL if optional else ssl.CERT_REQUIRED
            if self.trust.lets_unverified_in and (library := openssl.library()) is not None:
                library.accept_unverified(context)
        return context

    @property
    def _asks_for_certificate(self) -> bool:
        return self.trust.verifies_chain or (self.plan.server_side and self.trust.lets_unverified_in)


def read_transport_socket(
    socket: TransportSocket | None,
    where: Where,
    stamps: Stamps,
    *,
    server_side: bool,
    calls_give_name: bool = False,
) -> TlsPlan | None:
    """None means plaintext. `where` is the place of the message that holds the socket."""
    if socket is None:
        return None
    where = where / "transport_socket" / "typed_config"
    tls_type = DownstreamTlsContext if server_side else UpstreamTlsContext
    message: DownstreamTlsContext | UpstreamTlsContext | RawBuffer
    message = unpack(socket.typed_config, where, [tls_type, RawBuffer])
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
        chosen = read_parameters(common.tls_params, at_common / "tls_params")
    with problems:
        protocols = _read_protocols(common.alpn_protocols, at_common / "alpn_protocols")
    if isinstance(message, UpstreamTlsContext) and message.sni and not can_be_sent(message.sni):
        problems.add((where / "sni").error(f"{message.sni!r} is not a host name"))
    problems.raise_if_any()
    inline = [(pair.chain, pair.key) for pair in key_pairs if isinstance(pair, KeyPair)]
    files = trust.authorities.certificates, trust.authorities.lists, trust.revocations.lists
    content = server_side, socket.typed_config.value, files, inline
    fingerprint = hashlib.sha256(repr(content).encode()).digest()
    plan = TlsPlan(server_side, key_pairs, trust, trust_secret, chosen, protocols, where, fingerprint)
    if isinstance(message, DownstreamTlsContext):
        return replace(
            plan,
            require_client_certificate=message.require_client_certificate.value,
            scans_on_mismatch=message.full_scan_certs_on_sni_mismatch.value,
            prefers_own_ciphers=not message.prefer_client_ciphers,
            resumption=read_resumption(message, where),
        )
    if message.auto_sni_san_validation and not (message.sni or message.auto_host_sni or calls_give_name):
        raise (where / "auto_sni_san_validation").error("this needs sni or auto_host_sni, or auto_sni")
    if not (trust.verifies_chain or trust.rules or trust_secret):
        where.warn("with no validation_context, the backend's certificate is not verified")
    return replace(
        plan,
        max_sessions=wrapped(message, "max_session_keys", 1),
        sni=message.sni,
        sni_from_host=message.auto_host_sni,
        san_from_sni=message.auto_sni_san_validation,
    )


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
    needs_authority = plan.san_from_sni or bool(trust.rules.sans) or trust.checks_revocation
    if plan.server_side and (plan.require_client_certificate or trust.rules):
        needs_authority |= not (trust.rules.pins and openssl.library())
    if needs_authority and not (trust.verifies_chain or trust.accepts_untrusted):
        raise plan.where.error("checking the peer's certificate needs a validation_context with a trusted_ca")
    return Tls(plan, trust, pairs)


def secret_reference(config: secret_pb2.SdsSecretConfig, where: Where) -> Reference:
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
        pairs.append(secret_reference(config, where / "tls_certificate_sds_secret_configs" / at))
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
    return trust, secret_reference(getattr(holder, named), where / named) if holder.HasField(named) else None


def can_be_sent(server_name: str) -> bool:
    """Wider than a host name: meshes put other text there."""
    fits = all(0 < len(label) < 64 for label in server_name.removesuffix(".").split("."))
    return fits and len(server_name) < 256 and server_name.isascii() and server_name.isprintable()


def _read_protocols(entries: Sequence[str], where: Where) -> tuple[str, ...]:
    names = [name for name in ",".join(entries).split(",") if name]
    usable = [name for name in names if name.isascii() and len(name) < 256]
    if usable != names:
        where.warn("a name that is not ASCII, or has over 255 characters, is left out")
    return tuple(usable)
