"""Serializes a `CheckRequest` from parts that are made once per config, connection or header name.

No field occurs twice in the result: some parsers keep only the last occurrence instead of merging.
"""

import itertools
import random
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.service.auth.v3.attribute_context_pb2 import AttributeContext

from filters.core.base.call import Certificate, Connection
from filters.core.base.headers import Headers, to_bytes
from filters.core.chain.exchange import Exchange
from filters.ext_authz.body import Body
from filters.ext_authz.service import PARTIAL_BODY_HEADER, HeaderChoice
from filters.ext_authz.wire import LENGTH, as_utf8, delimited, varint

MAX_REMEMBERED_CONNECTIONS = 4096
MAX_REMEMBERED_HEADER_BYTES = 1 << 20
_BYTES_PER_ENTRY = 300

_SERVICE_HEADER = b"x-envoy-downstream-service-cluster"
# id, method, headers, path, host, scheme, protocol, then size and body. Every id has 19 digits.
_HTTP_REQUEST = b"\x0a\x13%d\x12%b%b%b\x22%b%b\x2a%b%b\x32%b%b\x52\x06HTTP/2%b"
_ids = itertools.count(random.randrange(10**18, 9 * 10**18))


class CheckRequests:
    """The encoder of one filter, shared by its routes."""

    def __init__(self, config: Any, choice: HeaderChoice) -> None:
        self._choice = choice
        self._with_certificate: bool = config.include_peer_certificate
        self._with_tls_session: bool = config.include_tls_session
        self._namespaces = tuple(config.metadata_context_namespaces)
        self._route_namespaces = tuple(config.route_metadata_context_namespaces)
        self._route_typed_namespaces = tuple(config.route_typed_metadata_context_namespaces)
        self._with_metadata = bool(self._namespaces or self._route_namespaces or self._route_typed_namespaces)
        # By `id`, since hashing a connection is slow. Holding the connection keeps its id from being reused.
        self._peers: dict[int, tuple[bytes, Connection]] = {}
        # By name and length of value, all of a header's entry that comes before the value. Empty: not sent.
        self._prefixes: dict[bytes, dict[int, bytes]] = {}
        self._prefix_bytes = 0
        self._millisecond = -1
        self._time = b""

    def encode(self, call: Exchange, body: Body | None, extensions: bytes) -> bytes:
        headers = call.request_headers
        index = headers.index
        method, path = index.get(b":method", b""), index.get(b":path", b"")
        host, scheme = index.get(b":authority", b""), index.get(b":scheme", b"")
        if not b"".join(index.values()).isascii():
            index = {name: as_utf8(value) for name, value in index.items()}
            method, path, host, scheme = map(as_utf8, (method, path, host, scheme))

        if self._choice.raw:
            entries = self._header_map(headers, body)
        else:
            prefixes = self._prefixes
            try:
                entries = b"".join([by[len(v)] + v for n, v in index.items() if (by := prefixes[n])])
            except KeyError:
                entries = b"".join([self._learn_entry(name, value) for name, value in index.items()])
            if body is not None:
                entries += _entry(3, PARTIAL_BODY_HEADER, _partial(body))
        http = _HTTP_REQUEST % (
            next(_ids), LENGTH[len(method)], method, entries, LENGTH[len(path)], path,
            LENGTH[len(host)], host, LENGTH[len(scheme)], scheme, b"" if body is None else _body_fields(body),
        )  # fmt: skip

        if (millisecond := int(call.start_time * 1000)) != self._millisecond:
            self._millisecond, self._time = millisecond, _time_field(millisecond)
        request = b"%b\x12%b%b" % (self._time, LENGTH[len(http)], http)

        if _SERVICE_HEADER in index:
            peers = self._encode_peers(call.connection, index[_SERVICE_HEADER])
        else:
            peers = (self._peers.get(id(call.connection)) or self._learn_peers(call.connection))[0]
        metadata = self.metadata_of(call) if self._with_metadata else _NO_METADATA
        attributes = b"%b\x22%b%b%b%b" % (peers, LENGTH[len(request)], request, extensions, metadata)
        return b"\x0a%b%b" % (LENGTH[len(attributes)], attributes)

    def metadata_of(self, call: Exchange) -> bytes:
        if not self._with_metadata:
            return _NO_METADATA
        dynamic, of_route = Metadata(), Metadata()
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
        return _serialized(metadata_context=dynamic, route_metadata_context=of_route)

    def _shows(self, name: bytes) -> bool:
        allowed = self._choice.allowed
        return not self._choice.forbids(name) and (allowed is None or allowed(name))

    def _learn_entry(self, name: bytes, value: bytes) -> bytes:
        by_length = self._prefixes.get(name)
        if by_length is not None and (not by_length or len(value) in by_length):
            return by_length[len(value)] + value if by_length else b""
        self._prefix_bytes += 2 * len(name) + _BYTES_PER_ENTRY
        if self._prefix_bytes > MAX_REMEMBERED_HEADER_BYTES:
            self._prefixes.clear()
            self._prefix_bytes = 0
        by_length = self._prefixes.setdefault(name, {})
        if not (by_length or self._shows(name)):
            return b""
        entry = _entry(3, as_utf8(name), value)
        by_length[len(value)] = entry[: len(entry) - len(value)]
        return entry

    def _header_map(self, headers: Headers, body: Body | None) -> bytes:
        pairs = [(as_utf8(name), value) for name, value, _ in headers.fields if self._shows(name)]
        if body is not None:
            pairs.append((PARTIAL_BODY_HEADER, _partial(body)))
        return delimited(13, b"".join([delimited(1, delimited(1, n) + delimited(3, v)) for n, v in pairs]))

    def _learn_peers(self, connection: Connection) -> tuple[bytes, Connection]:
        if len(self._peers) >= MAX_REMEMBERED_CONNECTIONS:
            self._peers.clear()
        known = self._peers[id(connection)] = self._encode_peers(connection, b""), connection
        return known

    def _encode_peers(self, connection: Connection, service: bytes) -> bytes:
        source = _peer(connection.source_address, connection.source_port, connection.peer_certificate)
        source.service = service
        if self._with_certificate and connection.peer_certificate is not None:
            source.certificate = quote(connection.peer_certificate.pem, safe="")
        destination = _peer(
            connection.destination_address, connection.destination_port, connection.local_certificate
        )
        session = {"sni": _text(connection.server_name)} if self._with_tls_session else None
        return _serialized(source=source, destination=destination, tls_session=session)


def encode_extensions(extensions: Mapping[str, str]) -> bytes:
    return _serialized(context_extensions=extensions)


def _serialized(**fields: Any) -> bytes:
    encoded: bytes = AttributeContext(**fields).SerializeToString(deterministic=True)
    return encoded


_NO_METADATA = _serialized(metadata_context={}, route_metadata_context={})


def _peer(address: str, port: int, certificate: Certificate | None) -> Any:
    peer = AttributeContext.Peer(principal=_text(certificate.principal) if certificate else "")
    if port:
        peer.address.socket_address.address, peer.address.socket_address.port_value = address, port
    else:
        peer.address.pipe.path = _text(address)
    return peer


def _entry(number: int, name: bytes, value: bytes) -> bytes:
    return delimited(number, delimited(1, name) + delimited(2, value))


def _time_field(millisecond: int) -> bytes:
    seconds, rest = divmod(millisecond, 1000)
    return delimited(1, b"\x08%b\x10%b" % (varint(seconds), varint(rest * 1_000_000)))


def _partial(body: Body) -> bytes:
    return b"true" if body.is_partial else b"false"


def _body_fields(body: Body) -> bytes:
    content = delimited(12, body.data) if body.as_bytes else delimited(11, as_utf8(body.data))
    return b"\x48" + varint(body.received_bytes) + content


def _text(text: str) -> str:
    return as_utf8(to_bytes(text)).decode()


def _encodable(value: Any) -> Any:
    """Another filter may have copied a client's bytes into the metadata."""
    if isinstance(value, dict):
        return {_text(key): _encodable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encodable(item) for item in value]
    return _text(value) if isinstance(value, str) else value
