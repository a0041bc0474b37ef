"""Small filters for tests whose subject is something else."""

from tests.support.configs import extension, typed


def cel_rule(expression, action):
    matcher = extension("cel", "xds.type.matcher.v3.CelMatcher", expr_match={"cel_expr_string": expression})
    attributes = extension("request", "xds.type.matcher.v3.HttpAttributesCelMatchInput")
    predicate = {"single_predicate": {"input": attributes, "custom_match": matcher}}
    return {"predicate": predicate, "on_match": {"action": action}}


def deny_if(expression, rule_name="denied"):
    """An RBAC filter that refuses the calls for which the CEL expression is true."""

    def action(name, verdict):
        return {"name": name, "typed_config": typed("envoy.config.rbac.v3.Action", name=name, action=verdict)}

    matcher = {
        "matcher_list": {"matchers": [cel_rule(expression, action(rule_name, "DENY"))]},
        "on_no_match": {"action": action("allowed", "ALLOW")},
    }
    return extension("rbac", "envoy.extensions.filters.http.rbac.v3.RBAC", matcher=matcher)


def allowance(calls):
    """A local rate limit that does not refill within a test."""
    always = {"default_value": {"numerator": 100}}
    return extension(
        "limit",
        "envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit",
        stat_prefix="limit",
        token_bucket={"max_tokens": calls, "fill_interval": "86400s"},
        filter_enabled=always,
        filter_enforced=always,
    )
