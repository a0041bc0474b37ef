"""A connection manager's `tracing`, and its OpenTelemetry provider."""

import os
from dataclasses import replace
from importlib.metadata import version
from urllib.parse import unquote

from envoy.config.core.v3.base_pb2 import TrafficDirection
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.http_service_pb2 import HttpService
from envoy.config.trace.v3 import http_tracer_pb2
from envoy.config.trace.v3.opentelemetry_pb2 import OpenTelemetryConfig
from envoy.extensions.filters.http.router.v3.router_pb2 import Router
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)
from envoy.extensions.request_id.uuid.v3.uuid_pb2 import UuidRequestIdConfig
from envoy.extensions.tracers.opentelemetry.resource_detectors.v3.environment_resource_detector_pb2 import (
    EnvironmentResourceDetectorConfig,
)
from envoy.extensions.tracers.opentelemetry.resource_detectors.v3.static_config_resource_detector_pb2 import (
    StaticConfigResourceDetectorConfig,
)
from envoy.extensions.tracers.opentelemetry.samplers.v3.always_on_sampler_pb2 import AlwaysOnSamplerConfig
from envoy.extensions.tracers.opentelemetry.samplers.v3.parent_based_sampler_pb2 import (
    ParentBasedSamplerConfig,
)
from envoy.extensions.tracers.opentelemetry.samplers.v3.trace_id_ratio_based_sampler_pb2 import (
    TraceIdRatioBasedSamplerConfig,
)
from envoy.type.tracing.v3.custom_tag_pb2 import CustomTag
from envoy.type.v3.percent_pb2 import Percent

from config.resources.clusters.cluster import read_cluster
from config.resources.collectors import exporter_for, read_http_service
from config.resources.tracing.shared import COMMON, exact_share, read_labels, read_sampling, tolerated
from filters.core.base.channel import GrpcTarget
from filters.core.base.export import Destination, HttpTarget
from filters.core.base.headers import to_bytes
from filters.core.base.otlp import attribute, text_value
from filters.core.chain.api import BuildContext
from filters.core.chain.context import Exporter, Needs
from filters.core.chain.grpc_service import GRPC_SERVICE
from filters.core.reading import runtime
from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import FRACTION_FIELDS, fraction, wrapped
from filters.routing.tracing import Sampler, Share, Tracing

FIELDS = Fields(
    {
        HttpConnectionManager.Tracing: COMMON + " provider spawn_upstream_span max_path_tag_length",
        http_tracer_pb2.Tracing.Http: "name typed_config",
        OpenTelemetryConfig: "grpc_service http_service service_name resource_detectors sampler "
        "max_cache_size",
        StaticConfigResourceDetectorConfig: "attributes",
        ParentBasedSamplerConfig: "wrapped_sampler",
        TraceIdRatioBasedSamplerConfig: "sampling_percentage",
        TypedExtensionConfig: "name typed_config",
        Percent: "value",
        **dict.fromkeys((CustomTag, HttpService), CHECKED_BY_READER),
    },
    FRACTION_FIELDS,
    GRPC_SERVICE,
)

BATCH_BYTES = 128 << 10
FLUSH_MILLISECONDS = 1000
MAX_SAMPLER_DEPTH = 8

_DETECTORS = (StaticConfigResourceDetectorConfig, EnvironmentResourceDetectorConfig)
_SAMPLERS = (AlwaysOnSamplerConfig, ParentBasedSamplerConfig, TraceIdRatioBasedSamplerConfig)


def read_tracing(
    manager: HttpConnectionManager, where: Where, context: BuildContext, direction: int
) -> Tracing | None:
    """None unless the provider is OpenTelemetry."""
    with tolerated(where, "calls are not traced"):
        message, place = manager.tracing, where / "tracing"
        provider, at_provider = message.provider, place / "provider" / "typed_config"
        if not message.HasField("provider"):
            provider, at_provider = context.environment.tracing.http, place
        if type_name(provider.typed_config, at_provider) != name_of(OpenTelemetryConfig):
            place.warn("this field has no effect in Matchgate")
            return None
        config = unpack(provider.typed_config, at_provider, (OpenTelemetryConfig,))
        with tolerated(where):
            FIELDS.check(message, place)
        with tolerated(where):
            FIELDS.check(config, at_provider)
        exporter = _read_exporter(config, at_provider, context)
        tracing = Tracing(read_sampling(message, place), read_labels(message, place), exporter.add)
        with tolerated(where, "a call's parent decides"):
            if config.HasField("sampler"):
                tracing.sampler = _read_sampler(config.sampler, at_provider / "sampler", 0)
        tracing.spans_tries = message.spawn_upstream_span.value
        tracing.max_path_bytes = wrapped(message, "max_path_tag_length", 256)
        tracing.is_outbound = direction == TrafficDirection.OUTBOUND
        tracing.is_at_edge = manager.use_remote_address.value
        _read_neighbours(manager, tracing)
        return tracing
    return None


def _read_neighbours(manager: HttpConnectionManager, tracing: Tracing) -> None:
    """The router and the request ids have their own readers, which report their mistakes."""
    packed = [entry.typed_config for entry in manager.http_filters[-1:]]
    for each in (*packed, manager.request_id_extension.typed_config):
        try:
            config = unpack(each, Where(), (Router, UuidRequestIdConfig))
        except ConfigError:
            continue
        if isinstance(config, Router):
            tracing.spans_tries |= config.start_child_span
        else:
            tracing.marks_ids = wrapped(config, "pack_trace_reason", True)
            tracing.samples_by_id = wrapped(config, "use_request_id_for_trace_sampling", True)


def _read_exporter(config: OpenTelemetryConfig, where: Where, context: BuildContext) -> Exporter:
    resource = _read_resource(config, where, context)
    # The listener neither waits for the collector's cluster nor is refused without it.
    apart = replace(context, needs=Needs())
    with tolerated(where, "spans are not sent"):
        server: GrpcTarget | HttpTarget
        if config.HasField("grpc_service"):
            if config.HasField("http_service"):
                (where / "http_service").warn("this field has no effect, because grpc_service is set")
            server = apart.channel(config.grpc_service, where / "grpc_service").target
        elif config.HasField("http_service"):
            server = read_http_service(config.http_service, where / "http_service", apart)
        else:
            return Exporter()
        for cluster, place in apart.needs.own_clusters.values():
            try:
                read_cluster(cluster, Where(), {})
            except ConfigError as error:
                raise place.error(error.problems[0].cause) from None
        context.needs.own_clusters |= apart.needs.own_clusters
        context.needs.collectors |= apart.needs.clusters | apart.needs.http1_clusters
        interval = runtime.number("tracing.opentelemetry.flush_interval_ms", FLUSH_MILLISECONDS) / 1000
        most = config.max_cache_size.value
        return exporter_for(Destination("spans", server, resource, interval, BATCH_BYTES, most), context)
    return Exporter()


def _read_resource(config: OpenTelemetryConfig, where: Where, context: BuildContext) -> bytes:
    values = {
        "service.name": config.service_name or "unknown_service:matchgate",
        "service.instance.id": context.environment.node.id,
        "telemetry.sdk.name": "matchgate",
        "telemetry.sdk.language": "python",
        "telemetry.sdk.version": version("matchgate"),
    }
    for at, extension in enumerate(config.resource_detectors):
        place = where / "resource_detectors" / at / "typed_config"
        with tolerated(where):
            detector = unpack(extension.typed_config, place, _DETECTORS)
            FIELDS.check(detector, place)
            if isinstance(detector, StaticConfigResourceDetectorConfig):
                values.update(sorted(detector.attributes.items()))
            else:
                pairs = (
                    each.partition("=") for each in os.environ.get("OTEL_RESOURCE_ATTRIBUTES", "").split(",")
                )
                values.update((key.strip(), unquote(text.strip())) for key, _, text in pairs)
    kept = [(to_bytes(key), to_bytes(text)) for key, text in values.items() if key and text]
    return b"".join(attribute(1, key, text_value(text)) for key, text in kept)


def _read_sampler(extension: TypedExtensionConfig, where: Where, depth: int) -> Sampler:
    where = where / "typed_config"
    if depth > MAX_SAMPLER_DEPTH:
        raise where.error(f"samplers can be nested at most {MAX_SAMPLER_DEPTH} deep")
    config = unpack(extension.typed_config, where, _SAMPLERS)
    FIELDS.check(config, where)
    if isinstance(config, ParentBasedSamplerConfig):
        return Sampler(
            _read_sampler(config.wrapped_sampler, where / "wrapped_sampler", depth + 1).share, True
        )
    if isinstance(config, AlwaysOnSamplerConfig):
        return Sampler(Share(1, 1), False)
    share = fraction(config, "sampling_percentage", where, 0.0)
    return Sampler(exact_share(share, 100 ** (config.sampling_percentage.denominator + 1)), False)
