"""A route, ready for calls."""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.route.v3.route_components_pb2 import RateLimit

from filters.core.base.call import Call
from filters.core.base.verdict import Reply
from filters.core.chain.api import Override
from filters.core.chain.chain import Chain
from filters.core.reading.errors import Where
from filters.formats.header_changes import HeaderChange
from filters.routing.retries import RetryPolicy

NO_ROUTE = Reply(404, reason="route_not_found")
NO_CLUSTER = Reply(503, reason="cluster_not_found")


@dataclass(frozen=True, slots=True)
class Timeouts:
    """In seconds. Zero is no limit, and None leaves it to the connection manager."""

    response: float = 15.0  # from the end of the request
    idle: float | None = None
    duration: float | None = None
    # If set, a gRPC call is bounded by its own `grpc-timeout` under this cap, in place of `response`.
    max_grpc_timeout: float | None = None
    # If set, a call with a `grpc-timeout` is bounded by that under this cap, in place of `duration`.
    grpc_header_cap: float | None = None
    grpc_offset: float = 0.0
    caps_grpc_timeout: bool = False  # by either of the two fields above
    request: float = 0.0
    shortest: float = inf  # nothing in config can end a call sooner

    def under(self, idle: float, duration: float, request: float) -> "Timeouts":
        """With those of the connection manager that the route serves."""
        idle = idle if self.idle is None else self.idle
        duration = duration if self.duration is None else self.duration
        shortest = min(limit or inf for limit in (self.response, idle, duration, request))
        return replace(self, idle=idle, duration=duration, request=request, shortest=shortest)

    def grpc_budget(self, asked: float | None) -> float:
        """How long a gRPC call may take: what it asked for, under the cap and less the offset."""
        cap = self.grpc_header_cap if self.max_grpc_timeout is None else self.max_grpc_timeout
        if asked is None:
            return self.max_grpc_timeout or inf
        if cap is None:
            return asked
        asked = min(asked, cap or inf)
        return asked - self.grpc_offset if asked > self.grpc_offset else asked


@dataclass(frozen=True, slots=True)
class PerFilter:
    """What one level of the route configuration says of one filter."""

    override: Override | None
    disabled: bool
    where: Where


@dataclass(frozen=True, slots=True)
class FilterSettings:
    # Least specific first.
    levels: tuple[Mapping[str, PerFilter], ...] = ()
    route_rate_limits: Sequence[tuple[RateLimit, Where]] = ()
    host_rate_limits: Sequence[tuple[RateLimit, Where]] = ()
    include_host_rate_limits: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    """Forwards to `cluster`, answers with `reply`, or stands for its weighted `choices`."""

    name: str = ""
    virtual_host: str = ""
    summary: str = ""  # its match, in words
    metadata: Metadata | None = None
    matches_path: Callable[[bytes], bool] = lambda path: True
    conditions: tuple[Callable[[Call], bool], ...] = ()

    cluster: str = ""
    cluster_header: bytes = b""
    no_cluster: Reply = NO_CLUSTER
    reply: Reply | None = None
    choices: tuple["Route", ...] = ()
    cumulative_weights: tuple[int, ...] = ()

    # Rewrites and header changes, applied after the filters.
    request_changes: tuple[HeaderChange, ...] = ()
    response_changes: tuple[HeaderChange, ...] = ()
    host_from_endpoint: bool = False
    timeouts: Timeouts = Timeouts()
    retry: RetryPolicy | None = None
    hash_of: Callable[[Call], int | None] | None = None

    filter_settings: FilterSettings = FilterSettings()
    chain: Chain = field(default_factory=Chain)  # from the connection manager that the route serves

    def choose(self) -> "Route":
        return random.choices(self.choices, cum_weights=self.cumulative_weights)[0]
