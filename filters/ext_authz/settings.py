"""Reading `ExtAuthz` and `ExtAuthzPerRoute`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from envoy.config.core.v3.base_pb2 import HeaderValue, RuntimeFeatureFlag
from envoy.config.core.v3.config_source_pb2 import ApiVersion
from envoy.config.core.v3.http_uri_pb2 import HttpUri
from envoy.extensions.filters.http.ext_authz.v3 import ext_authz_pb2 as pb
from envoy.type.v3.http_status_pb2 import HttpStatus, StatusCode

from filters.core.base.call import Call
from filters.core.chain.api import BuildContext, Override
from filters.core.chain.grpc_service import GRPC_SERVICE
from filters.core.reading import mutation_rules, runtime, side_retries, string_match
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.mutation_rules import MutationRules, read_mutation_rules
from filters.core.reading.string_match import read_name_patterns
from filters.core.reading.values import FRACTION_FIELDS, fraction, sampled, wrapped
from filters.ext_authz.answers import Answers
from filters.ext_authz.body import BodySettings
from filters.ext_authz.check_request import CheckRequests, encode_extensions
from filters.ext_authz.grpc_check import GrpcService, Replies
from filters.ext_authz.http_check import HttpService
from filters.ext_authz.service import DEFAULT_TIMEOUT, HeaderChoice, Service
from filters.formats.side_metadata import read_side_server
from filters.matcher import metadata

FIELDS = Fields(
    {
        # No filter sets typed dynamic metadata, so typed_metadata_context_namespaces never selects any.
        pb.ExtAuthz: "grpc_service http_service transport_api_version failure_mode_allow "
        "failure_mode_allow_header_add with_request_body clear_route_cache status_on_error "
        "validate_mutations metadata_context_namespaces typed_metadata_context_namespaces "
        "route_metadata_context_namespaces route_typed_metadata_context_namespaces filter_enabled "
        "deny_at_disable include_peer_certificate allowed_headers disallowed_headers include_tls_session "
        "encode_raw_headers decoder_header_mutation_rules enable_dynamic_metadata_ingestion "
        "filter_enabled_metadata max_denied_response_body_bytes enforce_response_header_limits",
        pb.BufferSettings: "max_request_bytes allow_partial_message pack_as_bytes",
        pb.HttpService: "server_uri path_prefix path_override authorization_request authorization_response "
        "retry_policy",
        pb.AuthorizationRequest: "allowed_headers headers_to_add",
        pb.AuthorizationResponse: "allowed_upstream_headers allowed_upstream_headers_to_append "
        "allowed_client_headers allowed_client_headers_on_success dynamic_metadata_from_headers",
        pb.ExtAuthzPerRoute: "disabled check_settings",
        pb.CheckSettings: "context_extensions disable_request_body_buffering with_request_body "
        "grpc_service http_service",
        HttpUri: "uri cluster timeout",
        HttpStatus: "code",
        HeaderValue: "key value raw_value",
        RuntimeFeatureFlag: "default_value runtime_key",
    },
    GRPC_SERVICE,
    FRACTION_FIELDS,
    metadata.FIELDS,
    mutation_rules.FIELDS,
    side_retries.FIELDS,
    string_match.FIELDS,
)

_NO_RULES = MutationRules(allow_all_routing=True, allow_envoy=True)


@dataclass(frozen=True, slots=True)
class Check:
    """The settings that a route can change."""

    service: Service
    body: BodySettings | None


class Settings:
    def __init__(self, config: pb.ExtAuthz, where: Where, context: BuildContext) -> None:
        self.fails_open = config.failure_mode_allow
        self.marks_failure = config.failure_mode_allow and config.failure_mode_allow_header_add
        self.reroutes = config.clear_route_cache
        self.sends_route_metadata = bool(
            config.route_metadata_context_namespaces or config.route_typed_metadata_context_namespaces
        )
        self.denies_when_off = runtime.feature(config.deny_at_disable, False)

        problems = Problems()
        if config.transport_api_version not in (ApiVersion.AUTO, ApiVersion.V3):
            problems.add((where / "transport_api_version").error("only V3 is supported"))
        if config.HasField("deny_at_disable") and not config.deny_at_disable.HasField("default_value"):
            problems.add((where / "deny_at_disable" / "default_value").error("this field is required"))
        status = config.status_on_error.code if config.HasField("status_on_error") else 403
        if status < 200 or status not in StatusCode.values():
            problems.add((where / "status_on_error" / "code").error(f"{status} is not a final HTTP status"))
        with problems:
            self.applies_to = _read_condition(config, where)
        rules, allowed, disallowed, body = _NO_RULES, None, None, None
        with problems:
            if config.HasField("decoder_header_mutation_rules"):
                place = where / "decoder_header_mutation_rules"
                rules = read_mutation_rules(config.decoder_header_mutation_rules, place)
        with problems:
            allowed = read_name_patterns(config, "allowed_headers", where)
        with problems:
            disallowed = read_name_patterns(config, "disallowed_headers", where)
        with problems:
            body = _read_body(config, where)

        self.answers = Answers(
            rules=rules,
            validate=config.validate_mutations,
            status_on_error=status,
            max_body_bytes=config.max_denied_response_body_bytes or None,
            limit_headers=config.enforce_response_header_limits,
            keep_metadata=wrapped(config, "enable_dynamic_metadata_ingestion", True),
        )
        self._choice = HeaderChoice(allowed, disallowed, config.encode_raw_headers)
        self._requests = CheckRequests(config, self._choice)
        self._replies = Replies(self.answers)
        with problems:
            if (service := self._read_service(config, where, context)) is None:
                raise where.error("one of grpc_service and http_service is required")
            self.check = Check(service, body)
        problems.raise_if_any()

    def check_for(self, overrides: Sequence[Override], context: BuildContext) -> Check | None:
        """Extensions merge, and for the rest the most specific override wins. None if that one disables."""
        service, body, is_off = self.check.service, self.check.body, False
        extensions: dict[str, str] = {}
        for override in overrides:
            if not isinstance(override.config, pb.ExtAuthzPerRoute):
                raise override.where.error("this filter takes an ExtAuthzPerRoute")
            if override.config.WhichOneof("override") is None:
                raise override.where.error("one of disabled and check_settings is required")
            is_off = override.config.disabled
            settings, where = override.config.check_settings, override.where / "check_settings"
            if settings.disable_request_body_buffering and settings.HasField("with_request_body"):
                raise where.error("set disable_request_body_buffering or with_request_body, not both")
            extensions.update(settings.context_extensions)
            service = self._read_service(settings, where, context) or self.check.service
            inherited = None if settings.disable_request_body_buffering else self.check.body
            body = _read_body(settings, where) or inherited
        if extensions and isinstance(service, GrpcService):
            service = replace(service, extensions=encode_extensions(extensions))
        return None if is_off else Check(service, body)

    def _read_service(
        self, holder: pb.ExtAuthz | pb.CheckSettings, where: Where, context: BuildContext
    ) -> Service | None:
        if holder.HasField("http_service"):
            return HttpService(
                holder.http_service, where / "http_service", context, self._choice, self.answers
            )
        if not holder.HasField("grpc_service"):
            return None
        channel, call_metadata = read_side_server(holder.grpc_service, where / "grpc_service", context)
        timeout = channel.target.timeout if holder.grpc_service.HasField("timeout") else DEFAULT_TIMEOUT
        return GrpcService(channel, timeout, self._requests, self._replies, call_metadata)


def _read_condition(config: pb.ExtAuthz, where: Where) -> Callable[[Call], bool] | None:
    """None if every call is checked."""
    share = fraction(config, "filter_enabled", where, 1.0)
    if not config.HasField("filter_enabled_metadata"):
        return None if share >= 1.0 else lambda call: sampled(share)
    where = where / "filter_enabled_metadata"
    matches = metadata.read_metadata_matcher(config.filter_enabled_metadata, where, 0).test
    return lambda call: matches(call) and sampled(share)


def _read_body(holder: pb.ExtAuthz | pb.CheckSettings, where: Where) -> BodySettings | None:
    if not holder.HasField("with_request_body"):
        return None
    body = holder.with_request_body
    if not body.max_request_bytes:
        raise (where / "with_request_body" / "max_request_bytes").error("this must be greater than 0")
    return BodySettings(body.max_request_bytes, body.allow_partial_message, body.pack_as_bytes)
