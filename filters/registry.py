"""The built-in filters. Each row is a module with a `FILTER_TYPE`, its config type, then per-route types."""

_MATCHING = "envoy.extensions.common.matching.v3.ExtensionWithMatcher"


def _http(module: str, package: str, *messages: str) -> tuple[str, ...]:
    return f"filters.{module}", *(f"envoy.extensions.filters.http.{package}.v3.{name}" for name in messages)


BUILT_IN = (
    _http("api_key_auth.filter", "api_key_auth", "ApiKeyAuth", "ApiKeyAuthPerRoute"),
    _http("bandwidth_limit.filter", "bandwidth_limit", "BandwidthLimit", "BandwidthLimit"),
    _http("basic_auth.filter", "basic_auth", "BasicAuth", "BasicAuthPerRoute"),
    _http("buffer.filter", "buffer", "Buffer", "BufferPerRoute"),
    _http("composite.filter", "composite", "Composite"),
    _http("compression.compressor", "compressor", "Compressor", "CompressorPerRoute"),
    _http("compression.decompressor", "decompressor", "Decompressor"),
    _http("credential_injector.filter", "credential_injector", "CredentialInjector"),
    _http("csrf.filter", "csrf", "CsrfPolicy", "CsrfPolicy"),
    _http("custom_response.filter", "custom_response", "CustomResponse", "CustomResponse"),
    _http("ext_authz.filter", "ext_authz", "ExtAuthz", "ExtAuthzPerRoute"),
    _http("ext_proc.filter", "ext_proc", "ExternalProcessor", "ExtProcPerRoute"),
    _http("fault.filter", "fault", "HTTPFault", "HTTPFault"),
    _http("grpc_stats.filter", "grpc_stats", "FilterConfig"),
    _http("header_mutation.filter", "header_mutation", "HeaderMutation", "HeaderMutationPerRoute"),
    _http("header_to_metadata.filter", "header_to_metadata", "Config", "Config"),
    _http("health_check.filter", "health_check", "HealthCheck"),
    _http("jwt.filter", "jwt_authn", "JwtAuthentication", "PerRouteConfig"),
    _http("rate_limit.local.filter", "local_ratelimit", "LocalRateLimit", "LocalRateLimit"),
    _http(
        "rate_limit.quota.filter", "rate_limit_quota", "RateLimitQuotaFilterConfig", "RateLimitQuotaOverride"
    ),
    _http("rate_limit.service.filter", "ratelimit", "RateLimit", "RateLimitPerRoute"),
    _http("rbac.filter", "rbac", "RBAC", "RBACPerRoute"),
    _http("set_metadata.filter", "set_metadata", "Config", "Config"),
    _http("stateful_session.filter", "stateful_session", "StatefulSession", "StatefulSessionPerRoute"),
    _http("web.connect", "connect_grpc_bridge", "FilterConfig"),
    _http("web.cors", "cors", "Cors", "CorsPolicy"),
    _http("web.grpc_web", "grpc_web", "GrpcWeb"),
    _http("web.http1_bridge", "grpc_http1_bridge", "Config"),
    _http("web.transcoder.filter", "grpc_json_transcoder", "GrpcJsonTranscoder", "GrpcJsonTranscoder"),
    ("filters.composite.with_matcher", _MATCHING, _MATCHING + "PerRoute"),
    ("filters.ext_authz.cache.filter", "matchgate.CachedAuthz"),
    ("filters.single_headers.filter", "matchgate.SingleHeaders"),
    ("filters.web.connect_json", "matchgate.ConnectJson"),
    ("filters.message_policy.filter", "matchgate.MessagePolicy", "matchgate.MessagePolicy"),
)
