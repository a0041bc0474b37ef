"""Narrows a virtual host's routes to those whose path could match. They keep their order."""

from collections.abc import Sequence
from typing import Final

from filters.matcher.lookups import look_up_by
from filters.routing.route import Route

_MOST_ROUTES_TRIED: Final = 4


class PathIndex:
    def __init__(self, routes: Sequence[Route]) -> None:
        self.routes = tuple(routes)
        self._always: list[int] = []
        groups: dict[tuple[str, bool], dict[bytes, list[int]]] = {}
        for position, route in enumerate(routes):
            if route.path_key is None or len(routes) <= _MOST_ROUTES_TRIED:
                self._always.append(position)
            else:
                kind, ignore_case, key = route.path_key
                groups.setdefault((kind, ignore_case), {}).setdefault(key, []).append(position)
        self._look_ups = [look_up_by(test[0], test[1], entries) for test, entries in groups.items()]

    def candidates(self, path: bytes) -> tuple[Route, ...]:
        if not self._look_ups:
            return self.routes
        positions, bare = self._always.copy(), path.partition(b"?")[0]
        for look_up in self._look_ups:
            for found in look_up.find(bare):
                positions += found
        positions.sort()
        return tuple([self.routes[position] for position in positions])
