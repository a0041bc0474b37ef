"""Envoy's `%OPERATOR(argument):length%` format strings, for header values and access logs."""

import json
import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

from filters.core.base.call import Certificate, Connection
from filters.core.base.headers import Headers, is_valid_name, lookup_name, to_text
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import join_address
from filters.core.reading.errors import Where
from filters.core.reading.format_strings import (
    CONSTANT_OPERATORS,
    Getter,
    Operator,
    Value,
    plain,
    split_format,
)

_FRACTION = re.compile(r"%%|%([1-9]?)f|%s")


def _header(block: Callable[[Exchange], Headers | None]) -> Operator:
    def operator(argument: str) -> Getter:
        names = [lookup_name(name) for name in argument.split("?")]
        if len(names) > 2 or not all(map(is_valid_name, names)):
            raise ValueError("it takes a header name, or NAME?ALTERNATIVE")

        def get(call: Exchange) -> Value:
            if (headers := block(call)) is not None:
                for name in names:
                    if (value := headers.index.get(name)) is not None:
                        return to_text(value)
            return None

        return get

    return operator


def _start_time(argument: str) -> Getter:
    layout = argument or "%Y-%m-%dT%H:%M:%S.%3fZ"
    if not layout.isprintable() or not datetime.now(UTC).strftime(_FRACTION.sub("", layout)).isprintable():
        raise ValueError("a time cannot hold a control character")

    def get(call: Exchange) -> Value:
        moment = datetime.fromtimestamp(call.start_time, UTC)

        def expand(match: re.Match[str]) -> str:
            if match[0] == "%%":
                return match[0]
            if match[0] == "%s":
                return str(int(call.start_time))
            return f"{moment.microsecond:06}000"[: int(match[1] or 9)]

        return moment.strftime(_FRACTION.sub(expand, layout))

    return get


def _dynamic_metadata(argument: str) -> Getter:
    if not argument:
        raise ValueError("it takes NAMESPACE:KEY")
    keys = argument.split(":")

    def get(call: Exchange) -> Value:
        value: Any = call.metadata
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, float) and value.is_integer():
            return int(value)
        return value if value is None or isinstance(value, str) else json.dumps(value, separators=(",", ":"))

    return get


def _peer(read: Callable[[Certificate], str]) -> Operator:
    return plain(lambda call: (peer := call.connection.peer_certificate) and (read(peer) or None))


def _direct(read: Callable[[Connection], Value]) -> Operator:
    return plain(lambda call: read(call.connection.direct or call.connection))


def response_code(call: Exchange) -> int:
    return 0 if call.response_headers is None else int(call.response_headers.index[b":status"])


def _peer_address(call: Exchange) -> Value:
    return join_address(call.connection.source_address, call.connection.source_port)


def _remote_address(call: Exchange) -> Value:
    if call.remote_address == call.connection.source_address:
        return _peer_address(call)
    return f"[{call.remote_address}]:0" if ":" in call.remote_address else f"{call.remote_address}:0"


def _remote_port(call: Exchange) -> Value:
    return call.connection.source_port if call.remote_address == call.connection.source_address else 0


OPERATORS: Mapping[str, Operator] = {
    "REQ": _header(lambda call: call.request_headers),
    "REQUEST_HEADER": _header(lambda call: call.request_headers),
    "RESP": _header(lambda call: call.response_headers),
    "RESPONSE_HEADER": _header(lambda call: call.response_headers),
    "TRAILER": _header(lambda call: call.response_trailers),
    "RESPONSE_TRAILER": _header(lambda call: call.response_trailers),
    "START_TIME": _start_time,
    "PROTOCOL": plain(
        lambda call: "HTTP/2" if call.request_headers.fields or call.record.bytes_received else None
    ),
    "RESPONSE_CODE": plain(response_code),
    "STREAM_ID": plain(lambda call: call.request_headers.get(b"x-request-id")),
    "ROUTE_NAME": plain(lambda call: call.route and (call.route.name or None)),
    "UPSTREAM_CLUSTER": plain(
        lambda call: call.route and (call.record.cluster_stat_name or call.route.cluster or None)
    ),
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
    "DOWNSTREAM_REMOTE_PORT": plain(_remote_port),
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
    "DYNAMIC_METADATA": _dynamic_metadata,
    **CONSTANT_OPERATORS,
}


def parse_format(
    text: str, where: Where, operators: Mapping[str, Operator] = OPERATORS
) -> list[str | Getter]:
    return split_format(text, where, operators)


def render(parts: list[str | Getter], call: Exchange, missing: str = "") -> str:
    values = (part if isinstance(part, str) else part(call) for part in parts)
    return "".join(missing if value is None else str(value) for value in values)
