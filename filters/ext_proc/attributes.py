"""What accompanies a message, in either direction: attributes and dynamic metadata."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse
from google.protobuf.message import Message

from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text
from filters.cel.printing import as_text
from filters.cel.values import Duration, Timestamp
from filters.core.base.headers import to_bytes
from filters.core.base.protobufs import from_struct
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where, read_each

# Each attribute's name, and a function that gives its value, or None if it is not set.
Attributes = Mapping[str, Callable[[Exchange], Any]]

# The key under which processors look for attributes, whatever config named the filter.
_ATTRIBUTES_KEY = "envoy.filters.http.ext_proc"


# These load in either profile, though gRFC A106 gives them to no matcher.
_BEYOND_MATCHERS = ("request.size", "upstream.", "response.", "xds.")


def read_attributes(config: Message, field: str, where: Where, context: BuildContext) -> Attributes:
    """As in Envoy, a name is a CEL expression, such as `request.headers['x-tenant']`."""

    def read(name: str, place: Where) -> tuple[str, Callable[[Exchange], Any]]:
        options = (
            replace(context.options, profile="envoy")
            if name.startswith(_BEYOND_MATCHERS)
            else context.options
        )
        return name, compile_text(name, place, options, result="any").evaluate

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
    if isinstance(value, Timestamp | Duration | Message):
        return as_text(value)
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, Mapping):
        return {_plain(str(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return to_bytes(value if isinstance(value, bytes) else str(value)).decode("utf-8", "replace")
