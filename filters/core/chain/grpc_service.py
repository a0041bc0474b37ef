"""Reading a `GrpcService`. A `google_grpc` target becomes a cluster, so both kinds share one data path."""

from base64 import b64encode
from collections.abc import Iterable

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import DataSource, HeaderValue
from envoy.config.core.v3.grpc_service_pb2 import GrpcService

from filters.core.base.channel import DEFAULT_MAX_MESSAGE_BYTES, LARGEST_MESSAGE_BYTES, GrpcTarget
from filters.core.base.headers import (
    CONNECTION_HEADERS,
    Field,
    is_valid_name,
    is_valid_value,
    lookup_name,
    to_bytes,
)
from filters.core.chain.google_grpc import cluster_for
from filters.core.reading import side_retries
from filters.core.reading.addresses import authority_for
from filters.core.reading.errors import Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.format_strings import read_constant
from filters.core.reading.side_retries import read_side_retries
from filters.core.reading.values import seconds

_Google = GrpcService.GoogleGrpc

FIELDS = Fields(
    {
        GrpcService: "envoy_grpc google_grpc timeout initial_metadata retry_policy",
        GrpcService.EnvoyGrpc: "cluster_name authority max_receive_message_length skip_envoy_headers",
        _Google: "target_uri stat_prefix channel_credentials per_stream_buffer_limit_bytes",
        _Google.ChannelCredentials: "ssl_credentials",
        _Google.SslCredentials: "root_certs private_key cert_chain",
        DataSource: "filename inline_bytes inline_string environment_variable",
        HeaderValue: "key value raw_value",
    },
    side_retries.FIELDS,
)

# For the table of a filter that has a `GrpcService`: `BuildContext.channel` checks it.
GRPC_SERVICE = Fields({GrpcService: CHECKED_BY_READER})


def read_grpc_service(service: GrpcService, where: Where) -> tuple[GrpcTarget, Cluster | None]:
    """The target, and for `google_grpc` the cluster that it names."""
    FIELDS.check(service, where)
    cluster = None
    max_message_bytes = DEFAULT_MAX_MESSAGE_BYTES
    if service.HasField("envoy_grpc"):
        name = service.envoy_grpc.cluster_name
        if not name:
            raise (where / "envoy_grpc" / "cluster_name").error("a cluster name is required")
        authority = service.envoy_grpc.authority or authority_for(name)
        max_message_bytes = service.envoy_grpc.max_receive_message_length.value or LARGEST_MESSAGE_BYTES
    elif service.HasField("google_grpc"):
        cluster, authority = cluster_for(service.google_grpc, where / "google_grpc")
        name = cluster.name
    else:
        raise where.error("one of envoy_grpc and google_grpc is required")
    if not is_valid_value(authority.encode()):
        raise where.error(f"{authority!r} cannot be sent as an :authority")

    is_envoy = cluster is None
    values = []
    for at, header in enumerate(service.initial_metadata):
        place = where / "initial_metadata" / at
        key = read_metadata_name(header, place)
        value = header.raw_value or to_bytes(read_constant(header.value, place / "value"))
        _check_value(key, value, place)
        values.append((key, value))
    retries = None
    if service.HasField("retry_policy"):
        retries = read_side_retries(service.retry_policy, where / "retry_policy")
        if not is_envoy:
            (where / "retry_policy").warn("as in Envoy, this has no effect with google_grpc")
    target = GrpcTarget(
        name,
        authority.encode(),
        seconds(service, "timeout", where) or None,
        metadata_fields(values, is_envoy),
        max_message_bytes,
        retries=retries if is_envoy else None,
        tells_timeout=is_envoy,
        send_buffer_bytes=service.google_grpc.per_stream_buffer_limit_bytes.value,
        tells_origin=is_envoy and not service.envoy_grpc.skip_envoy_headers,
    )
    return target, cluster


def read_metadata_name(header: HeaderValue, where: Where) -> bytes:
    name = lookup_name(header.key)
    if name.startswith(b":"):
        raise where.error("metadata cannot be a pseudo-header")
    if not is_valid_name(name) or name in CONNECTION_HEADERS:
        raise where.error(f"{header.key!r} is not a header name that HTTP/2 allows")
    _check_value(name, header.raw_value or header.value.encode(), where)
    return name


def metadata_fields(values: Iterable[tuple[bytes, bytes]], padded: bool) -> tuple[Field, ...]:
    """The last value of each name that is not empty. Envoy's client pads base64, and gRPC's does not."""
    fields: dict[bytes, Field] = {}
    for name, value in values:
        if name.endswith(b"-bin"):
            value = b64encode(value).rstrip(b"" if padded else b"=")
        if value := value.strip(b" \t"):
            fields[name] = name, value, False
    return tuple(fields.values())


def _check_value(name: bytes, value: bytes, where: Where) -> None:
    if not (name.endswith(b"-bin") or is_valid_value(value)):
        raise where.error(f"the value of header {name.decode()!r} holds a control character")
