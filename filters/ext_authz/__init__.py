"""`envoy.filters.http.ext_authz`: asks a gRPC or HTTP server whether a call may go on."""
