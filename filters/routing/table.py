"""Finding a call's route."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from filters.core.base.call import Call
from filters.core.reading.errors import Problems
from filters.routing.cluster_header import cluster_named_by
from filters.routing.path_index import PathIndex
from filters.routing.route import NO_ROUTE, Route

Routes = tuple[Route, ...]


@dataclass(frozen=True, slots=True)
class VirtualHost:
    domains: tuple[bytes, ...]
    routes: tuple[Route, ...]


class RouteTable:
    """A route configuration joined with the filters of one connection manager."""

    def __init__(
        self, hosts: tuple[VirtualHost, ...], ignore_port: bool, adapt: Callable[[Route], Route]
    ) -> None:
        def bind(route: Route) -> Route:
            if route.choices:
                return replace(route, choices=tuple(map(bind, route.choices)))
            return adapt(route)

        self._ignore_port = ignore_port
        self._hosts: list[PathIndex] = []
        self._exact: dict[bytes, PathIndex] = {}
        self._suffixes: dict[bytes, PathIndex] = {}
        self._prefixes: dict[bytes, PathIndex] = {}
        self._default = PathIndex(())
        problems = Problems()
        with problems:
            # Filters run even without a route: one of them may supply what a route needs.
            self._not_found = bind(Route(reply=NO_ROUTE))
        for host in hosts:
            bound = []
            for route in host.routes:
                with problems:
                    bound.append(bind(route))
            self._add(host.domains, PathIndex(bound))
        problems.raise_if_any()
        self._suffix_lengths = sorted({len(suffix) for suffix in self._suffixes}, reverse=True)
        self._prefix_lengths = sorted({len(prefix) for prefix in self._prefixes}, reverse=True)

    def __iter__(self) -> Iterator[Route]:
        """Every route, with a weighted one as its choices."""
        return (
            choice for host in self._hosts for route in host.routes for choice in route.choices or (route,)
        )

    def weighted(self) -> Iterator[Route]:
        return (route for host in self._hosts for route in host.routes if route.choices)

    def candidates(self, authority: bytes, path: bytes) -> Routes:
        """The routes that a call to this path could take, in order. The last has no further condition."""
        found = []
        for route in self._routes_of(authority).candidates(path):
            if route.matches_path(path):
                found.append(route)
                if not route.conditions:
                    return tuple(found)
        return (*found, self._not_found)

    def _add(self, domains: tuple[bytes, ...], routes: PathIndex) -> None:
        self._hosts.append(routes)
        for domain in domains:
            if domain == b"*":
                self._default = routes
            elif domain.startswith(b"*"):
                self._suffixes[domain[1:]] = routes
            elif domain.endswith(b"*"):
                self._prefixes[domain[:-1]] = routes
            else:
                self._exact[domain] = routes

    def _routes_of(self, authority: bytes) -> PathIndex:
        host = authority.lower()
        if self._ignore_port and (colon := host.rfind(b":")) > host.rfind(b"]"):
            host = host[:colon]
        if host in self._exact:
            return self._exact[host]
        # The longest wildcard wins, and it stands for at least one character.
        for length in self._suffix_lengths:
            if length < len(host) and host[-length:] in self._suffixes:
                return self._suffixes[host[-length:]]
        for length in self._prefix_lengths:
            if length < len(host) and host[:length] in self._prefixes:
                return self._prefixes[host[:length]]
        return self._default


def choose_route(candidates: Routes, call: Call) -> Route:
    for route in candidates:
        for condition in route.conditions:
            if not condition(call):
                break
        else:
            break
    if route.choices:
        route = route.choose(call)
    if route.cluster_header:
        return replace(route, cluster=cluster_named_by(route.cluster_header, call))
    return route
