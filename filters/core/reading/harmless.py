"""The one list of what Matchgate ignores with a warning: stats, labels and tuning.

No field here can change which calls are let through, or where they go.
"""

_BY_MESSAGE = {
    "envoy.config.bootstrap.v3.Bootstrap": "stats_sinks stats_config stats_flush_interval "
    "stats_flush_on_admin deferred_stat_options enable_dispatcher_stats",
    "envoy.config.bootstrap.v3.Admin": "profile_path",
    "envoy.extensions.filters.listener.tls_inspector.v3.TlsInspector": "initial_read_buffer_size",
    "envoy.config.route.v3.RouteConfiguration": "metadata",
    "envoy.extensions.access_loggers.open_telemetry.v3.OpenTelemetryAccessLogConfig": "stat_prefix",
    "envoy.extensions.filters.http.router.v3.Router": "dynamic_stats "
    "suppress_grpc_request_failure_code_stats",
    "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz": "stat_prefix charge_cluster_response_stats "
    "emit_filter_state_stats filter_metadata",
    "envoy.config.route.v3.VirtualHost": "virtual_clusters",
    "envoy.config.route.v3.Route": "stat_prefix",
    "envoy.config.cluster.v3.Cluster": "track_cluster_stats track_timeout_budgets",
    "envoy.config.cluster.v3.CircuitBreakers.Thresholds": "track_remaining",
    "envoy.config.core.v3.Http1ProtocolOptions": "use_balsa_parser",
    "envoy.config.core.v3.Http2ProtocolOptions": "use_oghttp2_codec",
    "envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor": "stat_prefix filter_metadata",
    "envoy.extensions.filters.http.grpc_stats.v3.FilterConfig": "emit_filter_state",
}

HARMLESS = frozenset(f"{message}.{name}" for message, names in _BY_MESSAGE.items() for name in names.split())
