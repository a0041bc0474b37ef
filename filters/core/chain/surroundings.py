"""The parts of the config that a call has met, and their metadata."""

from collections.abc import Callable, Mapping

from envoy.config.core.v3.base_pb2 import Metadata

from filters.core.base.call import UpstreamDetails
from filters.core.chain.exchange import Exchange
from filters.core.chain.views import ClusterView

_EMPTY = Metadata()


def cluster_of(call: Exchange) -> ClusterView | None:
    return None if call.route is None else call.clusters.get(call.route.cluster)


def upstream_details(call: Exchange) -> UpstreamDetails | None:
    return None if call.record.upstream is None else call.record.upstream.details


# By Envoy's name for each. None where the call has no such part.
METADATA_SOURCES: Mapping[str, Callable[[Exchange], Metadata | None]] = {
    "ROUTE": lambda call: None if call.route is None else call.route.metadata or _EMPTY,
    "VIRTUAL_HOST": lambda call: None if call.route is None else call.route.host_metadata or _EMPTY,
    "CLUSTER": lambda call: None if (found := cluster_of(call)) is None else found.spec.metadata or _EMPTY,
    "UPSTREAM_HOST": lambda call: None if (found := upstream_details(call)) is None else found.metadata,
    "LISTENER": lambda call: call.site.listener_metadata or _EMPTY,
    "LISTENER_FILTER_CHAIN": lambda call: call.site.chain_metadata or _EMPTY,
}
