"""A set, and a test without re2's wrapper, say what each pattern says by itself."""

import random

import pytest
import re2

from filters.core.reading.regex import RegexError, compile_regex, match_test
from filters.core.reading.regex_sets import RegexSet

PIECES = [*"abA.|$^é", ".*", "b?", "[ab]", "[^a]", "(a|b.*)", "(?i)", r"\xff", r"\b", r"\z", "a+?", r"\Qa."]


@pytest.mark.parametrize("kind", ["contains", "safe_regex", "matches"])
def test_a_set_agrees_with_its_patterns(kind):
    pick, is_whole, tests = random.Random(1), kind == "safe_regex", {}
    while len(tests) < 600:
        text = "".join(pick.choices(PIECES, k=pick.randrange(1, 5)))
        try:
            regex = compile_regex(text, by_byte=is_whole, groups=False)
        except RegexError:
            continue
        tests[text.encode()] = (
            regex.fullmatch if is_whole else regex.search,
            match_test(regex, is_whole=is_whole),
        )
    together, hits = RegexSet(kind, list(tests)), 0
    for _ in range(60):
        value = b"".join(
            pick.choices([b"a", b"b", b"A", b".", b" ", "é".encode(), b"\xff"], k=pick.randrange(5))
        )
        wanted = [at for at, (find, _) in enumerate(tests.values()) if find(value)]
        assert [at for at, (_, test) in enumerate(tests.values()) if test(value)] == wanted
        if kind == "contains":
            wanted = [at for at, text in enumerate(tests) if text in value]
        if kind == "matches" and not value.isascii():
            assert together.matching(value) is None
        else:
            assert sorted(together.matching(value)) == wanted, value
            hits += len(wanted)
    assert hits > 50


def test_a_set_that_is_too_large_rules_nothing_out():
    assert (
        RegexSet("safe_regex", [b"%d[a-z]{1000}[0-9]{1000}" % n for n in range(500)]).matching(b"x") is None
    )


def test_a_match_that_fails_rules_nothing_out(monkeypatch):
    assert RegexSet("safe_regex", [b"a", b"b"]).matching(b"x") == []
    monkeypatch.setattr(re2.Set, "Match", lambda self, value: None)
    assert RegexSet("safe_regex", [b"a", b"b"]).matching(b"x") is None
