"""The index leaves out no route that matches, and keeps their order."""

import random

import pytest
from envoy.config.route.v3.route_components_pb2 import RouteMatch

from filters.core.reading.errors import Where
from filters.routing.matching import path_key, read_path_match
from filters.routing.path_index import PathIndex
from filters.routing.route import Route


def route(**fields):
    match = RouteMatch(**fields)
    return Route(matches_path=read_path_match(match, Where())[0], path_key=path_key(match))


@pytest.mark.parametrize("size", [0, 3, 10, 200])
def test_it_finds_what_trying_each_route_finds(size):
    pick = random.Random(size)

    def text(*more):
        return "".join(pick.choices(["/", "/a", "a", "A", "b", *more], k=pick.randrange(5)))

    def any_route():
        kind = pick.choice(["prefix", "path", "path_separated_prefix", "safe_regex", None])
        if kind == "safe_regex":
            return route(safe_regex={"regex": "/" + text(".*", "[ab]+", "|")})
        value = text() + "a" if kind == "path_separated_prefix" else text("?")
        return route(**{kind: value}, case_sensitive={"value": pick.random() < 0.7}) if kind else Route()

    routes = [any_route() for _ in range(size)]
    index = PathIndex(routes)
    for _ in range(300):
        path = text("?", "a" * 300).encode()
        found = [each for each in index.candidates(path) if each.matches_path(path)]
        assert found == [each for each in routes if each.matches_path(path)], path


@pytest.mark.parametrize(
    "match", [lambda n: {"prefix": f"/s{n}/"}, lambda n: {"safe_regex": {"regex": f"/s{n}/[0-9]+"}}]
)
def test_a_path_with_an_id_tries_one_route(match):
    routes = [route(**match(n)) for n in range(100)]
    assert PathIndex(routes).candidates(b"/s42/12345?page=2") == (routes[42],)
