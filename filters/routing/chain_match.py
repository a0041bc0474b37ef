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
from filters.core.reading.values import bounded

FIELDS = Fields(
    {
        FilterChainMatch: "destination_port prefix_ranges server_names transport_protocol "
        "source_prefix_ranges",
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
    sources: frozenset[Network] = frozenset()

    def overlaps(self, other: "ChainMatch") -> bool:
        """Whether some connection would fit both equally well."""
        sets = zip(
            (self.destinations, self.server_names, self.sources),
            (other.destinations, other.server_names, other.sources),
            strict=True,
        )
        same = (self.port, self.transport) == (other.port, other.transport)
        return same and all(ours == theirs or not ours.isdisjoint(theirs) for ours, theirs in sets)


def read_chain_match(message: FilterChainMatch, where: Where) -> ChainMatch:
    def networks(field: str) -> frozenset[Network]:
        return frozenset(read_each(getattr(message, field), where / field, read_network))

    for at, name in enumerate(message.server_names):
        if "*" in name.removeprefix("*."):
            raise (where / "server_names" / at).error("a wildcard must be a whole first label: *.example.com")
    if message.transport_protocol not in ("", "tls", "raw_buffer"):
        raise (where / "transport_protocol").error("this must be tls or raw_buffer")
    return ChainMatch(
        bounded(message, "destination_port", where, 0, int(message.HasField("destination_port")), 65535),
        networks("prefix_ranges"),
        frozenset(name.lower() for name in message.server_names),
        message.transport_protocol,
        networks("source_prefix_ranges"),
    )


def best_match(matches: Sequence[ChainMatch | None], connection: Connection, is_tls: bool) -> int | None:
    """The position of the best fit, or else of the default, which is None."""
    transport = "tls" if is_tls else "raw_buffer"
    criteria: list[Callable[[ChainMatch], int]] = [
        lambda match: _rank_equal(match.port, connection.destination_port),
        lambda match: _rank_address(match.destinations, connection.destination_address),
        lambda match: _rank_name(match.server_names, connection.server_name.lower()),
        lambda match: _rank_equal(match.transport, transport),
        lambda match: _rank_address(match.sources, connection.source_address),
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
