"""What the bootstrap says of all clusters: the resolver, and where this proxy stands among its peers."""

from dataclasses import dataclass, replace

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap, ClusterManager

from config.resources.clusters import dns
from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.dns import Resolver, read_resolver
from config.resources.clusters.endpoints import Zone, zone_of
from filters.core.reading.errors import Where, did_you_mean
from filters.core.reading.fields import Fields

_RESOLVER_FIELDS = "typed_dns_resolver_config dns_resolution_config use_tcp_for_dns_lookups"

FIELDS = Fields(
    {Bootstrap: f"cluster_manager {_RESOLVER_FIELDS}", ClusterManager: "local_cluster_name"}, dns.FIELDS
)


@dataclass(frozen=True, slots=True)
class ClusterDefaults:
    resolver: Resolver | None = None
    local_cluster: str = ""
    own_zone: Zone = ("", "", "")

    def applied_to(self, spec: ClusterSpec) -> ClusterSpec:
        if self.resolver is not None and spec.dns is not None and spec.dns.resolver is None:
            spec = replace(spec, dns=replace(spec.dns, resolver=self.resolver))
        if self.local_cluster:
            spec = replace(spec, local_cluster=self.local_cluster, own_zone=self.own_zone)
        return spec


def read_cluster_defaults(bootstrap: Bootstrap, where: Where) -> ClusterDefaults:
    local = bootstrap.cluster_manager.local_cluster_name
    names = [cluster.name for cluster in bootstrap.static_resources.clusters]
    if local and local not in names:
        cause = f"there is no static cluster named {local!r}{did_you_mean(local, names)}"
        raise (where / "cluster_manager" / "local_cluster_name").error(cause)
    return ClusterDefaults(read_resolver(bootstrap, where), local, zone_of(bootstrap.node.locality))
