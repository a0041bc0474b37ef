# 1,000 calls a second in all. Tenant acme gets 100 a second; any other gets 5, then one a minute.
static_resources:
  listeners:
  - name: main
    address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
    filter_chains:
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: main
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes:
              - match: {prefix: /}
                route: {cluster: backend, timeout: 0s}
          http_filters:
          - name: envoy.filters.http.local_ratelimit
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
              stat_prefix: tenants
              filter_enabled: {default_value: {numerator: 100}}
              filter_enforced: {default_value: {numerator: 100}}
              rate_limited_as_resource_exhausted: true
              token_bucket: {max_tokens: 1000, tokens_per_fill: 1000, fill_interval: 1s}
              rate_limits:
              - actions:
                - request_headers: {header_name: x-tenant, descriptor_key: tenant}
              descriptors:
              - entries: [{key: tenant, value: acme}]
                token_bucket: {max_tokens: 100, tokens_per_fill: 100, fill_interval: 1s}
              - entries: [{key: tenant}]  # no value: a bucket for each tenant
                token_bucket: {max_tokens: 5, tokens_per_fill: 1, fill_interval: 60s}
          - name: envoy.filters.http.router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
  - name: backend
    connect_timeout: 1s
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config: {http2_protocol_options: {}}
    load_assignment:
      cluster_name: backend
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 50051}}}
