"""Reading the `overload_manager`, and what a listener says of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.overload.v3 import overload_pb2
from envoy.extensions.resource_monitors.downstream_connections.v3.downstream_connections_pb2 import (
    DownstreamConnectionsConfig,
)
from envoy.extensions.resource_monitors.fixed_heap.v3.fixed_heap_pb2 import FixedHeapConfig

from filters.core.reading import runtime
from filters.core.reading.errors import Problems, Where, did_you_mean
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import positive_seconds, required

FIELDS = Fields(
    {
        overload_pb2.OverloadManager: "refresh_interval resource_monitors actions",
        overload_pb2.ResourceMonitor: "name typed_config",
        overload_pb2.OverloadAction: "name triggers",
        overload_pb2.Trigger: "name threshold",
        overload_pb2.ThresholdTrigger: "value",
        DownstreamConnectionsConfig: "max_active_downstream_connections",
        FixedHeapConfig: "max_heap_size_bytes",
    }
)
LISTENER_FIELDS = Fields({Listener: "bypass_overload_manager ignore_global_conn_limit"})

SHRINK_HEAP, STOP_REQUESTS, REJECT_CONNECTIONS = _ACTIONS = (
    "envoy.overload_actions.shrink_heap",
    "envoy.overload_actions.stop_accepting_requests",
    "envoy.overload_actions.reject_incoming_connections",
)
NO_LIMIT = 2**63


@dataclass(frozen=True, slots=True)
class Overload:
    """Limits on all workers together."""

    refresh_interval: float = 1.0
    max_connections: int = NO_LIMIT
    # For each action, the bytes of heap from which it applies.
    heap_levels: Mapping[str, float] = field(default_factory=dict)
    # A limit on connections that the runtime sets is not the manager's, so no listener bypasses it.
    limit_is_from_runtime: bool = False


@dataclass(frozen=True, slots=True)
class ListenerLimits:
    max_connections: int = NO_LIMIT
    ignores_global_limit: bool = False
    bypasses_manager: bool = False


def read_listener_limits(message: Listener) -> ListenerLimits:
    return ListenerLimits(
        runtime.number(f"envoy.resource_limits.listener.{message.name}.connection_limit", NO_LIMIT),
        message.ignore_global_conn_limit,
        message.bypass_overload_manager,
    )


def read_overload(message: overload_pb2.OverloadManager, where: Where) -> Overload:
    FIELDS.check(message, where)
    required(message, "resource_monitors", where)
    max_connections, heaps, names = NO_LIMIT, {}, set()
    for at, monitor in enumerate(message.resource_monitors):
        place = where / "resource_monitors" / at
        if required(monitor, "name", place) in names:
            raise (place / "name").error("an earlier monitor has this name")
        names.add(monitor.name)
        place = place / "typed_config"
        config = unpack(monitor.typed_config, place, (DownstreamConnectionsConfig, FixedHeapConfig))
        FIELDS.check(config, place)
        if isinstance(config, FixedHeapConfig):
            heaps[monitor.name] = required(config, "max_heap_size_bytes", place)
        elif isinstance(config, DownstreamConnectionsConfig):
            if config.max_active_downstream_connections <= 0:
                raise (place / "max_active_downstream_connections").error("this must be above zero")
            max_connections = min(max_connections, config.max_active_downstream_connections)
    levels: dict[str, float] = {}
    problems = Problems()
    for at, action in enumerate(message.actions):
        with problems:
            if action.name in levels:
                raise (where / "actions" / at / "name").error("an earlier action has this name")
            levels[action.name] = _read_level(action, where / "actions" / at, heaps)
    problems.raise_if_any()
    return Overload(positive_seconds(message, "refresh_interval", where, 1.0), max_connections, levels)


def _read_level(action: overload_pb2.OverloadAction, where: Where, heaps: Mapping[str, int]) -> float:
    if action.name not in _ACTIONS:
        raise (where / "name").error(f"Matchgate does not support this action; it has {', '.join(_ACTIONS)}")
    levels = []
    for at, trigger in enumerate(required(action, "triggers", where)):
        place = where / "triggers" / at
        if trigger.name not in heaps:
            raise (place / "name").error(f"no heap monitor has this name{did_you_mean(trigger.name, heaps)}")
        if not 0 <= required(trigger, "threshold", place).value <= 1:
            raise (place / "threshold" / "value").error("this must be from 0 to 1")
        levels.append(trigger.threshold.value * heaps[trigger.name])
    return float(min(levels))
