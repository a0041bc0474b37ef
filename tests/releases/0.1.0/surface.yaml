# What 0.1.0 offered. Nothing is ever taken out of this file.
commands:
  run: -c --config --upstream --listen --admin --concurrency --http2-engine=fast|h2 --watch --drain-time --max-connections
    --max-calls --max-buffered-mib --log-level=debug|info|warning|error --profile=envoy|grpc --cel-unrestricted
    --filter
  check: -c --config --profile=envoy|grpc --cel-unrestricted --filter
  explain: -c --config -H --header --listener --authority --source-address --server-name --peer-identity --message
    --json --profile=envoy|grpc --cel-unrestricted --filter
  cel compile: --profile=envoy|grpc --cel-unrestricted --json
  cel eval: --profile=envoy|grpc --cel-unrestricted -H --header
  control-plane: --listen --tls-cert --tls-key --tls-client-ca --check --schema-only --profile=envoy|grpc --cel-unrestricted
    --filter
  quota-server: -c --config --listen --redis --check
  demo: --serve
metrics: matchgate_access_log_dropped_total matchgate_active_calls matchgate_active_connections matchgate_authz_cache_lookups_total
  matchgate_buffer_overflows_total matchgate_buffered_bytes matchgate_call_duration_seconds matchgate_calls_total
  matchgate_config_reloads_total matchgate_config_swaps_total matchgate_connection_errors_total matchgate_connections_total
  matchgate_ext_authz_calls_total matchgate_ext_authz_rejected_changes_total matchgate_ext_proc_errors_total matchgate_ext_proc_ignored_total
  matchgate_ext_proc_messages_total matchgate_ext_proc_streams_total matchgate_global_ratelimit_calls_total matchgate_local_ratelimit_calls_total
  matchgate_local_replies_total matchgate_matcher_errors_total matchgate_matcher_hits_total matchgate_message_policy_messages_total
  matchgate_message_policy_rule_hits_total matchgate_python_errors_total matchgate_python_events_total matchgate_quota_buckets
  matchgate_quota_calls_total matchgate_quota_errors_total matchgate_rbac_decisions_total matchgate_upstream_active_calls
  matchgate_upstream_active_connections matchgate_upstream_active_retries matchgate_upstream_calls_total matchgate_upstream_connect_failures_total
  matchgate_upstream_connections_total matchgate_upstream_ejections_total matchgate_upstream_failures_total matchgate_upstream_health_checks_total
  matchgate_upstream_pending_calls matchgate_upstream_retries_total matchgate_worker_restarts_total matchgate_workers
  matchgate_xds_connection_failures_total matchgate_xds_connections matchgate_xds_resources matchgate_xds_updates_total
fields:
  envoy.config.accesslog.v3.AccessLog: name filter typed_config
  envoy.config.accesslog.v3.AccessLogFilter: status_code_filter duration_filter runtime_filter and_filter or_filter
    header_filter response_flag_filter grpc_status_filter
  envoy.config.accesslog.v3.AndFilter: filters
  envoy.config.accesslog.v3.ComparisonFilter: op value
  envoy.config.accesslog.v3.DurationFilter: comparison
  envoy.config.accesslog.v3.GrpcStatusFilter: statuses exclude
  envoy.config.accesslog.v3.HeaderFilter: header
  envoy.config.accesslog.v3.OrFilter: filters
  envoy.config.accesslog.v3.ResponseFlagFilter: flags
  envoy.config.accesslog.v3.RuntimeFilter: runtime_key percent_sampled use_independent_randomness
  envoy.config.accesslog.v3.StatusCodeFilter: comparison
  envoy.config.bootstrap.v3.Admin: address access_log access_log_path profile_path
  envoy.config.bootstrap.v3.Bootstrap: node static_resources dynamic_resources layered_runtime admin deferred_stat_options
    enable_dispatcher_stats stats_config stats_flush_interval stats_flush_on_admin stats_sinks tracing
  envoy.config.bootstrap.v3.Bootstrap.DynamicResources: lds_config cds_config ads_config
  envoy.config.bootstrap.v3.Bootstrap.StaticResources: listeners clusters secrets
  envoy.config.bootstrap.v3.LayeredRuntime: layers
  envoy.config.bootstrap.v3.RuntimeLayer: name static_layer admin_layer
  envoy.config.cluster.v3.CircuitBreakers: thresholds
  envoy.config.cluster.v3.CircuitBreakers.Thresholds: priority max_connections max_pending_requests max_requests
    max_retries retry_budget track_remaining
  envoy.config.cluster.v3.CircuitBreakers.Thresholds.RetryBudget: budget_percent min_retry_concurrency
  envoy.config.cluster.v3.Cluster: name type cluster_type eds_cluster_config connect_timeout lb_policy load_assignment
    health_checks max_requests_per_connection circuit_breakers common_http_protocol_options http2_protocol_options
    typed_extension_protocol_options dns_refresh_rate dns_lookup_family outlier_detection ring_hash_lb_config least_request_lb_config
    round_robin_lb_config common_lb_config transport_socket upstream_connection_options ignore_health_on_host_removal
    load_balancing_policy alt_stat_name dns_failure_refresh_rate dns_jitter http_protocol_options metadata per_connection_buffer_limit_bytes
    respect_dns_ttl track_cluster_stats track_timeout_budgets
  envoy.config.cluster.v3.Cluster.CommonLbConfig: healthy_panic_threshold locality_weighted_lb_config
  envoy.config.cluster.v3.Cluster.CustomClusterType: name typed_config
  envoy.config.cluster.v3.Cluster.EdsClusterConfig: eds_config service_name
  envoy.config.cluster.v3.Cluster.LeastRequestLbConfig: choice_count
  envoy.config.cluster.v3.Cluster.RingHashLbConfig: minimum_ring_size maximum_ring_size
  envoy.config.cluster.v3.LoadBalancingPolicy: policies
  envoy.config.cluster.v3.LoadBalancingPolicy.Policy: typed_extension_config
  envoy.config.cluster.v3.OutlierDetection: consecutive_5xx interval base_ejection_time max_ejection_percent enforcing_consecutive_5xx
    enforcing_success_rate success_rate_minimum_hosts success_rate_request_volume success_rate_stdev_factor consecutive_gateway_failure
    enforcing_consecutive_gateway_failure failure_percentage_threshold enforcing_failure_percentage failure_percentage_minimum_hosts
    failure_percentage_request_volume max_ejection_time always_eject_one_host
  envoy.config.cluster.v3.UpstreamConnectionOptions: tcp_keepalive
  envoy.config.common.mutation_rules.v3.HeaderMutation: remove append remove_on_match
  envoy.config.common.mutation_rules.v3.HeaderMutation.RemoveOnMatch: key_matcher
  envoy.config.common.mutation_rules.v3.HeaderMutationRules: allow_all_routing allow_envoy disallow_system disallow_all
    allow_expression disallow_expression disallow_is_error
  envoy.config.core.v3.Address: socket_address pipe
  envoy.config.core.v3.AggregatedConfigSource: ''
  envoy.config.core.v3.ApiConfigSource: api_type transport_api_version cluster_names grpc_services refresh_delay
    request_timeout rate_limit_settings set_node_on_first_message_only
  envoy.config.core.v3.CidrRange: address_prefix prefix_len
  envoy.config.core.v3.ConfigSource: path path_config_source api_config_source ads self initial_fetch_timeout resource_api_version
  envoy.config.core.v3.DataSource: filename inline_bytes inline_string environment_variable
  envoy.config.core.v3.ExtensionConfigSource: config_source default_config apply_default_config_without_warming
    type_urls
  envoy.config.core.v3.GrpcService: envoy_grpc google_grpc timeout initial_metadata
  envoy.config.core.v3.GrpcService.EnvoyGrpc: cluster_name authority max_receive_message_length skip_envoy_headers
  envoy.config.core.v3.GrpcService.GoogleGrpc: target_uri channel_credentials stat_prefix per_stream_buffer_limit_bytes
  envoy.config.core.v3.GrpcService.GoogleGrpc.ChannelCredentials: ssl_credentials
  envoy.config.core.v3.GrpcService.GoogleGrpc.SslCredentials: root_certs private_key cert_chain
  envoy.config.core.v3.HeaderValue: key value raw_value
  envoy.config.core.v3.HeaderValueOption: header append append_action keep_empty_value
  envoy.config.core.v3.HealthCheck: timeout interval interval_jitter unhealthy_threshold healthy_threshold grpc_health_check
    unhealthy_interval always_log_health_check_failures no_traffic_interval
  envoy.config.core.v3.HealthCheck.GrpcHealthCheck: service_name authority
  envoy.config.core.v3.Http2ProtocolOptions: hpack_table_size max_concurrent_streams initial_stream_window_size
    initial_connection_window_size connection_keepalive max_outbound_control_frames max_outbound_frames use_oghttp2_codec
  envoy.config.core.v3.HttpProtocolOptions: idle_timeout max_connection_duration max_headers_count max_response_headers_kb
    max_stream_duration headers_with_underscores_action max_requests_per_connection
  envoy.config.core.v3.HttpUri: uri cluster timeout
  envoy.config.core.v3.KeepaliveSettings: interval timeout interval_jitter
  envoy.config.core.v3.Locality: region zone sub_zone
  envoy.config.core.v3.Metadata: filter_metadata typed_filter_metadata
  envoy.config.core.v3.Node: id cluster metadata locality user_agent_name user_agent_version client_features
  envoy.config.core.v3.PathConfigSource: path watched_directory
  envoy.config.core.v3.Pipe: path mode
  envoy.config.core.v3.RateLimitSettings: max_tokens fill_rate
  envoy.config.core.v3.RuntimeFeatureFlag: default_value runtime_key
  envoy.config.core.v3.RuntimeFractionalPercent: default_value runtime_key
  envoy.config.core.v3.RuntimeUInt32: default_value runtime_key
  envoy.config.core.v3.SelfConfigSource: transport_api_version
  envoy.config.core.v3.SocketAddress: protocol address port_value ipv4_compat
  envoy.config.core.v3.SocketOption: description level name int_value state
  envoy.config.core.v3.SubstitutionFormatString: text_format json_format text_format_source omit_empty_values
  envoy.config.core.v3.TcpKeepalive: keepalive_probes keepalive_time keepalive_interval
  envoy.config.core.v3.TransportSocket: name typed_config
  envoy.config.core.v3.TypedExtensionConfig: name typed_config
  envoy.config.core.v3.WatchedDirectory: path
  envoy.config.endpoint.v3.ClusterLoadAssignment: cluster_name endpoints policy
  envoy.config.endpoint.v3.ClusterLoadAssignment.Policy: drop_overloads overprovisioning_factor
  envoy.config.endpoint.v3.ClusterLoadAssignment.Policy.DropOverload: category drop_percentage
  envoy.config.endpoint.v3.Endpoint: address hostname
  envoy.config.endpoint.v3.LbEndpoint: endpoint health_status load_balancing_weight metadata
  envoy.config.endpoint.v3.LocalityLbEndpoints: locality lb_endpoints load_balancing_weight priority metadata
  envoy.config.listener.v3.AdditionalAddress: address
  envoy.config.listener.v3.Filter: name typed_config
  envoy.config.listener.v3.FilterChain: filter_chain_match filters transport_socket transport_socket_connect_timeout
    name metadata
  envoy.config.listener.v3.FilterChainMatch: destination_port prefix_ranges source_prefix_ranges server_names transport_protocol
  envoy.config.listener.v3.Listener: name address additional_addresses filter_chains default_filter_chain listener_filters
    socket_options tcp_backlog_size connection_balance_config drain_type enable_reuse_port listener_filters_timeout
    max_connections_to_accept_per_socket_event metadata per_connection_buffer_limit_bytes reuse_port stat_prefix
    traffic_direction
  envoy.config.listener.v3.ListenerFilter: name typed_config
  envoy.config.ratelimit.v3.RateLimitServiceConfig: grpc_service transport_api_version
  envoy.config.rbac.v3.Permission: and_rules or_rules any header url_path destination_ip destination_port destination_port_range
    metadata not_rule requested_server_name sourced_metadata
  envoy.config.rbac.v3.Permission.Set: rules
  envoy.config.rbac.v3.Policy: permissions principals condition
  envoy.config.rbac.v3.Principal: and_ids or_ids any authenticated source_ip direct_remote_ip remote_ip header url_path
    metadata not_id sourced_metadata
  envoy.config.rbac.v3.Principal.Authenticated: principal_name
  envoy.config.rbac.v3.Principal.Set: ids
  envoy.config.rbac.v3.RBAC: action policies
  envoy.config.rbac.v3.SourcedMetadata: metadata_matcher
  envoy.config.route.v3.DirectResponseAction: status body
  envoy.config.route.v3.FilterConfig: config is_optional disabled
  envoy.config.route.v3.HeaderMatcher: name exact_match safe_regex_match range_match present_match prefix_match
    suffix_match contains_match string_match invert_match treat_missing_header_as_empty
  envoy.config.route.v3.QueryParameterMatcher: name string_match present_match
  envoy.config.route.v3.RateLimit: stage disable_key actions limit hits_addend apply_on_stream_done
  envoy.config.route.v3.RateLimit.Action: source_cluster destination_cluster request_headers query_parameters remote_address
    generic_key header_value_match dynamic_metadata metadata extension masked_remote_address query_parameter_value_match
  envoy.config.route.v3.RateLimit.Action.DynamicMetaData: descriptor_key metadata_key default_value
  envoy.config.route.v3.RateLimit.Action.GenericKey: descriptor_value descriptor_key
  envoy.config.route.v3.RateLimit.Action.HeaderValueMatch: descriptor_key descriptor_value expect_match headers
  envoy.config.route.v3.RateLimit.Action.MaskedRemoteAddress: v4_prefix_mask_len v6_prefix_mask_len
  envoy.config.route.v3.RateLimit.Action.MetaData: descriptor_key metadata_key default_value source skip_if_absent
  envoy.config.route.v3.RateLimit.Action.QueryParameterValueMatch: descriptor_key descriptor_value expect_match
    query_parameters
  envoy.config.route.v3.RateLimit.Action.QueryParameters: query_parameter_name descriptor_key skip_if_absent
  envoy.config.route.v3.RateLimit.Action.RequestHeaders: header_name descriptor_key skip_if_absent
  envoy.config.route.v3.RateLimit.HitsAddend: number format
  envoy.config.route.v3.RateLimit.Override: dynamic_metadata
  envoy.config.route.v3.RateLimit.Override.DynamicMetadata: metadata_key
  envoy.config.route.v3.RedirectAction: https_redirect scheme_redirect host_redirect port_redirect path_redirect
    prefix_rewrite regex_rewrite response_code strip_query
  envoy.config.route.v3.RetryPolicy: retry_on num_retries per_try_timeout retry_host_predicate host_selection_retry_max_attempts
    retriable_status_codes retry_back_off retriable_headers retriable_request_headers
  envoy.config.route.v3.RetryPolicy.RetryBackOff: base_interval max_interval
  envoy.config.route.v3.RetryPolicy.RetryHostPredicate: name typed_config
  envoy.config.route.v3.Route: name match route redirect direct_response metadata typed_per_filter_config request_headers_to_add
    request_headers_to_remove response_headers_to_add response_headers_to_remove decorator per_request_buffer_limit_bytes
    stat_prefix tracing
  envoy.config.route.v3.RouteAction: cluster cluster_header weighted_clusters cluster_not_found_response_code prefix_rewrite
    regex_rewrite host_rewrite_literal auto_host_rewrite host_rewrite_header append_x_forwarded_host timeout idle_timeout
    retry_policy rate_limits include_vh_rate_limits hash_policy max_grpc_timeout grpc_timeout_offset max_stream_duration
  envoy.config.route.v3.RouteAction.HashPolicy: header connection_properties query_parameter terminal
  envoy.config.route.v3.RouteAction.HashPolicy.ConnectionProperties: source_ip
  envoy.config.route.v3.RouteAction.HashPolicy.Header: header_name regex_rewrite
  envoy.config.route.v3.RouteAction.HashPolicy.QueryParameter: name
  envoy.config.route.v3.RouteAction.MaxStreamDuration: max_stream_duration grpc_timeout_header_max grpc_timeout_header_offset
  envoy.config.route.v3.RouteConfiguration: name virtual_hosts internal_only_headers response_headers_to_add response_headers_to_remove
    request_headers_to_add request_headers_to_remove most_specific_header_mutations_wins validate_clusters max_direct_response_body_size_bytes
    ignore_port_in_host_matching typed_per_filter_config metadata
  envoy.config.route.v3.RouteMatch: prefix path safe_regex path_separated_prefix case_sensitive runtime_fraction
    headers query_parameters grpc
  envoy.config.route.v3.VirtualHost: name domains routes rate_limits request_headers_to_add request_headers_to_remove
    response_headers_to_add response_headers_to_remove typed_per_filter_config retry_policy metadata per_request_buffer_limit_bytes
    virtual_clusters
  envoy.config.route.v3.WeightedCluster: clusters total_weight runtime_key_prefix
  envoy.config.route.v3.WeightedCluster.ClusterWeight: name weight request_headers_to_add request_headers_to_remove
    response_headers_to_add response_headers_to_remove typed_per_filter_config host_rewrite_literal
  envoy.extensions.access_loggers.file.v3.FileAccessLog: path format json_format typed_json_format log_format
  envoy.extensions.access_loggers.stream.v3.StderrAccessLog: log_format
  envoy.extensions.access_loggers.stream.v3.StdoutAccessLog: log_format
  envoy.extensions.clusters.dns.v3.DnsCluster: dns_refresh_rate dns_lookup_family all_addresses_in_single_endpoint
    dns_failure_refresh_rate dns_jitter respect_dns_ttl
  envoy.extensions.common.matching.v3.ExtensionWithMatcher: matcher xds_matcher extension_config
  envoy.extensions.common.matching.v3.ExtensionWithMatcherPerRoute: xds_matcher
  envoy.extensions.common.ratelimit.v3.LocalRateLimitDescriptor: entries token_bucket
  envoy.extensions.common.ratelimit.v3.RateLimitDescriptor.Entry: key value
  envoy.extensions.filters.http.composite.v3.ExecuteFilterAction: typed_config filter_chain sample_percent
  envoy.extensions.filters.http.composite.v3.FilterChainConfiguration: typed_config
  envoy.extensions.filters.http.ext_authz.v3.AuthorizationRequest: allowed_headers headers_to_add
  envoy.extensions.filters.http.ext_authz.v3.AuthorizationResponse: allowed_upstream_headers allowed_upstream_headers_to_append
    allowed_client_headers allowed_client_headers_on_success dynamic_metadata_from_headers
  envoy.extensions.filters.http.ext_authz.v3.BufferSettings: max_request_bytes allow_partial_message pack_as_bytes
  envoy.extensions.filters.http.ext_authz.v3.CheckSettings: context_extensions disable_request_body_buffering with_request_body
    grpc_service http_service
  envoy.extensions.filters.http.ext_authz.v3.ExtAuthz: grpc_service http_service transport_api_version failure_mode_allow
    failure_mode_allow_header_add with_request_body clear_route_cache status_on_error validate_mutations metadata_context_namespaces
    typed_metadata_context_namespaces route_metadata_context_namespaces route_typed_metadata_context_namespaces
    filter_enabled filter_enabled_metadata deny_at_disable include_peer_certificate allowed_headers disallowed_headers
    include_tls_session encode_raw_headers decoder_header_mutation_rules enable_dynamic_metadata_ingestion max_denied_response_body_bytes
    enforce_response_header_limits charge_cluster_response_stats emit_filter_state_stats filter_metadata stat_prefix
  envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute: disabled check_settings
  envoy.extensions.filters.http.ext_authz.v3.HttpService: server_uri path_prefix authorization_request authorization_response
  envoy.extensions.filters.http.ext_proc.v3.ExtProcOverrides: processing_mode request_attributes response_attributes
    grpc_service metadata_options grpc_initial_metadata failure_mode_allow
  envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute: disabled overrides
  envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor: grpc_service failure_mode_allow processing_mode request_attributes
    response_attributes message_timeout mutation_rules max_message_timeout forward_rules allow_mode_override disable_immediate_response
    metadata_options observability_mode disable_clear_route_cache route_cache_action deferred_close_timeout send_body_without_waiting_for_header_response
    allowed_override_modes status_on_error filter_metadata stat_prefix
  envoy.extensions.filters.http.ext_proc.v3.HeaderForwardingRules: allowed_headers disallowed_headers
  envoy.extensions.filters.http.ext_proc.v3.MetadataOptions: forwarding_namespaces receiving_namespaces
  envoy.extensions.filters.http.ext_proc.v3.MetadataOptions.MetadataNamespaces: untyped
  envoy.extensions.filters.http.ext_proc.v3.ProcessingMode: request_header_mode response_header_mode request_body_mode
    response_body_mode request_trailer_mode response_trailer_mode
  envoy.extensions.filters.http.header_mutation.v3.HeaderMutation: mutations most_specific_header_mutations_wins
  envoy.extensions.filters.http.header_mutation.v3.HeaderMutationPerRoute: mutations
  envoy.extensions.filters.http.header_mutation.v3.Mutations: request_mutations response_mutations response_trailers_mutations
    request_trailers_mutations
  envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit: stat_prefix status token_bucket filter_enabled
    filter_enforced request_headers_to_add_when_not_enforced response_headers_to_add descriptors stage local_rate_limit_per_downstream_connection
    enable_x_ratelimit_headers vh_rate_limits always_consume_default_token_bucket rate_limited_as_resource_exhausted
    rate_limits max_dynamic_descriptors
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings: bucket_id_builder reporting_interval
    deny_response_settings no_assignment_behavior expired_assignment_behavior
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings.BucketIdBuilder: bucket_id_builder
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings.BucketIdBuilder.ValueBuilder: string_value
    custom_value
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings.DenyResponseSettings: http_status
    http_body grpc_status response_headers_to_add
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings.ExpiredAssignmentBehavior: expired_assignment_behavior_timeout
    fallback_rate_limit reuse_last_assignment
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings.NoAssignmentBehavior: fallback_rate_limit
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaFilterConfig: rlqs_server domain bucket_matchers
    filter_enabled filter_enforced request_headers_to_add_when_not_enforced
  envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaOverride: domain bucket_matchers
  envoy.extensions.filters.http.ratelimit.v3.RateLimit: domain stage request_type timeout failure_mode_deny rate_limited_as_resource_exhausted
    rate_limit_service enable_x_ratelimit_headers disable_x_envoy_ratelimited_header rate_limited_status response_headers_to_add
    status_on_error stat_prefix filter_enabled filter_enforced failure_mode_deny_percent rate_limits
  envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute: vh_rate_limits rate_limits domain
  envoy.extensions.filters.http.rbac.v3.RBAC: rules rules_stat_prefix matcher shadow_rules shadow_matcher shadow_rules_stat_prefix
    track_per_rule_stats
  envoy.extensions.filters.http.rbac.v3.RBACPerRoute: rbac
  envoy.extensions.filters.http.router.v3.Router: suppress_envoy_headers dynamic_stats start_child_span suppress_grpc_request_failure_code_stats
  envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager: codec_type stat_prefix rds
    route_config http_filters common_http_protocol_options http2_protocol_options server_name server_header_transformation
    max_request_headers_kb stream_idle_timeout request_timeout access_log use_remote_address xff_num_trusted_hops
    internal_address_config skip_xff_append via generate_request_id preserve_external_request_id always_set_request_id_in_response
    forward_client_cert_details set_current_client_cert_details normalize_path merge_slashes path_with_escaped_slashes_action
    strip_matching_host_port strip_any_host_port strip_trailing_host_dot append_x_forwarded_port delayed_close_timeout
    drain_timeout http_protocol_options request_headers_timeout tracing
  envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager.InternalAddressConfig: unix_sockets
    cidr_ranges
  envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager.SetCurrentClientCertDetails: subject
    cert dns uri
  envoy.extensions.filters.network.http_connection_manager.v3.HttpFilter: name typed_config config_discovery is_optional
    disabled
  envoy.extensions.filters.network.http_connection_manager.v3.Rds: config_source route_config_name
  envoy.extensions.load_balancing_policies.common.v3.LocalityLbConfig: locality_weighted_lb_config
  envoy.extensions.load_balancing_policies.least_request.v3.LeastRequest: choice_count locality_lb_config
  envoy.extensions.load_balancing_policies.random.v3.Random: locality_lb_config
  envoy.extensions.load_balancing_policies.ring_hash.v3.RingHash: hash_function minimum_ring_size maximum_ring_size
    locality_weighted_lb_config
  envoy.extensions.load_balancing_policies.round_robin.v3.RoundRobin: locality_lb_config
  envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor: descriptor_key skip_if_error text parsed
  envoy.extensions.transport_sockets.tls.v3.CertificateValidationContext: trusted_ca system_root_certs watched_directory
    verify_certificate_spki verify_certificate_hash match_typed_subject_alt_names match_subject_alt_names crl only_verify_leaf_cert_crl
  envoy.extensions.transport_sockets.tls.v3.CommonTlsContext: tls_params tls_certificates tls_certificate_sds_secret_configs
    validation_context validation_context_sds_secret_config combined_validation_context alpn_protocols
  envoy.extensions.transport_sockets.tls.v3.CommonTlsContext.CombinedCertificateValidationContext: default_validation_context
    validation_context_sds_secret_config
  envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext: common_tls_context require_client_certificate
  envoy.extensions.transport_sockets.tls.v3.SdsSecretConfig: name sds_config
  envoy.extensions.transport_sockets.tls.v3.Secret: name tls_certificate validation_context
  envoy.extensions.transport_sockets.tls.v3.SubjectAltNameMatcher: san_type matcher
  envoy.extensions.transport_sockets.tls.v3.TlsCertificate: certificate_chain private_key watched_directory password
  envoy.extensions.transport_sockets.tls.v3.TlsParameters: tls_minimum_protocol_version tls_maximum_protocol_version
    cipher_suites ecdh_curves
  envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext: common_tls_context sni auto_host_sni auto_sni_san_validation
    max_session_keys
  envoy.extensions.upstreams.http.v3.HttpProtocolOptions: common_http_protocol_options explicit_http_config use_downstream_protocol_config
    auto_config
  envoy.extensions.upstreams.http.v3.HttpProtocolOptions.AutoHttpConfig: http_protocol_options http2_protocol_options
  envoy.extensions.upstreams.http.v3.HttpProtocolOptions.ExplicitHttpConfig: http_protocol_options http2_protocol_options
  envoy.extensions.upstreams.http.v3.HttpProtocolOptions.UseDownstreamHttpConfig: http_protocol_options http2_protocol_options
  envoy.type.matcher.v3.DoubleMatcher: range exact
  envoy.type.matcher.v3.ListMatcher: one_of
  envoy.type.matcher.v3.ListStringMatcher: patterns
  envoy.type.matcher.v3.MetadataMatcher: filter path value invert
  envoy.type.matcher.v3.MetadataMatcher.PathSegment: key
  envoy.type.matcher.v3.OrMatcher: value_matchers
  envoy.type.matcher.v3.PathMatcher: path
  envoy.type.matcher.v3.RegexMatchAndSubstitute: pattern substitution
  envoy.type.matcher.v3.RegexMatcher: google_re2 regex
  envoy.type.matcher.v3.StringMatcher: exact prefix suffix safe_regex contains ignore_case
  envoy.type.matcher.v3.ValueMatcher: null_match double_match string_match bool_match present_match list_match or_match
  envoy.type.metadata.v3.MetadataKey: key path
  envoy.type.metadata.v3.MetadataKey.PathSegment: key
  envoy.type.v3.DoubleRange: start end
  envoy.type.v3.FractionalPercent: numerator denominator
  envoy.type.v3.HttpStatus: code
  envoy.type.v3.Int32Range: start end
  envoy.type.v3.Int64Range: start end
  envoy.type.v3.Percent: value
  envoy.type.v3.RateLimitStrategy: blanket_rule requests_per_time_unit token_bucket
  envoy.type.v3.RateLimitStrategy.RequestsPerTimeUnit: requests_per_time_unit time_unit
  envoy.type.v3.TokenBucket: max_tokens tokens_per_fill fill_interval
  google.rpc.Status: code message
  xds.type.matcher.v3.RegexMatcher: google_re2 regex
  xds.type.matcher.v3.StringMatcher: exact prefix suffix safe_regex contains ignore_case
  xds.type.v3.CelExtractString: expr_extract default_value
keys:
  cluster: name policy hosts
  host: address hostname weight priority health_flags connections active_calls
  result: outcome cluster undecided
  xds: ready reload_error servers types
labels:
  matchgate_active_calls: listener
  matchgate_active_connections: listener
  matchgate_call_duration_seconds_bucket: le listener
  matchgate_call_duration_seconds_count: listener
  matchgate_call_duration_seconds_sum: listener
  matchgate_calls_total: listener status
  matchgate_config_reloads_total: outcome
  matchgate_connections_total: listener
  matchgate_local_replies_total: listener reason
  matchgate_python_errors_total: filter listener
  matchgate_python_events_total: event filter listener
  matchgate_upstream_active_calls: cluster
  matchgate_upstream_active_connections: cluster
  matchgate_upstream_active_retries: cluster
  matchgate_upstream_calls_total: cluster
  matchgate_upstream_connect_failures_total: cluster
  matchgate_upstream_connections_total: cluster
  matchgate_upstream_ejections_total: cluster
  matchgate_upstream_failures_total: cause cluster
  matchgate_upstream_health_checks_total: cluster outcome
  matchgate_upstream_pending_calls: cluster
  matchgate_upstream_retries_total: cause cluster
  matchgate_xds_resources: state type
