"""Reading a `RateLimitStrategy`, from config or from a server."""

from envoy.type.v3.ratelimit_strategy_pb2 import RateLimitStrategy

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name
from filters.rate_limit.common.limit import TOKEN_BUCKET, UNIT_SECONDS, Limit, read_token_bucket

# True allows every call, and False none.
Strategy = Limit | bool

STRATEGY = Fields(
    {
        RateLimitStrategy: "blanket_rule requests_per_time_unit token_bucket",
        RateLimitStrategy.RequestsPerTimeUnit: "requests_per_time_unit time_unit",
    },
    TOKEN_BUCKET,
)


def read_strategy(message: RateLimitStrategy, where: Where) -> Strategy:
    kind = message.WhichOneof("strategy")
    if kind == "blanket_rule":
        return enum_name(message, kind, where) == "ALLOW_ALL"
    if kind == "token_bucket":
        limit = read_token_bucket(message.token_bucket, where / kind)
        return limit if limit.max_tokens else False
    if kind is None:
        raise where.error("one of blanket_rule, requests_per_time_unit and token_bucket is required")
    requests = message.requests_per_time_unit.requests_per_time_unit
    if not requests:
        return False
    unit = enum_name(message.requests_per_time_unit, "time_unit", where / kind)
    if unit not in UNIT_SECONDS:
        raise (where / kind / "time_unit").error("a unit such as SECOND is required")
    return Limit(requests, UNIT_SECONDS[unit] / requests)


def spell_strategy(strategy: Strategy) -> str:
    return str(strategy) if isinstance(strategy, Limit) else "allow all" if strategy else "deny all"
