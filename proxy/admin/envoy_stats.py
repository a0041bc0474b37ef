"""The few stats that shutdown managers wait on, under Envoy's names."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from filters.core.base.metrics import Labels, Sample
from filters.core.chain.api import Step
from proxy.downstream.port import Port
from proxy.stream.engine import OPENING

_HELP = "As Envoy's stat of this name."
_SUFFIX = "downstream_cx_active"
_LABELS = {"listener": "envoy_listener_address", "http": "envoy_http_conn_manager_prefix"}


class Stat(NamedTuple):
    name: str
    sample: Sample  # its form for Prometheus


def count_connections(ports: Iterable[Port]) -> list[Step]:
    """One worker's, by listener and by connection manager. Runs in a thread, beside the event loop."""
    counts: Counter[tuple[str, str]] = Counter()
    for port in ports:
        connections = list(port.connections)
        counts["listener", port.binding.stat_prefix or str(port.binding.address)] += len(connections)
        for chain in port.state.listener.chains:
            counts["http", chain.manager.settings.stat_prefix] += 0
        counts.update(
            ("http", each.chain.manager.settings.stat_prefix)
            for each in connections
            if each.phase is not OPENING and hasattr(each, "chain")
        )
    return [Step(kind, name.replace(":", "_"), {"connections": n}) for (kind, name), n in counts.items()]


def envoy_stats(connections: list[Step], on_admin: int, server: dict[str, int]) -> list[Stat]:
    total = sum(step.facts["connections"] for step in connections if step.kind == "listener")
    stats = [_stat(f"server.{name}", f"server_{name}", n) for name, n in server.items()]
    stats += [
        _stat("server.total_connections", "server_total_connections", total),
        _stat(f"listener.admin.{_SUFFIX}", f"listener_admin_{_SUFFIX}", on_admin),
    ]
    for step in [*connections, Step("http", "admin", {"connections": on_admin})]:
        name, labels = f"{step.kind}.{step.text}.{_SUFFIX}", ((_LABELS[step.kind], step.text),)
        stats.append(_stat(name, f"{step.kind}_{_SUFFIX}", step.facts["connections"], labels))
    return sorted({stat.name: stat for stat in reversed(stats)}.values(), key=lambda stat: stat.name)


def _stat(name: str, metric: str, value: int, labels: Labels = ()) -> Stat:
    return Stat(name, Sample(f"envoy_{metric}", "gauge", _HELP, labels, value))
