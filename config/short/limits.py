"""`limit` and `quota`."""

import re

from config.short import scope
from config.short.conditions import JWT_KEY, JWT_METADATA, Condition
from config.short.marks import At, extension, named, typed
from config.short.rules import Rule
from config.short.shapes import Json, Source
from config.short.values import Rate

MAX_BUCKETS = 100_000

_ALWAYS = {"default_value": {"numerator": 100}}
_KEY_HEADER = "x-matchgate-"
_QUOTA = "filters.http.rate_limit_quota.v3.RateLimitQuota"


def local_limit(rule: Rule, rate: Rate) -> Json:
    """A call whose `per` fails has no descriptor, and so pays from the default bucket."""
    bucket = {
        "max_tokens": rule.entry.burst or rate.calls,
        "tokens_per_fill": rate.calls,
        "fill_interval": f"{rate.seconds}s",
    }
    config = extension(
        "filters.http.local_ratelimit.v3.LocalRateLimit",
        stat_prefix="limit",
        token_bucket=bucket,
        filter_enabled=_ALWAYS,
        filter_enforced=_ALWAYS,
        rate_limited_as_resource_exhausted=True,
    )
    if keys := _keys(rule):
        config |= {
            "rate_limits": [
                {"actions": [{"extension": _expression(k, c, descriptor_key=k)} for k, c in keys.items()]}
            ],
            "descriptors": [{"entries": [{"key": key} for key in keys], "token_bucket": bucket}],
            "always_consume_default_token_bucket": False,
            "max_dynamic_descriptors": MAX_BUCKETS,
        }
    return config


def quota(rule: Rule, service: Json, for_envoy: bool) -> Json:
    """A bucket's id is the entry's `name`, and the value of `per` where it has one that is not empty."""
    keys = _keys(rule)
    if not for_envoy:
        values = {key: _expression(key, condition) for key, condition in keys.items()}
        matcher = scope.first_match([], _bucket(rule, values), None)
    else:
        header = "envoy.type.matcher.v3.HttpRequestHeaderMatchInput"
        inputs = {key: named(key, typed(header, header_name=_KEY_HEADER + key)) for key in keys}
        anything = {"safe_regex": {"google_re2": {}, "regex": ".+"}}
        tests = [{"single_predicate": {"input": each, "value_match": anything}} for each in inputs.values()]
        matcher = scope.first_match(tests, _bucket(rule, inputs), _bucket(rule, {}))
    return extension(
        f"{_QUOTA}FilterConfig", rlqs_server=service, domain=rule.entry.domain, bucket_matchers=matcher
    )


def keys_as_headers(rule: Rule, source: Source) -> tuple[list[str], Json]:
    """Envoy builds a bucket's id only from headers. Gives their names, and the filter that sets them."""
    headers, mutations = [], list[Json]()
    for key, condition in _keys(rule).items():
        names = condition.sole_claim or (condition.sole_header,)
        if not all(re.fullmatch(r"[\w./-]+", name) for name in names):
            source.fail(condition.written.spot, "Envoy can keep a quota only per header or per claim")
        operator = "REQ(" if condition.sole_header else f"DYNAMIC_METADATA({JWT_METADATA}:{JWT_KEY}:"
        header = {"key": _KEY_HEADER + key, "value": f"%{operator}{':'.join(names)})%"}
        headers.append(header["key"])
        mutations += {"remove": header["key"]}, {"append": {"header": header}}
    mutation = "filters.http.header_mutation.v3.HeaderMutation"
    return headers, extension(mutation, mutations={"request_mutations": mutations})


def _keys(rule: Rule) -> dict[str, Condition]:
    return {f"per{at + 1}" if at else "per": condition for at, condition in enumerate(rule.per)}


def _expression(key: str, condition: Condition, **fields: str) -> At:
    text = condition.cel
    if condition.sole_claim:
        # A claim's number is a double, which would be printed with six digits.
        text = f"type({text}) == type(0.0) && double(int({text})) == {text} ? dyn(int({text})) : {text}"
    descriptor = extension("rate_limit_descriptors.expr.v3.Descriptor", text=text, **fields)
    return At(condition.written.spot, named(key, descriptor))


def _bucket(rule: Rule, values: Json) -> Json:
    parts = {"name": {"string_value": rule.entry.name or "quota"}}
    settings = extension(
        f"{_QUOTA}BucketSettings",
        bucket_id_builder={"bucket_id_builder": parts | {k: {"custom_value": v} for k, v in values.items()}},
        reporting_interval="1s",
        deny_response_settings={"grpc_status": {"code": 8, "message": "over quota"}},
        expired_assignment_behavior={
            "expired_assignment_behavior_timeout": "3600s",
            "reuse_last_assignment": {},
        },
    )
    return named(rule.name, settings)
