"""Spans in OTLP's encoding, by OpenTelemetry's conventions for RPC and HTTP.

A message's fields may come in any order, so a span is joined from parts, most of which are kept.
"""

import os
from binascii import hexlify, unhexlify
from functools import lru_cache
from struct import Struct
from time import time_ns
from typing import Final

from filters.core.base.headers import to_bytes, to_text
from filters.core.base.otlp import attribute, delimited, int_value, text_value, well_formed
from filters.core.base.protobufs import wire_fields
from filters.core.base.status import Status
from filters.core.reading.addresses import split_host_and_port

SERVER: Final = b"\x30\x02"
CLIENT: Final = b"\x30\x03"

# Longer texts are cut. Whoever calls a function that keeps its results cuts a client's text first.
MAX_NAME_BYTES: Final = 256
MAX_VALUE_BYTES: Final = 4096
MAX_KEPT: Final = 2048

_ATTRIBUTES: Final = 9
_IDS_AND_TIMES: Final = Struct("<2s16s2s8sBQBQ").pack
_ID_BATCH: Final = 512
_SERVER_ERRORS: Final = frozenset(
    {
        Status.UNKNOWN,
        Status.DEADLINE_EXCEEDED,
        Status.UNIMPLEMENTED,
        Status.INTERNAL,
        Status.UNAVAILABLE,
        Status.DATA_LOSS,
    }
)
_HTTP_METHODS: Final = frozenset(b"CONNECT DELETE GET HEAD OPTIONS PATCH POST PUT TRACE".split())

_unused_ids: Final[list[bytes]] = []


def new_id() -> bytes:
    """Sixteen random hex digits."""
    if not _unused_ids:
        _unused_ids.extend(hexlify(os.urandom(8 * _ID_BATCH), b" ", 8).split())
    return _unused_ids.pop()


def encode(context: bytes, parent_id: bytes, state: bytes, started: int, parts: list[bytes]) -> bytes:
    """A span that ends now. `context` is the `traceparent` that names it."""
    trace_id, span_id, ended = unhexlify(context[3:35]), unhexlify(context[36:52]), max(time_ns(), started)
    parts.append(_IDS_AND_TIMES(b"\x0a\x10", trace_id, b"\x12\x08", span_id, 0x39, started, 0x41, ended))
    if parent_id:
        parts.append(b"\x22\x08" + unhexlify(parent_id))
    if state and len(state) <= MAX_VALUE_BYTES:
        parts.append(delimited(3, well_formed(state)))
    return b"".join(parts)


def name(text: bytes) -> bytes:
    """Of two names, the later counts."""
    return delimited(5, well_formed(text[:MAX_NAME_BYTES]))


def text(key: bytes, value: bytes) -> bytes:
    return attribute(_ATTRIBUTES, key, text_value(value[:MAX_VALUE_BYTES])) if value else b""


def number(key: bytes, value: int) -> bytes:
    return attribute(_ATTRIBUTES, key, int_value(value))


def failure(kind: bytes, description: bytes = b"") -> bytes:
    status = delimited(2, well_formed(description[:MAX_NAME_BYTES])) if description else b""
    return text(b"error.type", kind) + delimited(15, status + b"\x18\x02")


def without(part: bytes, keys: frozenset[bytes]) -> bytes:
    """A part, less the attributes of those keys: a span may hold a key only once."""
    kept = []
    for field in wire_fields(part):
        if isinstance(field.data, int):
            kept.append(bytes([field.field_number << 3, field.data]))
        elif field.field_number != _ATTRIBUTES or wire_fields(field.data)[0].data not in keys:
            kept.append(delimited(field.field_number, field.data))
    return b"".join(kept)


@lru_cache(MAX_KEPT)
def rpc(path: bytes) -> bytes:
    """The conventions have renamed their keys, and backends differ in which they read, so both are given."""
    service, _, method = path[1:].rpartition(b"/")
    system = text(b"rpc.system", b"grpc") + text(b"rpc.system.name", b"grpc")
    return name(path[1:]) + system + text(b"rpc.service", service) + text(b"rpc.method", method)


@lru_cache(MAX_KEPT)
def rpc_status(status: Status, kind: bytes) -> bytes:
    """A server has not failed when the fault is the client's."""
    word = status.name.encode()
    part = number(b"rpc.grpc.status_code", status.value) + text(b"rpc.response.status_code", word)
    has_failed = status in _SERVER_ERRORS if kind == SERVER else status is not Status.OK
    return part + failure(word, word) if has_failed else part


def http(method: bytes, path: bytes, max_path_bytes: int) -> bytes:
    """Without the query, which may hold a credential."""
    is_known = method in _HTTP_METHODS
    part = name(method if is_known else b"HTTP") + text(
        b"http.request.method", method if is_known else b"_OTHER"
    )
    return part + text(b"url.path", path.partition(b"?")[0][:max_path_bytes])


@lru_cache(MAX_KEPT)
def http_status(code: int, kind: bytes) -> bytes:
    """Zero stands for no response, because the client left."""
    part = number(b"http.response.status_code", code) if code else b""
    return part + failure(b"%d" % code) if code >= (500 if kind == SERVER else 400) else part


@lru_cache(MAX_KEPT)
def address(prefix: bytes, host_and_port: bytes) -> bytes:
    found = split_host_and_port(to_text(host_and_port))
    if found is None:
        return text(prefix + b".address", host_and_port)
    port = number(prefix + b".port", found.port) if found.port else b""
    return text(prefix + b".address", to_bytes(found.host)) + port


@lru_cache(MAX_KEPT)
def caller(client: str, protocol: str, authority: bytes, agent: bytes) -> bytes:
    version = text(b"network.protocol.version", protocol.removeprefix("HTTP/").encode())
    who = text(b"client.address", to_bytes(client)) + text(b"user_agent.original", agent)
    return who + version + address(b"server", authority)


@lru_cache(MAX_KEPT)
def cluster(cluster_name: str) -> bytes:
    return text(b"upstream_cluster", to_bytes(cluster_name))
