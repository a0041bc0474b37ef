# A filter in Python admits two tenants, and on shop.Admin only one. Run it with:
#   matchgate run -c examples/python_filter.yaml --filter acme.Tenants=examples/filters/tenants.py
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
          - name: tenants
            typed_config:
              "@type": type.googleapis.com/xds.type.v3.TypedStruct
              type_url: acme.Tenants
              value: {allowed: [acme, globex]}
          - name: router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes:
              - match: {prefix: /shop.Admin/}
                route: {cluster: backend, timeout: 0s}
                typed_per_filter_config:
                  tenants:
                    "@type": type.googleapis.com/xds.type.v3.TypedStruct
                    type_url: acme.Tenants
                    value: {allowed: [acme]}
              - match: {prefix: /}
                route: {cluster: backend, timeout: 0s}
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
        - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 50051}}}
