"""Browsers and plain HTTP clients: filters that turn their requests into gRPC, and CORS."""
