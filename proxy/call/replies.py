"""What a client is told when its backend gives no response. The words are Envoy's: people match on them."""

from dataclasses import replace

from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from proxy.upstream.request import Failure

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
OVER_BUDGET = Reply.grpc(
    Status.RESOURCE_EXHAUSTED, "the proxy is out of buffer space", reason="buffer_overflow"
)
SHUTTING_DOWN = Reply(503, b"the proxy is shutting down", "shutdown")
DROPPED = Reply(503, b"drop overload", "drop_overload")
RESET_IN_RESPONSE = Reply(
    503, b"upstream reset after the response began", "upstream_reset_after_response_started"
)


def _reset(words: str, tag: str) -> Reply:
    body = f"upstream connect error or disconnect/reset before headers. reset reason: {words}"
    return Reply(503, body.encode(), f"upstream_reset_before_response_started{{{tag}}}")


_BY_CAUSE = {
    "no_host": Reply(503, b"no healthy upstream", "no_healthy_upstream"),
    "overflow": _reset("overflow", "overflow"),
    "connect": _reset("remote connection failure", "remote_connection_failure"),
    "refused": _reset("remote refused stream reset", "remote_refused_stream_reset"),
    "reset": _reset("remote reset", "remote_reset"),
    "timeout": Reply(RESPONSE_TIMEOUT.http_status, RESPONSE_TIMEOUT.body, "upstream_per_try_timeout"),
}


def reply_for(failure: Failure) -> Reply:
    """Leaves out the failure's detail, which could tell a client about the network behind the proxy."""
    return _BY_CAUSE[failure.cause]
