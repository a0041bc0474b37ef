"""Choosing a listener's filter chain for a connection."""

import ipaddress
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from envoy.config.listener.v3.listener_components_pb2 import FilterChainMatch

from filters.core.base.call import Connection
from filters.core.reading import addresses
from filters.core.reading.addresses import Network, read_network
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, enum_name

FIELDS = Fields(
    {
        FilterChainMatch: "destination_port prefix_ranges server_names transport_protocol "
        "application_protocols direct_source_prefix_ranges source_type source_prefix_ranges source_ports",
    },
    addresses.FIELDS,
)

# A criterion's rank says how closely it fits a connection; one that is not set fits any, but least closely.
_NO_FIT = -1
_UNSET = 0
_EXACT = 1 << 16


@dataclass(frozen=True, slots=True)
class ChainMatch:
    port: int = 0
    destinations: frozenset[Network] = frozenset()
    server_names: frozenset[str] = frozenset()
    transport: str = ""
    protocols: frozenset[str] = frozenset()
    direct_sources: frozenset[Network] = frozenset()
    source_type: str = ""
    sources: frozenset[Network] = frozenset()
    source_ports: frozenset[int] = frozenset()

    @property
    def needs_hello(self) -> bool:
        return bool(self.server_names or self.transport or self.protocols)

    def overlaps(self, other: "ChainMatch") -> bool:
        """Whether both list some value for each criterion, or both none."""
        same = (self.port, self.transport, self.source_type) == (
            other.port,
            other.transport,
            other.source_type,
        )
        pairs = zip(self._lists, other._lists, strict=True)
        return same and all(ours == theirs or not ours.isdisjoint(theirs) for ours, theirs in pairs)

    @property
    def _lists(self) -> tuple[frozenset[object], ...]:
        return (
            self.server_names,
            self.destinations,
            self.protocols,
            self.direct_sources,
            self.sources,
            self.source_ports,
        )


def read_chain_match(message: FilterChainMatch, where: Where) -> ChainMatch:
    def networks(field: str) -> frozenset[Network]:
        return frozenset(read_each(getattr(message, field), where / field, read_network))

    for at, name in enumerate(message.server_names):
        if "*" in name.removeprefix("*."):
            raise (where / "server_names" / at).error("a wildcard must be a whole first label: *.example.com")
    if message.transport_protocol not in ("", "tls", "raw_buffer"):
        (where / "transport_protocol").warn("no connection fits this: each is tls or raw_buffer")
    for at, port in enumerate(message.source_ports):
        if not 0 < port < 65536:
            raise (where / "source_ports" / at).error("this must be from 1 to 65535")
    return ChainMatch(
        bounded(message, "destination_port", where, 0, int(message.HasField("destination_port")), 65535),
        networks("prefix_ranges"),
        frozenset(name.lower() for name in message.server_names),
        message.transport_protocol,
        frozenset(message.application_protocols),
        networks("direct_source_prefix_ranges"),
        enum_name(message, "source_type", where).removeprefix("ANY"),
        networks("source_prefix_ranges"),
        frozenset(message.source_ports),
    )


_ANY = ChainMatch()


def best_match(matches: Sequence[ChainMatch | None], connection: Connection, is_tls: bool) -> int | None:
    """The position of the best fit, or else of the default, which is None."""
    if len(matches) == 1 and matches[0] in (None, _ANY):
        return 0
    transport = "tls" if is_tls else "raw_buffer"
    criteria: list[Callable[[ChainMatch], int]] = [
        lambda match: _rank_equal(match.port, connection.destination_port),
        lambda match: _rank_address(match.destinations, connection.destination_address),
        lambda match: _rank_name(match.server_names, connection.server_name.lower()),
        lambda match: _rank_equal(match.transport, transport),
        lambda match: _rank_first_of(match.protocols, connection.offered_protocols),
        lambda match: _rank_address(match.direct_sources, (connection.direct or connection).source_address),
        lambda match: (
            _rank_equal(match.source_type, _source_type(connection)) if match.source_type else _UNSET
        ),
        lambda match: _rank_address(match.sources, connection.source_address),
        lambda match: _rank_first_of(match.source_ports, (connection.source_port,)),
    ]
    remaining = {at: match for at, match in enumerate(matches) if match is not None}
    # As in Envoy, each criterion narrows the choice, and none goes back.
    for rank in criteria:
        best = max(map(rank, remaining.values()), default=_NO_FIT)
        if best == _NO_FIT:
            return matches.index(None) if None in matches else None
        remaining = {at: match for at, match in remaining.items() if rank(match) == best}
    return min(remaining)


def _rank_equal(wanted: object, actual: object) -> int:
    if not wanted:
        return _UNSET
    return _EXACT if wanted == actual else _NO_FIT


def _rank_first_of(wanted: frozenset[object], offered: Sequence[object]) -> int:
    if not wanted:
        return _UNSET
    return next((_EXACT - at for at, each in enumerate(offered) if each in wanted), _NO_FIT)


def _source_type(connection: Connection) -> str:
    source = connection.source_address
    is_local = (
        "/" in source or source[:1] in "@" or source in ("127.0.0.1", "::1", connection.destination_address)
    )
    return "SAME_IP_OR_LOOPBACK" if is_local else "EXTERNAL"


def _rank_address(networks: frozenset[Network], text: str) -> int:
    if not networks:
        return _UNSET
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return _NO_FIT
    return max((network.prefixlen + 1 for network in networks if address in network), default=_NO_FIT)


def _rank_name(names: frozenset[str], server_name: str) -> int:
    if not names:
        return _UNSET
    if server_name in names:
        return _EXACT
    return max((len(n) for n in names if n.startswith("*.") and server_name.endswith(n[1:])), default=_NO_FIT)
