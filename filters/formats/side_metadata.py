"""A side server's `initial_metadata`, whose values can hold operators."""

from collections.abc import Callable, Sequence

from envoy.config.core.v3.base_pb2 import HeaderValue
from envoy.config.core.v3.grpc_service_pb2 import GrpcService

from filters.core.base.channel import Channel
from filters.core.base.headers import Field
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.core.chain.grpc_service import metadata_fields, read_metadata_name
from filters.core.reading.errors import Where
from filters.core.reading.format_strings import Getter, needs_call
from filters.formats.substitution import parse_format, render_header

CallMetadata = Callable[[Exchange], Sequence[Field]]


def read_side_server(
    service: GrpcService, where: Where, context: BuildContext
) -> tuple[Channel, CallMetadata | None]:
    """The channel, and the metadata to open it with for a call, if that is not the same for all."""
    if not any(needs_call(header.value) for header in service.initial_metadata):
        return context.channel(service, where), None
    entries = [
        read_metadata_entry(header, where / "initial_metadata" / at)
        for at, header in enumerate(service.initial_metadata)
    ]
    rest = GrpcService()
    rest.CopyFrom(service)
    rest.ClearField("initial_metadata")
    padded = service.HasField("envoy_grpc")

    def metadata_for(call: Exchange) -> Sequence[Field]:
        values = ((name, raw or render_header(parts, call)) for name, raw, parts in entries)
        return metadata_fields(values, padded)

    return context.channel(rest, where), metadata_for


def read_metadata_entry(header: HeaderValue, where: Where) -> tuple[bytes, bytes, list[str | Getter]]:
    """Its name, its raw value and its format."""
    return read_metadata_name(header, where), header.raw_value, parse_format(header.value, where / "value")
