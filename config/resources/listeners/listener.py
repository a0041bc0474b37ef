"""A `Listener`."""

from dataclasses import dataclass

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.listener.v3 import listener_components_pb2 as components
from envoy.config.listener.v3 import listener_pb2
from envoy.extensions.filters.network.connection_limit.v3.connection_limit_pb2 import ConnectionLimit
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)

from config.loading.kinds import Reference
from config.resources.access_log import reader as access_log
from config.resources.listeners import bindings
from config.resources.listeners.bindings import Binding, read_bindings
from config.resources.listeners.connection_manager import (
    ConnectionManager,
    ManagerPlan,
    read_connection_manager,
)
from config.resources.listeners.screening import (
    Inspection,
    Limit,
    Screening,
    read_limit,
    read_listener_filters,
)
from config.resources.process.overload import LISTENER_FIELDS, ListenerLimits, read_listener_limits
from config.resources.tls import contexts
from config.resources.tls.contexts import Tls, TlsPlan, read_transport_socket
from filters.core.base.call import Connection
from filters.core.chain.api import BuildContext
from filters.core.chain.views import NO_SITE, Site
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import lenient_seconds, own_metadata, required, seconds
from filters.routing import chain_match
from filters.routing.chain_match import ChainMatch, best_match, read_chain_match

FIELDS = Fields(
    {
        listener_pb2.Listener: "per_connection_buffer_limit_bytes listener_filters_timeout "
        "continue_on_listener_filters_timeout access_log name filter_chains default_filter_chain "
        "listener_filters metadata traffic_direction",
        components.ListenerFilter: "name typed_config",
        components.FilterChain: "name filter_chain_match filters transport_socket "
        "transport_socket_connect_timeout metadata",
        Metadata: "filter_metadata typed_filter_metadata",
        components.Filter: "name typed_config",
    },
    access_log.FIELDS,
    bindings.FIELDS,
    chain_match.FIELDS,
    contexts.FIELDS,
    LISTENER_FIELDS,
)


@dataclass(frozen=True, slots=True)
class Greeting:
    """What holds for a connection before it has a filter chain."""

    write_buffer: int = 0  # zero is the proxy's default
    filters_timeout: float | None = None  # None with no listener filter; zero for no limit
    outlasts_filters: bool = False
    screening: Screening | None = None
    dead_ends: tuple[ChainMatch, ...] = ()  # of the chains with no filter, which close their connections
    site: Site = NO_SITE

    @property
    def reads_proxy_header(self) -> bool:
        return self.screening is not None and self.screening.header is not None


@dataclass(frozen=True, slots=True)
class ChainPlan:
    name: str
    match: ChainMatch | None  # None for the default chain
    handshake_timeout: float
    tls: TlsPlan | None
    manager: ManagerPlan
    limits: list[Limit]


@dataclass(frozen=True, slots=True)
class ListenerPlan:
    """A listener without what other resources give it: routes by RDS, filters by ECDS, and secrets."""

    name: str
    bindings: tuple[Binding, ...]
    chains: tuple[ChainPlan, ...]
    greeting: Greeting
    limits: ListenerLimits

    @property
    def references(self) -> list[Reference]:
        return [
            reference
            for chain in self.chains
            for reference in chain.manager.references + (chain.tls.references if chain.tls else [])
        ]


@dataclass(frozen=True, slots=True)
class FilterChain:
    name: str
    match: ChainMatch | None
    handshake_timeout: float  # zero leaves it to the proxy's own limit
    tls: Tls | None
    manager: ConnectionManager


@dataclass(frozen=True, slots=True)
class Listener:
    name: str
    bindings: tuple[Binding, ...]
    chains: tuple[FilterChain, ...]  # the default chain, if any, is last
    greeting: Greeting
    limits: ListenerLimits

    def chain_for(self, connection: Connection, is_tls: bool) -> FilterChain | None:
        matches = [*(chain.match for chain in self.chains), *self.greeting.dead_ends]
        position = best_match(matches, connection, is_tls)
        return None if position is None or position >= len(self.chains) else self.chains[position]


def read_listener(
    message: listener_pb2.Listener, where: Where, context: BuildContext, stamps: Stamps
) -> ListenerPlan:
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    with problems:
        addresses = read_bindings(message, where)
    with problems:
        header, inspection = read_listener_filters(message.listener_filters, where / "listener_filters")
    with problems:
        logs = access_log.read_access_logs(message.access_log, where / "access_log", stamps, context)
    with problems:
        filters_timeout = lenient_seconds(message, "listener_filters_timeout", where, 15.0)
    site = Site(context.environment.node, own_metadata(message), message.traffic_direction)
    with problems:
        chains, dead_ends = _read_chains(message, where, context, stamps, site)
    problems.raise_if_any()
    limits = {chain.match: chain.limits for chain in chains if chain.limits}
    is_screened = header or logs or limits or inspection != Inspection()
    greeting = Greeting(
        message.per_connection_buffer_limit_bytes.value,
        filters_timeout if message.listener_filters else None,
        message.continue_on_listener_filters_timeout,
        Screening(header, inspection, logs, limits) if is_screened else None,
        dead_ends,
        site,
    )
    return ListenerPlan(context.listener, addresses, chains, greeting, read_listener_limits(message))


def _read_chains(
    message: listener_pb2.Listener, where: Where, context: BuildContext, stamps: Stamps, site: Site
) -> tuple[tuple[ChainPlan, ...], tuple[ChainMatch, ...]]:
    problems = Problems()
    chains: list[ChainPlan | None] = []
    matches: list[ChainMatch] = []
    for at, chain in enumerate(message.filter_chains):
        match = None
        with problems:
            at_match = where / "filter_chains" / at / "filter_chain_match"
            match = read_chain_match(chain.filter_chain_match, at_match)
            if any(map(match.overlaps, matches)):
                raise at_match.error("an earlier filter chain matches the same connections")
            matches.append(match)
        with problems:
            chains.append(_read_chain(chain, where / "filter_chains" / at, match, context, stamps, site))
    with problems:
        if message.HasField("default_filter_chain"):
            place = where / "default_filter_chain"
            if message.default_filter_chain.HasField("filter_chain_match"):
                (place / "filter_chain_match").warn(
                    "the default chain takes any connection, whatever this says"
                )
            chains.append(_read_chain(message.default_filter_chain, place, None, context, stamps, site))
        else:
            required(message, "filter_chains", where)
    problems.raise_if_any()
    dead_ends = tuple(match for match, chain in zip(matches, chains, strict=False) if chain is None)
    return tuple(chain for chain in chains if chain is not None), dead_ends


def _read_chain(
    chain: components.FilterChain,
    where: Where,
    match: ChainMatch | None,
    context: BuildContext,
    stamps: Stamps,
    site: Site,
) -> ChainPlan | None:
    """None for a chain with no filter."""
    problems = Problems()
    limits = []
    site = site._replace(chain_name=chain.name, chain_metadata=own_metadata(chain))
    with problems:
        socket = chain.transport_socket if chain.HasField("transport_socket") else None
        tls = read_transport_socket(socket, where, stamps, server_side=True)
    for at, network_filter in enumerate(chain.filters):
        with problems:
            place = where / "filters" / at / "typed_config"
            message = unpack(network_filter.typed_config, place, [HttpConnectionManager, ConnectionLimit])
            if isinstance(message, HttpConnectionManager) != (at == len(chain.filters) - 1):
                raise place.error("the HTTP connection manager must be the last network filter")
            if isinstance(message, HttpConnectionManager):
                manager = read_connection_manager(message, place, context, stamps, site)
            elif (limit := read_limit(message, place, match, at, context)) is not None:
                limits.append(limit)
    with problems:
        handshake_timeout = seconds(chain, "transport_socket_connect_timeout", where)
    problems.raise_if_any()
    if not chain.filters:
        (where / "filters").warn("with no filter, this chain closes its connections")
        return None
    if tls is not None:
        tls = tls.speaking(manager.settings.codec)
    return ChainPlan(chain.name, match, handshake_timeout, tls, manager, limits)
