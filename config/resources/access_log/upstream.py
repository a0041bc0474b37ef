"""The router's `upstream_log`, which has a line for each try of a call."""

from collections.abc import Sequence
from dataclasses import dataclass

from envoy.extensions.filters.http.router.v3.router_pb2 import Router
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import HttpFilter

from config.resources.access_log.reader import AccessLog, read_access_logs
from filters.core.chain.api import BuildContext
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Where
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import seconds

_SHORTEST_INTERVAL = 0.001


@dataclass(frozen=True, slots=True)
class UpstreamLogs:
    logs: tuple[AccessLog, ...]
    at_start: bool  # a line also when a try gets its stream
    interval: float  # and one this often while it lasts, unless zero


def read_upstream_logs(
    filters: Sequence[HttpFilter], where: Where, stamps: Stamps, context: BuildContext
) -> UpstreamLogs | None:
    """`filters` ends with the router, whose fields its own reader checks."""
    if not (filters and filters[-1].HasField("typed_config")):
        return None
    config, where = filters[-1].typed_config, where / (len(filters) - 1) / "typed_config"
    if type_name(config, where) != name_of(Router):
        return None
    router = unpack(config, where, [Router])
    options, place = router.upstream_log_options, where / "upstream_log_options"
    interval = seconds(options, "upstream_log_flush_interval", place)
    if options.HasField("upstream_log_flush_interval") and interval < _SHORTEST_INTERVAL:
        raise (place / "upstream_log_flush_interval").error(f"this must be at least {_SHORTEST_INTERVAL}s")
    logs = read_access_logs(router.upstream_log, where / "upstream_log", stamps, context)
    return UpstreamLogs(logs, options.flush_upstream_log_on_upstream_stream, interval) if logs else None
