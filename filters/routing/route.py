"""A route, ready for calls."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.route.v3.route_components_pb2 import CorsPolicy, RateLimit

from filters.core.base.call import Call
from filters.core.base.verdict import Reply
from filters.core.chain.api import Override
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.formats.header_changes import HeaderChange
from filters.routing.attempt_headers import AttemptHeaders
from filters.routing.chance import draw_of
from filters.routing.mirrors import MirrorPolicy
from filters.routing.retries import RetryPolicy
from filters.routing.timeouts import Timeouts
from filters.routing.tracing import RouteTracing

NO_ROUTE = Reply(404, reason="route_not_found")
NO_CLUSTER = Reply(503, reason="cluster_not_found")

# Gives one of the proxy's own replies as the client is to get it.
Rewording = Callable[[Reply, Exchange], Reply]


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
    cors: tuple[tuple[CorsPolicy, Where], ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    """Forwards to `cluster`, answers with `reply`, or stands for its weighted `choices`."""

    name: str = ""
    virtual_host: str = ""
    summary: str = ""  # its match, in words
    metadata: Metadata | None = None
    host_metadata: Metadata | None = field(default=None, kw_only=True)
    matches_path: Callable[[bytes], bool] = lambda path: True
    # A look-up that finds every path that matches: its kind, whether it ignores case, and the key.
    path_key: tuple[str, bool, bytes] | None = field(default=None, kw_only=True)
    conditions: tuple[Callable[[Call], bool], ...] = ()

    cluster: str = ""
    cluster_header: bytes = b""
    no_cluster: Reply = NO_CLUSTER
    reply: Reply | None = None
    reword_reply: Rewording | None = None
    choices: tuple["Route", ...] = ()
    cumulative_weights: tuple[int, ...] = ()
    number_for_choice: Callable[[Call], int | None] | None = None

    # Rewrites and header changes, applied after the filters.
    request_changes: tuple[HeaderChange, ...] = ()
    response_changes: tuple[HeaderChange, ...] = ()
    attempt_headers: AttemptHeaders | None = None
    timeouts: Timeouts = field(default_factory=Timeouts)
    retry: RetryPolicy | None = None
    body_limit: int | None = None  # for a retry policy that takes its place
    mirrors: tuple[MirrorPolicy, ...] = ()
    upgrades: Mapping[bytes, bool] | None = None  # whether each kind is enabled
    hash_of: Callable[[Call], int | None] | None = None
    tracing: RouteTracing | None = None

    filter_settings: FilterSettings = FilterSettings()
    chain: Chain = field(default_factory=Chain)  # from the connection manager that the route serves

    def choose(self, call: Call) -> "Route":
        weights = self.cumulative_weights
        number = None if self.number_for_choice is None else self.number_for_choice(call)
        return self.choices[
            bisect_right(weights, (draw_of(call) if number is None else number) % weights[-1])
        ]
