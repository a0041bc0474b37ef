"""External processing: a gRPC server sees, and may change, each part of a call."""
