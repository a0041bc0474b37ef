# Takes listeners and clusters from a management server, such as:
#   matchgate control-plane examples/control_plane
# Envoy runs from this file too.
node: {id: edge-1, cluster: edge}
dynamic_resources:
  ads_config:
    api_type: GRPC  # or DELTA_GRPC
    grpc_services:
      - envoy_grpc: {cluster_name: xds}
  cds_config: {ads: {}}
  lds_config: {ads: {}}
static_resources:
  clusters:
    - name: xds
      connect_timeout: 5s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: {interval: 30s, timeout: 5s}
      load_assignment:
        cluster_name: xds
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 18000}
