"""Where the number comes from that picks one of a route's weighted clusters."""

from collections.abc import Callable

from envoy.config.route.v3.route_components_pb2 import WeightedCluster

from filters.core.base.call import Call
from filters.core.reading.errors import Where
from filters.core.reading.string_match import read_header_name

_Number = Callable[[Call], int | None]

_MAX_DIGITS = 20


def read_number_source(clusters: WeightedCluster, where: Where, hash_of: _Number | None) -> _Number | None:
    """With no source, or no number from it, the call's random number decides."""
    if not clusters.header_name:
        return hash_of if clusters.use_hash_policy.value else None
    name = read_header_name(clusters.header_name, where / "header_name")

    def number_in_header(call: Call) -> int | None:
        text = call.request_headers.index.get(name, b"")
        return (
            number if text.isdigit() and len(text) <= _MAX_DIGITS and (number := int(text)) < 2**64 else None
        )

    return number_in_header
