"""Warnings about filters that an earlier one leaves nothing to do."""

from collections.abc import Iterator

from envoy.config.rbac.v3 import rbac_pb2
from envoy.extensions.common.matching.v3.extension_matcher_pb2 import ExtensionWithMatcher
from envoy.extensions.filters.common.matcher.action.v3.skip_action_pb2 import SkipFilter
from envoy.extensions.filters.http.local_ratelimit.v3.local_rate_limit_pb2 import LocalRateLimit
from envoy.extensions.filters.http.rate_limit_quota.v3.rate_limit_quota_pb2 import RateLimitQuotaFilterConfig
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC

from config.report.warnings.conditions import ALWAYS, Condition, negation, unknown
from config.report.warnings.limits import rate_of
from config.report.warnings.scene import Scene, Stage, opened
from config.report.warnings.shadows import MAX_COMPARED, Earlier, shadowed_by
from filters.core.reading.errors import Where
from filters.core.reading.later_fields import later as later_field
from filters.matcher.messages import OnMatch

# The conditions of a filter's rules, each with its place, by the path of their matcher or policies.
ReadRules = dict[str, list[tuple[Condition, Where]]]

# After any other filter, a call may pass a test that it failed before.
_LEAVE_THE_REQUEST = (RBAC, LocalRateLimit, RateLimitQuotaFilterConfig)
_HTTP = "envoy.filters.http."


class FilterOrder:
    """Meets the filters of a chain in turn."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._refused: Earlier[str] = Earlier()
        self._limits: list[tuple[Earlier[str], LocalRateLimit]] = []

    def meet(self, stage: Stage, read: ReadRules) -> None:
        config, scope = unwrapped(stage, read)
        name, where = repr(stage.entry.name), stage.where
        is_fixed = self._scene.knows_routes and not (stage.entry.disabled or stage.varies)
        if takers := self._refused.covering(ALWAYS if stage.has_overrides else scope):
            if isinstance(config, _LEAVE_THE_REQUEST) or not stage.entry.name.startswith(_HTTP):
                where.warn(shadowed_by("filter", takers))
            return
        denials = list(_denials(stage, read))
        for condition, place in denials:
            if takers := self._refused.covering(condition):
                place.warn(shadowed_by("filter", takers))
        for condition, _ in denials if is_fixed else ():
            self._refused.add(condition, name)
        if isinstance(config, LocalRateLimit) and is_fixed:
            self._meet_limit(config, scope, name, where)
        if not isinstance(config, _LEAVE_THE_REQUEST):
            self._refused, self._limits = Earlier(), []

    def _meet_limit(self, limit: LocalRateLimit, scope: Condition, name: str, where: Where) -> None:
        for its_scope, earlier in self._limits:
            if (takers := its_scope.covering(scope)) and _is_tighter(earlier, limit):
                where.warn(
                    f"this limit is never reached: the earlier filter {takers[0]} counts the same calls and "
                    "lets no more through; exempt them there, or lower this one"
                )
                return
        if len(self._limits) < MAX_COMPARED:
            self._limits.append((Earlier(), limit))
            self._limits[-1][0].add(scope, name)


def _is_tighter(earlier: LocalRateLimit, later: LocalRateLimit) -> bool:
    shares = earlier.filter_enabled, earlier.filter_enforced
    if any(s.runtime_key or s.default_value.denominator or s.default_value.numerator < 100 for s in shares):
        return False
    if earlier.local_rate_limit_per_downstream_connection or not earlier.HasField("token_bucket"):
        return False
    if any(later_field(each, "shadow_mode") for each in earlier.descriptors):
        return False
    if any(rule.HasField("hits_addend") for rule in (*earlier.rate_limits, *later.rate_limits)):
        return False
    entries = [[each.entries for each in limit.descriptors] for limit in (earlier, later)]
    if earlier.descriptors and (earlier.rate_limits != later.rate_limits or entries[0] != entries[1]):
        return False
    if later.descriptors and not later.rate_limits:
        return False  # the routes may charge a call several tokens
    tight = [earlier.token_bucket, *(each.token_bucket for each in earlier.descriptors)]
    loose = [later.token_bucket] * later.HasField("token_bucket")
    loose += [each.token_bucket for each in later.descriptors]
    return bool(loose) and all(
        max(map(measure, tight)) <= min(map(measure, loose)) for measure in (rate_of, lambda b: b.max_tokens)
    )


def unwrapped(stage: Stage, read: ReadRules) -> tuple[object, Condition]:
    """A filter's own config, and the calls for which it runs."""
    config, where = stage.config, stage.where / "typed_config"
    if not isinstance(config, ExtensionWithMatcher):
        return config, ALWAYS
    matcher, scope = config.xds_matcher, unknown()
    rules = matcher.matcher_list.matchers
    actions = [opened(rule.on_match.action.typed_config, where) for rule in rules]
    if rules and not matcher.HasField("on_no_match") and all(isinstance(a, SkipFilter) for a in actions):
        scope = negation([case for condition, _ in read[(where / "xds_matcher").path] for case in condition])
    return opened(config.extension_config.typed_config, where), scope


def _denials(stage: Stage, read: ReadRules) -> Iterator[tuple[Condition, Where]]:
    """Conditions under which a filter is sure to deny."""
    config, where = stage.config, stage.where / "typed_config"
    if isinstance(config, RBAC) and config.HasField("matcher"):
        matcher = config.matcher
        for entry, found in zip(matcher.matcher_list.matchers, read[(where / "matcher").path], strict=True):
            if not _denies(entry.on_match, where):
                return
            yield found
        if not matcher.HasField("matcher_tree") and _denies(matcher.on_no_match, where):
            yield ALWAYS, where / "matcher" / "on_no_match"
    elif isinstance(config, RBAC) and config.rules.action == rbac_pb2.RBAC.DENY:
        yield from read[(where / "rules").path]


def _denies(outcome: OnMatch, where: Where) -> bool:
    action = opened(outcome.action.typed_config, where)
    is_deny = isinstance(action, rbac_pb2.Action) and action.action == rbac_pb2.RBAC.DENY
    return is_deny and not outcome.keep_matching
