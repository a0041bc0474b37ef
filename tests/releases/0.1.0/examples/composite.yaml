# Calls on the trial plan go through two more filters: one refuses exports, the other lowers their priority.
#   matchgate explain -c examples/composite.yaml /shop.Orders/Export -H x-plan:trial
static_resources:
  listeners:
    - name: main
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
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
                        - name: default
                          match: {prefix: /}
                          route: {cluster: backend, timeout: 0s}
                http_filters:
                  - name: by-plan
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      extension_config:
                        name: composite
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.Composite
                      xds_matcher:
                        matcher_tree:
                          input:
                            name: plan
                            typed_config:
                              "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                              header_name: x-plan
                          exact_match_map:
                            map:
                              trial:
                                action:
                                  name: trial
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.ExecuteFilterAction
                                    filter_chain:
                                      typed_config:
                                        - name: no-exports
                                          typed_config:
                                            "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
                                            rules:
                                              action: DENY
                                              policies:
                                                exports:
                                                  permissions: [{url_path: {path: {suffix: /Export}}}]
                                                  principals: [{any: true}]
                                        - name: low-priority
                                          typed_config:
                                            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                                            mutations:
                                              request_mutations:
                                                - append:
                                                    header: {key: x-priority, value: low}
                                                    append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: backend
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 50051}
