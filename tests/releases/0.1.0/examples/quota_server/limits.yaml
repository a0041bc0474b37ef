# Limits for `matchgate quota-server`, to go with examples/quota.yaml. The first that matches applies.
limits:
- domain: shop
  bucket: {tenant: suspended}
  requests: 0
- domain: shop
  bucket: {tenant: acme}
  requests: 1000
- domain: shop
  bucket: {tenant: "*"}
  requests: 600
  per: 3600s
  burst: 20
