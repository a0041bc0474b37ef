"""A call, as filters and matchers see it."""

import copy
import math
import time
from dataclasses import dataclass
from typing import Any, Protocol

from envoy.config.core.v3.base_pb2 import Metadata
from mypy_extensions import mypyc_attr

from filters.core.base.channel import Channel, HttpClient
from filters.core.base.headers import Headers, to_text
from filters.core.base.message_counts import MessageCounts
from filters.core.base.verdict import Reply


@dataclass(frozen=True, slots=True)
class Certificate:
    """What a TLS certificate says of its holder."""

    subject: str = ""  # RFC 4514
    uri_sans: tuple[str, ...] = ()
    dns_sans: tuple[str, ...] = ()
    sha256: str = ""  # of the DER form, in hex
    pem: str = ""
    issuers_pem: str = ""  # the other certificates that a client sent with it

    @property
    def principal(self) -> str:
        """Envoy's choice: the first URI SAN, else the first DNS SAN, else the subject."""
        return next(iter(self.uri_sans + self.dns_sans), self.subject)


@dataclass(frozen=True, slots=True)
class Connection:
    """The client's connection. Addresses are IPs without brackets, or socket paths with port 0."""

    source_address: str = "127.0.0.1"
    source_port: int = 0
    destination_address: str = "127.0.0.1"
    destination_port: int = 0
    id: int = 0
    tls_version: str = ""  # empty in plaintext
    server_name: str = ""  # SNI
    peer_certificate: Certificate | None = None  # it has names only if it was verified
    local_certificate: Certificate | None = None
    offered_protocols: tuple[str, ...] = ()  # ALPN
    ja3: str = ""  # fingerprints of the hello, if the listener asks for them
    ja4: str = ""
    proxy_tlvs: tuple[tuple[int, bytes], ...] = ()  # those of its PROXY header that may be passed on
    metadata: tuple[
        tuple[str, str, str], ...
    ] = ()  # namespaces, keys and values, from its listener's filters
    # The socket's own two ends, where the PROXY protocol has named others.
    direct: "Connection | None" = None

    def with_tls(
        self,
        version: str,
        server_name: str,
        offered_protocols: tuple[str, ...],
        local: Certificate | None = None,
        peer: Certificate | None = None,
    ) -> "Connection":
        """Every handshake needs this three times, and `dataclasses.replace` is slow."""
        return Connection(
            self.source_address,
            self.source_port,
            self.destination_address,
            self.destination_port,
            self.id,
            version,
            server_name,
            peer,
            local,
            offered_protocols,
            self.ja3,
            self.ja4,
            self.proxy_tlvs,
            self.metadata,
            self.direct,
        )


class Trace(Protocol):
    """A call's place in a trace. Ids are in hex."""

    @property
    def trace_id(self) -> bytes: ...

    @property
    def span_id(self) -> bytes: ...

    def through(self, channel: Channel) -> Channel: ...

    def through_http(self, client: HttpClient, cluster: str) -> HttpClient: ...


@mypyc_attr(allow_interpreted_subclasses=True)
class Call:
    """One request and its response. This base holds data alone, which is all that a matcher needs."""

    def __init__(self, request_headers: Headers, connection: Connection | None = None) -> None:
        self.request_headers = request_headers
        self.connection = connection or Connection()
        self.start_time = time.time()
        self.protocol = "HTTP/2"  # as the request arrived
        # As the request arrived. Changing a header does not change it; a filter that converts to gRPC does.
        self.is_grpc = is_grpc_content_type(request_headers.index.get(b"content-type", b""))
        self.converted_from = ""  # the client's protocol, once a filter has turned the call into gRPC
        # What `:path`, `:method` and `content-type` were, where that changed them. It is set only for the
        # filters that config placed ahead of the converter named by `as_sent_until`.
        self.as_sent: dict[bytes, bytes] | None = None
        self.as_sent_until = ""
        # The client's IP as Envoy finds it: the peer's, or the trusted entry of `x-forwarded-for`.
        self.remote_address = self.connection.source_address
        self.remote_is_claimed = False  # by a header, even if that names the peer
        self.response_headers: Headers | None = None
        # Set when the proxy or a filter answered in the backend's place.
        self.local_reply: Reply | None = None
        # When the first of its verified tokens stops being good, as `time.time` counts.
        self.token_expires_at = math.inf
        self.trace: Trace | None = None
        self._metadata_is_lent = False
        self._state: dict[object, Any] | None = None
        self._metadata: dict[str, dict[str, Any]] | None = None

    @property
    def path(self) -> str:
        return to_text(self.request_headers.index.get(b":path", b""))

    @property
    def remote_port(self) -> int:
        """As in Envoy, an address from a header has port 0."""
        return 0 if self.remote_is_claimed else self.connection.source_port

    @property
    def has_state(self) -> bool:
        return self._state is not None

    @property
    def state(self) -> dict[object, Any]:
        """Room for what a filter remembers between its hooks. A built-in filter's key is itself."""
        if self._state is None:
            self._state = {}
        return self._state

    @property
    def metadata(self) -> dict[str, dict[str, Any]]:
        """Envoy's dynamic metadata: JSON-like values by namespace, for later filters and the access log."""
        if self._metadata is None:
            self._metadata = {}
        return self._metadata

    def traced(self, channel: Channel) -> Channel:
        """The channel for side calls on this call's behalf, which then belong to its trace."""
        return channel if self.trace is None else self.trace.through(channel)

    def traced_http(self, client: HttpClient, cluster: str) -> HttpClient:
        return client if self.trace is None else self.trace.through_http(client, cluster)

    def share_metadata(self, namespace: str, values: dict[str, Any]) -> None:
        """Adds values that other calls hold too. A filter may replace one, but not change its inside."""
        own = copy.deepcopy(values) if self._metadata_is_lent else values
        self.metadata.setdefault(namespace, {}).update(own)

    def lend_metadata(self) -> dict[str, dict[str, Any]]:
        """For a user's code, which may change anything in it. From here on it shares nothing."""
        if not self._metadata_is_lent:
            self._metadata_is_lent = True
            self._metadata = copy.deepcopy(self.metadata)
        return self.metadata


@dataclass(frozen=True, slots=True)
class UpstreamDetails:
    """Of the host that a try went to, and the connection that it had."""

    metadata: Metadata | None
    locality_metadata: Metadata | None
    zone: tuple[str, str, str]
    tls: Connection | None  # only its TLS version and certificates
    sent_at: float  # by `time.monotonic`; zero if it never was
    waited: float  # for a connection


class Upstream(Protocol):
    """A call's way to a backend, as of its latest try. Addresses hold their ports."""

    @property
    def host_address(self) -> str | None: ...

    @property
    def host_name(self) -> str: ...

    @property
    def local_address(self) -> str | None: ...

    @property
    def attempt_count(self) -> int: ...

    @property
    def retries_used_up(self) -> bool: ...

    @property
    def details(self) -> UpstreamDetails | None: ...


@dataclass(frozen=True, slots=True)
class WantedHost:
    """The host that a call's session is with."""

    address: str
    is_strict: bool  # no other host will do


class Record:
    """What the proxy notes of a call for its log line."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.bytes_received = 0
        self.bytes_sent = 0
        self.messages: MessageCounts | None = None  # if a filter counts them
        self.is_health_check = False
        self.client_left = False
        self.connection_lost = False  # which is how it left
        self.tls_failure = ""  # of a connection, for its listener's log
        self.upstream_detail = ""  # why the backend gave no response
        self.upstream: Upstream | None = None
        self.wanted_host: WantedHost | None = None
        self.flags: tuple[str, ...] = ()  # Envoy's response flags, where no reply implies them
        self.refused_by = ""  # the name of the filter that refused it
        self.refusing_rule = ""  # or the filter again, where its rules have no names
        self.occasion = "DownstreamEnd"  # of the line, as Envoy's `AccessLogType` names it

    @property
    def milliseconds(self) -> int:
        return int((time.monotonic() - self.started) * 1000)


def is_grpc_content_type(content_type: bytes) -> bool:
    return content_type == b"application/grpc" or content_type.startswith(
        (b"application/grpc+", b"application/grpc;")
    )
