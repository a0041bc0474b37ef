"""Warnings about matchers, RBAC policies and JWT rules."""

import re
from collections.abc import Iterator

from envoy.config.rbac.v3 import rbac_pb2
from envoy.extensions.filters.http.jwt_authn.v3 import config_pb2 as jwt
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC

from config.report.warnings.conditions import Condition, Test
from config.report.warnings.filter_order import FilterOrder, ReadRules
from config.report.warnings.reading import Reader
from config.report.warnings.scene import Scene, Stage, opened, outcomes_of
from config.report.warnings.shadows import Earlier, shadowed_by
from filters.core.reading.errors import Where
from filters.matcher.messages import AnyMatcher, OnMatch

_ALLOW, _DENY = rbac_pb2.RBAC.ALLOW, rbac_pb2.RBAC.DENY
_NAMED_FOR_DENYING = re.compile(r"(deny|block|reject|forbid)(?![a-z])", re.IGNORECASE)


def check_rules(scene: Scene) -> None:
    order = FilterOrder(scene)
    for position, stage in enumerate(scene.stages):
        reader = Reader(scene, position)
        read: ReadRules = {}
        for matcher, where in stage.parts.matchers:
            read[where.path] = _check_matcher(matcher, where, reader)
        for rules, where in stage.parts.of(rbac_pb2.RBAC):
            read[where.path] = _check_policies(rules, where, Reader(scene, position))
        for config, where in stage.parts.of(RBAC):
            _check_verdicts(config.matcher, where / "matcher")
        for authentication, where in stage.parts.of(jwt.JwtAuthentication):
            _check_token_rules(authentication, where, reader)
            if scene.knows_routes and not stage.has_overrides:
                _check_providers_are_used(authentication, where, stage)
        order.meet(stage, read)


def _check_matcher(matcher: AnyMatcher, where: Where, reader: Reader) -> list[tuple[Condition, Where]]:
    earlier: Earlier[str] = Earlier()
    found = []
    entries, at_entries = matcher.matcher_list.matchers, where / "matcher_list" / "matchers"
    for at in range(len(entries)):
        entry, place = entries[at], at_entries / at
        condition = reader.whole(reader.predicate(entry.predicate, place / "predicate"), place)
        if takers := earlier.covering(condition):
            place.warn(shadowed_by("rule", takers))
        elif _always_ends(entry.on_match):
            earlier.add(condition, repr(name) if (name := entry.on_match.action.name) else f"[{at}]")
        found.append((condition, place))
    if matcher.HasField("matcher_tree"):
        tree, where = matcher.matcher_tree, where / "matcher_tree"
        name, _ = reader.input(tree.input, where)
        for kind, table in ("exact", tree.exact_match_map), ("prefix", tree.prefix_match_map):
            for key in sorted(table.map) if name else ():
                reader.see(Test(name, kind, key), (where / f"{kind}_match_map" / "map").key(key))
    return found


def _always_ends(outcome: OnMatch) -> bool:
    """A nested matcher that finds nothing hands the call back."""
    while outcome.HasField("matcher") and not outcome.keep_matching:
        outcome = outcome.matcher.on_no_match
    return outcome.HasField("action") and not outcome.keep_matching


def _check_policies(rules: rbac_pb2.RBAC, where: Where, reader: Reader) -> list[tuple[Condition, Where]]:
    places = {name: (where / "policies").key(name) for name in sorted(rules.policies)}
    conditions = {name: reader.policy(rules.policies[name], place) for name, place in places.items()}
    earlier: Earlier[str] = Earlier()
    # Any one policy decides, so one for every call leaves the others nothing, wherever it stands.
    for name in sorted(conditions, key=lambda name: () not in conditions[name]):
        if takers := earlier.covering(conditions[name]):
            places[name].warn(
                f"this changes no verdict: the policy {takers[0]} matches every call that it would; "
                "narrow that one, or remove this"
            )
        else:
            earlier.add(conditions[name], repr(name))
    if rules.action == _DENY:
        _check_missing_headers(reader)
    is_misnamed = rules.action == _ALLOW and places and all(map(_NAMED_FOR_DENYING.match, places))
    if is_misnamed and not any(t.negated for each in conditions.values() for case in each for t in case):
        where.warn("these policies are named for denying, but they allow; set action: DENY")
    return [(conditions[name], place) for name, place in places.items()]


def _check_missing_headers(reader: Reader) -> None:
    for name, where in reader.inverted:
        if name not in reader.sought:
            where.warn(
                f"a call without {name} does not match, and so is not denied; "
                "set treat_missing_header_as_empty: true"
            )


def _verdicts(matcher: AnyMatcher, where: Where) -> Iterator[tuple[OnMatch, int]]:
    pending = [matcher]
    known: dict[bytes, int] = {}
    while pending:
        for outcome, _ in outcomes_of(pending.pop(), where):
            if outcome.HasField("matcher"):
                pending.append(outcome.matcher)
                continue
            packed = outcome.action.typed_config
            if packed.value not in known:
                known[packed.value] = getattr(opened(packed, where), "action", _ALLOW)
            yield outcome, known[packed.value]


def _check_verdicts(matcher: AnyMatcher, where: Where) -> None:
    if matcher.WhichOneof("matcher_type") is None:
        return
    verdicts = list(_verdicts(matcher, where))
    final = {verdict for outcome, verdict in verdicts if not outcome.keep_matching}
    if final == {_DENY} and not matcher.HasField("on_no_match"):
        where.warn(
            "no rule allows, and a call that matches none is denied too; add an on_no_match that allows"
        )
    elif {verdict for _, verdict in verdicts} == {_ALLOW} and _always_ends(matcher.on_no_match):
        where.warn("every rule allows, as an action does by default, so no call is denied; set action: DENY")


def _check_token_rules(config: jwt.JwtAuthentication, where: Where, reader: Reader) -> None:
    earlier: Earlier[str] = Earlier()
    for at, rule in enumerate(config.rules):
        condition = reader.route_match(rule.match, where / "rules" / at / "match")
        if takers := earlier.covering(condition):
            (where / "rules" / at).warn(shadowed_by("rule", takers))
        else:
            earlier.add(condition, f"[{at}]")


def _check_providers_are_used(config: jwt.JwtAuthentication, where: Where, stage: Stage) -> None:
    if not any(rule.WhichOneof("requirement_type") for rule in config.rules):
        where.warn("no rule or route requires a token, so every call passes; add a rule with `requires`")
        return
    requirements = [each for each, _ in stage.parts.of(jwt.JwtRequirement)]
    if any(
        each.HasField("allow_missing") or each.HasField("allow_missing_or_failed") for each in requirements
    ):
        return
    used = {each.provider_name or each.provider_and_audiences.provider_name for each in requirements}
    for name in sorted(set(config.providers) - used):
        (where / "providers").key(name).warn("no rule accepts this provider's tokens; name it in `requires`")
