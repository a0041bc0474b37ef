# A gRPC authorization server on port 50052 is asked once a minute for each token and method.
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
          http_filters:
          - name: authz
            typed_config:
              "@type": type.googleapis.com/xds.type.v3.TypedStruct
              type_url: matchgate.CachedAuthz
              value:
                key: ["request.headers['authorization']"]
                ttl: 60s
                denied_ttl: 5s
                ext_authz:
                  grpc_service: {envoy_grpc: {cluster_name: authz}, timeout: 5s}
                  # The server sees only what is in the key, so its verdict holds for every call that shares it.
                  allowed_headers: {patterns: [{exact: authorization}]}
          - name: router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes:
              - match: {prefix: /}
                route: {cluster: backend, timeout: 0s}
  clusters:
  - name: backend
    typed_extension_protocol_options: &http2
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config: {http2_protocol_options: {}}
    load_assignment:
      cluster_name: backend
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 50051}}}
  - name: authz
    typed_extension_protocol_options: *http2
    load_assignment:
      cluster_name: authz
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 50052}}}
