# The demo's listener. Save a change, and the next call obeys it.
resources:
- "@type": type.googleapis.com/envoy.config.listener.v3.Listener
  name: demo
  address: {socket_address: {address: 127.0.0.1, port_value: $proxy_port}}
  filter_chains:
  - filters:
    - name: http
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
        stat_prefix: demo
        route_config:
          virtual_hosts:
          - name: all
            domains: ["*"]
            typed_per_filter_config:
              envoy.filters.http.cors:
                "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy
                allow_origin_string_match: [{prefix: "http://localhost:"}]
                allow_headers: "*"
                expose_headers: grpc-status,grpc-message
            routes:
            - match: {prefix: /demo.}
              route: {cluster: backend, timeout: 0s}
        http_filters:

        # Browsers and curl. The rules below hold for them too.
        - name: grpc-web
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.grpc_web.v3.GrpcWeb
        - name: envoy.filters.http.cors
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
        - name: json
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.grpc_json_transcoder.v3.GrpcJsonTranscoder
            proto_descriptor_bin: $descriptors
            services: [demo.Echo]
            auto_mapping: true

        # The tenant "free" may make two calls, and then one every ten seconds.
        - name: rate-limit
          typed_config:
            "@type": &with_matcher type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            xds_matcher:
              matcher_list:
                matchers:
                - predicate:
                    not_matcher:
                      single_predicate:
                        input: &tenant
                          name: tenant
                          typed_config:
                            "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                            header_name: x-tenant
                        value_match: {exact: free}
                  on_match: &skip
                    action:
                      name: skip
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
            extension_config:
              name: local-rate-limit
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
                stat_prefix: free
                token_bucket: {max_tokens: 2, tokens_per_fill: 1, fill_interval: 10s}
                filter_enabled: {default_value: {numerator: 100}}
                filter_enforced: {default_value: {numerator: 100}}
                rate_limited_as_resource_exhausted: true

        # Calls need "authorization: Bearer demo", but for those that this expression lets by.
        - name: authorization
          typed_config:
            "@type": *with_matcher
            xds_matcher:
              matcher_list:
                matchers:
                - predicate:
                    single_predicate:
                      input:
                        name: request
                        typed_config:
                          "@type": type.googleapis.com/xds.type.matcher.v3.HttpAttributesCelMatchInput
                      custom_match:
                        name: cel
                        typed_config:
                          "@type": type.googleapis.com/xds.type.matcher.v3.CelMatcher
                          expr_match:
                            cel_expr_string: >-
                              $exemption
                  on_match: *skip
            extension_config:
              name: ext-authz
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                grpc_service: {envoy_grpc: {cluster_name: authorizer}, timeout: 10s}

        # The processor sees the headers of the tenant "acme", and stamps the response.
        - name: processing
          typed_config:
            "@type": *with_matcher
            xds_matcher:
              matcher_list:
                matchers:
                - predicate:
                    not_matcher:
                      single_predicate: {input: *tenant, value_match: {exact: acme}}
                  on_match: *skip
            extension_config:
              name: ext-proc
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                grpc_service: {envoy_grpc: {cluster_name: processor}}
                message_timeout: 10s

        - name: router
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
