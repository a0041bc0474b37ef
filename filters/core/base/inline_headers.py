"""Envoy's "inline" headers, of which a message has at most one. Envoy lists them in its log as it starts."""

from typing import Final


def _names(plain: bytes, after_x_envoy: bytes) -> frozenset[bytes]:
    return frozenset(plain.split() + [b"x-envoy-" + name for name in after_x_envoy.split()])


_IN_BOTH: Final = _names(
    b"cache-control connection content-encoding content-length content-type keep-alive proxy-connection "
    b"proxy-status transfer-encoding upgrade via x-request-id",
    b"attempt-count decorator-operation",
)
IN_REQUESTS: Final = _IN_BOTH | _names(
    b"accept accept-encoding access-control-request-headers access-control-request-method "
    b"access-control-request-private-network authentication authorization cdn-loop expect "
    b"grpc-accept-encoding grpc-timeout if-match if-modified-since if-none-match if-range "
    b"if-unmodified-since origin pragma referer te user-agent x-client-trace-id x-forwarded-client-cert "
    b"x-forwarded-for x-forwarded-host x-forwarded-port x-forwarded-proto",
    b"downstream-service-cluster downstream-service-node expected-rq-timeout-ms external-address force-trace "
    b"hedge-on-per-try-timeout internal ip-tags is-timeout-retry max-retries original-host original-path "
    b"original-url retriable-header-names retriable-status-codes retry-grpc-on retry-on "
    b"upstream-alt-stat-name upstream-rq-per-try-timeout-ms upstream-rq-timeout-alt-response "
    b"upstream-rq-timeout-ms upstream-stream-duration-ms",
)
IN_TRAILERS: Final = _names(b"grpc-message grpc-status", b"")
IN_RESPONSES: Final = (_IN_BOTH | IN_TRAILERS) | _names(
    b"access-control-allow-credentials access-control-allow-headers access-control-allow-methods "
    b"access-control-allow-origin access-control-allow-private-network access-control-expose-headers "
    b"access-control-max-age age date etag expires last-modified location server vary",
    b"degraded immediate-health-check-fail ratelimited upstream-canary upstream-healthchecked-cluster "
    b"upstream-service-time",
)


def inline_names(index: dict[bytes, bytes]) -> frozenset[bytes]:
    """Those of this kind of block, which its pseudo-headers tell."""
    if b":status" in index:
        return IN_RESPONSES
    return IN_REQUESTS if b":authority" in index or b":path" in index else IN_TRAILERS
