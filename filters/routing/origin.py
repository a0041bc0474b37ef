"""The headers that say where a call came from: `x-forwarded-*`, `:scheme` and `x-request-id`."""

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, NamedTuple
from urllib.parse import quote

from filters.core.base.call import Call, Connection
from filters.core.base.headers import Headers, to_text
from filters.core.base.verdict import Reply
from filters.core.reading.addresses import Network, normal_ip
from filters.routing.request_ids import new_request_id

# Envoy obeys these from trusted callers. Matchgate trusts none, and keeps them from an Envoy behind it.
_ENVOY_CONTROLS = frozenset(
    b"x-envoy-" + name
    for name in b"internal retry-on retry-grpc-on max-retries retriable-status-codes retriable-header-names "
    b"upstream-alt-stat-name upstream-rq-timeout-ms upstream-rq-per-try-timeout-ms hedge-on-per-try-timeout "
    b"upstream-rq-timeout-alt-response expected-rq-timeout-ms force-trace ip-tags original-url "
    b"upstream-stream-duration-ms".split()
)
_ENVOY_EDGE_CONTROLS = tuple(
    b"x-envoy-" + name
    for name in b"decorator-operation downstream-service-cluster downstream-service-node original-path "
    b"original-host".split()
)
FORWARDED_FOR = b"x-forwarded-for"
_CLIENT_CERT = b"x-forwarded-client-cert"

# A call with none of these needs only `stamp`, unless the options say otherwise.
NEED_REVIEW = _ENVOY_CONTROLS | {FORWARDED_FOR, _CLIENT_CERT}

_SCHEMES: Final = frozenset({b"http", b"https"})
_HTTP: Final = (b"x-forwarded-proto", b"http", False)
_HTTPS: Final = (b"x-forwarded-proto", b"https", False)


class Detected(NamedTuple):
    """The client's address, if a request's headers give it."""

    address: str | None
    may_be_internal: bool = False
    appends_peer: bool = False  # to `x-forwarded-for`


_UNKNOWN: Final = Detected(None)

Detector = Callable[[Call], Detected | Reply]


def claimed_ip(entry: bytes) -> str | None:
    # A zone would let one address pass for any number of them.
    return normal_ip(to_text(entry.strip())) if entry and b"%" not in entry else None


def forwarded_address(headers: Headers, hop: int) -> Detected:
    """The entry of `x-forwarded-for` that is this far from its end."""
    entries = headers.index.get(FORWARDED_FOR, b"").split(b",")
    return Detected(claimed_ip(entries[-hop]), len(entries) == 1) if 0 < hop <= len(entries) else _UNKNOWN


@dataclass(frozen=True, slots=True)
class OriginOptions:
    generate_request_id: bool = True
    preserve_request_id: bool = False
    at_edge: bool = False  # `use_remote_address`
    trusted_hops: int = 0
    append_address: bool = True
    append_port: bool = False
    client_cert_mode: str = "SANITIZE"
    client_cert_details: frozenset[str] = frozenset()
    internal_networks: tuple[Network, ...] = ()
    internal_unix_sockets: bool = False
    scheme: bytes = b""  # in place of the client's
    detectors: tuple[Detector, ...] = ()  # in place of `at_edge` and `trusted_hops`

    @property
    def reviews_every_call(self) -> bool:
        return (
            self.at_edge
            or self.append_port
            or self.client_cert_mode != "SANITIZE"
            or bool(self.scheme or self.detectors)
        )

    def review(self, call: Call, internal_only_headers: tuple[bytes, ...]) -> Reply | None:
        """Removes what a client may not claim, and finds its address. A detector may refuse the call."""
        headers, connection = call.request_headers, call.connection
        for name in _ENVOY_CONTROLS.intersection(headers.index):
            headers.remove(name)
        found = self._detect(call)
        if isinstance(found, Reply):
            return found
        if found.address:
            call.remote_address, call.remote_is_claimed = found.address, True
        if self.at_edge:
            is_first_hop = FORWARDED_FOR not in headers.index
        else:
            is_first_hop = found.may_be_internal and found.address is not None
        is_internal = is_first_hop and self._is_internal(call.remote_address)
        if is_internal:
            headers.set(b"x-envoy-internal", b"true")
        else:
            for name in internal_only_headers:
                headers.remove(name)
        trusts_client = not self.at_edge or self.trusted_hops > 0
        if self.at_edge:
            self._mark_hop(connection, headers, trusts_client)
            if not is_internal:
                self._mark_external(call, headers)
        if self.append_port and not (trusts_client and b"x-forwarded-port" in headers.index):
            headers.set(b"x-forwarded-port", str(connection.destination_port))
        if self.scheme:
            headers.set(b":scheme", self.scheme)
            headers.set(b"x-forwarded-proto", self.scheme)
        self._review_client_cert(headers, connection)
        return None

    def stamp(self, call: Call) -> None:
        """Adds `x-forwarded-proto` and `x-request-id` where they are missing, and corrects `:scheme`."""
        headers = call.request_headers
        index = headers.index
        if b"x-forwarded-proto" not in index:
            field = _HTTPS if call.connection.tls_version else _HTTP
            headers.fields.append(field)
            index[b"x-forwarded-proto"] = field[1]
        if index.get(b":scheme") not in _SCHEMES:
            _correct_scheme(call)
        earlier_id = index.get(b"x-request-id")
        if not earlier_id and self.generate_request_id:
            if earlier_id is not None:
                headers.remove(b"x-request-id")
            index[b"x-request-id"] = request_id = new_request_id()
            # Never indexed: it would only push useful entries out of the HPACK table.
            headers.fields.append((b"x-request-id", request_id, True))

    def _detect(self, call: Call) -> Detected | Reply:
        if not self.detectors:
            # At the edge the peer itself is the first hop.
            return forwarded_address(call.request_headers, self.trusted_hops + (not self.at_edge))
        for detect in self.detectors:
            found = detect(call)
            if isinstance(found, Reply):
                return found
            if found.appends_peer:
                _append_peer(call.request_headers, call.connection)
            if found.address:
                return found
        return _UNKNOWN

    def _is_internal(self, address: str) -> bool:
        if not (self.internal_networks or self.internal_unix_sockets):
            return False
        try:
            ip = ipaddress.ip_address(address)
        except ValueError:
            return self.internal_unix_sockets
        return any(ip in network for network in self.internal_networks)

    def _mark_hop(self, connection: Connection, headers: Headers, trusts_client: bool) -> None:
        if not trusts_client:
            headers.remove(b"x-forwarded-proto")
        if self.append_address:
            _append_peer(headers, connection)

    def _mark_external(self, call: Call, headers: Headers) -> None:
        for name in _ENVOY_EDGE_CONTROLS:
            headers.remove(name)
        if self.generate_request_id and not self.preserve_request_id:
            headers.remove(b"x-request-id")
        if call.connection.source_port:
            headers.set(b"x-envoy-external-address", call.remote_address)
        else:
            headers.remove(b"x-envoy-external-address")

    def _review_client_cert(self, headers: Headers, connection: Connection) -> None:
        mode, peer = self.client_cert_mode, connection.peer_certificate
        if mode == "ALWAYS_FORWARD_ONLY":
            return
        if peer is None or mode in ("SANITIZE", "SANITIZE_SET"):
            headers.remove(_CLIENT_CERT)
        if peer is None or mode not in ("APPEND_FORWARD", "SANITIZE_SET"):
            return
        local = connection.local_certificate
        pairs = [("By", uri) for uri in (local.uri_sans if local else ())]
        pairs.append(("Hash", peer.sha256))
        if "cert" in self.client_cert_details:
            pairs.append(("Cert", quote(peer.pem, safe="")))
        if "chain" in self.client_cert_details:
            pairs.append(("Chain", quote(peer.pem + peer.issuers_pem, safe="")))
        if "subject" in self.client_cert_details:
            pairs.append(("Subject", peer.subject))
        if "uri" in self.client_cert_details:
            pairs += [("URI", uri) for uri in peer.uri_sans or ("",)]
        if "dns" in self.client_cert_details:
            pairs += [("DNS", name) for name in peer.dns_sans]
        element = ";".join(f"{key}={_quoted(key, value)}" for key, value in pairs)
        earlier = headers.get(_CLIENT_CERT)
        headers.set(_CLIENT_CERT, f"{earlier},{element}" if earlier else element)


def _append_peer(headers: Headers, connection: Connection) -> None:
    if connection.source_port:
        earlier, peer = headers.get(FORWARDED_FOR), connection.source_address
        headers.set(FORWARDED_FOR, f"{earlier},{peer}" if earlier else peer)


def _correct_scheme(call: Call) -> None:
    headers = call.request_headers
    own = b"https" if call.connection.tls_version else b"http"
    claimed = [headers.index.get(name, b"").lower() for name in (b":scheme", b"x-forwarded-proto")]
    headers.set(b":scheme", next((scheme for scheme in claimed if scheme in _SCHEMES), own))


def _quoted(key: str, value: str) -> str:
    """Keeps what a certificate says from being read as further pairs."""
    if key in ("Cert", "Chain", "Subject"):
        value = f'"{value}"'  # these come with their quotes and backslashes escaped
    elif set(value) & set(',;="'):
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return "".join(character if character.isprintable() else "?" for character in value)
