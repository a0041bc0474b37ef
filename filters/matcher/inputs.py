"""The values that a matcher can read from a call."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from envoy.extensions.matching.common_inputs.network.v3 import network_inputs_pb2 as network
from envoy.extensions.matching.common_inputs.ssl.v3 import ssl_inputs_pb2 as ssl_inputs
from envoy.type.matcher.v3 import status_code_input_pb2 as status_inputs
from envoy.type.matcher.v3.http_inputs_pb2 import (
    HttpRequestHeaderMatchInput,
    HttpRequestQueryParamMatchInput,
    HttpResponseHeaderMatchInput,
)
from envoy.type.matcher.v3.metadata_pb2 import MetadataMatcher
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet
from xds.type.matcher.v3.http_inputs_pb2 import HttpAttributesCelMatchInput

from filters.cel.attribute import encode_text
from filters.cel.attributes import HIDDEN_FROM_GRPC, hidden_header_warning
from filters.core.base.call import Call, Certificate, Connection
from filters.core.base.headers import to_bytes
from filters.core.base.query import query_pairs
from filters.core.chain.api import BuildContext
from filters.core.reading.errors import Where
from filters.core.reading.later_fields import LOCAL_REPLY_INPUT, new_class
from filters.core.reading.string_match import read_header_name
from filters.core.reading.typed import unpack
from filters.core.reading.values import required
from filters.matcher.messages import AnyExtension

# gRFC A106's limit.
MAX_HEADER_NAME_BYTES = 16383

_Message = TypeVar("_Message", bound=Message)
Read = Callable[[Call], bytes | None]
ABSENT = object()


@dataclass(frozen=True, slots=True)
class Input:
    """A string that a call may have. Inputs with the same label read the same thing."""

    label: str
    read: Read = field(compare=False)
    # Set only if `read` gives that header and nothing else: an index reads the header in its place.
    header: bytes | None = field(default=None, compare=False)
    # Of an input from dynamic metadata, whose value need not be a string.
    metadata_keys: tuple[str, ...] = ()


def quoted(value: bytes | str) -> str:
    """Text from a config or a request, made safe to print on one line."""
    text = value if isinstance(value, str) else value.decode(errors="replace")
    return json.dumps(text, ensure_ascii=not text.isprintable())


def visible_header_input(name: bytes, where: Where, context: BuildContext) -> Input:
    """A header as the profile shows it."""
    if context.options.profile != "grpc" or name not in HIDDEN_FROM_GRPC:
        return header_input(name)
    where.warn(hidden_header_warning(name))
    return Input(f"header {name.decode()}", lambda call: None)


def header_input(name: bytes) -> Input:
    return Input(f"header {name.decode()}", lambda call: call.request_headers.index.get(name), name)


def _connection_input(label: str, get: Callable[[Connection], str]) -> Input:
    return Input(label, lambda call: to_bytes(get(call.connection)) or None)


def _peer_input(label: str, get: Callable[[Certificate], str]) -> Input:
    return _connection_input(label, lambda c: get(c.peer_certificate) if c.peer_certificate else "")


def _ip(address: str) -> str:
    """A Unix socket has a path where its IP would be."""
    return "" if address.startswith("@") or "/" in address else address


def _source_port(call: Call) -> bytes | None:
    """An address from a trusted `x-forwarded-for` has port 0."""
    if call.remote_is_claimed:
        return b"0"
    return b"%d" % port if (port := call.connection.source_port) else None


def _response_header(name: bytes) -> Read:
    return lambda call: None if call.response_headers is None else call.response_headers.index.get(name)


_status = _response_header(b":status")

SOURCE_IP = Input("source address", lambda call: to_bytes(_ip(call.remote_address)) or None)
PEER_IP = _connection_input("peer address", lambda c: _ip(c.source_address))
DIRECT_IP = _connection_input("socket's peer address", lambda c: _ip((c.direct or c).source_address))
DESTINATION_IP = _connection_input("destination address", lambda c: _ip(c.destination_address))
DESTINATION_PORT = _connection_input("destination port", lambda c: str(c.destination_port or ""))
# Stands for the whole call, which only a CEL expression can read.
CEL_ATTRIBUTES = Input("the request's attributes", lambda call: None)

_WITHOUT_SETTINGS = {
    HttpAttributesCelMatchInput: CEL_ATTRIBUTES,
    network.SourceIPInput: SOURCE_IP,
    network.DirectSourceIPInput: DIRECT_IP,
    network.SourcePortInput: Input("source port", _source_port),
    network.DestinationIPInput: DESTINATION_IP,
    network.DestinationPortInput: DESTINATION_PORT,
    network.ServerNameInput: _connection_input("server name", lambda c: c.server_name),
    ssl_inputs.UriSanInput: _peer_input("peer URI SAN", lambda peer: ",".join(peer.uri_sans)),
    ssl_inputs.DnsSanInput: _peer_input("peer DNS SAN", lambda peer: ",".join(peer.dns_sans)),
    ssl_inputs.SubjectInput: _peer_input("peer subject", lambda peer: peer.subject),
}
_OF_RESPONSE = {
    new_class(LOCAL_REPLY_INPUT): Input(
        "local reply", lambda call: b"true" if call.local_reply else b"false"
    ),
    status_inputs.HttpResponseStatusCodeMatchInput: Input("response status", _status),
    status_inputs.HttpResponseStatusCodeClassMatchInput: Input(
        "response status class", lambda call: (status := _status(call)) and status[:1] + b"xx"
    ),
}

# Only for a filter that matches once there is a response.
RESPONSE_INPUTS = (HttpResponseHeaderMatchInput, *_OF_RESPONSE)
ALL_INPUTS = (
    HttpRequestHeaderMatchInput,
    HttpRequestQueryParamMatchInput,
    network.DynamicMetadataInput,
    *_WITHOUT_SETTINGS,
)
GRPC_INPUTS = (HttpRequestHeaderMatchInput, HttpAttributesCelMatchInput)


def unpack_extension(extension: AnyExtension, where: Where, accepted: Collection[type[_Message]]) -> _Message:
    """The message inside, with no unknown field."""
    if not extension.name:
        missing = where / "name" if extension.HasField("typed_config") else where
        raise missing.error("this field is required")
    message: _Message = unpack(extension.typed_config, where / "typed_config", accepted)
    refuse_unknown_fields(message, where / "typed_config")
    return message


def refuse_unknown_fields(message: Message, where: Where) -> None:
    """A control plane with newer protos can set what is not in ours, and that must not be dropped."""
    if unknown := UnknownFieldSet(message):
        raise where.error(f"field number {unknown[0].field_number} is not known to Matchgate")


def read_input(
    extension: AnyExtension, where: Where, context: BuildContext, allowed: Collection[type[Message]]
) -> Input:
    message = unpack_extension(extension, where, allowed)
    where = where / "typed_config"
    is_grpc = context.options.profile == "grpc"
    if is_grpc and not isinstance(message, GRPC_INPUTS):
        raise where.error(f"gRPC does not support the input {message.DESCRIPTOR.name}")
    if isinstance(message, HttpRequestHeaderMatchInput):
        where = where / "header_name"
        return visible_header_input(_header_name(message.header_name, where, is_grpc), where, context)
    if isinstance(message, network.DynamicMetadataInput):
        return _metadata_input(read_metadata_keys(message, where))
    if isinstance(message, HttpRequestQueryParamMatchInput):
        return _query_input(required(message, "query_param", where).encode())
    if isinstance(message, HttpResponseHeaderMatchInput):
        name = _header_name(message.header_name, where / "header_name", is_grpc)
        return Input(f"response header {name.decode()}", _response_header(name))
    return _OF_RESPONSE.get(type(message)) or _WITHOUT_SETTINGS[type(message)]


def read_metadata_keys(
    message: MetadataMatcher | network.DynamicMetadataInput, where: Where
) -> tuple[str, ...]:
    keys = (required(message, "filter", where), *(segment.key for segment in message.path))
    if len(keys) == 1 or not all(keys):
        raise (where / "path").error("at least one key is required, and none can be empty")
    return keys


def metadata_at(keys: tuple[str, ...], call: Call) -> object:
    """The value in the call's dynamic metadata, or `ABSENT`."""
    return value_at(keys, call.metadata)


def value_at(keys: tuple[str, ...], value: object) -> object:
    for key in keys:
        value = value.get(key, ABSENT) if isinstance(value, dict) else ABSENT
    return value


def metadata_label(keys: tuple[str, ...]) -> str:
    return f"metadata {quoted(':'.join(keys))}"


def _metadata_input(keys: tuple[str, ...]) -> Input:
    def read(call: Call) -> bytes | None:
        return encode_text(value) if isinstance(value := metadata_at(keys, call), str) else None

    return Input(metadata_label(keys), read, metadata_keys=keys)


def read_string_input(extension: AnyExtension, where: Where, context: BuildContext) -> Read:
    """A `TypedExtensionConfig` that holds an input, as a function giving None when the value is absent."""
    return require_string(read_input(extension, where, context, ALL_INPUTS), where).read


def require_string(source: Input, where: Where) -> Input:
    if source is CEL_ATTRIBUTES:
        raise where.error(
            "HttpAttributesCelMatchInput gives no string; it can only be used with a CelMatcher"
        )
    return source


def _header_name(name: str, where: Where, is_grpc: bool) -> bytes:
    if len(name.encode()) > MAX_HEADER_NAME_BYTES:
        raise where.error(f"a header name can have at most {MAX_HEADER_NAME_BYTES} bytes")
    key = read_header_name(name, where)
    if is_grpc and name != name.lower():
        raise where.error(f"gRPC takes only lower-case header names, not {name!r}")
    return key


def _query_input(name: bytes) -> Input:
    def read(call: Call) -> bytes | None:
        return _query_of(call.request_headers.index.get(b":path", b"")).get(name)

    return Input(f"query parameter {quoted(name)}", read)


# Remembers the path at hand, so that it is parsed once however many rules read it.
@lru_cache(maxsize=1)
def _query_of(path: bytes) -> dict[bytes, bytes]:
    return {unquote_to_bytes(name): unquote_to_bytes(value) for name, value in reversed(query_pairs(path))}
