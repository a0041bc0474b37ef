"""The local rate limit: token buckets that the proxy keeps by itself."""
