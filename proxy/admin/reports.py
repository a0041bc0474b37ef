"""What one process can report of itself, and how the reports of several add up."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, TypeVar

from config.resources.listeners.http_filters import ROUTER_NAME
from config.resources.listeners.listener import FilterChain, Listener
from filters.core.base.metrics import Metrics, Sample
from filters.core.chain.api import Step
from filters.routing.route import Route
from proxy.admin.envoy_stats import count_connections
from proxy.call.generation import Generation
from proxy.downstream.port import Port
from proxy.upstream.host import Host

Topic = Literal["metrics", "clusters", "listeners", "connections"]

MAX_DESCRIBED_ROUTES = 500
# Steps are pickled, merged and drawn by recursion.
MAX_DESCRIBED_DEPTH = 64

# The facts of a step that count something, and so add up over workers.
_COUNTS = ("hits", "errors", "active_calls", "connections")

_Result = TypeVar("_Result")

# One, so that many requests at once take no more from the calls than one does.
_reporter = ThreadPoolExecutor(1, "matchgate-reports")


async def off_the_loop(job: Callable[[], _Result]) -> _Result:
    return await asyncio.get_running_loop().run_in_executor(_reporter, job)


def inspect(
    topic: Topic, generation: Generation, ports: list[Port], metrics: Metrics
) -> list[Sample] | list[Step]:
    """Samples for "metrics", and steps for the others. Runs in a thread, beside the event loop."""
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
    """One tree from each worker's. A host has every health flag that some worker gives it."""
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
        merged.append(Step(kind, text, facts, merge([step.steps for step in steps])))
    return merged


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
    shown = [Step("route", _route(route)) for route in routes[:MAX_DESCRIBED_ROUTES]]
    if len(routes) > len(shown):
        shown.append(Step("omitted", f"{len(routes) - len(shown)} more routes are not shown"))
    return Step(
        "filter_chain",
        text,
        {},
        [*_filters(routes[:MAX_DESCRIBED_ROUTES]), Step("routes", "routes", {}, shown)],
    )


def _filters(routes: list[Route]) -> Iterator[Step]:
    """Each distinct form that the routes give to a filter."""
    uses: dict[tuple[str, int], list[Route]] = {}
    filters = {}
    for route in routes:
        for name, filter in route.chain.filters:
            if name != ROUTER_NAME:
                uses.setdefault((name, id(filter)), []).append(route)
                filters[name, id(filter)] = filter
    for key, users in uses.items():
        scope = ""
        if len(users) < len(routes):
            scope = f", on route {users[0].name or users[0].summary}"
            scope += f" and {len(users) - 1} more" if len(users) > 1 else ""
        yield Step("filter", f"filter {key[0]}{scope}", {}, filters[key].describe())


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
