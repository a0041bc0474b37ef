"""The RBAC filter's verdicts, metadata, counters and per-route config."""

import pytest

from filters.core.base.call import Certificate, Connection
from filters.core.chain.api import RouteSettings
from filters.core.chain.explanation import final_reply
from filters.core.reading.errors import ConfigError, Where
from tests.support import matchers as m
from tests.support.configs import typed
from tests.support.fakes import build_filter, new_context, pack, start_call
from tests.support.random_matchers import RandomMatchers

NAMESPACE = "envoy.filters.http.rbac"
ANY = {"any": True}
DENY = m.action("no", "DENY")
EVIL = m.header("x", exact="evil")


def policy(*principals, permissions=(ANY,), **fields):
    return {"permissions": list(permissions), "principals": list(principals), **fields}


def rules(action, *principals, **fields):
    return {"action": action, "policies": {"p": policy(*principals, **fields)}}


def header(text, kind="exact", name="x", **fields):
    return {"header": {"name": name, "string_match": {kind: text}, **fields}}


def allows(config, headers=(), **options):
    """The verdict, on which the filter and its explanation have to agree."""
    filter = build_filter(typed(m.RBAC, **config))
    allowed = start_call(filter, headers=headers, **options).backend.headers is not None
    assert (final_reply(filter.explain(m.request(headers, **options))) is None) == allowed
    return allowed


def copies(*values, name="x"):
    return [(name, value) for value in values]


def test_a_denial_is_envoys():
    context = new_context()
    call = start_call(
        build_filter(typed(m.RBAC, matcher=m.rules(otherwise=m.action("a b", "DENY"))), context)
    )
    assert (call.client.headers["grpc-status"], call.client.headers["grpc-message"]) == (
        "7",
        "RBAC: access denied",
    )
    assert call.local_reply.reason == "rbac_access_denied_matched_policy[a_b]"
    assert call.metadata == {
        NAMESPACE: {"enforced_engine_result": "denied", "enforced_effective_policy_id": "a b"}
    }
    assert context.metrics.total("matchgate_rbac_decisions_total", outcome="denied") == 1


def test_what_happens_when_nothing_matches():
    assert not allows({"matcher": m.rules((EVIL, "a"))})
    assert not allows({"rules": {}})
    assert allows({"rules": {"action": "DENY"}})
    assert allows({"rules": {"action": "LOG"}})
    assert build_filter(typed(m.RBAC)) is None


@pytest.mark.parametrize(
    "config",
    [
        {"rules": rules("LOG", header("evil"))},
        {"matcher": m.rules((EVIL, m.action("p", "LOG")), otherwise="ok")},
    ],
)
def test_log_allows_and_leaves_a_hint(config):
    for value in ("evil", "good"):
        call = start_call(build_filter(typed(m.RBAC, **config)), headers={"x": value})
        assert call.backend.headers
        assert call.metadata["envoy.common"] == {"access_log_hint": value == "evil"}


def test_shadow_rules_are_recorded_and_not_enforced():
    context = new_context()
    config = typed(
        m.RBAC, shadow_rules=rules("DENY", ANY), shadow_rules_stat_prefix="try_", rules=rules("ALLOW", ANY)
    )
    call = start_call(build_filter(config, context))
    assert call.backend.headers
    assert call.metadata[NAMESPACE]["try_shadow_engine_result"] == "denied"
    assert context.metrics.total("matchgate_rbac_decisions_total", outcome="shadow_denied") == 1
    assert context.metrics.total("matchgate_matcher_hits_total", matcher="shadow_rules", rule='["p"]') == 1


def test_keep_matching_does_not_enforce():
    assert allows(
        {"matcher": m.rules((EVIL, {**DENY, "keep_matching": True}), otherwise="ok")}, {"x": "evil"}
    )


def test_a_condition_has_to_hold_and_its_errors_are_counted():
    condition = m.checked_cel("request.headers['x'] == 'a'")["single_predicate"]["custom_match"][
        "typed_config"
    ]
    config = {"rules": rules("ALLOW", ANY, condition=condition["expr_match"]["cel_expr_checked"]["expr"])}
    assert [allows(config, headers) for headers in ({"x": "a"}, {"x": "b"}, {})] == [True, False, False]
    context = new_context()
    filter = build_filter(typed(m.RBAC, **config), context)
    start_call(filter)
    assert context.metrics.total("matchgate_matcher_errors_total", matcher="rules", rule='["p"]') == 1


def test_authenticated_principals():
    peer = Certificate("CN=me", ("spiffe://a", "spiffe://b"), ("me.test",))
    mutual, anonymous = (
        Connection(tls_version="TLSv1.3", peer_certificate=peer),
        Connection(tls_version="TLSv1.3"),
    )
    for name in ("CN=me", "spiffe://b", "me.test", "other"):
        config = {"rules": rules("ALLOW", {"authenticated": {"principal_name": {"exact": name}}})}
        assert allows(config, connection=mutual) == (name != "other")
        assert not allows(config, connection=anonymous)
    anyone = {"rules": rules("ALLOW", {"authenticated": {}})}
    assert allows(anyone, connection=anonymous)
    assert not allows(anyone)


@pytest.mark.parametrize(
    ("test", "accepted", "refused"),
    [
        ({"string_match": {"prefix": "a"}}, "ab", 1.0),
        ({"bool_match": True}, True, 1.0),
        ({"null_match": {}}, None, ""),
        ({"double_match": {"exact": 1}}, 1.0, True),
        ({"double_match": {"range": {"start": 1, "end": 2}}}, 1.5, 2.0),
        ({"list_match": {"one_of": {"string_match": {"exact": "a"}}}}, ["b", "a"], "a"),
        ({"or_match": {"value_matchers": [{"bool_match": True}, {"null_match": {}}]}}, None, False),
    ],
)
def test_metadata_that_an_earlier_filter_left(test, accepted, refused):
    matcher = {"filter": "authz", "path": [{"key": "user"}, {"key": "role"}], "value": test}
    filter = build_filter(
        typed(m.RBAC, rules=rules("ALLOW", {"sourced_metadata": {"metadata_matcher": matcher}}))
    )
    for user, allowed in (
        ({"role": accepted}, True),
        ({"role": refused}, False),
        ({}, False),
        ("text", False),
    ):
        call = m.request()
        call.metadata["authz"] = {"user": user}
        assert (filter.on_request_headers(call) is None) == allowed


DENIES_EVIL = [
    {"rules": rules("DENY", header("evil"))},
    {"rules": rules("DENY", {"header": {"name": "x", "exact_match": "evil"}})},
    {"rules": rules("ALLOW", {"not_id": header("evil")})},
    {"rules": rules("ALLOW", header("evil", invert_match=True))},
    {"matcher": m.rules((EVIL, DENY), otherwise="ok")},
    {"matcher": m.rules((m.negated(EVIL), "ok"))},
    {
        "matcher": m.rules(
            (m.header("x", safe_regex=m.regex("ev.l")), m.rules(otherwise=DENY)), otherwise="ok"
        )
    },
    {"matcher": m.rules((m.cel("request.headers['x'] == 'evil'"), DENY), otherwise="ok")},
    {"matcher": m.rules((m.cel("request.headers[true ? 'x' : 'y'] == 'evil'"), DENY), otherwise="ok")},
    {"matcher": m.tree(m.header_input("x"), "exact", {"evil": DENY, "good": "ok"}, otherwise="ok")},
    {"matcher": m.tree(m.header_input("x"), "prefix", {"ev": DENY, "good": "ok"})},
]


@pytest.mark.parametrize("config", DENIES_EVIL)
def test_a_deny_fires_on_any_copy(config):
    assert allows(config, copies("good"))
    assert allows(config, copies("good", "fine"))
    for values in (["evil"], ["evil", "evil"], ["good", "evil"], ["evil", ""], ["good", "evil", "fine"]):
        assert not allows(config, copies(*values))


@pytest.mark.parametrize(
    "config",
    [
        {"rules": rules("ALLOW", header("good"))},
        {"rules": rules("DENY", {"not_id": header("good")})},
        {"rules": rules("DENY", header("good", invert_match=True))},
        {"matcher": m.rules((m.header("x", exact="good"), "ok"))},
        {"matcher": m.rules((m.negated(m.header("x", exact="good")), DENY), otherwise="ok")},
        {"matcher": m.rules((m.cel("request.headers['x'] == 'good'"), m.rules(otherwise="ok")))},
        {"matcher": m.tree(m.header_input("x"), "exact", {"good": "ok"})},
    ],
)
def test_an_allow_gains_nothing_from_a_copy(config):
    assert allows(config, copies("good"))
    assert not allows(config, copies("good", "evil"))
    assert not allows(config, copies("evil", "good"))


def test_a_log_policy_fires_on_any_copy():
    call = start_call(build_filter(typed(m.RBAC, rules=rules("LOG", header("b")))), headers=copies("a", "b"))
    assert call.metadata["envoy.common"] == {"access_log_hint": True}


def test_an_allow_on_the_joined_value_still_holds():
    assert allows(
        {"matcher": m.rules((m.header("x", contains="admin"), "ok"), otherwise=DENY)}, copies("user", "admin")
    )


@pytest.mark.parametrize(
    "predicate",
    [
        m.all_of(EVIL, m.header("y", exact="evil")),
        m.cel("request.headers['x'] == 'evil' && request.headers['y'] == 'evil'"),
    ],
)
@pytest.mark.parametrize("padding", [1, 20])
def test_a_deny_on_two_headers_fires_when_both_repeat(predicate, padding):
    config, others = {"matcher": m.rules((predicate, DENY), otherwise="ok")}, list(map(str, range(padding)))
    assert not allows(config, copies(*others, "evil") + copies("evil", *others, name="y"))
    assert allows(config, copies(*others, "evil") + copies("good", *others, name="y"))


def test_copies_never_turn_a_denial_into_an_allow():
    stricter = 0
    for seed in range(25):
        source = RandomMatchers(seed, lambda name: m.action(name, "DENY" if int(name[-1]) % 2 else "ALLOW"))
        config = {"matcher": source.matcher()}
        filter = build_filter(typed(m.RBAC, **config))
        for _ in range(60):
            path, _, headers = source.request()
            repeated = m.request(headers, path)
            joined = m.request(
                [(n, value) for n in dict(headers) if (value := repeated.request_headers.get(n)) is not None],
                path,
            )
            denied, denied_if_joined = (
                filter.on_request_headers(call) is not None for call in (repeated, joined)
            )
            assert denied == (final_reply(filter.explain(repeated)) is not None)
            assert denied or not denied_if_joined
            stricter += denied != denied_if_joined
    assert stricter


def test_the_most_specific_route_config_replaces_the_filters():
    context = new_context()
    _, base = context.build_filter(pack(typed(m.RBAC, rules={})), Where())
    assert base.for_route(RouteSettings(), context) is base
    off, allow = typed(m.RBAC + "PerRoute"), typed(m.RBAC + "PerRoute", rbac={"rules": rules("ALLOW", ANY)})
    assert build_filter(typed(m.RBAC, rules={}), overrides=[allow, off]) is None
    filter = build_filter(typed(m.RBAC, rules={}), context, overrides=[off, allow])
    assert start_call(filter).backend.headers
    assert context.metrics.total("matchgate_matcher_hits_total", matcher="route1 rules") == 1


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(("text", "kind"), [("", "exact"), ({"regex": "a*"}, "safe_regex")])
def test_a_missing_header_can_be_treated_as_empty(text, kind, invert):
    empty = header(text, kind, treat_missing_header_as_empty=True, invert_match=invert)
    config = {"rules": rules("DENY", empty)}
    assert [allows(config, copies(*each)) for each in ([], [""], ["b"])] == [invert, invert, not invert]


@pytest.mark.parametrize(
    ("config", "place"),
    [
        (rules("DENY", header("1", name="grpc-timeout")), "header.name"),
        (rules("DENY", header("http", name=":scheme")), "header.name"),
        (rules("DENY", ANY, condition={"const_expr": {"bool_value": True}}), "condition"),
    ],
)
def test_the_grpc_profile_refuses_the_policies_that_grpc_does(config, place):
    assert build_filter(typed(m.RBAC, rules=config))
    with pytest.raises(ConfigError, match=f"{place}: gRPC"):
        build_filter(typed(m.RBAC, rules=config), new_context(profile="grpc"))


@pytest.mark.parametrize(
    "config",
    [
        {"rules": rules("ALLOW", header("trailers", name="te"))},
        {"matcher": m.rules((m.header("te", exact="trailers"), "ok"))},
        {"matcher": m.tree(m.header_input("te"), "exact", {"trailers": "ok"})},
    ],
)
@pytest.mark.parametrize(("profile", "is_visible"), [("envoy", True), ("grpc", False)])
def test_te_is_absent_in_the_grpc_profile(config, profile, is_visible):
    filter = build_filter(typed(m.RBAC, **config), new_context(profile=profile))
    assert (filter.on_request_headers(m.request()) is None) == is_visible


def negations(depth):
    return ANY if depth == 0 else {"not_id": negations(depth - 1)}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"rules": {"action": 7}}, "rules.action: 7 is not a known action"),
        ({"rules": rules("ALLOW")}, 'rules.policies["p"].principals: at least one'),
        ({"rules": rules("ALLOW", {})}, "principals[0]: this is empty"),
        ({"rules": rules("ALLOW", {"any": False})}, "principals[0].any: this can only be true"),
        ({"rules": rules("ALLOW", {"and_ids": {}})}, "and_ids.ids: at least one"),
        (
            {"rules": rules("ALLOW", {"filter_state": {"key": "k"}})},
            "filter_state: Matchgate does not support",
        ),
        ({"rules": rules("ALLOW", {"remote_ip": m.cidr("x/1")})}, "remote_ip.address_prefix"),
        ({"rules": rules("ALLOW", {"metadata": {"filter": "f"}})}, "metadata.path: at least one"),
        ({"rules": rules("ALLOW", ANY, permissions=[{"destination_port": 70000}])}, "at most 65535"),
        ({"rules": rules("ALLOW", ANY, permissions=[{"destination_port_range": {}}])}, "start < end"),
        ({"rules": rules("ALLOW", negations(100))}, "nested at most 100 deep"),
        ({"shadow_matcher": m.rules(otherwise=m.action("a", 9))}, "action.typed_config.action: 9 is not"),
    ],
)
def test_mistakes(config, message):
    with pytest.raises(ConfigError) as caught:
        build_filter(typed(m.RBAC, **config))
    assert message in str(caught.value)
