"""The filter API.

A filter is built once per config, off the event loop, and shared by all calls. It overrides only the hooks
that it needs; the others cost nothing. Bodies and trailers are reached through a `Tap` (see `body.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from google.protobuf.message import Message

from filters.core.base.call import Call
from filters.core.base.verdict import Verdict
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields

if TYPE_CHECKING:
    from filters.core.chain.context import BuildContext
    from filters.core.chain.exchange import Exchange


@dataclass(slots=True)
class Step:
    """A node of an explanation or a description. `facts` hold only JSON values."""

    kind: str
    text: str
    facts: dict[str, Any] = field(default_factory=dict)
    steps: list["Step"] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Override:
    """An entry of `typed_per_filter_config`, unpacked and with its fields checked."""

    config: Any
    where: Where
    # Names the virtual host or route that holds it, and stays the same across swaps: a key for state.
    scope: str
    # The full name of its type, which a dict does not tell.
    type_name: str = ""


@dataclass(frozen=True, slots=True)
class RouteSettings:
    """What a route says to one filter. Routes that say the same share one result of `for_route`."""

    # Least specific first: route configuration, virtual host, route, weighted cluster.
    overrides: Sequence[Override] = ()
    # The `envoy.config.route.v3.RateLimit` messages of the route and its virtual host.
    route_rate_limits: Sequence[tuple[Any, Where]] = ()
    host_rate_limits: Sequence[tuple[Any, Where]] = ()
    include_host_rate_limits: bool = False


class Filter:
    # True if its verdict rests on the route's metadata. It then runs again when a re-route changes that.
    reads_route_metadata = False

    def on_request_headers(self, call: "Exchange") -> Verdict:
        """Runs in chain order, before the backend is chosen."""
        return None

    def on_response_headers(self, call: "Exchange") -> Verdict:
        """Runs in reverse order. As in Envoy it also sees local replies, even an earlier filter's."""
        return None

    def on_done(self, call: "Exchange") -> None:
        """Runs exactly once, however the call ended, even if no other hook of this filter ran."""

    def for_route(self, route: RouteSettings, context: "BuildContext") -> "Filter | None":
        """The filter as it applies on a route, or None if it is off there. Runs at load, for every route."""
        return self

    def explain(self, call: Call) -> list[Step]:
        """What this filter would decide, and why. Spends no token, counts nothing and calls no server."""
        return []

    def describe(self) -> list[Step]:
        """The filter's rules and their counters, for the admin page."""
        return []


@dataclass(frozen=True, slots=True)
class FilterType:
    """How config names a filter, and how to build it.

    `config` is a protobuf class, or for Matchgate's own filters the `type_url` of a `TypedStruct`, whose
    `value` then arrives as a dict. `fields` is checked before `build` and `for_route` see a message.
    """

    name: str
    config: type[Message] | str
    build: Callable[[Any, Where, "BuildContext"], Filter]
    fields: Fields = field(default_factory=Fields)
    route_configs: tuple[type[Message] | str, ...] = ()
