"""Beginning TLS with a client or a backend, and judging the peer once the handshake is done."""

import hashlib
import ssl
from dataclasses import replace

from config.resources.tls import openssl
from config.resources.tls.certificates import Identity, read_identity
from config.resources.tls.contexts import Tls
from filters.core.reading.addresses import normal_ip
from proxy.net.hello import Hello
from proxy.net.tls import TlsSession

_ECDSA_CURVES = ("P-256", "P-384", "P-521")
# A ServerHello with these random bytes asks for a second hello (RFC 8446, 4.1.3).
_RETRY_REQUEST = hashlib.sha256(b"HelloRetryRequest").digest()
_USUAL_AES_SUITES = (b"\x13\x01", b"\x13\x02", b"\xc0\x2b", b"\xc0\x2f")
_RANDOM_END = 43


def accept_tls(settings: Tls, hello: Hello) -> tuple[TlsSession, Identity]:
    """The session, and the certificate that it will present. The settings must have their secrets."""
    parameters = settings.plan.parameters
    is_tls13 = parameters.highest is ssl.TLSVersion.TLSv1_3 and hello.offers_tls13
    at = 0
    if len(settings.contexts) > 1:
        curves = hello.signature_curves if is_tls13 else _tls12_ecdsa_curves(settings, hello)
        at = settings.choice.position(hello.server_name, curves)
    session = TlsSession(settings.contexts[at], True)
    library = openssl.library()
    if library is not None and is_tls13:
        if not hello.cipher_bytes.startswith(_USUAL_AES_SUITES):
            library.prefer_chacha_if_client_does(session.connection)
    elif library is not None:
        if settings.plan.prefers_own_ciphers:
            _order_ciphers(library, session.connection, settings, hello)
        if hello.curves.intersection(parameters.curves):
            _allow_certificate_curves(session.connection, settings)
    return session, settings.key_pairs[at].identity


def judge_peer(
    settings: Tls, connection: ssl.SSLObject, name: str = "", checked_name: str = ""
) -> tuple[Identity | None, str]:
    """Who the peer is, and why it is refused, if it is. `name` is the server name that was sent to it."""
    der = connection.getpeercert(binary_form=True)
    try:
        peer = read_identity(der) if der else None
    except ValueError:
        return None, "the peer's certificate cannot be read"
    if peer and settings.plan.server_side and settings.trust.lets_unverified_in:
        library = openssl.library()
        is_verified = library is not None and library.is_verified(connection)
        if not (is_verified or settings.trust.only_pins) or settings.trust.rules.objection(peer):
            peer = peer.without_names()
    if peer and settings.plan.server_side:
        peer = replace(peer, certificate=replace(peer.certificate, issuers_pem=_issuers(connection, peer)))
    return peer, settings.objection(peer, name, checked_name)


class BackendSession(TlsSession):
    """Resumes an earlier session if the cluster has kept one, and leaves its own for the next."""

    def __init__(self, settings: Tls, server_name: str, protocols: tuple[str, ...] = ()) -> None:
        """The settings must have their secrets. Raises ValueError for a name that cannot be sent."""
        # A session copies the list as it is made, so one context serves every protocol.
        settings.contexts[0].set_alpn_protocols(protocols or settings.plan.protocols)
        super().__init__(settings.contexts[0], False, server_name)
        self._settings = settings
        self._server_name = server_name
        self._reply = b""
        self._has_data = False
        if (earlier := settings.sessions.take(server_name)) is not None:
            self.connection.session = earlier
        if server_name and normal_ip(server_name) and (library := openssl.library()) is not None:
            library.set_server_name(self.connection, server_name)  # `ssl` leaves an address out

    def decrypt(self, data: bytes) -> bytes:
        if self._has_data:
            return super().decrypt(data)
        if (missing := _RANDOM_END - len(self._reply)) > 0:
            self._reply += data[:missing]
            if len(data) >= missing and not self._reply.endswith(_RETRY_REQUEST):
                _allow_certificate_curves(self.connection, self._settings)
        data = super().decrypt(data)
        if data:  # it comes after the tickets
            self._has_data = True
            self._settings.sessions.keep(self._server_name, self.connection)
        return data


def _issuers(connection: ssl.SSLObject, peer: Identity) -> str:
    """Nothing on a resumed session, whose ticket holds only the peer's own certificate."""
    # Public only since Python 3.13.
    sent = vars(connection)["_sslobj"].get_unverified_chain() or ()
    return "".join(pem for each in sent if (pem := each.public_bytes()) != peer.certificate.pem)


def _tls12_ecdsa_curves(settings: Tls, hello: Hello) -> set[str]:
    offered = set(hello.ciphers)
    has_cipher = any("ECDSA" in name and code in offered for name, code in settings.cipher_codes.items())
    return hello.curves & set(_ECDSA_CURVES) if has_cipher and hello.signature_curves else set()


def _order_ciphers(library: openssl.Library, connection: ssl.SSLObject, settings: Tls, hello: Hello) -> None:
    """OpenSSL has no groups of equal preference, so each connection gets its own order."""
    codes, order = settings.cipher_codes, list(settings.cipher_codes)
    rank = {code: at for at, code in enumerate(hello.ciphers)}
    for group in settings.plan.parameters.ciphers:
        places = [at for at, name in enumerate(order) if name in group and codes[name] in rank]
        by_client = sorted((order[at] for at in places), key=lambda name: rank[codes[name]])
        for at, name in zip(places, by_client, strict=True):
            order[at] = name
    if order != list(codes):
        library.set_connection_ciphers(connection, order)


def _allow_certificate_curves(connection: ssl.SSLObject, settings: Tls) -> None:
    """Before TLS 1.3, OpenSSL holds a peer's certificate to the curves of the key exchange; not Envoy."""
    if (library := openssl.library()) is not None:
        curves = dict.fromkeys((*settings.plan.parameters.curves, *_ECDSA_CURVES))
        library.set_connection_curves(connection, list(curves))
