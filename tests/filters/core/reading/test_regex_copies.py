"""One pass over the copies of a header finds what a pass over each one finds."""

import random
from dataclasses import replace

import pytest
import re2
from envoy.config.route.v3.route_components_pb2 import HeaderMatcher

from filters.cel.operators import matches
from filters.core.reading.errors import Where
from filters.core.reading.regex import RegexError, compile_regex
from filters.core.reading.regex_copies import some_copy_has, some_copy_matches
from filters.core.reading.string_match import read_header_matcher
from tests.support import matchers as m

PIECES = r"a b . .* [^a] [^b]* \s \W ^ $ | \b \B (?s) (?i) (?m) (?-m) \A \z \C \Qa \n é (a|) b? \pL"
BYTES = [b"a", b"b", b"B", b" ", b",", "é".encode(), b"\xc3", b"\xa9"]


def test_it_agrees_with_trying_each_copy():
    pick, seen = random.Random(1), set()
    for _ in range(4000):
        pattern = "".join(pick.choices(PIECES.split(), k=pick.randint(1, 4)))
        copies = [b"".join(pick.choices(BYTES, k=pick.randint(0, 3))) for _ in range(4)]
        try:
            whole = compile_regex(pattern, by_byte=True)
            has = any(matches(copy, pattern.encode()) for copy in copies) if compile_regex(pattern) else None
        except RegexError:
            continue
        found = some_copy_matches(pattern.encode(), copies), some_copy_has(pattern.encode(), copies)
        assert found in [(None, None), (any(map(whole.fullmatch, copies)), has)], (pattern, copies)
        seen.update(found)
    assert seen == {None, True, False}


@pytest.fixture
def passes(monkeypatch):
    made, run = [], re2._Regexp._match
    monkeypatch.setattr(re2._Regexp, "_match", lambda *arguments: made.append(1) or run(*arguments))
    return made


def request(last):
    return m.request([*(("x", f"v{number}") for number in range(63)), ("x", last)])


@pytest.mark.parametrize(
    "predicate",
    [
        m.header("x", safe_regex=m.regex("[ef]vil")),
        m.cel("'x' in request.headers && request.headers['x'].matches('^[ef]vil$')"),
    ],
)
def test_copies_do_not_multiply_the_passes_of_a_deny(predicate, passes):
    spec = replace(m.NAMES, denies=lambda name: True)
    matcher = m.compiled(m.rules((predicate, "deny")), spec=spec)
    passes.clear()
    assert (matcher.match(request("good")), matcher.match(request("evil"))) == (None, "deny")
    assert 2 <= len(passes) <= 4  # the joined value may take one too


@pytest.mark.parametrize("invert", [False, True])
def test_nor_those_of_a_route(invert, passes):
    matcher = HeaderMatcher(name="x", safe_regex_match={"regex": "[ef]vil"}, invert_match=invert)
    test = read_header_matcher(matcher, Where())
    assert [test(request(last).request_headers) for last in ("good", "evil")] == [invert, not invert]
    assert len(passes) == 2
