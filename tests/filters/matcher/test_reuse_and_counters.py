"""What a matcher counts, and what it keeps from one build to the next."""

import gc
import weakref

from envoy.config.rbac.v3.rbac_pb2 import Action

from filters.core.reading.errors import Where
from filters.matcher import description
from filters.matcher.compiler import MatcherSpec
from filters.matcher.large import fingerprint
from tests.support import matchers as m
from tests.support.configs import extension
from tests.support.fakes import build_filter, new_context, start_call
from tests.support.random_matchers import RandomMatchers

HITS, ERRORS = "matchgate_matcher_hits_total", "matchgate_matcher_errors_total"
UNGUARDED = m.cel("request.headers['y'] == 'b'")
CONFIG = m.rules(
    (m.header("x", exact="a"), m.tree(m.header_input("z"), "exact", {"k": "inner"})),
    (UNGUARDED, "cel"),
    otherwise="default",
)


def series(context, name):
    samples = [(dict(s.labels), s.value) for s in context.metrics.samples() if s.name == name]
    return {labels["rule"]: value for labels, value in samples}


def test_hits_and_errors_are_counted_by_rule_from_their_first_use():
    context = new_context()
    matcher = m.compiled(CONFIG, context)
    matcher.explain(m.request())
    assert context.metrics.samples() == []
    for headers in ({"x": "a", "z": "k"}, {}, {}, {"y": "c"}):
        matcher.match(m.request(headers))
    assert series(context, HITS) == {'[0]["k"]': 1, "on_no_match": 3}
    assert series(context, ERRORS) == {"[1]": 2}
    assert (
        context.metrics.total(HITS, listener="main", filter="filter", matcher="matcher", action="default")
        == 3
    )
    assert [step.facts for step in matcher.describe()[1:]] == [
        {"rule": "[1]", "action": "cel", "hits": 0, "errors": 2},
        {"rule": "on_no_match", "action": "default", "hits": 3, "errors": 0},
    ]


def test_a_kept_action_is_counted_too():
    context = new_context()
    kept = {"matcher": m.rules(otherwise="kept"), "keep_matching": True}
    matcher = m.compiled(m.rules((m.header("te", exact="trailers"), kept), otherwise="last"), context)
    assert matcher.match(m.request()) == "last"
    assert series(context, HITS) == {"[0].on_no_match": 1, "on_no_match": 1}


def test_counts_outlast_a_change_and_leave_with_their_rule():
    context = new_context()
    matcher = m.compiled(CONFIG, context)
    matcher.match(m.request())
    matcher = m.compiled(m.rules((m.header("x", exact="b"), "new"), otherwise="default"), context)
    assert (series(context, HITS), series(context, ERRORS)) == ({"on_no_match": 1}, {})
    assert matcher.describe()[-1].facts["hits"] == 1


def test_a_long_description_keeps_the_rules_that_counted(monkeypatch):
    monkeypatch.setattr(description, "MAX_DESCRIBED_RULES", 2)
    matcher = m.compiled(m.rules(*((m.header("x", exact=str(n)), m.rules(otherwise="a")) for n in range(9))))
    matcher.match(m.request({"x": "7"}))
    assert [step.text for step in matcher.describe()] == [
        "rule [0]",
        "rule [7]",
        "7 more rules are not shown",
    ]


def test_an_unchanged_matcher_is_reused_but_its_actions_and_warnings_are_not_lost():
    context, read = new_context(), []
    spec = MatcherSpec({Action: lambda action, name, where: read.append(where.path) or name})
    first = m.compiled(CONFIG, context, spec)
    read.clear()
    where = Where("moved") / "matcher"
    assert m.compiled(CONFIG, context, spec, where).program is first.program
    assert len(read) == 3
    assert "moved.matcher.on_no_match.action.typed_config" in read
    [warning] = where.warnings
    assert warning.path.startswith(
        "moved.matcher.matcher_list.matchers[1].predicate.single_predicate.custom_match"
    )
    assert "guard it" in warning.cause


def test_an_unchanged_expression_is_reused_in_a_changed_matcher():
    context, where = new_context(), Where("matcher")
    first, second = m.compiled(CONFIG, context), m.compiled(m.rules((UNGUARDED, "a")), context, where=where)
    assert first.program.root.predicates[1].compiled is second.program.root.predicates[0].compiled
    assert len(where.warnings) == 1


def test_different_matchers_have_different_fingerprints():
    configs = [RandomMatchers(seed).matcher() for seed in range(20)]
    configs += [m.rules(), m.rules(otherwise="a"), m.rules(otherwise=m.action("a", keep_matching=True))]
    configs += [m.tree(m.header_input("x"), kind, {key: "a"}) for kind in ("exact", "prefix") for key in "ab"]
    prints = [fingerprint(m.parse(config)) for config in configs]
    assert len(set(prints)) == len(configs)
    assert prints == [fingerprint(m.parse(config)) for config in configs]


def test_a_swap_frees_everything_without_the_collector():
    policy = {"permissions": [{"any": True}], "principals": [{"header": {"name": "x", "exact_match": "a"}}]}
    rbac = extension(
        "rbac", m.RBAC, matcher=RandomMatchers(1).long_list(60), shadow_rules={"policies": {"p": policy}}
    )
    tag = m.mutation(response_mutations=[m.add_header("t", "1")])
    config = m.wrapped(m.COMPOSITE, m.rules((UNGUARDED, m.SKIP), otherwise=m.execute(rbac, tag)))
    context = new_context()
    build_filter(config, new_context())
    gc.collect()
    gc.disable()
    try:
        filter = build_filter(config, context)
        call = start_call(filter)
        call.finish()
        alive = weakref.ref(filter)
        assert len(context.environment.compiled) > 4
        del filter, call
        assert (alive(), len(context.environment.compiled), context.metrics.samples()) == (None, 0, [])
    finally:
        gc.enable()
