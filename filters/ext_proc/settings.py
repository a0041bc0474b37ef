"""Reading `ExternalProcessor` and `ExtProcPerRoute`."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from envoy.config.core.v3.base_pb2 import HeaderValue
from envoy.config.core.v3.grpc_service_pb2 import GrpcService
from envoy.extensions.filters.http.ext_proc.v3 import ext_proc_pb2 as pb
from envoy.extensions.filters.http.ext_proc.v3.processing_mode_pb2 import ProcessingMode
from envoy.type.v3.http_status_pb2 import HttpStatus, StatusCode
from google.protobuf.message import Message

from filters.core.base.channel import Channel
from filters.core.base.sparse_log import SparseLog
from filters.core.chain.api import BuildContext, Override
from filters.core.chain.grpc_service import GRPC_SERVICE
from filters.core.reading import mutation_rules, string_match
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.mutation_rules import MutationRules, read_mutation_rules
from filters.core.reading.string_match import read_name_patterns
from filters.core.reading.values import required, seconds
from filters.ext_proc.attributes import Attributes, read_attributes
from filters.ext_proc.counters import Counters
from filters.ext_proc.modes import BodyMode, Mode, Parts, read_mode
from filters.formats.side_metadata import CallMetadata, read_metadata_entry, read_side_server

DEFAULT_MESSAGE_TIMEOUT_SECONDS = 0.2
MAX_TIMEOUT_SECONDS = 3600

FIELDS = Fields(
    {
        pb.ExternalProcessor: "grpc_service failure_mode_allow processing_mode request_attributes "
        "response_attributes message_timeout mutation_rules max_message_timeout forward_rules "
        "allow_mode_override disable_immediate_response metadata_options observability_mode "
        "disable_clear_route_cache route_cache_action deferred_close_timeout "
        "send_body_without_waiting_for_header_response allowed_override_modes status_on_error",
        ProcessingMode: "request_header_mode response_header_mode request_body_mode response_body_mode "
        "request_trailer_mode response_trailer_mode",
        pb.HeaderForwardingRules: "allowed_headers disallowed_headers",
        pb.MetadataOptions: "forwarding_namespaces receiving_namespaces",
        pb.MetadataOptions.MetadataNamespaces: "untyped",
        pb.ExtProcPerRoute: "disabled overrides",
        pb.ExtProcOverrides: "processing_mode request_attributes response_attributes grpc_service "
        "metadata_options grpc_initial_metadata failure_mode_allow",
        HeaderValue: "key value raw_value",
        HttpStatus: "code",
    },
    GRPC_SERVICE,
    mutation_rules.FIELDS,
    string_match.FIELDS,
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Settings:
    """The filter's config on one route."""

    channel: Channel
    call_metadata: CallMetadata | None
    service: GrpcService  # what is behind `channel`, and its place
    service_where: Where
    name: str
    counters: Counters
    log: SparseLog
    mode: Mode
    observing: bool
    eager_body: bool
    allow_mode_override: bool
    allowed_modes: Sequence[ProcessingMode]  # none allows all
    allow_immediate_response: bool
    failure_mode_allow: bool
    status_on_error: int
    message_timeout: float | None
    max_message_timeout: float
    deferred_close_timeout: float
    route_cache_action: int
    mutation_rules: MutationRules
    forwards_header: Callable[[bytes], bool] | None
    request_attributes: Attributes
    response_attributes: Attributes
    forwarded_namespaces: tuple[str, ...]
    received_namespaces: tuple[str, ...]

    @property
    def answer_timeout(self) -> float:
        """The service's timeout is no deadline for the stream, which a client could simply outwait."""
        if self.message_timeout is not None:
            return self.message_timeout
        return self.channel.target.timeout or DEFAULT_MESSAGE_TIMEOUT_SECONDS

    @property
    def may_override_mode(self) -> bool:
        """Not where a body may be on its way before the headers are answered."""
        bodies = self.mode.request.body, self.mode.response.body
        return self.allow_mode_override and not (self.eager_body or BodyMode.FULL_DUPLEX_STREAMED in bodies)


def read_settings(config: pb.ExternalProcessor, where: Where, context: BuildContext) -> Settings:
    readers: dict[str, Callable[[], object]] = {
        "server": lambda: _read_channel(config, where, context),
        "mode": lambda: _read_top_mode(config, where),
        "allowed_modes": lambda: _read_allowed_modes(config, where / "allowed_override_modes"),
        "status_on_error": lambda: _read_status(config, where / "status_on_error" / "code"),
        "message_timeout": lambda: _read_timeout(config, "message_timeout", where),
        "max_message_timeout": lambda: _read_timeout(config, "max_message_timeout", where) or 0.0,
        "deferred_close_timeout": lambda: seconds(config, "deferred_close_timeout", where, 5.0),
        "route_cache_action": lambda: _read_route_cache_action(config, where),
        "mutation_rules": lambda: read_mutation_rules(config.mutation_rules, where / "mutation_rules"),
        "forwards_header": lambda: _read_forward_rules(config.forward_rules, where / "forward_rules"),
        "request_attributes": lambda: read_attributes(config, "request_attributes", where, context),
        "response_attributes": lambda: read_attributes(config, "response_attributes", where, context),
    }
    problems = Problems()
    read: dict[str, Any] = {}
    for name, reader in readers.items():
        with problems:
            read[name] = reader()
    problems.raise_if_any()
    channel, call_metadata = read.pop("server")
    return Settings(
        channel=channel,
        call_metadata=call_metadata,
        service=config.grpc_service,
        service_where=where / "grpc_service",
        name=context.filter,
        counters=Counters(context),
        log=SparseLog(_log, f"{context.filter} got no usable answer from its processor"),
        observing=config.observability_mode,
        eager_body=config.send_body_without_waiting_for_header_response,
        allow_mode_override=config.allow_mode_override,
        allow_immediate_response=not config.disable_immediate_response,
        failure_mode_allow=config.failure_mode_allow,
        forwarded_namespaces=tuple(config.metadata_options.forwarding_namespaces.untyped),
        received_namespaces=tuple(config.metadata_options.receiving_namespaces.untyped),
        **read,
    )


def apply_overrides(base: Settings, overrides: Sequence[Override], context: BuildContext) -> Settings | None:
    """Merges per-route configs field by field. None if the most specific one disables the filter."""
    settings = base
    metadata: dict[str, HeaderValue] = {}
    problems = Problems()
    for override in overrides:
        config, where = override.as_type(pb.ExtProcPerRoute), override.where
        with problems:
            if config.HasField("overrides"):
                settings = _override(settings, config.overrides, where / "overrides", context)
                metadata.update(_read_metadata(config.overrides, where / "overrides"))
            elif config.disabled:
                settings = replace(settings, mode=base.mode)
            else:
                raise where.error("one of overrides and disabled: true is required")
    problems.raise_if_any()
    if overrides and overrides[-1].as_type(pb.ExtProcPerRoute).disabled:
        return None
    if not metadata:
        return settings
    service = GrpcService()
    service.CopyFrom(settings.service)
    service.ClearField("initial_metadata")
    kept = [header for header in settings.service.initial_metadata if header.key.lower() not in metadata]
    service.initial_metadata.extend([*kept, *metadata.values()])
    channel, call_metadata = read_side_server(service, settings.service_where, context)
    return replace(settings, channel=channel, call_metadata=call_metadata)


def _override(
    settings: Settings, config: pb.ExtProcOverrides, where: Where, context: BuildContext
) -> Settings:
    changes: dict[str, Any] = {}
    problems = Problems()
    with problems:
        if config.HasField("processing_mode"):
            mode = read_mode(config.processing_mode, where / "processing_mode")
            changes["mode"] = _observable(mode, where / "processing_mode") if settings.observing else mode
    with problems:
        if config.HasField("grpc_service"):
            changes["service"], changes["service_where"] = config.grpc_service, where / "grpc_service"
            changes["channel"], changes["call_metadata"] = _read_channel(config, where, context)
    for field in ("request_attributes", "response_attributes"):
        with problems:
            if getattr(config, field):
                changes[field] = read_attributes(config, field, where, context)
    problems.raise_if_any()
    if config.HasField("failure_mode_allow"):
        changes["failure_mode_allow"] = config.failure_mode_allow.value
    if config.metadata_options.HasField("forwarding_namespaces"):
        changes["forwarded_namespaces"] = tuple(config.metadata_options.forwarding_namespaces.untyped)
    if config.metadata_options.HasField("receiving_namespaces"):
        changes["received_namespaces"] = tuple(config.metadata_options.receiving_namespaces.untyped)
    return replace(settings, **changes)


def _read_metadata(config: pb.ExtProcOverrides, where: Where) -> dict[str, HeaderValue]:
    read_each(config.grpc_initial_metadata, where / "grpc_initial_metadata", read_metadata_entry)
    return {header.key.lower(): header for header in config.grpc_initial_metadata}


def _read_channel(
    config: Message, where: Where, context: BuildContext
) -> tuple[Channel, CallMetadata | None]:
    return read_side_server(required(config, "grpc_service", where), where / "grpc_service", context)


def _read_top_mode(config: pb.ExternalProcessor, where: Where) -> Mode:
    where = where / "processing_mode"
    mode = read_mode(config.processing_mode, where)
    for name, parts in (("request", mode.request), ("response", mode.response)):
        if parts.body is BodyMode.FULL_DUPLEX_STREAMED and not parts.trailers:
            raise (where / f"{name}_trailer_mode").error("FULL_DUPLEX_STREAMED needs this to be SEND")
    return _observable(mode, where) if config.observability_mode else mode


def _observable(mode: Mode, where: Where) -> Mode:
    def observable(name: str, parts: Parts) -> Parts:
        if parts.body in (BodyMode.NONE, BodyMode.STREAMED, BodyMode.GRPC):
            return parts
        (where / f"{name}_body_mode").warn(f"observability_mode sends no body in {parts.body.name} mode")
        return Parts(parts.headers, BodyMode.NONE, parts.trailers)

    return Mode(observable("request", mode.request), observable("response", mode.response))


def _read_allowed_modes(config: pb.ExternalProcessor, where: Where) -> Sequence[ProcessingMode]:
    read_each(config.allowed_override_modes, where, read_mode)
    return tuple(config.allowed_override_modes)


def _read_status(config: pb.ExternalProcessor, where: Where) -> int:
    if not config.HasField("status_on_error"):
        return 500
    code: int = config.status_on_error.code
    if not code or code not in StatusCode.values():
        raise where.error(f"{code} is not a known HTTP status")
    # As in Envoy: a failure is never reported as a success.
    return code if code >= 400 else 500


def _read_timeout(config: Message, field: str, where: Where) -> float | None:
    if not config.HasField(field):
        return None
    timeout = seconds(config, field, where)
    if timeout > MAX_TIMEOUT_SECONDS:
        raise (where / field).error(f"this cannot be over {MAX_TIMEOUT_SECONDS}s")
    return timeout


def _read_route_cache_action(config: pb.ExternalProcessor, where: Where) -> int:
    action: int = config.route_cache_action
    if action not in pb.ExternalProcessor.RouteCacheAction.values():
        raise (where / "route_cache_action").error(f"{action} is not a known action")
    if config.disable_clear_route_cache and action:
        raise where.error("set disable_clear_route_cache or route_cache_action, not both")
    return pb.ExternalProcessor.RETAIN if config.disable_clear_route_cache else action


def _read_forward_rules(rules: pb.HeaderForwardingRules, where: Where) -> Callable[[bytes], bool] | None:
    allowed = read_name_patterns(rules, "allowed_headers", where)
    disallowed = read_name_patterns(rules, "disallowed_headers", where)
    if disallowed is None:
        return allowed
    return lambda name: (allowed is None or allowed(name)) and not disallowed(name)
