"""Metrics for each gRPC method."""
