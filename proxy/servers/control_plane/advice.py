"""`check`'s warnings about policy that cannot work, for resources that stand apart."""

from collections.abc import Iterator, Mapping

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)

from config.loading.kinds import Key, Kind
from config.report.warnings.scene import opened
from config.report.warnings.survey import policy_warnings
from filters.core.reading.errors import Problem, Where

# For each part of the joined bootstrap, by its path there, the resource that it came from.
_Origins = dict[str, Key]


def warnings_of(resources: Mapping[Key, bytes]) -> Iterator[tuple[Key, Problem]]:
    """For resources that build. Each path starts within its resource."""
    bootstrap, origins = Bootstrap(), _Origins()
    static = bootstrap.static_resources
    for key, data in resources.items():
        if key.kind is Kind.CLUSTER:
            origins[f"static_resources.clusters[{len(static.clusters)}]"] = key
            static.clusters.add().ParseFromString(data)
        elif key.kind is Kind.LISTENER:
            where = Where() / "static_resources" / "listeners" / len(static.listeners)
            origins[where.path] = key
            (listener := static.listeners.add()).ParseFromString(data)
            _put_routes_in(listener, where, resources, origins)
    for warning in policy_warnings(bootstrap):
        start = max((path for path in origins if warning.path.startswith(path)), key=len)
        yield origins[start], Problem(warning.path.removeprefix(start), warning.cause)


def _put_routes_in(
    listener: Listener, where: Where, resources: Mapping[Key, bytes], origins: _Origins
) -> None:
    chains = [(chain, where / "filter_chains" / at) for at, chain in enumerate(listener.filter_chains)]
    for chain, place in (*chains, (listener.default_filter_chain, where / "default_filter_chain")):
        for at, entry in enumerate(chain.filters):
            if not isinstance(manager := opened(entry.typed_config, place), HttpConnectionManager):
                continue
            if (
                manager.HasField("rds")
                and (key := Key(Kind.ROUTES, manager.rds.route_config_name)) in resources
            ):
                manager.route_config.MergeFromString(resources[key])
                entry.typed_config.Pack(manager)
                origins[(place / "filters" / at / "typed_config" / "route_config").path] = key
