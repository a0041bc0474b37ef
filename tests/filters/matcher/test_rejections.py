"""Each rejection in gRFC A106, and those of the `envoy` profile."""

import json

import pytest
from envoy.config.rbac.v3.rbac_pb2 import Action
from envoy.type.matcher.v3.http_inputs_pb2 import HttpRequestHeaderMatchInput

from filters.core.reading.errors import ConfigError, Where
from filters.matcher.compiler import MatcherSpec
from tests.support import matchers as m
from tests.support.configs import extension

GOOD = m.header("x", exact="a")
INPUT = m.header_input("x")
RULE = "matcher_list.matchers[0]"
SINGLE = f"{RULE}.predicate.single_predicate"
EXPRESSION = f"{SINGLE}.custom_match.typed_config.expr_match"
NAME = f"{SINGLE}.input.typed_config.header_name"
UNKNOWN = extension("other", "google.protobuf.Empty")
CEL_MATCH = m.checked_cel("true")["single_predicate"]["custom_match"]


def rule(predicate):
    return m.rules((predicate, "a"))


def single(**fields):
    return rule({"single_predicate": fields})


def entry(**fields):
    return {"matcher_list": {"matchers": [fields]}}


def nested(depth, wrap=lambda inner: m.rules((GOOD, inner))):
    config = m.rules((GOOD, "bottom"))
    for _ in range(depth - 1):
        config = wrap(config)
    return config


def problems_of(config, **options):
    with pytest.raises(ConfigError) as caught:
        m.compiled(config, **options)
    return [
        (problem.path.removeprefix("matcher").removeprefix("."), problem.cause)
        for problem in caught.value.problems
    ]


IN_BOTH_PROFILES = [
    ({"matcher_list": {}}, "matcher_list.matchers", "at least one"),
    ({**rule(GOOD), "on_no_match": {}}, "on_no_match", "one of action and matcher"),
    (entry(on_match=m.action("a")), f"{RULE}.predicate", "one of single_predicate"),
    (entry(predicate={}, on_match=m.action("a")), f"{RULE}.predicate", "one of single_predicate"),
    (entry(predicate=GOOD), f"{RULE}.on_match", "one of action and matcher"),
    (
        entry(predicate=GOOD, on_match={"action": UNKNOWN}),
        f"{RULE}.on_match.action.typed_config",
        "not supported",
    ),
    (
        entry(predicate=GOOD, on_match={"action": {"name": "a"}}),
        f"{RULE}.on_match.action.typed_config",
        "@type",
    ),
    (rule(m.any_of(GOOD)), f"{RULE}.predicate.or_matcher.predicate", "at least two"),
    (rule(m.all_of(GOOD)), f"{RULE}.predicate.and_matcher.predicate", "at least two"),
    (rule(m.negated({})), f"{RULE}.predicate.not_matcher", "one of single_predicate"),
    (single(value_match={"exact": "a"}), f"{SINGLE}.input", "required"),
    (rule(m.value({**INPUT, "name": ""}, exact="a")), f"{SINGLE}.input.name", "required"),
    (rule(m.value(UNKNOWN, exact="a")), f"{SINGLE}.input.typed_config", "not supported"),
    (single(input=INPUT), SINGLE, "one of value_match and custom_match"),
    (single(input=INPUT, custom_match=UNKNOWN), f"{SINGLE}.custom_match.typed_config", "not supported"),
    (rule(m.value(m.CEL_INPUT, exact="a")), f"{SINGLE}.input", "gives no string"),
    (single(input=INPUT, custom_match=CEL_MATCH), f"{SINGLE}.input", "needs HttpAttributesCelMatchInput"),
    (rule(m.header("", exact="a")), NAME, "required"),
    (rule(m.header("x" * 16384, exact="a")), NAME, "at most 16383"),
    (rule(m.header("a b", exact="a")), NAME, "not a valid header name"),
    (rule(m.header('a"\nimport os', exact="a")), NAME, "not a valid header name"),
    (rule(m.header("x", ignore_case=True)), f"{SINGLE}.value_match", "one of exact"),
    (rule(m.header("x", prefix="")), f"{SINGLE}.value_match.prefix", "empty"),
    (rule(m.header("x", suffix="")), f"{SINGLE}.value_match.suffix", "empty"),
    (rule(m.header("x", contains="")), f"{SINGLE}.value_match.contains", "empty"),
    (rule(m.header("x", custom=UNKNOWN)), f"{SINGLE}.value_match.custom", "does not support"),
    (
        single(input=m.CEL_INPUT, custom_match=extension("c", "xds.type.matcher.v3.CelMatcher")),
        EXPRESSION,
        "required",
    ),
    (rule(m.cel()), EXPRESSION, "cel_expr_checked"),
    (
        rule(m.cel(cel_expr_checked={"expr": {"id": 1, "const_expr": {"int64_value": 1}}})),
        f"{EXPRESSION}.cel_expr_checked",
        "bool",
    ),
    ({"matcher_tree": {"exact_match_map": {"map": {"a": m.action("a")}}}}, "matcher_tree.input", "required"),
    ({"matcher_tree": {"input": INPUT}}, "matcher_tree", "one of exact_match_map"),
    (m.tree(UNKNOWN, "exact", {"a": "a"}), "matcher_tree.input.typed_config", "not supported"),
    (m.tree(m.CEL_INPUT, "exact", {"a": "a"}), "matcher_tree.input", "gives no string"),
    (m.tree(m.CEL_INPUT, "prefix", {"a": "a"}), "matcher_tree.input", "gives no string"),
    (m.tree(INPUT, "exact", {}), "matcher_tree.exact_match_map.map", "at least one"),
    (m.tree(INPUT, "prefix", {}), "matcher_tree.prefix_match_map.map", "at least one"),
    (
        {"matcher_tree": {"input": INPUT, "exact_match_map": {"map": {"k": {}}}}},
        'matcher_tree.exact_match_map.map["k"]',
        "one of action",
    ),
]

ONLY_FOR_GRPC = [
    ({}, "", "one of matcher_list and matcher_tree"),
    (m.rules(otherwise="a"), "", "one of matcher_list and matcher_tree"),
    (rule(m.header("x", safe_regex=m.regex("a"))), f"{SINGLE}.value_match.safe_regex", "gRPC"),
    (rule(m.header("X", exact="a")), NAME, "lower-case"),
    (rule(m.value(m.query_input("q"), exact="a")), f"{SINGLE}.input.typed_config", "gRPC"),
    (rule(m.value(m.network_input("SourceIP"), exact="a")), f"{SINGLE}.input.typed_config", "gRPC"),
    (m.ip_tree(INPUT, (["::/0"], "a", False)), "matcher_tree.custom_match", "gRPC"),
    (m.domain_tree(INPUT, (["*"], "a")), "matcher_tree.custom_match", "gRPC"),
    (rule(m.cel("true")), EXPRESSION, "only cel_expr_checked"),
    *(
        (
            rule(m.cel(**{form: {"expr": {"id": 1, "const_expr": {"bool_value": True}}}})),
            EXPRESSION,
            "only cel_expr_checked",
        )
        for form in ("cel_expr_parsed", "parsed_expr", "checked_expr")
    ),
    (rule(m.checked_cel("source.port == 1")), f"{EXPRESSION}.cel_expr_checked", "source"),
]

CUSTOM = "matcher_tree.custom_match.typed_config"
IN_THE_ENVOY_PROFILE = [
    (rule(m.header("x", safe_regex=m.regex("("))), f"{SINGLE}.value_match.safe_regex.regex", "RE2"),
    (
        rule(m.header("x", safe_regex=m.regex("a{200}"))),
        f"{SINGLE}.value_match.safe_regex.regex",
        "program size",
    ),
    (rule(m.value(m.query_input(""), exact="a")), f"{SINGLE}.input.typed_config.query_param", "required"),
    ({"matcher_tree": {"input": INPUT, "custom_match": CEL_MATCH}}, CUSTOM, "not supported"),
    (m.ip_tree(INPUT, ([], "a", False)), f"{CUSTOM}.range_matchers[0].ranges", "at least one"),
    (
        m.ip_tree(INPUT, (["ten/8"], "a", False)),
        f"{CUSTOM}.range_matchers[0].ranges[0].address_prefix",
        "not an IP",
    ),
    (
        m.ip_tree(INPUT, (["1.0.0.0/129"], "a", False)),
        f"{CUSTOM}.range_matchers[0].ranges[0].prefix_len",
        "at most 128",
    ),
    (m.domain_tree(INPUT, ([], "a")), f"{CUSTOM}.domain_matchers[0].domains", "at least one"),
    (m.domain_tree(INPUT, (["*a.test"], "a")), f"{CUSTOM}.domain_matchers[0].domains[0]", "wildcard"),
    (m.domain_tree(INPUT, (["a"], "a"), (["a"], "b")), f"{CUSTOM}.domain_matchers[1].domains[0]", "twice"),
]


@pytest.mark.parametrize(
    ("profile", "config", "path", "cause"),
    [("envoy", *case) for case in IN_BOTH_PROFILES + IN_THE_ENVOY_PROFILE]
    + [("grpc", *case) for case in IN_BOTH_PROFILES + ONLY_FOR_GRPC],
)
def test_a_mistake_is_reported_at_its_field(profile, config, path, cause):
    [problem] = problems_of(config, profile=profile)
    assert problem[0] == path
    assert cause in problem[1]


@pytest.mark.parametrize("config", [case[0] for case in ONLY_FOR_GRPC])
def test_the_envoy_profile_takes_what_only_grpc_rejects(config):
    assert m.compiled(config).program.problems == ()


@pytest.mark.parametrize("profile", ["envoy", "grpc"])
@pytest.mark.parametrize(
    "text",
    [
        "[1].exists(x, x == 1)",
        "string(1) == '1'",
        "request.path + 'a' == 'b'",
        "[1] + [2] == [3]",
        "request.path.matches('a{2}')",
    ],
)
def test_cel_restrictions_apply_to_checked_expressions(profile, text):
    # No option lifts the limit on regexes, so this one grows after it has been checked.
    config = json.loads(
        json.dumps(rule(m.checked_cel(text, cel_unrestricted=True))).replace("a{2}", "a{200}")
    )
    [(path, _)] = problems_of(config, profile=profile)
    assert path == f"{EXPRESSION}.cel_expr_checked"


def test_a_filter_limits_its_inputs_and_keep_matching():
    spec = MatcherSpec({Action: lambda *_: "a"}, inputs=[HttpRequestHeaderMatchInput])
    config = m.rules((m.cel("true"), m.action("a", keep_matching=True)))
    paths = [path for path, _ in problems_of(config, spec=spec)]
    assert paths == [f"{RULE}.on_match.keep_matching", f"{SINGLE}.input.typed_config"]


def test_one_run_reports_the_mistakes_in_rules_and_in_actions():
    def refuse(action, name, where):
        raise (where / "name").error("no good")

    config = m.rules((m.all_of(m.header("", exact="a"), m.header("x", prefix="")), "a"))
    found = problems_of(config, spec=MatcherSpec({Action: refuse}))
    assert len(found) == 3
    assert found[2] == (f"{RULE}.on_match.action.typed_config.name", "no good")


WAYS_TO_NEST = [
    lambda inner: m.rules((GOOD, inner)),
    lambda inner: m.rules((m.negated(GOOD), "no"), otherwise=inner),
    lambda inner: m.tree(INPUT, "prefix", {"a": inner}),
]


@pytest.mark.parametrize("profile", ["envoy", "grpc"])
@pytest.mark.parametrize("wrap", WAYS_TO_NEST)
def test_matchers_nest_100_deep_and_no_deeper(profile, wrap):
    matcher, call = m.compiled(nested(100, wrap), profile=profile), m.request({"x": "a"})
    assert matcher.match(call) == matcher.explain(call)[0] == "bottom"
    assert matcher.describe()
    [(_, cause)] = problems_of(nested(101, wrap), profile=profile)
    assert cause == "matchers can be nested at most 100 deep"


def test_depth_is_counted_through_a_custom_tree():
    assert "100 deep" in problems_of(m.domain_tree(INPUT, (["*"], nested(100))))[0][1]


@pytest.mark.parametrize(
    "wrap", [m.negated, lambda inner: m.all_of(inner, GOOD), lambda inner: m.any_of(inner, GOOD)]
)
def test_predicates_nest_100_deep_and_no_deeper(wrap):
    predicate = m.cel("request.headers['x'] == 'b'")
    for _ in range(99):
        predicate = wrap(predicate)
    matcher, call = m.compiled(rule(predicate)), m.request({"x": "a"})
    assert matcher.match(call) == matcher.explain(call)[0]
    assert "at most 100 deep" in problems_of(rule(wrap(predicate)))[0][1]


def test_settings_without_effect_are_warned_of():
    where = Where()
    m.compiled(rule(m.header("x", safe_regex={"regex": "a"}, ignore_case=True)), where=where)
    assert [warning.path.rpartition(".")[2] for warning in where.warnings] == ["safe_regex", "ignore_case"]


@pytest.mark.parametrize("place", ["matcher", "on_no_match", "action"])
def test_a_field_from_newer_protos_is_not_dropped(place):
    message, unknown = m.parse(m.rules(otherwise="a")), b"\xf8\x07\x01"
    if place == "action":
        message.on_no_match.action.typed_config.value += unknown
    else:
        (message if place == "matcher" else message.on_no_match).MergeFromString(unknown)
    with pytest.raises(ConfigError, match=f"{place}(.typed_config)?: field number 127 is not known"):
        m.compiled(message)


@pytest.mark.parametrize(
    ("profile", "config", "count"),
    [
        ("grpc", nested(16), 0),
        ("grpc", nested(17), 1),
        ("grpc", nested(30), 1),
        ("grpc", m.rules((GOOD, m.action("a", keep_matching=True))), 1),
        ("envoy", nested(17), 0),
    ],
)
def test_the_grpc_profile_warns_where_grpc_java_differs(profile, config, count):
    where = Where("matcher")
    m.compiled(config, where=where, profile=profile)
    assert ["grpc-java" in warning.cause for warning in where.warnings] == [True] * count
