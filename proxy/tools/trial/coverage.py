"""Which rules and routes the calls on a bench have not reached."""

from collections import Counter
from collections.abc import Iterator

from config.short.routes import route_name
from filters.core.chain.api import Filter, Role, Step
from filters.core.chain.explanation import as_lines
from filters.routing.route import Route
from proxy.tools.trial.bench import Bench, TrialCall


class Coverage:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._met: Counter[str] = Counter()
        self._refusers: set[str] = set()
        self._routes: set[tuple[str, str, str]] = set()

    def note(self, call: TrialCall) -> None:
        self._met.update(call.filters_met())
        self._refusers.add(call.exchange.record.refused_by)
        if call.was_forwarded or not call.exchange.record.refused_by:
            self._routes.add(_identity(call.route))

    def unreached(self) -> list[str]:
        routes = [route for manager in self._bench.managers() for route in manager.admission.routes]
        filters = {id(entry[1]): entry for route in routes for entry in route.chain.filters}.values()
        if self._bench.bootstrap.short is not None:
            return [*self._entries(dict(filters)), *self._written_routes()]
        found = [text for name, filter in filters for text in self._rules(name, filter)]
        missed = [route for route in routes if _identity(route) not in self._routes and len(routes) > 1]
        found += [f"route {' '.join(filter(None, (r.name, f'({r.summary})')))}" for r in missed]
        return list(dict.fromkeys(found))

    def _entries(self, filters: dict[str, Filter]) -> Iterator[str]:
        """A deny is reached when it refuses a call, and any other entry when it applies to one."""
        assert self._bench.bootstrap.short is not None
        for rule in self._bench.bootstrap.short.rules:
            if rule.entry.deny is not None:
                is_reached = not self._refusers.isdisjoint((rule.name, rule.name_for_other_methods))
            else:
                has_scope = bool(rule.entry.method or rule.when or rule.unless) and rule.name in filters
                skips = filters[rule.name].describe()[0].facts["hits"] if has_scope else 0
                is_reached = self._met[rule.name] > skips
            if not is_reached:
                yield self._bench.name_of(rule.name)

    def _written_routes(self) -> Iterator[str]:
        assert self._bench.bootstrap.short is not None
        routes, taken = self._bench.bootstrap.short.routes, {name for _, name, _ in self._routes}
        for route in routes if len(routes) > 1 else ():
            if route_name(route) not in taken:
                yield f"route {route_name(route)} (line {route.spot.line})"

    def _rules(self, name: str, filter: Filter) -> Iterator[str]:
        if not self._met[name] and filter.role is Role.JUDGES:
            yield f"filter {name}"
            return
        for _, step in as_lines(filter.describe()):
            if step.kind == "omitted":
                yield f"filter {name}: {step.text}"
            elif step.kind == "rule" and step.facts.get("hits") == 0:
                yield f"filter {name}: {_label(step)}"


def _label(step: Step) -> str:
    if "action" not in step.facts:
        return step.text
    return f"rule {step.facts['rule']}, action {step.facts['action']!r}"


def _identity(route: Route) -> tuple[str, str, str]:
    """It holds across builds."""
    return route.virtual_host, route.name, f"{route.summary} {len(route.conditions)}"
