"""The filter API.

A filter is built once per config, off the event loop, and shared by all calls. It overrides only the hooks
that it needs; the others cost nothing. Bodies and trailers are reached through a `Tap` (see `body.py`).
"""

import importlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

from envoy.config.core.v3.base_pb2 import Node
from envoy.config.core.v3.grpc_service_pb2 import GrpcService
from envoy.config.route.v3.route_components_pb2 import CorsPolicy, RateLimit
from envoy.config.trace.v3.http_tracer_pb2 import Tracing
from google.protobuf import any_pb2
from google.protobuf.message import Message

from filters.core.base.call import Call
from filters.core.base.channel import Channel, HttpClient
from filters.core.base.headers import Headers
from filters.core.base.metrics import Counter, Metrics
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.context import Needs, Options, Reloads, Services, Shared
from filters.core.chain.exchange import Exchange
from filters.core.chain.grpc_service import read_grpc_service
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of, type_name, unpack, unsupported_type

_Config = TypeVar("_Config")
_Shared = TypeVar("_Shared", bound=Shared)
_Compiled = TypeVar("_Compiled")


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

    config: Message | dict[str, Any]
    where: Where
    # Names the virtual host or route that holds it, and stays the same across swaps: a key for state.
    scope: str
    # The full name of its type, which a dict does not tell.
    type_name: str = ""

    def as_type(self, expected: type[_Config]) -> _Config:
        if not isinstance(self.config, expected):
            raise self.where.error(f"the filter of this name does not take {self.type_name}")
        return self.config


@dataclass(frozen=True, slots=True)
class RouteSettings:
    """What a route says to one filter. Routes that say the same share one result of `for_route`."""

    # Least specific first: route configuration, virtual host, route, weighted cluster.
    overrides: Sequence[Override] = ()
    route_rate_limits: Sequence[tuple[RateLimit, Where]] = ()
    host_rate_limits: Sequence[tuple[RateLimit, Where]] = ()
    include_host_rate_limits: bool = False
    exists: bool = True  # False for the calls that no route matches
    cors: Sequence[tuple[CorsPolicy, Where]] = ()  # the virtual host's `cors` field, then the route's


class Role(Enum):
    """What a filter is to a call that comes in another protocol than gRPC. See `order.py`."""

    JUDGES = auto()  # may refuse a call, or decide something by its method
    EDITS = auto()  # only changes headers
    COUNTS = auto()  # changes nothing, and also meets the calls that are refused on arrival
    ADMITS_PAGES = auto()  # CORS
    WRAPS = auto()  # works on the client's own HTTP, as compression does, if it stands before a converter
    CONVERTS = auto()
    CONVERTS_AND_JUDGES = auto()  # holds filters of both kinds
    MARKS_PLACE = auto()


class Filter:
    role = Role.JUDGES
    # True if its verdict rests on the route's metadata. It then runs again when a re-route changes that.
    reads_route_metadata = False
    # The query parameters in which it looks for one. A later transcoder does not take them for unknown.
    query_credentials: frozenset[bytes] = frozenset()

    def on_request_headers(self, call: Exchange) -> Verdict:
        """Runs in chain order, before the backend is chosen."""
        return None

    def on_response_headers(self, call: Exchange) -> Verdict:
        """Runs in reverse order. As in Envoy it also sees local replies, even an earlier filter's."""
        return None

    def on_done(self, call: Exchange) -> None:
        """Runs exactly once, however the call ended, even if no other hook of this filter ran."""

    def recheck(self, call: Exchange, passed_on: Headers) -> Reply | None:
        """Its refusal of an open call's stand-in, for `--recheck-open-calls`. Counts nothing.

        `passed_on` are the headers that left this place in the chain when the call began.
        """
        return None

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


class Registry:
    """The filter types that config can name. A built-in one is imported when config first names it."""

    def __init__(self, built_in: Sequence[Sequence[str]], extra: Iterable[FilterType] = ()) -> None:
        self._by_config: dict[str, FilterType | str] = {row[1]: row[0] for row in built_in}
        self._by_route_config: dict[str, FilterType | str] = {
            name: row[0] for row in built_in for name in row[2:]
        }
        for filter_type in extra:
            name = name_of(filter_type.config)
            if name in self._by_config:
                raise ValueError(f"a filter named {name!r} already exists")
            self._by_config[name] = filter_type
            self._by_route_config.update(dict.fromkeys(map(name_of, filter_type.route_configs), filter_type))

    def find(self, typed_config: any_pb2.Any, where: Where) -> FilterType:
        return _find(self._by_config, typed_config, where)

    def find_for_route(self, typed_config: any_pb2.Any, where: Where) -> FilterType:
        return _find(self._by_route_config, typed_config, where)

    def knows(self, name: str) -> bool:
        """Whether a filter has a config or per-route config of that type."""
        return name in self._by_config or name in self._by_route_config


def _find(table: dict[str, FilterType | str], typed_config: any_pb2.Any, where: Where) -> FilterType:
    name = type_name(typed_config, where)
    if name not in table:
        raise where.error(unsupported_type(name, table))
    entry = table[name]
    filter_type: FilterType = importlib.import_module(entry).FILTER_TYPE if isinstance(entry, str) else entry
    return filter_type


@dataclass(frozen=True, slots=True)
class Environment:
    """The part of a build that lasts as long as the process. Its tables hold only what is in use."""

    services: Services
    options: Options = field(default_factory=Options)
    metrics: Metrics = field(default_factory=Metrics)
    registry: Registry = field(kw_only=True)
    shared: WeakValueDictionary[Hashable, Shared] = field(default_factory=WeakValueDictionary)
    compiled: WeakValueDictionary[Hashable, Any] = field(default_factory=WeakValueDictionary)
    node: Node = field(default_factory=Node)  # the bootstrap's
    tracing: Tracing = field(default_factory=Tracing)  # likewise
    reloads: Reloads = field(default_factory=Reloads)


@dataclass(frozen=True, slots=True)
class BuildContext:
    environment: Environment
    listener: str = ""
    filter: str = ""  # the name that config gave to the filter being built
    needs: Needs = field(default_factory=Needs)

    @property
    def options(self) -> Options:
        return self.environment.options

    @property
    def metrics(self) -> Metrics:
        return self.environment.metrics

    @property
    def labels(self) -> Mapping[str, str]:
        """The labels that every metric of a filter carries."""
        return {"listener": self.listener, "filter": self.filter}

    def outcomes(self, name: str, help: str, outcomes: str, **labels: str) -> dict[str, Counter]:
        """A counter for each word of `outcomes`, with that word as its `outcome` label."""
        labels = {**self.labels, **labels}
        return {each: self.metrics.counter(name, help, outcome=each, **labels) for each in outcomes.split()}

    def named(self, name: str) -> "BuildContext":
        return replace(self, filter=name)

    def shared(self, key: Hashable, create: Callable[[], _Shared]) -> _Shared:
        """The state that a live snapshot keeps under `key`, or else new state."""
        state = self.environment.shared.get(key)
        if state is None:
            state = self.environment.shared[key] = create()
        self.needs.shared[key] = state
        return cast(_Shared, state)

    def compiled(self, key: Hashable, create: Callable[[], _Compiled]) -> _Compiled:
        """A pure result of `key`, reused while anything holds it. `create` must not add to `needs`."""
        result = self.environment.compiled.get(key)
        if result is None:
            result = self.environment.compiled[key] = create()
        return cast(_Compiled, result)

    def channel(self, grpc_service: GrpcService, where: Where) -> Channel:
        """A channel to a service, whose fields this checks."""
        target, own_cluster = read_grpc_service(grpc_service, where)
        if own_cluster is None:
            self.needs.clusters.setdefault(target.cluster, where / "envoy_grpc" / "cluster_name")
        else:
            self.needs.own_clusters.setdefault(target.cluster, (own_cluster, where / "google_grpc"))
        return self.environment.services.channel(target)

    def http_client(self, cluster: str, where: Where) -> HttpClient:
        self.needs.http1_clusters.setdefault(cluster, where)
        return self.environment.services.http_client(cluster)

    def build_filter(self, typed_config: any_pb2.Any, where: Where) -> tuple[FilterType, Filter]:
        """Builds the filter named `self.filter`. `where` is the place of `typed_config`."""
        filter_type = self.environment.registry.find(typed_config, where)
        config = unpack(typed_config, where, [filter_type.config])
        if isinstance(config, dict):
            return filter_type, filter_type.build(config, where / "value", self)
        filter_type.fields.check(config, where)
        return filter_type, filter_type.build(config, where, self)

    def read_override(self, typed_config: any_pb2.Any, where: Where, scope: str) -> Override:
        """Unpacks and checks a per-route config of any known filter."""
        filter_type = self.environment.registry.find_for_route(typed_config, where)
        config = unpack(typed_config, where, filter_type.route_configs)
        if isinstance(config, dict):
            return Override(config, where / "value", scope, type_name(typed_config, where))
        filter_type.fields.check(config, where)
        return Override(config, where, scope, type_name(typed_config, where))
