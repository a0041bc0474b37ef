# A whole policy as a short file. See docs/short-file.md, and try:
#   matchgate explain -c examples/short.yaml /shop.Orders/Delete -H x-role:clerk
matchgate: 1
listen: 127.0.0.1:10000
admin: 127.0.0.1:9901
web: {origins: [https://shop.example]}
backends:
  orders: 127.0.0.1:50051
filters:
- deny: Only admins may delete.
  method: /shop.Orders/Delete*
  unless: request.headers['x-role'] == 'admin'
- limit: 100/second
  per: request.headers['x-tenant']
  method: /shop.*
log: stdout
