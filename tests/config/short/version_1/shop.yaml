matchgate: 1
listen: 127.0.0.1:${PORT}
admin: 127.0.0.1:${ADMIN_PORT}
tls: {cert: tls.crt, key: tls.key}
web: {origins: [https://shop.example]}
schema: shop.proto
backends:
  orders: ["127.0.0.1:${ORDERS_1}", "127.0.0.1:${ORDERS_2}"]
filters:
- jwt: {issuer: https://id.example, audience: shop, jwks: "http://127.0.0.1:${KEYS_PORT}/keys"}
  unless: request.path.startsWith('/grpc.health.')
- deny: Only admins may delete.
  method: /shop.Orders/Delete*
  unless: "'admin' in jwt.roles"
- deny: At most 100 of an item.
  method: /shop.Orders/Create
  when: message.quantity > 100
- limit: 100/second
  per: jwt.tenant
  method: /shop.*
