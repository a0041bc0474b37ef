"""Writes a `CheckRequest`."""

import itertools
import random
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz
from envoy.service.auth.v3.attribute_context_pb2 import AttributeContext
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest

from filters.core.base.call import Certificate, Connection
from filters.core.base.header_messages import checked_request
from filters.core.base.headers import to_bytes
from filters.core.base.otlp import delimited
from filters.core.chain.exchange import Exchange
from filters.ext_authz.body import Body
from filters.ext_authz.service import PARTIAL_BODY_HEADER, HeaderChoice, as_string

MAX_REMEMBERED_CONNECTIONS = 4096
MAX_REMEMBERED_HEADER_BYTES = 1 << 20
_BYTES_PER_NAME = 300

_SERVICE_HEADER = b"x-envoy-downstream-service-cluster"
_ids = itertools.count(random.randrange(10**18, 9 * 10**18))


class CheckRequests:
    """The encoder of one filter, shared by its routes."""

    def __init__(self, config: ExtAuthz, choice: HeaderChoice) -> None:
        self._choice = choice
        self._with_certificate = config.include_peer_certificate
        self._with_tls_session = config.include_tls_session
        self._namespaces = tuple(config.metadata_context_namespaces)
        self._route_namespaces = tuple(config.route_metadata_context_namespaces)
        self._route_typed_namespaces = tuple(config.route_typed_metadata_context_namespaces)
        self._with_metadata = bool(self._namespaces or self._route_namespaces or self._route_typed_namespaces)
        # By `id`, since hashing a connection is slow. Holding the connection keeps its id from being reused.
        self._peers: dict[int, tuple[bytes, Connection]] = {}
        # Each header's name as text, or empty if the server is not shown it.
        self._names: dict[bytes, str] = {}
        self._name_bytes = 0

    def encode(self, call: Exchange, body: Body | None, extensions: bytes) -> bytes:
        """The usual check is put together from its parts. No field comes twice, as not all parsers merge."""
        peers = (self._peers.get(id(call.connection)) or self._learn_peers(call.connection))[0]
        index = call.request_headers.index
        if (
            body is None
            and not (self._with_metadata or self._choice.raw or _SERVICE_HEADER in index)
            and b"".join(index.values()).isascii()
        ):
            milliseconds = int(call.start_time * 1000)
            request = checked_request(
                index, self._names, b"%d" % next(_ids), call.protocol.encode(), milliseconds
            )
            if request is not None:
                return delimited(1, peers + request + extensions)
        return self._encode_any(call, body, extensions, peers)

    def _encode_any(self, call: Exchange, body: Body | None, extensions: bytes, peers: bytes) -> bytes:
        check = CheckRequest()
        attributes, names = check.attributes, self._names
        attributes.MergeFromString(peers)
        if extensions or self._with_metadata:
            attributes.MergeFromString(extensions + self.metadata_of(call))
        # A string field takes valid UTF-8 as bytes too, which saves decoding every value.
        index: dict[bytes, Any] = call.request_headers.index
        if not b"".join(index.values()).isascii():
            index = {name: as_string(value) for name, value in index.items()}
        if _SERVICE_HEADER in index:
            attributes.source.service = index[_SERVICE_HEADER]
        request = attributes.request
        time, http = request.time, request.http
        time.seconds, time.nanos = divmod(int(call.start_time * 1000) * 10**6, 10**9)
        http.id, http.protocol = str(next(_ids)), call.protocol
        http.method, http.path = index.get(b":method", ""), index.get(b":path", "")
        http.host, http.scheme = index.get(b":authority", ""), index.get(b":scheme", "")
        if self._choice.raw:
            http.header_map.SetInParent()
            for name, value, _ in call.request_headers.fields:
                if shown := names[name] if name in names else self._learn_name(name):
                    http.header_map.headers.add(key=shown, raw_value=value)
        else:
            headers = http.headers
            for name, value in index.items():
                if shown := names[name] if name in names else self._learn_name(name):
                    headers[shown] = value
        if body is not None:
            self._add_body(http, body)
        return check.SerializeToString()

    def metadata_of(self, call: Exchange) -> bytes:
        if not self._with_metadata:
            return b""
        dynamic, of_route = Metadata(), Metadata()
        for name, key, value in call.connection.metadata:
            if name in self._namespaces and name not in call.metadata:
                dynamic.filter_metadata[name].update(_encodable({key: value}))
        for name in self._namespaces:
            if name in call.metadata:
                dynamic.filter_metadata[name].update(_encodable(call.metadata[name]))
        if call.route is not None and (source := call.route.metadata) is not None:
            for name in self._route_namespaces:
                if name in source.filter_metadata:
                    of_route.filter_metadata[name].CopyFrom(source.filter_metadata[name])
            for name in self._route_typed_namespaces:
                if name in source.typed_filter_metadata:
                    of_route.typed_filter_metadata[name].CopyFrom(source.typed_filter_metadata[name])
        return _serialized(AttributeContext(metadata_context=dynamic, route_metadata_context=of_route))

    def _add_body(self, http: AttributeContext.HttpRequest, body: Body) -> None:
        name, is_partial = PARTIAL_BODY_HEADER.decode(), "true" if body.is_partial else "false"
        if self._choice.raw:
            http.header_map.headers.add(key=name, raw_value=is_partial.encode())
        else:
            http.headers[name] = is_partial
        http.size = body.received_bytes
        if body.as_bytes:
            http.raw_body = body.data
        else:
            http.body = as_string(body.data)

    def _learn_name(self, name: bytes) -> str:
        self._name_bytes += 2 * len(name) + _BYTES_PER_NAME
        if self._name_bytes > MAX_REMEMBERED_HEADER_BYTES:
            self._names.clear()
            self._name_bytes = 0
        allowed = self._choice.allowed
        is_shown = not self._choice.forbids(name) and (allowed is None or allowed(name))
        shown = self._names[name] = as_string(name) if is_shown else ""
        return shown

    def _learn_peers(self, connection: Connection) -> tuple[bytes, Connection]:
        if len(self._peers) >= MAX_REMEMBERED_CONNECTIONS:
            self._peers.clear()
        context = AttributeContext(
            source=_peer(connection.source_address, connection.source_port, connection.peer_certificate),
            destination=_peer(
                connection.destination_address, connection.destination_port, connection.local_certificate
            ),
            metadata_context=Metadata(),
            route_metadata_context=Metadata(),
        )
        if self._with_certificate and connection.peer_certificate is not None:
            context.source.certificate = quote(connection.peer_certificate.pem, safe="")
        if self._with_tls_session:
            context.tls_session.sni = _text(connection.server_name)
        known = self._peers[id(connection)] = context.SerializeToString(), connection
        return known


def encode_extensions(extensions: Mapping[str, str]) -> bytes:
    return _serialized(AttributeContext(context_extensions=extensions))


def _serialized(context: AttributeContext) -> bytes:
    return context.SerializeToString(deterministic=True)


def _peer(address: str, port: int, certificate: Certificate | None) -> AttributeContext.Peer:
    peer = AttributeContext.Peer(principal=_text(certificate.principal) if certificate else "")
    if port:
        peer.address.socket_address.address, peer.address.socket_address.port_value = address, port
    else:
        peer.address.pipe.path = _text(address)
    return peer


def _text(text: str) -> str:
    return as_string(to_bytes(text))


def _encodable(value: object) -> Any:
    """Another filter may have copied a client's bytes into the metadata."""
    if isinstance(value, dict):
        return {_text(key): _encodable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encodable(item) for item in value]
    return _text(value) if isinstance(value, str) else value
