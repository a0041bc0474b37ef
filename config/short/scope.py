"""To which calls an entry applies, as a Unified Matcher.

In a matcher an error counts as false. An entry must apply after an error, so each condition is tested as
"not (it rules the call out)".
"""

from collections.abc import Sequence

from config.short.conditions import Condition
from config.short.marks import At, extension, named, typed
from config.short.patterns import path_matchers
from config.short.rules import Rule
from config.short.shapes import Json, Text

# These go in a composite. Envoy shows an earlier entry's refusal to a filter that it should skip.
SEES_RESPONSES = ("process", "envoy")

_PATH = named("path", typed("envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=":path"))
_ATTRIBUTES = named("attributes", typed("xds.type.matcher.v3.HttpAttributesCelMatchInput"))


def method_is(patterns: Sequence[str]) -> Json:
    tests = [
        {"single_predicate": {"input": _PATH, "value_match": At(p.spot, m) if isinstance(p, Text) else m}}
        for p in patterns
        for m in path_matchers(p)
    ]
    return _joined("or_matcher", tests)


def not_ruled_out(when: Condition | None, unless: Condition | None, by_copy: bool = False) -> list[Json]:
    """With `by_copy`, one copy of a repeated header is enough for the entry to apply. Only RBAC does that."""
    tests = []
    for condition in filter(None, (when, unless)):
        plain, negated = _holds(condition, condition.cel), _holds(condition, condition.negated)
        applies, rules_out = (plain, negated) if condition is when else (negated, plain)
        test = {"not_matcher": rules_out}
        tests.append(_joined("or_matcher", [test, applies]) if by_copy and reads_copies(condition) else test)
    return tests


def reads_copies(condition: Condition) -> bool:
    return condition.reads_any_header or any(not name.startswith(":") for name in condition.headers)


def first_match(tests: list[Json], action: Json, otherwise: Json | None) -> Json:
    if not tests:
        return {"on_no_match": {"action": action}}
    rule = {"predicate": _joined("and_matcher", tests), "on_match": {"action": action}}
    return {"matcher_list": {"matchers": [rule]}, "on_no_match": otherwise and {"action": otherwise}}


def only_if(tests: list[Json], rule: Rule, config: object) -> Json:
    """An HTTP filter that runs only if all the tests hold."""
    if not tests:
        return named(rule.name, config)
    if rule.entry.verb in SEES_RESPONSES:
        inner = named(rule.entry.verb, config)
        run = named(rule.name, extension("filters.http.composite.v3.ExecuteFilterAction", typed_config=inner))
        matcher, config = first_match(tests, run, None), extension("filters.http.composite.v3.Composite")
    else:
        skip = named("skip", extension("filters.common.matcher.action.v3.SkipFilter"))
        matcher = first_match([{"not_matcher": _joined("and_matcher", tests)}], skip, None)
    wrapper = "common.matching.v3.ExtensionWithMatcher"
    return named(
        rule.name, extension(wrapper, xds_matcher=matcher, extension_config=named(rule.name, config))
    )


def cel_holds(cel: str) -> Json:
    matcher = typed("xds.type.matcher.v3.CelMatcher", expr_match={"cel_expr_string": cel})
    return {"single_predicate": {"input": _ATTRIBUTES, "custom_match": named("cel", matcher)}}


def _holds(condition: Condition, cel: str) -> Json:
    return {"single_predicate": At(condition.written.spot, cel_holds(cel)["single_predicate"])}


def _joined(operator: str, tests: list[Json]) -> Json:
    return tests[0] if len(tests) == 1 else {operator: {"predicate": tests}}
