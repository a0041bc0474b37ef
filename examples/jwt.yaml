# Calls need a token of https://id.example, and only admins may delete. Health checks are open.
#   matchgate explain -c examples/jwt.yaml /shop.Orders/Delete --claims '{"sub": "ann", "roles": ["admin"]}'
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
                        - match: {prefix: /}
                          route: {cluster: backend, timeout: 0s}
                http_filters:
                  - name: jwt
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        id:
                          issuer: https://id.example
                          audiences: [shop]
                          remote_jwks:
                            http_uri: {uri: "http://127.0.0.1:8080/keys", cluster: keys, timeout: 5s}
                          payload_in_metadata: jwt
                          claim_to_headers: [{claim_name: sub, header_name: x-user}]
                          jwt_cache_config: {jwt_cache_size: 10000}
                      rules:
                        - match: {prefix: /grpc.health.v1.Health/}
                        - match: {prefix: /}
                          requires: {provider_name: id}
                  - name: access
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
                      rules:
                        action: DENY
                        policies:
                          only-admins-delete:
                            permissions:
                              - url_path: {path: {prefix: /shop.Orders/Delete}}
                            principals:
                              - not_id:
                                  sourced_metadata:
                                    metadata_matcher:
                                      filter: envoy.filters.http.jwt_authn
                                      path: [{key: jwt}, {key: roles}]
                                      value: {list_match: {one_of: {string_match: {exact: admin}}}}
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
    - name: keys
      load_assignment:
        cluster_name: keys
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
