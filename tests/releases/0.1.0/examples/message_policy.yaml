# Rules on what is inside request messages, and on how fast a stream may send them.
# The service is in message_policy.proto. Try a message without sending it:
#   matchgate explain -c examples/message_policy.yaml /shop.Orders/Create --message '{"quantity": 500}'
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
          - name: order-limits
            typed_config:
              "@type": type.googleapis.com/xds.type.v3.TypedStruct
              type_url: matchgate.MessagePolicy
              value:
                # Or name a file, with descriptor_set: shop.pb
                descriptor_set_base64: |
                  Cq8BChRtZXNzYWdlX3BvbGljeS5wcm90bxIEc2hvcCImCgVPcmRlchILCgNza3UYASABKAkSEAoI
                  cXVhbnRpdHkYAiABKAUiCQoHUmVjZWlwdDJWCgZPcmRlcnMSJAoGQ3JlYXRlEgsuc2hvcC5PcmRl
                  choNLnNob3AuUmVjZWlwdBImCgZJbXBvcnQSCy5zaG9wLk9yZGVyGg0uc2hvcC5SZWNlaXB0KAFi
                  BnByb3RvMw==
                rules:
                - method: /shop.Orders/Create
                  deny_if: message.quantity > 100
                  status: OUT_OF_RANGE
                - method: /shop.Orders/Create
                  deny_if: message.sku.startsWith('staff-') && !('x-staff-id' in request.headers)
                - method: /shop.Orders/Import
                  deny_if: message.quantity > 100
                  status: OUT_OF_RANGE
                - method: /shop.Orders/Import
                  max_messages_per_second: 50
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
