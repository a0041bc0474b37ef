"""The RBAC filter: allows or denies a call by a matcher or by policies, with shadow versions of both."""

from dataclasses import dataclass
from typing import Any, Final

from envoy.config.rbac.v3 import rbac_pb2
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC, RBACPerRoute

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.explanation import reply_step
from filters.core.reading.errors import ConfigError, Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.values import required
from filters.matcher.compiler import MATCHER, Matcher, MatcherSpec, compile_matcher
from filters.matcher.inputs import quoted
from filters.matcher.program import load_program, moved
from filters.rbac.policies import PolicyReader

_NAME = "envoy.filters.http.rbac"
_ALLOW, _DENY, _LOG = rbac_pb2.RBAC.ALLOW, rbac_pb2.RBAC.DENY, rbac_pb2.RBAC.LOG


@dataclass(slots=True)
class Decision:
    policy: str  # empty when none matched
    outcome: str
    denial: Reply | None
    log: bool = False


def _decision(policy: str, action: int, where: Where) -> Decision:
    if action not in (_ALLOW, _DENY, _LOG):
        raise (where / "action").error(f"{action} is not a known action")
    if action != _DENY:
        return Decision(policy, "allowed", None, action == _LOG)
    reason = f"rbac_access_denied_matched_policy[{'_'.join(policy.split()) or 'none'}]"
    return Decision(policy, "denied", Reply(403, b"RBAC: access denied", reason, rule=policy))


def _read_action(action: rbac_pb2.Action, name: str, where: Where) -> Decision:
    return _decision(required(action, "name", where), action.action, where)


def _denies(decision: Decision) -> bool:
    return decision.denial is not None


_SPEC = MatcherSpec({rbac_pb2.Action: _read_action}, keep_matching=True, denies=_denies)


class Engine:
    """The enforced rules, or the shadow rules."""

    def __init__(
        self,
        matcher: Matcher[Decision],
        otherwise: Decision,
        shadow: bool,
        prefix: str,
        context: BuildContext,
    ) -> None:
        self.matcher = matcher
        self._match = matcher.match
        self._otherwise = otherwise
        self._sets_log_hint = not shadow and any(decision.log for decision in matcher.actions)
        mode = "shadow" if shadow else "enforced"
        self._result_key = f"{prefix}{mode}_engine_result"
        self._policy_key = f"{prefix}{mode}_effective_policy_id"
        help = "Calls that RBAC allowed or denied, or that its shadow rules would have."
        outcomes = "shadow_allowed shadow_denied" if shadow else "allowed denied"
        decisions = context.outcomes("matchgate_rbac_decisions_total", help, outcomes)
        self._allowed, self._denied = decisions.values()

    def decide(self, call: Call) -> Reply | None:
        decision = self._match(call) or self._otherwise
        (self._allowed if decision.denial is None else self._denied).value += 1
        self._record(decision, call.metadata)
        return decision.denial

    def peek(self, call: Call) -> Reply | None:
        decision = self.matcher.peek(call) or self._otherwise
        self._record(decision, call.metadata)
        return decision.denial

    def explain(self, call: Call) -> tuple[Reply | None, list[Step]]:
        decision, steps = self.matcher.explain(call)
        decision = decision or self._otherwise
        self._record(decision, call.metadata)
        cause = f"by policy {quoted(decision.policy)}" if decision.policy else "by default"
        facts = {"outcome": decision.outcome, "policy": decision.policy or None}
        return decision.denial, [*steps, Step("decision", f"{decision.outcome} {cause}", facts)]

    def _record(self, decision: Decision, metadata: dict[str, dict[str, Any]]) -> None:
        own = metadata.get(_NAME)
        if own is None:
            own = metadata[_NAME] = {}
        own[self._result_key] = decision.outcome
        if decision.policy:
            own[self._policy_key] = decision.policy
        if self._sets_log_hint:
            metadata.setdefault("envoy.common", {})["access_log_hint"] = decision.log


class RbacFilter(Filter):
    def __init__(self, enforced: Engine | None, shadow: Engine | None) -> None:
        self._enforced = enforced
        self._shadow = shadow
        self.reads_route_metadata = enforced is not None and enforced.matcher.program.reads_route
        if enforced is not None and shadow is None:
            vars(self)["on_request_headers"] = enforced.decide

    def on_request_headers(self, call: Call) -> Reply | None:
        if self._shadow is not None:
            self._shadow.decide(call)
        return None if self._enforced is None else self._enforced.decide(call)

    def recheck(self, call: Call, passed_on: Headers) -> Reply | None:
        if self._shadow is not None:
            self._shadow.peek(call)
        return None if self._enforced is None else self._enforced.peek(call)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter = self
        # All are read, so that a mistake in one is reported even where a more specific one replaces it.
        for override in route.overrides:
            config = override.as_type(RBACPerRoute).rbac
            filter = _build(config, override.where / "rbac", context, override.scope)
        return filter if filter._enforced or filter._shadow else None

    def explain(self, call: Call) -> list[Step]:
        steps = []
        if self._shadow is not None:
            steps.append(
                Step("shadow", "shadow rules, which are not enforced", {}, self._shadow.explain(call)[1])
            )
        if self._enforced is not None:
            denial, enforced = self._enforced.explain(call)
            steps += enforced if denial is None else [*enforced, reply_step(denial)]
        return steps

    def describe(self) -> list[Step]:
        steps = [] if self._enforced is None else self._enforced.matcher.describe()
        if self._shadow is not None:
            steps.append(
                Step("shadow", "shadow rules, which are not enforced", {}, self._shadow.matcher.describe())
            )
        return steps


def _read_policies(
    rules: rbac_pb2.RBAC, where: Where, context: BuildContext, scope: str
) -> Matcher[Decision]:
    program = load_program(
        rules, where, context, lambda draft, root: PolicyReader(draft).read(rules, root), scope=scope
    )
    if program.problems:
        raise ConfigError(*moved(program.problems, where))
    decisions = [_decision(action.name, rules.action, where) for action in program.actions]
    # As for a deny, any one copy of a repeated header is enough to log.
    return Matcher(program, decisions, lambda decision: decision.log or _denies(decision))


def _read_engine(
    config: RBAC, where: Where, context: BuildContext, scope: str, shadow: bool
) -> Engine | None:
    matcher_field: Final = "shadow_matcher" if shadow else "matcher"
    rules_field: Final = "shadow_rules" if shadow else "rules"
    if config.HasField(matcher_field):
        if config.HasField(rules_field):
            (where / rules_field).warn(f"this field has no effect, because {matcher_field} is set")
        message = config.shadow_matcher if shadow else config.matcher
        matcher = compile_matcher(message, where / matcher_field, context, _SPEC, scope=scope)
        otherwise = _DENY
    elif config.HasField(rules_field):
        rules = config.shadow_rules if shadow else config.rules
        _decision("", rules.action, where / rules_field)
        matcher = _read_policies(rules, where / rules_field, context, scope)
        otherwise = _DENY if rules.action == _ALLOW else _ALLOW
    else:
        return None
    prefix = config.shadow_rules_stat_prefix if shadow else config.rules_stat_prefix
    return Engine(matcher, _decision("", otherwise, where), shadow, prefix, context)


def _build(config: RBAC, where: Where, context: BuildContext, scope: str = "") -> RbacFilter:
    engines, problems = [], Problems()
    for shadow in (False, True):
        with problems:
            engines.append(_read_engine(config, where, context, scope, shadow))
    problems.raise_if_any()
    return RbacFilter(*engines)


FILTER_TYPE = FilterType(
    _NAME,
    RBAC,
    _build,
    Fields(
        {
            RBAC: "rules rules_stat_prefix matcher shadow_rules shadow_matcher shadow_rules_stat_prefix "
            "track_per_rule_stats",
            RBACPerRoute: "rbac",
            rbac_pb2.RBAC: CHECKED_BY_READER,
        },
        MATCHER,
    ),
    (RBACPerRoute,),
)
