# One listener, which refuses the tenant "blocked". Edit the expression while the control plane runs.
resources:
  - "@type": type.googleapis.com/envoy.config.listener.v3.Listener
    name: main
    address:
      socket_address: {address: 127.0.0.1, port_value: 10000}
    filter_chains:
      - filters:
          - name: envoy.filters.network.http_connection_manager
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
              stat_prefix: main
              rds:
                route_config_name: routes
                config_source: {ads: {}}
              http_filters:
                - name: tenants
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
                    matcher:
                      matcher_list:
                        matchers:
                          - predicate:
                              single_predicate:
                                input:
                                  name: attributes
                                  typed_config:
                                    "@type": type.googleapis.com/xds.type.matcher.v3.HttpAttributesCelMatchInput
                                custom_match:
                                  name: cel
                                  typed_config:
                                    "@type": type.googleapis.com/xds.type.matcher.v3.CelMatcher
                                    expr_match:
                                      cel_expr_string: >-
                                        'x-tenant' in request.headers && request.headers['x-tenant'] == 'blocked'
                            on_match:
                              action:
                                name: deny
                                typed_config:
                                  "@type": type.googleapis.com/envoy.config.rbac.v3.Action
                                  name: blocked-tenant
                                  action: DENY
                      on_no_match:
                        action:
                          name: allow
                          typed_config:
                            "@type": type.googleapis.com/envoy.config.rbac.v3.Action
                            name: others
                            action: ALLOW
                - name: envoy.filters.http.router
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
