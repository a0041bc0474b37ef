"""Protobuf in, immutable snapshot out: file loading, validation, routes, xDS."""
