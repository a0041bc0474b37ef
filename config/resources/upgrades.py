"""`upgrade_configs`, of a connection manager or a route."""

from collections.abc import Sequence

from envoy.config.route.v3.route_components_pb2 import RouteAction
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)

from filters.core.base.headers import to_bytes
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import wrapped

FIELDS = Fields(
    {
        HttpConnectionManager: "upgrade_configs",
        HttpConnectionManager.UpgradeConfig: "upgrade_type enabled",
        RouteAction: "upgrade_configs",
        RouteAction.UpgradeConfig: "upgrade_type enabled",
    }
)


def read_upgrades(
    configs: Sequence[HttpConnectionManager.UpgradeConfig | RouteAction.UpgradeConfig], where: Where
) -> dict[bytes, bool]:
    """Whether each kind is enabled, by its name in lower case."""
    found: dict[bytes, bool] = {}
    for at, config in enumerate(configs):
        kind = to_bytes(config.upgrade_type).lower()
        if not kind or kind in found:
            cause = f"{config.upgrade_type!r} is listed twice" if kind else "this field is required"
            raise (where / "upgrade_configs" / at / "upgrade_type").error(cause)
        found[kind] = wrapped(config, "enabled", True)
    return found
