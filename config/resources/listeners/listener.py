"""A `Listener`."""

from dataclasses import dataclass, replace

from envoy.config.core.v3 import address_pb2
from envoy.config.listener.v3 import listener_components_pb2 as components
from envoy.config.listener.v3 import listener_pb2
from envoy.extensions.filters.listener.tls_inspector.v3.tls_inspector_pb2 import TlsInspector
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)
from google.protobuf.message import Message

from config.loading.kinds import Reference
from config.resources.listeners import socket_options
from config.resources.listeners.connection_manager import (
    ConnectionManager,
    ManagerPlan,
    read_connection_manager,
)
from config.resources.tls import contexts
from config.resources.tls.contexts import Tls, TlsPlan, read_transport_socket
from filters.core.base.call import Connection
from filters.core.chain.api import BuildContext
from filters.core.reading import addresses
from filters.core.reading.addresses import Address, read_address
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import required, seconds, wrapped
from filters.routing import chain_match
from filters.routing.chain_match import ChainMatch, best_match, read_chain_match

FIELDS = Fields(
    {
        listener_pb2.Listener: "per_connection_buffer_limit_bytes listener_filters_timeout "
        "continue_on_listener_filters_timeout "
        "name address additional_addresses filter_chains default_filter_chain "
        "listener_filters tcp_backlog_size socket_options",
        listener_pb2.AdditionalAddress: "address",
        components.ListenerFilter: "name typed_config",
        components.FilterChain: "name filter_chain_match filters transport_socket "
        "transport_socket_connect_timeout",
        components.Filter: "name typed_config",
    },
    addresses.FIELDS,
    chain_match.FIELDS,
    contexts.FIELDS,
    socket_options.FIELDS,
)


@dataclass(frozen=True, slots=True)
class Binding:
    """An address to listen on. The other fields apply when its socket is first opened."""

    address: Address
    where: Where
    dual_stack: bool = False
    mode: int = 0
    backlog: int = 4096
    socket_options: tuple[tuple[int, int, int], ...] = ()  # for TCP


@dataclass(frozen=True, slots=True)
class Greeting:
    """What holds for a connection before it has a filter chain."""

    write_buffer: int = 0  # zero is the proxy's default
    filters_timeout: float | None = None  # None with no listener filter; zero for no limit
    outlasts_filters: bool = False


@dataclass(frozen=True, slots=True)
class ChainPlan:
    name: str
    match: ChainMatch | None  # None for the default chain
    handshake_timeout: float
    tls: TlsPlan | None
    manager: ManagerPlan


@dataclass(frozen=True, slots=True)
class ListenerPlan:
    """A listener without what other resources give it: routes by RDS, filters by ECDS, and secrets."""

    name: str
    bindings: tuple[Binding, ...]
    chains: tuple[ChainPlan, ...]
    greeting: Greeting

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

    def chain_for(self, connection: Connection, is_tls: bool) -> FilterChain | None:
        position = best_match([chain.match for chain in self.chains], connection, is_tls)
        return None if position is None else self.chains[position]


def read_listener(
    message: listener_pb2.Listener, where: Where, context: BuildContext, stamps: Stamps
) -> ListenerPlan:
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    options = []
    with problems:
        options = read_each(
            message.socket_options, where / "socket_options", socket_options.read_socket_option
        )
    bindings = []
    holders = [
        (extra, where / "additional_addresses" / at) for at, extra in enumerate(message.additional_addresses)
    ]
    for holder, place in [(message, where), *holders]:
        with problems:
            binding = read_binding(holder, place, wrapped(message, "tcp_backlog_size", 4096))
            bindings.append(replace(binding, socket_options=tuple(options)))
    for at, listener_filter in enumerate(message.listener_filters):
        with problems:
            # Every listener inspects the TLS hello, so this filter is only checked.
            place = where / "listener_filters" / at / "typed_config"
            FIELDS.check(unpack(listener_filter.typed_config, place, [TlsInspector]), place)

    with problems:
        greeting = Greeting(
            message.per_connection_buffer_limit_bytes.value,
            seconds(message, "listener_filters_timeout", where, 15.0) if message.listener_filters else None,
            message.continue_on_listener_filters_timeout,
        )

    chains: list[ChainPlan] = []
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
            chains.append(_read_chain(chain, where / "filter_chains" / at, match, context, stamps))
    with problems:
        if message.HasField("default_filter_chain"):
            place = where / "default_filter_chain"
            if message.default_filter_chain.HasField("filter_chain_match"):
                (place / "filter_chain_match").warn(
                    "the default chain takes any connection, whatever this says"
                )
            chains.append(_read_chain(message.default_filter_chain, place, None, context, stamps))
        else:
            required(message, "filter_chains", where)
    problems.raise_if_any()
    return ListenerPlan(context.listener, tuple(bindings), tuple(chains), greeting)


def read_binding(holder: Message, where: Where, backlog: int = 128) -> Binding:
    """From any message with an `address`."""
    address: address_pb2.Address = required(holder, "address", where)
    where = where / "address"
    dual_stack, mode = address.socket_address.ipv4_compat, address.pipe.mode
    return Binding(read_address(address, where), where, dual_stack, mode, min(backlog, 65535))


def _read_chain(
    chain: components.FilterChain,
    where: Where,
    match: ChainMatch | None,
    context: BuildContext,
    stamps: Stamps,
) -> ChainPlan:
    problems = Problems()
    with problems:
        tls = read_transport_socket(chain, where, stamps, server_side=True)
    with problems:
        required(chain, "filters", where)
    for at, network_filter in enumerate(chain.filters):
        with problems:
            place = where / "filters" / at / "typed_config"
            message = unpack(network_filter.typed_config, place, [HttpConnectionManager])
            if at != len(chain.filters) - 1:
                raise place.error("the HTTP connection manager must be the last network filter")
            manager = read_connection_manager(message, place, context, stamps)
    with problems:
        handshake_timeout = seconds(chain, "transport_socket_connect_timeout", where)
    problems.raise_if_any()
    return ChainPlan(chain.name, match, handshake_timeout, tls, manager)
