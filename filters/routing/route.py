"""A route, ready for calls."""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from config.resources.routes.retries import RetryPolicy
from filters.core.base.call import Call
from filters.core.base.verdict import Reply
from filters.core.chain.api import Override
from filters.core.chain.chain import Chain
from filters.core.reading.errors import Where
from filters.formats.header_changes import HeaderChange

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
    route_rate_limits: Sequence[tuple[Any, Where]] = ()
    host_rate_limits: Sequence[tuple[Any, Where]] = ()
    include_host_rate_limits: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    """Forwards to `cluster`, answers with `reply`, or stands for its weighted `choices`."""

    name: str = ""
    virtual_host: str = ""
    summary: str = ""  # its match, in words
    metadata: Any | None = None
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
    # These two come from the connection manager that the route serves.
    chain: Chain = field(default_factory=Chain)
    shortest_timeout: float = inf  # nothing in config can end a call sooner

    def choose(self) -> "Route":
        return random.choices(self.choices, cum_weights=self.cumulative_weights)[0]
