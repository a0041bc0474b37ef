# Every key of version 1. This file must load for as long as that version does.
matchgate: 1
listen: 127.0.0.1:8443
admin: 127.0.0.1:9901
tls: {cert: tls.crt, key: tls.key, client_ca: ca.crt}
web: {origins: ["https://*.shop.example", http://localhost:3000], json: true}
schema: [shop.proto]
proto_path: [.]
backends:
  orders:
    addresses: [127.0.0.1:50051, 127.0.0.1:50052]
    tls: {ca: ca.crt, server_name: orders.test, cert: tls.crt, key: tls.key}
    balance: least_request
    health: {service: shop.Orders, interval: 10s}
  canary: 127.0.0.1:50053
  site: {addresses: unix:site.sock, protocol: http1, health: {path: /up}}
  policy: 127.0.0.1:9191
routes:
- name: beta
  method: [/shop.Orders/Create, /shop.*/*All]
  host: [beta.shop.example, "*.beta.shop.example"]
  headers: {x-tenant: acme}
  timeout: 250ms
  retry: 2
  to: {orders: 9, canary: 1}
- {method: /shop.*, to: orders}
- {path: /, to: site}
filters:
- jwt:
  - issuer: https://id.example
    audience: [shop, admin]
    jwks: keys.json
    optional: true
    forward: false
    headers: {x-tenant: tenant}
  - {issuer: https://other.example, jwks: http://127.0.0.1:8080/keys}
- name: admins only
  deny: Only admins may delete.
  method: /shop.Orders/Delete*
  when: request.headers['x-region'] != 'test'
  unless: "'admin' in jwt.roles"
- {limit: 3/hour, burst: 10, per: [jwt.tenant, request.path]}
- {quota: 127.0.0.1:50060, domain: shop, per: jwt.tenant}
- {authz: policy, timeout: 1s}
- {process: 127.0.0.1:50061, method: /shop.Orders/Watch}
- envoy:
    "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    mutations: {request_mutations: [{remove: x-debug}]}
- python: acme.Tenants
  settings: {allowed: [acme]}
log: access.log
trace: 127.0.0.1:4317
