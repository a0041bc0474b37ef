"""A route's timeouts, and the two ways in which it can cap `grpc-timeout`."""

from dataclasses import dataclass, replace
from math import inf

from envoy.config.route.v3.route_components_pb2 import RouteAction
from google.protobuf.message import Message

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import seconds

FIELDS = Fields(
    {RouteAction.MaxStreamDuration: "max_stream_duration grpc_timeout_header_max grpc_timeout_header_offset"}
)


@dataclass(frozen=True, slots=True)
class Timeouts:
    """In seconds. Zero is no limit, and None leaves it to the connection manager."""

    response: float = 15.0  # from the end of the request
    idle: float | None = None
    duration: float | None = None
    # `max_grpc_timeout`. If set, a gRPC call's `grpc-timeout` under this cap stands in for `response`.
    response_cap: float | None = None
    response_offset: float = 0.0
    # `grpc_timeout_header_max`. If set, any `grpc-timeout` under this cap stands in for `duration`.
    duration_cap: float | None = None
    duration_offset: float = 0.0
    # In either way, or by a `max_stream_duration` of the route's own, which a backend is told.
    caps_grpc_timeout: bool = False
    request: float = 0.0
    shortest: float = inf  # nothing in config can end a call sooner

    def under(self, idle: float, duration: float, request: float) -> "Timeouts":
        """With those of the connection manager that the route serves."""
        idle = idle if self.idle is None else self.idle
        duration = duration if self.duration is None else self.duration
        shortest = min(limit or inf for limit in (self.response, idle, duration, request))
        return replace(self, idle=idle, duration=duration, request=request, shortest=shortest)

    def response_for(self, asked: float) -> float:
        """The offset comes off first, unless that would leave nothing. Zero is no limit, in and out."""
        if asked > self.response_offset:
            asked -= self.response_offset
        cap = self.response_cap or 0.0
        return min(asked, cap) if asked and cap else asked or cap

    def duration_for(self, asked: float) -> float:
        """The cap comes first. Zero is no time at all."""
        return max(0.0, min(asked, self.duration_cap or inf) - self.duration_offset)


def read_timeouts(action: RouteAction, where: Where) -> Timeouts:
    def optional(message: Message, field: str, place: Where) -> float | None:
        return seconds(message, field, place) if message.HasField(field) else None

    duration, at_duration = action.max_stream_duration, where / "max_stream_duration"
    usual_response, response_cap = Timeouts().response, optional(action, "max_grpc_timeout", where)
    duration_cap = optional(duration, "grpc_timeout_header_max", at_duration)
    if action.HasField("max_stream_duration"):
        if response_cap is not None:
            (where / "max_grpc_timeout").warn("max_stream_duration replaces this field, as in Envoy")
        usual_response, response_cap = 0.0, None
    return Timeouts(
        seconds(action, "timeout", where, usual_response),
        optional(action, "idle_timeout", where),
        optional(duration, "max_stream_duration", at_duration),
        response_cap,
        seconds(action, "grpc_timeout_offset", where),
        duration_cap,
        seconds(duration, "grpc_timeout_header_offset", at_duration),
        response_cap is not None or action.HasField("max_stream_duration"),
    )
