"""The `grpc_json_transcoder` filter: HTTP and JSON, mapped to gRPC by `google.api.http`."""
