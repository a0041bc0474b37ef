"""What a client is told when its backend gives no response. The words are Envoy's: people match on them."""

from dataclasses import replace

from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from proxy.stream.stream import Reset
from proxy.upstream.receiver import UNSENDABLE, Failure, reset_kind

DEADLINE_EXCEEDED = Reply.grpc(Status.DEADLINE_EXCEEDED, "deadline exceeded", reason="grpc_timeout")
RESPONSE_TIMEOUT = Reply(504, b"upstream request timeout", "response_timeout")
DURATION_IN_REQUEST = Reply(
    408, b"downstream duration timeout", "max_duration_timeout", Status.DEADLINE_EXCEEDED
)
DURATION_IN_RESPONSE = replace(DURATION_IN_REQUEST, http_status=504)
REQUEST_TIMEOUT = Reply(408, b"request timeout", "request_overall_timeout")
IDLE_IN_REQUEST = Reply(408, b"stream timeout", "stream_idle_timeout")
IDLE_IN_RESPONSE = Reply(504, b"stream timeout", "stream_idle_timeout")
TOO_MANY_CALLS = Reply(503, b"the proxy has too many open calls", "overload")
TOO_MANY_FROM_ADDRESS = Reply(
    429, b"this address has too many open calls", "overload_by_address", Status.RESOURCE_EXHAUSTED
)
OVERLOADED = Reply(503, b"envoy overloaded", "overload")
OVER_BUDGET = Reply.grpc(
    Status.RESOURCE_EXHAUSTED, "the proxy is out of buffer space", reason="buffer_overflow"
)
SHUTTING_DOWN = Reply(503, b"the proxy is shutting down", "shutdown")
DROPPED = Reply(503, b"drop overload", "drop_overload")


_TOO_LONG = Reply(408, b"upstream max stream duration reached", "upstream_max_stream_duration_reached")
_NOT_RESETS = {
    "no_host": Reply(503, b"no healthy upstream", "no_healthy_upstream"),
    "timeout": Reply(RESPONSE_TIMEOUT.http_status, RESPONSE_TIMEOUT.body, "upstream_per_try_timeout"),
    "too_long_in_request": _TOO_LONG,
    "too_long_in_response": replace(_TOO_LONG, http_status=504),
    UNSENDABLE: Reply(503, b"the backend's protocol cannot carry this request", "upstream_unsendable"),
    "headers_too_large": Reply(
        431, b"the headers are over the backend's limit", "upstream_header_limit", Status.RESOURCE_EXHAUSTED
    ),
}
_USUAL_KINDS = {"connect": "remote_connection_failure", "refused": "remote_refused_stream_reset"}


def reply_for(failure: Failure) -> Reply:
    """Leaves out the failure's detail, which could tell a client about the network behind the proxy."""
    kind = failure.kind or _USUAL_KINDS.get(failure.cause, failure.cause)
    if kind in _NOT_RESETS:
        return _NOT_RESETS[kind]
    latest = "retried and the latest " if failure.was_retried else ""
    words = kind.replace("_", " ")
    body = f"upstream connect error or disconnect/reset before headers. {latest}reset reason: {words}"
    status = 502 if kind == "protocol_error" else 503
    return Reply(status, body.encode(), f"upstream_reset_before_response_started{{{kind}}}")


def reset_in_response(cause: Reset) -> Reply:
    reason = f"upstream_reset_after_response_started{{{reset_kind(cause)}}}"
    return Reply(503, b"upstream reset after the response began", reason)
