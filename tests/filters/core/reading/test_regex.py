"""The limits on regexes, which have to refuse a dear one before it is compiled in full."""

import random

import pytest
import re2
from envoy.type.matcher.v3.regex_pb2 import RegexMatcher

from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.regex import RegexError, compile_regex, read_regex


@pytest.mark.parametrize(
    ("pattern", "cause", "compilations"),
    [
        ("a{0,1000}" * 30, "far over the limit", 0),
        (r"\\x{1000}" * 30, "far over the limit", 0),
        (r"\pL" * 300, "300 Unicode classes", 0),
        ("(?i)" + r"[\pL]" * 9, "9 large Unicode classes", 0),
        ("[[:" * 3000, "9000 bytes", 0),
        ("(a{0,30}){0,30}", "far over the limit", 1),
        ("a{150}", "program size 154", 1),
    ],
    ids=range(7),
)
def test_a_dear_regex_never_gets_much_memory_and_is_tried_once(pattern, cause, compilations, monkeypatch):
    given, compile = [], re2.compile
    monkeypatch.setattr(
        re2, "compile", lambda text, options: given.append(options.max_mem) or compile(text, options)
    )
    for _ in range(2):
        with pytest.raises(RegexError, match=cause):
            compile_regex(pattern, by_byte=True)
    assert given == [16_000] * compilations


def test_exactly_the_regexes_within_the_program_size_are_taken():
    pick, outcomes = random.Random(1), set()
    atoms = ["a", ".", "[a-f0-9]", r"\w", "(a|bc)", "(?:)", "(?:a|)", "é", r"\x{2000}", "^", "(?i:k)", r"\b"]
    repeats = ["", "", "", "?", "*", "+", "{2}", "{0,9}", "{30}", "{1,40}"]
    for _ in range(1000):
        pattern = "".join(pick.choice(atoms) + pick.choice(repeats) for _ in range(pick.randint(1, 12)))
        fits = re2.compile(pattern.encode()).programsize <= 100
        outcomes.add(fits)
        if fits:
            assert compile_regex(pattern).options.max_mem == re2.Options().max_mem
        else:
            with pytest.raises(RegexError, match="program size"):
                compile_regex(pattern)
    assert outcomes == {True, False}


def test_max_program_size_replaces_the_limit():
    def read(regex, size):
        return read_regex(
            RegexMatcher(regex=regex, google_re2={"max_program_size": {"value": size}}), Where()
        )

    assert read("a{20}", 24).fullmatch(b"a" * 20)
    assert read("a{150}", 1000).fullmatch(b"a" * 150)
    with pytest.raises(ConfigError, match="the limit is 23"):
        read("a{20}", 23)


@pytest.mark.parametrize(
    ("pattern", "value"),
    [
        (r"\p{Nd}" * 90, b"1" * 90),
        ("(?i)" + r"\p{Nd}" * 9, b"1" * 9),
        (r"[\p{L}\p{N}\p{P}\p{S}\p{Zs}\p{M}]+(?i:[\p{L}\p{N}\p{P}]+)", b"a b"),
    ],
    ids=range(3),
)
def test_many_cheap_classes_are_taken(pattern, value):
    assert read_regex(RegexMatcher(regex=pattern), Where()).fullmatch(value)
