"""Access logs that go to a collector: Envoy's access log service, or OTLP."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from envoy.config.core.v3.base_pb2 import RetryPolicy
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.http_service_pb2 import HttpService
from envoy.extensions.access_loggers.grpc.v3 import als_pb2 as als
from envoy.extensions.access_loggers.open_telemetry.v3.logs_service_pb2 import OpenTelemetryAccessLogConfig
from envoy.service.accesslog.v3.als_pb2 import StreamAccessLogsMessage
from envoy.type.tracing.v3.custom_tag_pb2 import CustomTag
from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.message import Message
from opentelemetry.proto.common.v1 import common_pb2 as otel

from config.resources.collectors import exporter_for, read_http_service
from filters.core.base.channel import GrpcTarget
from filters.core.base.export import Destination, HttpTarget
from filters.core.base.otlp import attribute, text_value
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.core.chain.grpc_service import GRPC_SERVICE
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.later_fields import later, widened
from filters.core.reading.string_match import read_header_name
from filters.core.reading.typed import unpack
from filters.core.reading.values import enum_name, positive_seconds, required, wrapped
from filters.formats.custom_tags import Text, read_custom_tag
from filters.formats.log_entries import Entries
from filters.formats.log_lines import FORMATTERS
from filters.formats.log_records import Encoder, read_record

_BATCHES = " buffer_flush_interval buffer_size_bytes"
_ADDITIONS = tuple(
    f"additional_{block}_to_log" for block in ("request_headers", "response_headers", "response_trailers")
)

FIELDS = Fields(
    {
        als.HttpGrpcAccessLogConfig: " ".join(("common_config", *_ADDITIONS)),
        als.TcpGrpcAccessLogConfig: "common_config",
        als.CommonGrpcAccessLogConfig: "log_name grpc_service transport_api_version custom_tags "
        "grpc_stream_retry_policy" + _BATCHES,
        OpenTelemetryAccessLogConfig: "common_config grpc_service http_service log_name custom_tags body "
        "attributes resource_attributes disable_builtin_labels formatters" + _BATCHES,
        otel.AnyValue: "string_value bool_value int_value double_value array_value kvlist_value bytes_value",
        otel.ArrayValue: "values",
        otel.KeyValueList: "values",
        otel.KeyValue: "key value",
        TypedExtensionConfig: "name typed_config",
        **dict.fromkeys((CustomTag, HttpService, RetryPolicy), CHECKED_BY_READER),
    },
    GRPC_SERVICE,
)

SINKS = (als.HttpGrpcAccessLogConfig, als.TcpGrpcAccessLogConfig, OpenTelemetryAccessLogConfig)


def read_remote_log(packed: Packed, where: Where, context: BuildContext) -> Callable[[Exchange], None]:
    sink = unpack(packed, where, SINKS)
    FIELDS.check(sink, where)
    if isinstance(sink, OpenTelemetryAccessLogConfig):
        destination, encode = _read_otlp(sink, where, context)
    else:
        destination, encode = _read_log_service(sink, where, context)
    if sink.common_config.HasField("grpc_stream_retry_policy"):
        place = where / "common_config" / "grpc_stream_retry_policy"
        retries = _read_retries(sink.common_config.grpc_stream_retry_policy, place)
        destination = replace(destination, quick_retries=retries)
    add = exporter_for(destination, context).add
    return lambda call: add(encode(call))


def _read_log_service(
    sink: als.HttpGrpcAccessLogConfig | als.TcpGrpcAccessLogConfig, where: Where, context: BuildContext
) -> tuple[Destination, Encoder]:
    common, place = required(sink, "common_config", where), where / "common_config"
    sender = StreamAccessLogsMessage.Identifier(
        node=context.environment.node, log_name=required(common, "log_name", place)
    )
    sender.node.user_agent_name = sender.node.user_agent_name or "matchgate"
    settings = _read_server(common, place, context), sender.SerializeToString(deterministic=True)
    batches, tags = _read_batches(common, place), _read_tags(common.custom_tags, place)
    if isinstance(sink, als.TcpGrpcAccessLogConfig):
        return Destination("tcp_logs", *settings, *batches), Entries(tags).of_connection
    names = [tuple(read_each(getattr(sink, field), where / field, read_header_name)) for field in _ADDITIONS]
    return Destination("http_logs", *settings, *batches), Entries(tags, *names).of_call


def _read_otlp(
    sink: OpenTelemetryAccessLogConfig, where: Where, context: BuildContext
) -> tuple[Destination, Encoder]:
    """The newer fields take the place of those in `common_config`."""
    common, at_common, wide = sink.common_config, where / "common_config", widened(sink)
    given = {field.name for field, _ in wide.ListFields()}
    if common.HasField("grpc_service") + len(given & {"grpc_service", "http_service"}) != 1:
        raise where.error(
            "exactly one of grpc_service, http_service and common_config.grpc_service is required"
        )
    server: GrpcTarget | HttpTarget
    if "http_service" in given:
        server = read_http_service(wide.http_service, where / "http_service", context)
    elif "grpc_service" in given:
        server = context.channel(wide.grpc_service, where / "grpc_service").target
    else:
        server = _read_server(common, at_common, context)
    batches = _read_batches(common, at_common)
    if not given.isdisjoint(_BATCHES.split()):
        batches = _read_batches(wide, where, *batches)
    for at, formatter in enumerate(sink.formatters):
        unpack(formatter.typed_config, where / "formatters" / at / "typed_config", FORMATTERS)
    tags = _read_tags(common.custom_tags, at_common) | _read_tags(later(sink, "custom_tags"), where)
    resource = _resource(sink, later(sink, "log_name") or common.log_name, context)
    return Destination("logs", server, resource, *batches), read_record(
        sink.body, sink.attributes, tags, where
    )


def _resource(sink: OpenTelemetryAccessLogConfig, log_name: str, context: BuildContext) -> bytes:
    node = context.environment.node
    own = {"log_name": log_name, "zone_name": node.locality.zone, "cluster_name": node.cluster}
    own = {} if sink.disable_builtin_labels else own | {"node_name": node.id}
    values = {key: text_value(text.encode()) for key, text in own.items()}
    values |= {pair.key: pair.value.SerializeToString() for pair in sink.resource_attributes.values}
    return b"".join(attribute(1, key.encode(), value) for key, value in values.items())


def _read_server(common: als.CommonGrpcAccessLogConfig, where: Where, context: BuildContext) -> GrpcTarget:
    enum_name(common, "transport_api_version", where, "V3 AUTO")
    return context.channel(required(common, "grpc_service", where), where / "grpc_service").target


def _read_retries(policy: RetryPolicy, where: Where) -> int:
    for field, _ in policy.ListFields():
        if field.name != "num_retries":
            (where / field.name).warn("this field has no effect here, as in Envoy")
    return wrapped(policy, "num_retries", 1)


def _read_batches(
    message: Message, where: Where, interval: float = 1.0, size: int = 16384
) -> tuple[float, int]:
    interval = positive_seconds(message, "buffer_flush_interval", where, interval)
    return interval, wrapped(message, "buffer_size_bytes", size)


def _read_tags(tags: Sequence[CustomTag], where: Where) -> dict[bytes, Text]:
    return dict(read_each(tags, where / "custom_tags", read_custom_tag))
