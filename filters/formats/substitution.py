"""Envoy's `%OPERATOR(argument):length%` format strings, for headers, descriptors and access logs."""

import json
import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from urllib.parse import quote

from filters.core.base.call import Certificate, Connection
from filters.core.base.headers import Headers, is_valid_name, lookup_name, to_bytes, to_text
from filters.core.base.protobufs import from_struct
from filters.core.chain.exchange import Exchange
from filters.core.chain.surroundings import METADATA_SOURCES
from filters.core.reading.addresses import join_address
from filters.core.reading.errors import Where
from filters.core.reading.format_strings import (
    CONSTANT_OPERATORS,
    Getter,
    Operator,
    Placed,
    Value,
    plain,
    spell,
    split_format,
)
from filters.formats import log_operators
from filters.formats.times import start_time

_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
_PATH_HEADERS = {
    "": "x-envoy-original-path?:path",
    "ORIG_OR_PATH": "x-envoy-original-path?:path",
    "ORIG": "x-envoy-original-path",
    "PATH": ":path",
}


def first_copy(headers: Headers, name: bytes) -> bytes | None:
    """As Envoy reads one value. The joined copies would let a client choose it by repeating the header."""
    value = headers.index.get(name)
    if value is not None and len(headers.fields) != len(headers.index):
        return next((field[1] for field in headers.fields if field[0] == name), value)
    return value


def _header(block: Callable[[Exchange], Headers | None]) -> Callable[[str], Getter]:
    def operator(argument: str) -> Getter:
        names = [lookup_name(name) for name in argument.split("?")]
        if len(names) > 2 or not all(map(is_valid_name, names)):
            raise ValueError("it takes a header name, or NAME?ALTERNATIVE")

        def get(call: Exchange) -> Value:
            if (headers := block(call)) is not None:
                for name in names:
                    if (value := first_copy(headers, name)) is not None:
                        return to_text(value)
            return None

        return get

    return operator


def _request_header(argument: str) -> Getter:
    in_general, name = _header(lambda call: call.request_headers)(argument), lookup_name(argument)

    def get(call: Exchange) -> Value:
        headers = call.request_headers
        index = headers.index
        if len(headers.fields) != len(index):
            return in_general(call)
        return index[name].decode("utf-8", "surrogateescape") if name in index else None

    return in_general if "?" in argument else get


def _path(argument: str) -> Getter:
    query, _, source = argument.partition(":")
    if query not in ("", "WQ", "NQ") or source not in _PATH_HEADERS:
        raise ValueError("it takes WQ or NQ, and then perhaps :ORIG, :PATH or :ORIG_OR_PATH")
    return (_without_query if query == "NQ" else _request_header)(_PATH_HEADERS[source])


def _without_query(argument: str) -> Getter:
    get = _request_header(argument)
    return lambda call: value.partition("?")[0] if isinstance(value := get(call), str) else None


def _metadata(source: str, argument: str) -> Getter:
    # An older form lists the keys in JSON.
    keys = json.loads(argument) if argument.lstrip().startswith("[") else argument.split(":")
    if not (argument and keys and all(isinstance(key, str) for key in keys)):
        raise ValueError("it takes NAMESPACE:KEY")
    return metadata_getter(source, keys)


def metadata_getter(source: str, keys: list[str]) -> Getter:
    """The first key is the namespace."""

    def namespaces(call: Exchange) -> Mapping[str, object]:
        if source == "DYNAMIC":
            return call.metadata
        found = METADATA_SOURCES[source](call)
        struct = None if found is None else found.filter_metadata.get(keys[0])
        return {} if struct is None else {keys[0]: from_struct(struct)}

    def get(call: Exchange) -> Value:
        value: Any = namespaces(call)
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        return as_value(value)

    return get


def _any_metadata(argument: str) -> Getter:
    source, _, keys = argument.partition(":")
    if source != "DYNAMIC" and source not in METADATA_SOURCES:
        raise ValueError(f"it takes TYPE:NAMESPACE:KEY, where TYPE is DYNAMIC, {', '.join(METADATA_SOURCES)}")
    return _metadata(source, keys)


def _cel(is_typed: bool, text: str, where: Where) -> Getter:
    from filters.formats.cel_operators import read_operator

    return read_operator(text, where, is_typed)


def as_value(data: object) -> Value:
    """Metadata as Envoy writes it: keys in order, and whole numbers without a fraction."""
    if isinstance(data, dict):
        return {str(key): as_value(data[key]) for key in sorted(data, key=str)}
    if isinstance(data, list | tuple):
        return [as_value(item) for item in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None
    if isinstance(data, float) and data.is_integer() and abs(data) < 1e16:
        return int(data)
    return data if data is None or isinstance(data, str | int | float) else str(data)


def _peer(read: Callable[[Certificate], str]) -> Operator:
    return plain(lambda call: (peer := call.connection.peer_certificate) and (read(peer) or None))


def _direct(read: Callable[[Connection], Value]) -> Operator:
    return plain(lambda call: read(call.connection.direct or call.connection))


def _local(read: Callable[[Certificate], str]) -> Operator:
    return plain(lambda call: (own := call.connection.local_certificate) and (read(own) or None))


def _protocol(call: Exchange) -> Value:
    """A listener's log shows a connection as a call without headers. A silent one has no protocol."""
    return call.protocol if call.request_headers.fields or call.record.bytes_received else None


def _remote_address(call: Exchange) -> Value:
    if not call.remote_is_claimed:
        return join_address(call.connection.source_address, call.connection.source_port)
    return f"[{call.remote_address}]:0" if ":" in call.remote_address else f"{call.remote_address}:0"


OPERATORS: Mapping[str, Operator] = {
    "REQ": _request_header,
    "REQUEST_HEADER": _request_header,
    "REQ_WITHOUT_QUERY": _without_query,
    "PATH": _path,
    "RESP": _header(lambda call: call.response_headers),
    "RESPONSE_HEADER": _header(lambda call: call.response_headers),
    "TRAILER": _header(lambda call: call.response_trailers),
    "RESPONSE_TRAILER": _header(lambda call: call.response_trailers),
    "START_TIME": start_time,
    "PROTOCOL": plain(_protocol),
    "STREAM_ID": plain(lambda call: call.request_headers.get(b"x-request-id")),
    "ROUTE_NAME": plain(lambda call: call.route and (call.route.name or None)),
    "CONNECTION_ID": plain(lambda call: call.connection.id),
    "DOWNSTREAM_REMOTE_ADDRESS": plain(_remote_address),
    "DOWNSTREAM_DIRECT_REMOTE_ADDRESS": _direct(
        lambda ends: join_address(ends.source_address, ends.source_port)
    ),
    "DOWNSTREAM_DIRECT_REMOTE_PORT": _direct(lambda ends: ends.source_port),
    "DOWNSTREAM_DIRECT_LOCAL_ADDRESS": _direct(
        lambda ends: join_address(ends.destination_address, ends.destination_port)
    ),
    "TLS_JA3_FINGERPRINT": plain(lambda call: call.connection.ja3 or None),
    "TLS_JA4_FINGERPRINT": plain(lambda call: call.connection.ja4 or None),
    "DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT": plain(lambda call: call.remote_address),
    "DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT": _direct(lambda ends: ends.source_address),
    "DOWNSTREAM_REMOTE_PORT": plain(lambda call: call.remote_port),
    "DOWNSTREAM_LOCAL_ADDRESS": plain(
        lambda call: join_address(call.connection.destination_address, call.connection.destination_port)
    ),
    "DOWNSTREAM_LOCAL_ADDRESS_WITHOUT_PORT": plain(lambda call: call.connection.destination_address),
    "DOWNSTREAM_LOCAL_PORT": plain(lambda call: call.connection.destination_port),
    "REQUESTED_SERVER_NAME": plain(lambda call: call.connection.server_name or None),
    "DOWNSTREAM_TLS_VERSION": plain(lambda call: call.connection.tls_version or None),
    "DOWNSTREAM_PEER_SUBJECT": _peer(lambda peer: peer.subject),
    "DOWNSTREAM_PEER_URI_SAN": _peer(lambda peer: ",".join(peer.uri_sans)),
    "DOWNSTREAM_PEER_DNS_SAN": _peer(lambda peer: ",".join(peer.dns_sans)),
    "DOWNSTREAM_PEER_FINGERPRINT_256": _peer(lambda peer: peer.sha256),
    "DOWNSTREAM_PEER_CERT": _peer(lambda peer: quote(peer.pem, safe="")),
    "DOWNSTREAM_LOCAL_SUBJECT": _local(lambda own: own.subject),
    "DOWNSTREAM_LOCAL_URI_SAN": _local(lambda own: ",".join(own.uri_sans)),
    "DOWNSTREAM_LOCAL_DNS_SAN": _local(lambda own: ",".join(own.dns_sans)),
    "METADATA": _any_metadata,
    "DYNAMIC_METADATA": partial(_metadata, "DYNAMIC"),
    "CLUSTER_METADATA": partial(_metadata, "CLUSTER"),
    "UPSTREAM_METADATA": partial(_metadata, "UPSTREAM_HOST"),
    "CEL": Placed(partial(_cel, False)),
    "TYPED_CEL": Placed(partial(_cel, True)),
    "FILTER_CHAIN_NAME": plain(lambda call: call.site.chain_name or None),
    **log_operators.OPERATORS,
    **CONSTANT_OPERATORS,
}


def parse_format(
    text: str, where: Where, operators: Mapping[str, Operator] = OPERATORS
) -> list[str | Getter]:
    return split_format(text, where, operators)


def render(parts: list[str | Getter], call: Exchange, missing: str = "") -> str:
    values = [part if isinstance(part, str) else part(call) for part in parts]
    return "".join([missing if value is None else spell(value) for value in values])


def render_header(parts: list[str | Getter], call: Exchange) -> bytes:
    return _CONTROL_CHARACTER.sub(b" ", to_bytes(render(parts, call)))
