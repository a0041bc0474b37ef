"""Rules on metadata, and rules whose expression goes over its cost budget."""

from types import SimpleNamespace

import pytest
from envoy.config.core.v3.base_pb2 import Metadata
from google.protobuf import json_format

from filters.core.chain.api import Filter
from filters.core.chain.explanation import as_lines, final_reply
from filters.core.reading.errors import ConfigError
from tests.support import matchers as m
from tests.support.configs import extension, typed
from tests.support.fakes import build_filter, new_context, start_call

DENY = m.action("no", "DENY")
DEAR = "request.headers.x.split(',').exists(part, part.lowerAscii() == 'evil')"
PADDING = "," * 30_000
ANY = [{"any": True}]


class Claims(Filter):
    def on_request_headers(self, call):
        call.metadata["jwt"] = {"sub": "ann", "level": 3, "roles": ["clerk"]}


def rbac(config, **options):
    return build_filter(typed(m.RBAC, **config), new_context(**options))


def allows(filter, *headers, **options):
    return start_call(Claims(), filter, headers=headers, **options).backend.headers is not None


def claim(name):
    kind = "envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput"
    return extension("claim", kind, filter="jwt", path=[{"key": name}])


def passes(source, invert=False, **value):
    kind = "envoy.extensions.matching.input_matchers.metadata.v3.Metadata"
    test = extension("test", kind, value=value, invert=invert)
    return {"single_predicate": {"input": source, "custom_match": test}}


def deny_if(predicate):
    return {"matcher": m.rules((predicate, DENY), otherwise="rest")}


def with_condition(action, text, **fields):
    tree = m.checked_cel(text, cel_unrestricted=True)["single_predicate"]["custom_match"]["typed_config"]
    condition = tree["expr_match"]["cel_expr_checked"]["expr"]
    policy = {"permissions": ANY, "principals": ANY, "condition": condition, **fields}
    return {"rules": {"action": action, "policies": {"p": policy}}}


@pytest.mark.parametrize(
    ("predicate", "holds"),
    [
        (passes(claim("sub"), string_match={"exact": "ann"}), True),
        (passes(claim("level"), double_match={"exact": 3}), True),
        (passes(claim("roles"), list_match={"one_of": {"string_match": {"exact": "admin"}}}), False),
        (passes(claim("absent"), invert=True, present_match=True), True),
        (m.value(claim("sub"), prefix="a"), True),
        (m.value(claim("level"), exact="3"), False),
    ],
)
def test_dynamic_metadata_input(predicate, holds):
    assert allows(rbac({"matcher": m.rules((predicate, "ok"))})) == holds


def test_a_tree_can_be_keyed_by_a_claim():
    assert allows(rbac({"matcher": m.tree(claim("sub"), "exact", {"ann": "ok"})}))


def test_where_metadata_cannot_be_matched():
    with pytest.raises(ConfigError, match="needs DynamicMetadataInput"):
        rbac(deny_if(passes(m.header_input("x"), present_match=True)))
    with pytest.raises(ConfigError, match="gRPC does not support the input"):
        rbac(deny_if(m.value(claim("sub"), exact="a")), profile="grpc")


@pytest.mark.parametrize("engine", ["compiled", "cel-python"])
def test_a_repeated_header_hides_no_claim_from_a_deny(engine):
    text = "metadata.filter_metadata.jwt.sub + request.headers.x == 'annevil'"
    filter = rbac(deny_if(m.cel(text)), cel_unrestricted=True, cel_engine=engine)
    assert allows(filter, ("x", "a"), ("x", "b"))
    assert not allows(filter, ("x", "a"), ("x", "evil"))


def test_an_operand_that_is_no_bool_meets_a_repeated_header():
    filter = rbac(deny_if(m.cel("request.headers.x || request.headers.x == 'evil'")))
    assert allows(filter, ("x", "a"), ("x", "b"))
    assert not allows(filter, ("x", "a"), ("x", "evil"))


def test_a_policy_can_read_the_routes_metadata():
    test = {"filter": "shop", "path": [{"key": "open"}], "value": {"bool_match": True}}
    permission = {"sourced_metadata": {"metadata_matcher": test, "metadata_source": "ROUTE"}}
    filter = rbac({"rules": {"policies": {"p": {"permissions": [permission], "principals": ANY}}}})
    metadata = json_format.ParseDict({"filter_metadata": {"shop": {"open": True}}}, Metadata())
    assert allows(filter, route=SimpleNamespace(metadata=metadata))
    assert not allows(filter, route=SimpleNamespace(metadata=None))
    assert filter.reads_route_metadata


def test_a_policys_switches_hold_for_its_condition():
    text = "request.headers.x.upperAscii() == 'A'"
    assert allows(
        rbac(with_condition("ALLOW", text, cel_config={"enable_string_functions": True})), ("x", "a")
    )
    with pytest.raises(ConfigError, match="upperAscii"):
        rbac(with_condition("ALLOW", text))


@pytest.mark.parametrize(
    "config",
    [
        deny_if(m.cel(DEAR)),
        deny_if(m.negated(m.cel(f"!{DEAR}"))),
        deny_if(m.cel(f"{DEAR} || 'y' in request.headers && request.headers.z == ''")),
        {"matcher": m.rules((m.negated(m.cel(DEAR)), "ok"))},
        {"matcher": m.rules((m.cel(f"!{DEAR}"), "ok"))},
        {"matcher": m.rules((m.cel(DEAR), m.rules(otherwise=DENY)), otherwise="rest")},
        with_condition("DENY", DEAR),
        with_condition("ALLOW", f"!{DEAR}"),
    ],
)
def test_padding_gets_no_call_past_a_rule(config):
    filter = rbac(config, cel_unrestricted=True)
    assert allows(filter, ("x", "a,b"))
    assert not allows(filter, ("x", "a,Evil"))
    assert not allows(filter, ("x", PADDING + "Evil"))
    steps = filter.explain(m.request([("x", PADDING + "Evil")]))
    assert final_reply(steps) is not None
    assert "counts against the call" in str(list(as_lines(steps)))


def test_the_search_goes_on_after_an_allow_that_went_over():
    assert allows(
        rbac({"matcher": m.rules((m.cel(DEAR), "a"), otherwise="b")}, cel_unrestricted=True), ("x", PADDING)
    )


def test_other_matchers_take_it_for_no_match():
    matcher = m.compiled(m.rules((m.cel(DEAR), "dear"), otherwise="rest"), cel_unrestricted=True)
    request = m.request([("x", PADDING + "evil")])
    assert matcher.match(request) == matcher.explain(request)[0] == "rest"
