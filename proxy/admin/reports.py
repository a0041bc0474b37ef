"""What one process can report of itself, and how the reports of several add up."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Literal, TypeVar

from config.resources.listeners.http_filters import ROUTER_NAME
from config.resources.listeners.listener import FilterChain, Listener
from config.xds.background import run_report
from filters.core.base.metrics import Metrics, Sample
from filters.core.chain.api import Role, Step
from filters.routing.route import Route
from proxy.admin import traffic
from proxy.admin.envoy_stats import count_connections
from proxy.admin.refusals import Refused, latest_of
from proxy.call.generation import Generation
from proxy.downstream.port import Port
from proxy.upstream.host import Host

Topic = Literal["metrics", "clusters", "listeners", "connections", "traffic", "refusals"]

MAX_DESCRIBED_ROUTES = 500
# Steps are pickled, merged and drawn by recursion.
MAX_DESCRIBED_DEPTH = 64

# The facts of a step that count something, and so add up over workers.
_COUNTS = ("hits", "errors", "active_calls", "connections")

_Result = TypeVar("_Result")

# One, so that many requests at once take no more from the calls than one does.
_reporter = ThreadPoolExecutor(1, "matchgate-reports")


async def off_the_loop(job: Callable[[], _Result]) -> _Result:
    return await asyncio.get_running_loop().run_in_executor(_reporter, run_report, job)


def inspect(
    topic: Topic, generation: Generation, ports: list[Port], metrics: Metrics
) -> list[Sample] | list[Step] | list[Refused]:
    """Runs in a thread, beside the event loop."""
    if topic == "traffic":
        return metrics.samples(traffic.METRICS)
    if topic == "refusals":
        return latest_of(ports)
    if topic == "metrics":
        return metrics.samples()
    if topic == "connections":
        return count_connections(ports)
    if topic == "listeners":
        return prune([_listener(listener) for listener in generation.snapshot.listeners.values()])
    return [
        Step(
            "cluster",
            name,
            {"policy": each.spec.balancing.policy},
            [_host(h) for h in list(each.hosts.values())],
        )
        for name, each in generation.clusters.items()
    ]


def prune(steps: list[Step]) -> list[Step]:
    """Cuts off, in place, what lies too deep to show."""
    level = steps
    for _ in range(MAX_DESCRIBED_DEPTH):
        level = [inner for step in level for inner in step.steps]
    for step in level:
        if step.steps:
            step.steps = [Step("omitted", "deeper levels are not shown")]
    return steps


def merge(reports: Sequence[list[Step]]) -> list[Step]:
    """One tree from each worker's. A host has every health flag, and an error, that some worker has."""
    twins: dict[tuple[str, str, int], list[Step]] = {}
    for steps in reports:
        seen: Counter[tuple[str, str]] = Counter()
        for step in steps:
            seen[step.kind, step.text] += 1
            twins.setdefault((step.kind, step.text, seen[step.kind, step.text]), []).append(step)
    merged = []
    for (kind, text, _), steps in twins.items():
        facts = dict(steps[0].facts)
        facts.update(
            {name: sum(step.facts.get(name, 0) for step in steps) for name in _COUNTS if name in facts}
        )
        if "health_flags" in facts:
            facts["health_flags"] = sorted({flag for step in steps for flag in step.facts["health_flags"]})
            facts["last_error"] = max(step.facts["last_error"] for step in steps)
        merged.append(Step(kind, text, facts, merge([step.steps for step in steps])))
    return merged


def host_state(host: Step) -> str:
    """Healthy takes evidence: an open connection, or a health check that has passed."""
    facts = host.facts
    faults = [flag for flag in facts["health_flags"] if flag != "pending_dynamic_removal"]
    if any("degraded" not in flag for flag in faults):
        return "awaiting its check" if faults == ["pending_active_hc"] else "unhealthy"
    if facts["last_error"]:
        return "partly reachable" if facts["connections"] else "unreachable"
    if faults:
        return "degraded"
    return "healthy" if facts["connections"] or facts["checked"] else "not connected"


def _host(host: Host) -> Step:
    flags = {
        "failed_eds_health": not host.endpoint.healthy,
        "pending_active_hc": host.passes_checks is None,
        "failed_active_hc": host.passes_checks is False,
        "failed_outlier_check": host.ejected,
        "failed_active_degraded_check": host.says_degraded,
        "degraded_eds_health": host.endpoint.status == "DEGRADED",
        "excluded_via_immediate_hc_fail": host.says_draining,
        "pending_dynamic_removal": host.is_removed,
    }
    facts = {
        "hostname": host.endpoint.hostname,
        "weight": host.weight,
        "priority": host.endpoint.priority,
        "health_flags": [flag for flag, is_set in flags.items() if is_set],
        "connections": host.pool.ready_count,
        "active_calls": host.active_calls,
        "last_error": host.last_error,
        "checked": host.fail_check is not None,
    }
    return Step("host", str(host.endpoint.address), facts)


def _listener(listener: Listener) -> Step:
    addresses = ", ".join(str(binding.address) for binding in listener.bindings)
    chains = [_chain(at, chain) for at, chain in enumerate(listener.chains)]
    return Step("listener", listener.name, {"addresses": addresses}, chains)


def _chain(position: int, chain: FilterChain) -> Step:
    name = chain.name or ("default" if chain.match is None else f"[{position}]")
    names = ", ".join(sorted(chain.match.server_names)) if chain.match else ""
    text = f"filter chain {name}, {'TLS' if chain.tls else 'plaintext'}" + (f", for {names}" if names else "")
    routes = list(chain.manager.admission.routes)
    shares = {
        id(choice): f", {100 * (after - before) / route.cumulative_weights[-1]:.4g}%"
        for route in chain.manager.admission.routes.weighted()
        for choice, (before, after) in zip(
            route.choices, pairwise((0, *route.cumulative_weights)), strict=True
        )
    }
    order = {slot.name: at + 1 for at, slot in enumerate(chain.manager.slots)}
    shown = [
        Step("route", _route(route) + shares.get(id(route), "")) for route in routes[:MAX_DESCRIBED_ROUTES]
    ]
    if len(routes) > len(shown):
        shown.append(Step("omitted", f"{len(routes) - len(shown)} more routes are not shown"))
    return Step(
        "filter_chain",
        text,
        {},
        [*_filters(routes[:MAX_DESCRIBED_ROUTES], order), Step("routes", "routes", {}, shown)],
    )


def _filters(routes: list[Route], order: dict[str, int]) -> Iterator[Step]:
    """Each distinct form that the routes give to a filter, in the order of the config."""
    uses: dict[tuple[str, int], list[Route]] = {}
    filters = {}
    for route in routes:
        for name, filter in route.chain.filters:
            if name != ROUTER_NAME and filter.role is not Role.MARKS_PLACE:
                uses.setdefault((name, id(filter)), []).append(route)
                filters[name, id(filter)] = filter
    for key, users in sorted(uses.items(), key=lambda use: order[use[0][0]]):
        scope = ""
        if len(users) < len(routes):
            scope = f", on route {users[0].name or users[0].summary}"
            scope += f" and {len(users) - 1} more" if len(users) > 1 else ""
        yield Step("filter", f"filter {key[0]}{scope}", {"position": order[key[0]]}, filters[key].describe())


def _route(route: Route) -> str:
    if route.reply is not None:
        target = f"reply {route.reply.http_status}"
    elif route.cluster_header:
        target = f"the cluster in header {route.cluster_header.decode()}"
    else:
        target = f"cluster {route.cluster}"
    condition = " and other conditions" if route.conditions else ""
    name = f"{route.name}, " if route.name else ""
    return f"{route.virtual_host}: {name}{route.summary}{condition} → {target}"
