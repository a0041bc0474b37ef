"""`envoy.filters.http.local_ratelimit`."""

import math
from collections.abc import Sequence

from envoy.extensions.common.ratelimit.v3.ratelimit_pb2 import LocalRateLimitDescriptor, RateLimitDescriptor
from envoy.extensions.filters.http.local_ratelimit.v3.local_rate_limit_pb2 import LocalRateLimit

from filters.core.base.call import Call
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, fraction, required, sampled
from filters.formats.header_changes import apply_changes
from filters.rate_limit.common import actions
from filters.rate_limit.common.descriptors import (
    Descriptor,
    Rule,
    read_own_rules,
    read_route_rules,
    read_stage,
    spell,
)
from filters.rate_limit.common.limit import TOKEN_BUCKET
from filters.rate_limit.common.settings import COMMON_FIELDS, read_added_headers, read_status, with_headers
from filters.rate_limit.local.limiter import Charge, Limiter

FIELDS = Fields(
    {
        LocalRateLimit: "stat_prefix status token_bucket filter_enabled filter_enforced "
        "request_headers_to_add_when_not_enforced response_headers_to_add descriptors stage "
        "local_rate_limit_per_downstream_connection enable_x_ratelimit_headers vh_rate_limits "
        "always_consume_default_token_bucket rate_limited_as_resource_exhausted rate_limits "
        "max_dynamic_descriptors",
        LocalRateLimitDescriptor: "entries token_bucket shadow_mode",
        RateLimitDescriptor.Entry: "key value",
    },
    TOKEN_BUCKET,
    COMMON_FIELDS,
    actions.FIELDS,
)


class Settings:
    """A `LocalRateLimit`, read."""

    def __init__(self, config: LocalRateLimit, where: Where, scope: str, context: BuildContext) -> None:
        problems = Problems()
        with problems:
            required(config, "stat_prefix", where)
        with problems:
            self.limiter = Limiter(config, where, scope, context)
        with problems:
            self.rules = read_own_rules(config.rate_limits, where, context)
            for at, rule in enumerate(self.rules):
                if rule.when_done or rule.limit_override:
                    place = where / "rate_limits" / at
                    raise place.error("apply_on_stream_done and limit work only in the global rate limit")
        with problems:
            self.enabled = fraction(config, "filter_enabled", where, 0.0)
            self.enforced = fraction(config, "filter_enforced", where, 0.0)
        with problems:
            self.stage = read_stage(config.stage, where)
            self.host_option = enum_name(config, "vh_rate_limits", where)
            self.tells_limits = enum_name(config, "enable_x_ratelimit_headers", where) != "OFF"
        with problems:
            self.unenforced_headers = read_added_headers(
                config, "request_headers_to_add_when_not_enforced", where
            )
        with problems:
            self.refusal_headers = read_added_headers(config, "response_headers_to_add", where)
        with problems:
            http_status = read_status(config, "status", where, 429, lowest=400)
            grpc_status = Status.RESOURCE_EXHAUSTED if config.rate_limited_as_resource_exhausted else None
            self.refusal = Reply(http_status, b"local_rate_limited", "local_rate_limited", grpc_status)
        problems.raise_if_any()
        if self.limiter.default or self.limiter.descriptors:
            for field in ("filter_enabled", "filter_enforced"):
                if not config.HasField(field):
                    where.warn(f"{field} defaults to 0%, so this limit refuses no call")


class LocalRateLimitFilter(Filter):
    def __init__(self, settings: Settings, rules: Sequence[Rule], context: BuildContext) -> None:
        self._settings = settings
        self._limiter = limiter = settings.limiter
        self._rules = rules if limiter.descriptors else ()
        name, help = "matchgate_local_ratelimit_calls_total", "Calls that a local rate limit decided on."
        calls = context.outcomes(name, help, "allowed refused not_enforced")
        self._allowed, self._refused, self._unenforced = calls.values()
        self._is_sampled = settings.enabled < 1
        self._may_tell_limits = _may_tell_limits(settings, rules)
        self._shortcut = None if self._may_tell_limits else limiter.shortcut(self._rules)

    def on_request_headers(self, call: Exchange) -> Reply | None:
        if self._is_sampled and not sampled(self._settings.enabled):
            return None
        is_paid = (self._shortcut or self._pay_charges)(call)
        if is_paid is False:
            return self._over_limit(call)
        (self._allowed if is_paid else self._unenforced).value += 1
        return None

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        settings = self._settings
        for override in route.overrides:
            if not override.as_type(LocalRateLimit).HasField("token_bucket"):
                raise (override.where / "token_bucket").error("a per-route limit needs a token bucket")
            if override is route.overrides[-1]:
                settings = Settings(override.as_type(LocalRateLimit), override.where, override.scope, context)
        if not (settings.enabled and (settings.limiter.default or settings.limiter.descriptors)):
            return None
        rules = settings.rules or [
            rule
            for rule in read_route_rules(route, settings.stage, settings.host_option, context)
            if not (rule.has_disable_key or rule.when_done)  # Envoy leaves these to the global limit
        ]
        if settings is self._settings and rules == list(self._rules):
            return self
        return _filter(settings, rules, context)

    def explain(self, call: Call) -> list[Step]:
        steps = []
        for buckets, key, tokens, descriptor in self._limiter.charges(call, self._rules):
            left = buckets.limit.remaining(buckets.debt(key))
            text = f"{_name(descriptor)}: needs {tokens}, has {left} of {buckets.limit.max_tokens} tokens"
            steps.append(
                Step("bucket", text, {"tokens": tokens, "remaining": left, "allowed": tokens <= left})
            )
        return steps or [Step("bucket", "no bucket applies to this call")]

    def describe(self) -> list[Step]:
        limiter = self._limiter
        named = [*limiter.descriptors.items(), (None, limiter.default)]
        return [Step("bucket", f"{_name(name)}: {buckets.limit}") for name, buckets in named if buckets]

    def _pay_charges(self, call: Call) -> bool | None:
        """None if only buckets in shadow mode are empty."""
        charges = self._limiter.charges(call, self._rules)
        is_paid: bool | None = True
        for charge in charges:
            if not charge[0].take(charge[1], charge[2]):
                if charge[0] not in self._limiter.shadows:
                    self._remember(call, charge)
                    return False
                is_paid = None
        if self._may_tell_limits and charges:
            self._remember(call, charges[0])
        return is_paid

    def _remember(self, call: Call, charge: Charge) -> None:
        buckets, key, _, descriptor = charge
        tells = self._settings.tells_limits
        for rule in self._rules:
            if rule.tells_limits is not None and descriptor and rule.describe(call) == descriptor:
                tells = rule.tells_limits
        if tells and buckets.limit.max_tokens:
            call.state[self] = (buckets.limit, buckets.debt(key))

    def _over_limit(self, call: Exchange) -> Reply | None:
        settings = self._settings
        if sampled(settings.enforced):
            self._refused.value += 1
            return with_headers(settings.refusal, settings.refusal_headers, call)
        self._unenforced.value += 1
        apply_changes(settings.unenforced_headers, call.request_headers, call)
        return None


class _WithLimitHeaders(LocalRateLimitFilter):
    def on_response_headers(self, call: Exchange) -> None:
        if self in call.state and (headers := call.response_headers) is not None:
            limit, debt = call.state[self]
            headers.add(b"x-ratelimit-limit", b"%d" % limit.max_tokens)
            headers.add(b"x-ratelimit-remaining", b"%d" % limit.remaining(debt))
            headers.add(b"x-ratelimit-reset", b"%d" % math.ceil(limit.next_token_in(debt)))


def _name(descriptor: Descriptor | None) -> str:
    return "the default bucket" if descriptor is None else spell(descriptor)


def _may_tell_limits(settings: Settings, rules: Sequence[Rule]) -> bool:
    return settings.tells_limits or any(rule.tells_limits for rule in rules)


def _filter(settings: Settings, rules: Sequence[Rule], context: BuildContext) -> Filter:
    kind = _WithLimitHeaders if _may_tell_limits(settings, rules) else LocalRateLimitFilter
    return kind(settings, rules, context)


def _build(config: LocalRateLimit, where: Where, context: BuildContext) -> Filter:
    settings = Settings(config, where, "", context)
    return _filter(settings, settings.rules, context)


FILTER_TYPE = FilterType(
    "envoy.filters.http.local_ratelimit", LocalRateLimit, _build, FIELDS, (LocalRateLimit,)
)
