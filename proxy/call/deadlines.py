"""When a call has run out of time, and what its client is told."""

from math import inf

from config.resources.listeners.connection_manager import ManagerSettings
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.routing.route import Timeouts

DEADLINE_EXCEEDED = Reply.grpc(Status.DEADLINE_EXCEEDED, "deadline exceeded", reason="grpc_timeout")
RESPONSE_TIMEOUT = Reply(504, b"upstream request timeout", "response_timeout")
_DURATION = Reply(408, b"downstream duration timeout", "max_duration_timeout", Status.DEADLINE_EXCEEDED)
_REQUEST = Reply(408, b"request timeout", "request_overall_timeout")
_IDLE_IN_REQUEST = Reply(408, b"stream timeout", "stream_idle_timeout")
_IDLE_IN_RESPONSE = Reply(504, b"stream timeout", "stream_idle_timeout")


def grpc_budget(asked: float | None, timeouts: Timeouts) -> float:
    """How long a gRPC call may take: what it asked for, under the route's cap and less the route's offset."""
    cap = timeouts.grpc_header_cap if timeouts.max_grpc_timeout is None else timeouts.max_grpc_timeout
    if asked is None:
        return timeouts.max_grpc_timeout or inf
    if cap is None:
        return asked
    asked = min(asked, cap or inf)
    return asked - timeouts.grpc_offset if asked > timeouts.grpc_offset else asked


def next_expiry(
    timeouts: Timeouts,
    settings: ManagerSettings,
    *,
    is_grpc: bool,
    has_deadline: bool,
    now: float,
    started: float,
    request_ended: float,
    last_activity: float,
    response_started: bool,
) -> tuple[float, Reply]:
    """The first timeout of config to expire. One that has not begun to run is taken to begin now."""
    response = 0.0 if is_grpc and timeouts.max_grpc_timeout is not None else timeouts.response
    duration = (
        0.0 if has_deadline and timeouts.grpc_header_cap is not None else settings.max_duration(timeouts)
    )
    request = 0.0 if request_ended or response_started else settings.request_timeout
    candidates = (
        (response, request_ended or now, RESPONSE_TIMEOUT),
        (duration, started, _DURATION),
        (request, started, _REQUEST),
        (
            settings.idle_timeout(timeouts),
            last_activity,
            _IDLE_IN_RESPONSE if request_ended else _IDLE_IN_REQUEST,
        ),
    )
    return min(((since + (limit or inf), reply) for limit, since, reply in candidates), key=lambda c: c[0])
