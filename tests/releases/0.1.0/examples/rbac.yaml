# Any tenant but "blocked" may call the shop services. Health checks are open, and the rest is denied.
#   matchgate explain -c examples/rbac.yaml /shop.Orders/Create -H x-tenant:acme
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
                        - name: health
                          match: {prefix: /grpc.health.v1.Health/}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            access:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBACPerRoute
                        - name: default
                          match: {prefix: /}
                          route: {cluster: backend, timeout: 0s}
                http_filters:
                  - name: access
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
                      matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                single_predicate:
                                  input:
                                    name: tenant
                                    typed_config:
                                      "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                                      header_name: x-tenant
                                  value_match: {exact: blocked}
                              on_match:
                                action:
                                  name: blocked-tenant
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.config.rbac.v3.Action
                                    name: blocked-tenant
                                    action: DENY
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
                                        cel_expr_string: "'x-tenant' in request.headers && request.path.startsWith('/shop.')"
                              on_match:
                                action:
                                  name: tenants
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.config.rbac.v3.Action
                                    name: tenants
                                    action: ALLOW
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
