"""Runs every check over a bootstrap."""

from collections.abc import Iterator

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.listener.v3.listener_components_pb2 import FilterChain
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)

from config.report.warnings.limits import check_limits
from config.report.warnings.listeners import check_addresses, check_chain_port, check_loops
from config.report.warnings.routes import check_routes
from config.report.warnings.rules import check_rules
from config.report.warnings.scene import Scene, opened
from filters.core.reading.errors import Problem, Where


def policy_warnings(bootstrap: Bootstrap) -> list[Problem]:
    """For a bootstrap that builds."""
    root = Where()
    clusters = {cluster.name: cluster for cluster in bootstrap.static_resources.clusters}
    unhashed = {name for name, cluster in clusters.items() if not _may_hash(cluster)}
    check_addresses(bootstrap, root)
    for listener, chain, where in _chains(bootstrap, root):
        check_chain_port(listener, chain, where)
    for scene in scenes_of(bootstrap, root):
        check_rules(scene)
        check_limits(scene)
        check_routes(scene, unhashed)
        check_loops(scene, clusters)
    return list(dict.fromkeys(root.warnings))


def scenes_of(bootstrap: Bootstrap, root: Where) -> Iterator[Scene]:
    for listener, chain, where in _chains(bootstrap, root):
        for at, entry in enumerate(chain.filters):
            place = where / "filters" / at / "typed_config"
            if isinstance(manager := opened(entry.typed_config, place), HttpConnectionManager):
                yield Scene(listener, chain, manager, place)


def _chains(bootstrap: Bootstrap, root: Where) -> Iterator[tuple[Listener, FilterChain, Where]]:
    for at, listener in enumerate(bootstrap.static_resources.listeners):
        where = root / "static_resources" / "listeners" / at
        for index, chain in enumerate(listener.filter_chains):
            yield listener, chain, where / "filter_chains" / index
        yield listener, listener.default_filter_chain, where / "default_filter_chain"


def _may_hash(cluster: Cluster) -> bool:
    return cluster.lb_policy in (Cluster.RING_HASH, Cluster.MAGLEV) or cluster.HasField(
        "load_balancing_policy"
    )
