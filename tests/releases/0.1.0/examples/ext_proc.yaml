# An external processor on port 50052 sees, and may change, the headers of every call.
# On calls to shop.Orders it also gets each whole gRPC message. Health checks bypass it.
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
          - name: ext_proc
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
              grpc_service: {envoy_grpc: {cluster_name: processor}}
              message_timeout: 5s
              request_attributes: [source.address]
              forward_rules:
                disallowed_headers: {patterns: [{exact: authorization}]}
          - name: router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes:
              - match: {prefix: /grpc.health.v1.Health/}
                route: {cluster: backend, timeout: 0s}
                typed_per_filter_config:
                  ext_proc:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
                    disabled: true
              - match: {prefix: /shop.Orders/}
                route: {cluster: backend, timeout: 0s}
                typed_per_filter_config:
                  ext_proc:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
                    overrides:
                      processing_mode:
                        request_body_mode: GRPC
                        response_body_mode: GRPC
                        response_trailer_mode: SEND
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
  - name: processor
    typed_extension_protocol_options: *http2
    load_assignment:
      cluster_name: processor
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 50052}}}
