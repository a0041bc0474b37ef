"""What accompanies a message, in either direction: attributes and dynamic metadata."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse
from google.protobuf import text_format
from google.protobuf.message import Message

from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text
from filters.cel.times import format_duration, format_timestamp
from filters.cel.values import Duration, Timestamp
from filters.core.base.headers import to_bytes, to_text
from filters.core.base.protobufs import from_struct
from filters.core.base.status import parse_status, status_from_http
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where, did_you_mean, read_each

# Each attribute's name, and a function that gives its value, or None if it is not set.
Attributes = Mapping[str, Callable[[Exchange], Any]]

# The key under which processors look for attributes, whatever config named the filter.
_ATTRIBUTES_KEY = "envoy.filters.http.ext_proc"


def _request_size(call: Exchange) -> int:
    declared = call.request_headers.index.get(b"content-length", b"")
    return int(declared) if declared.isdigit() and len(declared) < 19 else call.record.bytes_received


def _response_code(call: Exchange) -> int | None:
    status = call.response_headers and call.response_headers.index.get(b":status")
    return int(status) if status else None


def _grpc_status(call: Exchange) -> int | None:
    code = _response_code(call)
    if code is None or call.response_headers is None:
        return None
    status = call.response_headers.index.get(b"grpc-status")
    return int(status_from_http(code) if status is None else parse_status(status))


def _response_headers(call: Exchange) -> dict[str, bytes] | None:
    headers = call.response_headers
    return None if headers is None else {to_text(name): value for name, value in headers.index.items()}


def _route_metadata(call: Exchange) -> str | None:
    """As text, which is how processors get it from Envoy."""
    if call.route is None:
        return None
    metadata = call.route.metadata
    return "" if metadata is None else text_format.MessageToString(metadata, as_one_line=True)


# What matchers, and so CEL, never see.
_BEYOND_CEL: Attributes = {
    "request.size": _request_size,
    "upstream.address": lambda call: call.record.upstream and call.record.upstream.host_address,
    "upstream.local_address": lambda call: call.record.upstream and call.record.upstream.local_address,
    "response.code": _response_code,
    "response.grpc_status": _grpc_status,
    "response.headers": _response_headers,
    "xds.cluster_name": lambda call: (call.route and call.route.cluster) or None,
    "xds.route_metadata": _route_metadata,
    "xds.route_name": lambda call: call.route and call.route.name,
    "xds.virtual_host_name": lambda call: call.route and call.route.virtual_host,
}


def read_attributes(config: Message, field: str, where: Where, context: BuildContext) -> Attributes:
    """As in Envoy, a name is a CEL expression, such as `request.headers['x-tenant']`."""

    def read(name: str, place: Where) -> tuple[str, Callable[[Exchange], Any]]:
        if name in _BEYOND_CEL:
            return name, _BEYOND_CEL[name]
        if name.startswith(("response.", "xds.")):
            raise place.error(f"{name!r} is not a supported attribute{did_you_mean(name, _BEYOND_CEL)}")
        return name, compile_text(name, place, context.options, result="any").evaluate

    return dict(read_each(getattr(config, field), where / field, read))


def add_attributes(request: ProcessingRequest, attributes: Attributes, call: Exchange) -> None:
    struct = request.attributes[_ATTRIBUTES_KEY]
    for name, read in attributes.items():
        with contextlib.suppress(EvaluationError):
            if (value := read(call)) is not None:
                struct[name] = _plain(value)


def forward_metadata(request: ProcessingRequest, namespaces: Sequence[str], call: Exchange) -> None:
    for namespace in namespaces:
        if namespace in call.metadata:
            request.metadata_context.filter_metadata[namespace].update(_plain(call.metadata[namespace]))


def receive_metadata(answer: ProcessingResponse, namespaces: Sequence[str], call: Exchange) -> None:
    offered = answer.dynamic_metadata.fields
    for namespace in namespaces:
        if namespace in offered:
            call.metadata.setdefault(namespace, {}).update(from_struct(offered[namespace].struct_value))


def _plain(value: Any) -> Any:
    """`value` as a `Struct` can hold it. Bytes outside UTF-8, which clients choose, become U+FFFD."""
    if isinstance(value, Timestamp):
        return format_timestamp(value).decode().replace("Z", "+00:00")
    if isinstance(value, Duration):
        return format_duration(value).decode()
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, Mapping):
        return {_plain(str(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return to_bytes(value if isinstance(value, bytes) else str(value)).decode("utf-8", "replace")
