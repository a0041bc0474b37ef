"""`envoy.filters.http.rate_limit_quota`."""

from copy import copy
from time import monotonic

from envoy.extensions.filters.http.rate_limit_quota.v3 import rate_limit_quota_pb2 as pb
from google.protobuf.message import Message

from filters.core.base.call import Call
from filters.core.base.channel import Channel
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.grpc_service import GRPC_SERVICE
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import fraction, required, sampled
from filters.formats.header_changes import apply_changes
from filters.matcher.compiler import MATCHER, Matcher, MatcherSpec, compile_matcher
from filters.rate_limit.common.settings import COMMON_FIELDS, read_added_headers, with_headers
from filters.rate_limit.quota.bucket import Bucket
from filters.rate_limit.quota.client import QuotaClient
from filters.rate_limit.quota.rules import BucketRule, read_rule
from filters.rate_limit.quota.strategy import spell_strategy

_OUTCOMES = "allowed refused not_enforced no_bucket"

FIELDS = Fields(
    {
        pb.RateLimitQuotaFilterConfig: "rlqs_server domain bucket_matchers filter_enabled filter_enforced "
        "request_headers_to_add_when_not_enforced",
        pb.RateLimitQuotaOverride: "domain bucket_matchers",
    },
    GRPC_SERVICE,
    MATCHER,
    COMMON_FIELDS,
)


class Settings:
    """A `RateLimitQuotaFilterConfig`, read."""

    def __init__(self, config: pb.RateLimitQuotaFilterConfig, where: Where, context: BuildContext) -> None:
        problems = Problems()
        with problems:
            self.channel = context.channel(required(config, "rlqs_server", where), where / "rlqs_server")
            if self.channel.target.timeout:
                (where / "rlqs_server" / "timeout").warn(
                    "no call waits for the quota server, so this has no effect"
                )
        with problems:
            self.domain = required(config, "domain", where)
        with problems:
            self.matcher = _read_matcher(config, where, "", context)
        with problems:
            self.enabled = fraction(config, "filter_enabled", where, 1.0)
            self.enforced = fraction(config, "filter_enforced", where, 1.0)
        with problems:
            self.unenforced_headers = read_added_headers(
                config, "request_headers_to_add_when_not_enforced", where
            )
        problems.raise_if_any()


class QuotaFilter(Filter):
    def __init__(
        self, settings: Settings, domain: str, matcher: Matcher[BucketRule], context: BuildContext
    ) -> None:
        self._settings = settings
        self._matcher = matcher
        self._client = _client(settings.channel, domain, context)
        calls = context.outcomes("matchgate_quota_calls_total", "Calls that a quota filter saw.", _OUTCOMES)
        self._allowed, self._refused, self._unenforced, self._unmatched = calls.values()

    def on_request_headers(self, call: Exchange) -> Reply | None:
        if not sampled(self._settings.enabled):
            return None
        rule = self._matcher.match(call)
        if rule is None or (id := rule.identify(call)) is None:
            self._unmatched.value += 1
            return None
        now = monotonic()
        if id:
            client = self._client
            bucket = client.buckets.get(id) or client.subscribe(id, rule.overflow_id, rule.behavior, now)
            if bucket.behavior is not rule.behavior:
                client.adopt(bucket, rule.behavior, now)
        else:
            bucket = rule.unreported.bucket
        if bucket.admit(now):
            self._allowed.value += 1
            return None
        return self._over_limit(call, rule)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        settings = self._settings
        domain, matcher = settings.domain, settings.matcher
        for override in route.overrides:
            config = override.as_type(pb.RateLimitQuotaOverride)
            domain = config.domain or domain
            if config.HasField("bucket_matchers"):
                matcher = _read_matcher(config, override.where, override.scope, context)
        if not settings.enabled:
            return None
        return _filter(settings, domain, matcher, context) if route.overrides else self

    def explain(self, call: Call) -> list[Step]:
        rule, steps = self._matcher.explain(call)
        if rule is None:
            return steps
        if (id := rule.identify(call)) is None:
            return [*steps, Step("bucket", "the call lacks a value of the bucket id, so it has no limit")]
        now = monotonic()
        live = self._client.buckets.get(id) if id else rule.unreported.bucket
        bucket = Bucket(id, rule.behavior, now) if live is None else copy(live)
        bucket.age(now)
        allowed = bucket.would_admit(now)
        name = f"bucket {dict(id)} in domain {self._client.domain!r}" if id else "an unreported bucket"
        verb = "allows" if allowed else "denies"
        text = f"{name} {verb} the call ({bucket.state}: {spell_strategy(bucket.strategy)})"
        return [*steps, Step("bucket", text, {"id": dict(id), "state": bucket.state, "allowed": allowed})]

    def describe(self) -> list[Step]:
        return self._matcher.describe()

    def _over_limit(self, call: Exchange, rule: BucketRule) -> Reply | None:
        if sampled(self._settings.enforced):
            self._refused.value += 1
            return with_headers(
                rule.grpc_refusal if call.is_grpc else rule.http_refusal, rule.refusal_headers, call
            )
        self._unenforced.value += 1
        apply_changes(self._settings.unenforced_headers, call.request_headers, call)
        call.state[self] = rule
        return None


class _PartlyEnforced(QuotaFilter):
    def on_response_headers(self, call: Exchange) -> None:
        if self in call.state and call.response_headers is not None:
            apply_changes(call.state[self].refusal_headers, call.response_headers, call)


def _client(channel: Channel, domain: str, context: BuildContext) -> QuotaClient:
    """An id names one bucket in its domain, so a filter's routes share a client whatever their matchers."""
    key = ("quota", context.listener, context.filter, channel.target, domain)
    return context.shared(key, lambda: QuotaClient(channel, domain, context.metrics, context.labels))


def _read_matcher(config: Message, where: Where, scope: str, context: BuildContext) -> Matcher[BucketRule]:
    def read(settings: pb.RateLimitQuotaBucketSettings, name: str, place: Where) -> BucketRule:
        return read_rule(settings, name, place, scope, context)

    message = required(config, "bucket_matchers", where)
    spec = MatcherSpec({pb.RateLimitQuotaBucketSettings: read})
    return compile_matcher(message, where / "bucket_matchers", context, spec, scope=scope)


def _filter(settings: Settings, domain: str, matcher: Matcher[BucketRule], context: BuildContext) -> Filter:
    return (QuotaFilter if settings.enforced == 1 else _PartlyEnforced)(settings, domain, matcher, context)


def _build(config: pb.RateLimitQuotaFilterConfig, where: Where, context: BuildContext) -> Filter:
    settings = Settings(config, where, context)
    return _filter(settings, settings.domain, settings.matcher, context)


FILTER_TYPE = FilterType(
    "envoy.filters.http.rate_limit_quota",
    pb.RateLimitQuotaFilterConfig,
    _build,
    FIELDS,
    (pb.RateLimitQuotaOverride,),
)
