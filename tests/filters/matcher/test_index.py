"""Look-ups change neither which rule wins nor what is counted."""

import random

import pytest

from filters.core.reading.regex_sets import MAX_VALUE_BYTES
from filters.matcher.index import RuleIndex
from filters.matcher.nodes import ListNode
from filters.matcher.prefixes import PrefixSearch
from tests.support import matchers as m
from tests.support.fakes import new_context
from tests.support.random_matchers import RandomMatchers


def counts(context):
    return {(sample.name, sample.labels): sample.value for sample in context.metrics.samples()}


def drop_indexes(node):
    if isinstance(node, ListNode):
        node.index = RuleIndex([(at, []) for at in range(len(node.rules))])
    for rule in (*node.rules, node.on_no_match):
        if rule is not None and rule.nested is not None:
            drop_indexes(rule.nested)


@pytest.mark.parametrize("seed", range(30))
def test_an_indexed_matcher_chooses_and_counts_like_a_plain_one(seed):
    source = RandomMatchers(seed, keep_matching=True)
    config = m.parse(source.long_list(80) if seed % 2 else source.matcher())
    contexts = new_context(), new_context()
    indexed, plain = (m.compiled(config, context) for context in contexts)
    drop_indexes(plain.program.root)
    for _ in range(60):
        path, _, headers = source.request()
        call = m.request(headers, path)
        assert indexed.match(call) == plain.match(call) == indexed.explain(call)[0]
    assert counts(contexts[0]) == counts(contexts[1])


def test_prefix_search_finds_every_prefix_longest_first():
    pick = random.Random(1)

    def word():
        return bytes(pick.choices(b"ab", k=pick.randrange(12)))

    for size in (0, 1, 2, 5, 30, 300):
        keys = {word() for _ in range(size)}
        search = PrefixSearch({key: key for key in keys}).find
        for value in (word() for _ in range(300)):
            assert list(search(value)) == sorted(filter(value.startswith, keys), reverse=True)


@pytest.mark.parametrize(
    "predicate",
    [
        lambda n: m.header("x", exact=f"v{n}."),
        lambda n: m.header("x", prefix=f"V{n}.", ignore_case=True),
        lambda n: m.header("x", suffix=f"v{n}."),
        lambda n: m.header("x", safe_regex=m.regex(f"v{n}\\..*")),
        lambda n: m.header("x", safe_regex=m.regex(f"[a-z]{n}\\..*")),
        lambda n: m.header("x", safe_regex=m.regex(f"vx?{n}\\..*")),
        lambda n: m.header("x", contains=f"V{n}.", ignore_case=True),
        lambda n: m.cel(f"request.headers['x'].contains('v{n}.')"),
        lambda n: m.cel(f"request.headers['x'].matches('v{n}[.]')"),
        lambda n: m.header(f"x-{n}", exact="on"),
        lambda n: m.any_of(m.header("x", exact=f"v{n}."), m.header("x", exact=f"w{n}")),
        lambda n: m.any_of(m.header("x", suffix=f"v{n}."), m.header(f"x-{n}", exact="on")),
        lambda n: m.cel(f"request.headers['x'].endsWith('v{n}.') || request.host == 'host{n}'"),
        lambda n: m.cel(f"request.headers['x'] == 'v{n}.' || request.headers['x'] == 'v{n}.'"),
        lambda n: m.all_of(m.header(":path", prefix="/test."), m.header("x", exact=f"v{n}.")),
        lambda n: m.all_of(m.header("row", exact=str(n // 10)), m.header("column", exact=str(n % 10))),
        lambda n: m.cel(f"request.path.startsWith('/test.') && request.headers['x'] == 'v{n}.'"),
    ],
)
def test_a_call_tries_only_the_rule_that_it_could_match(predicate):
    matcher = m.compiled(m.rules(*((predicate(n), f"rule{n}") for n in range(100))))
    call = m.request({"x": "v42.", "x-42": "on", "row": "4", "column": "2"})
    assert list(matcher.program.root.index.candidates(call)) == [42]
    assert matcher.match(call) == "rule42"


def test_the_fixed_start_of_a_regex_rules_out_no_value_that_matches():
    pick = random.Random(1)
    pieces = ["a", "b", "c", ".", ".*", "b?", "[ab]", "(a|b.*)", "|", "$", "(?i)", r"\xff", r"\x00", "é"]
    values = [bytes(pick.choices(b"abcA\x00\xff\xc3\xa9", k=pick.randrange(5))) for _ in range(300)]
    for _ in range(200):
        pattern = "".join(pick.choices(pieces, k=pick.randrange(1, 6)))
        root = m.compiled(m.rules((m.header("x", safe_regex=m.regex(pattern)), "a"))).program.root
        (predicate,) = root.predicates
        for guard in predicate.guards()[:-1]:
            assert all(value.startswith(guard.values) for value in filter(predicate.test, values)), pattern


@pytest.mark.parametrize("padding", [b"-" * MAX_VALUE_BYTES, b"\xff"])
@pytest.mark.parametrize(
    "predicate",
    [
        lambda n: m.header("x", contains=f"v{n}."),
        lambda n: m.header("x", safe_regex=m.regex(f".*v{n}[.]")),
        lambda n: m.cel(f"request.headers['x'].matches('^.*v{n}[.]')"),
    ],
)
def test_padding_takes_no_value_past_a_set(predicate, padding):
    matcher = m.compiled(m.rules(*((predicate(n), f"rule{n}") for n in range(30))))
    assert matcher.match(m.request({"x": padding + b"v17."})) == "rule17"
    assert matcher.match(m.request({"x": padding + b"v17"})) is None


def test_without_its_header_a_cel_rule_is_tried_only_if_that_is_an_error():
    test = "request.headers['x'] == 'a'"
    matcher = m.compiled(m.rules((m.cel(f"'x' in request.headers && {test}"), "a"), (m.cel(test), "b")))
    assert list(matcher.program.root.index.candidates(m.request())) == [1]


def test_the_explanation_of_a_very_long_list_says_what_it_leaves_out():
    matcher = m.compiled(m.rules(*((m.header("x", exact=str(n)), "a") for n in range(1001))))
    steps = matcher.explain(m.request({"x": "1000"}))[1]
    assert [step.text for step in steps] == [
        "1000 of 1001 rules are ruled out by a look-up, and not shown",
        "rule [1000] matches",
    ]
