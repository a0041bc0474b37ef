"""The search for a pick of copies: what it finds, what it sees of the call, and how much it evaluates."""

from itertools import product

import pytest

from filters.cel import operators
from filters.cel.attribute import Attribute
from filters.cel.attributes import BY_PROFILE
from filters.cel.environment import Environment
from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_in, compile_text
from filters.cel.types import BOOL
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from filters.matcher.copies import EVERY_HEADER, CopySearch, repeated_headers
from tests.support import matchers as m
from tests.support.random_matchers import RandomMatchers

MANY = [("big", "a" * 48_000), *(("x", str(number)) for number in range(64))]


def search_in(call):
    return CopySearch(call, repeated_headers(call.request_headers, {EVERY_HEADER}))


def expression(text):
    return compile_text(text, Where(), Options(cel_unrestricted=True))


def is_true(compiled, call):
    try:
        return compiled.evaluate(call)
    except EvaluationError:
        return False


def test_it_finds_what_trying_every_pick_finds():
    pick, outcomes = RandomMatchers(1).random, set()

    def text(depth):
        if not depth:
            test = pick.choice(["== 'a'", "!= 'b'", "== request.headers['y']", "> 'a'"])
            return f"request.headers['{pick.choice(['x', 'y', 'z', 'absent'])}'] {test}"
        shape = pick.choice(["({} && {})", "({} || {})", "!({} && {})", "!({} || {})"])
        return shape.format(text(depth - 1), text(pick.randrange(depth)))

    for _ in range(150):
        compiled = expression(text(pick.randint(1, 3)))
        xs, ys = pick.sample("abc", 2), pick.sample("abc", 2)
        call = m.request([*product("x", xs), *product("y", ys), ("z", "a")])
        before = dict(call.request_headers.index)
        singles = [m.request({"x": x, "y": y, "z": "a"}) for x, y in product(xs, ys)]
        reads_copies = bool({b"x", b"y"} & set(compiled.headers))
        expected = reads_copies and any(is_true(compiled, single) for single in singles)
        assert search_in(call).finds(compiled) == expected, compiled.text
        assert call.request_headers.index == before
        outcomes.add(expected)
    assert outcomes == {True, False}


def test_a_pick_sees_the_calls_metadata_and_state():
    fact = Attribute(BOOL, lambda call: call.metadata["jwt"]["guest"] and call.state["seen"])
    environment = Environment({"request": {**BY_PROFILE["envoy"]["request"], "guest": fact}})
    compiled = compile_in(environment, "request.headers['x'] == (request.guest ? 'b' : 'c')", Where())
    call = m.request([("x", "a"), ("x", "b")])
    call.metadata["jwt"], call.state["seen"] = {"guest": True}, True
    assert search_in(call).finds(compiled)


@pytest.mark.parametrize(
    "shape", ["{big} || {x}", "!{big} && {x}", "!({big} || !({x}))", "({big} || {x}) && {x}"]
)
def test_a_large_header_is_not_read_again_for_each_copy_of_another(shape, monkeypatch):
    sizes = []
    monkeypatch.setattr(operators, "searchable", lambda text: sizes.append(len(text)) or text)
    parts = {"big": "request.headers['big'].matches('b')", "x": "request.headers['x'] == 'evil'"}
    assert not search_in(m.request(MANY)).finds(expression(shape.format(**parts)))
    assert sizes == [48_000]


def test_what_would_cost_too_much_is_taken_to_be_true():
    inseparable = expression("request.headers['big'].contains(request.headers['x'])")
    assert search_in(m.request(MANY)).finds(inseparable)
    assert not search_in(m.request(MANY[:5])).finds(inseparable)
    loop = expression(f"{list(range(2000))}.exists(n, request.headers['x'] == 'evil')")
    assert search_in(m.request(MANY[1:])).finds(loop)
    assert not search_in(m.request(MANY[1:5])).finds(loop)
    assert loop.evaluate(m.request(MANY[1:])) is False
