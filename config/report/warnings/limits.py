"""Warnings about rate limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from envoy.config.route.v3.route_components_pb2 import RateLimit
from envoy.extensions.common.ratelimit.v3.ratelimit_pb2 import LocalRateLimitDescriptor
from envoy.extensions.filters.http.local_ratelimit.v3.local_rate_limit_pb2 import LocalRateLimit
from envoy.extensions.filters.http.rate_limit_quota.v3.rate_limit_quota_pb2 import RateLimitQuotaFilterConfig
from envoy.extensions.filters.http.ratelimit.v3.rate_limit_pb2 import RateLimit as GlobalRateLimit
from envoy.type.v3.token_bucket_pb2 import TokenBucket

from config.report.warnings.conditions import Test
from config.report.warnings.reading import Reader
from config.report.warnings.scene import Placed, Scene, opened
from filters.core.base.headers import lookup_name, to_text
from filters.core.reading.errors import Where, did_you_mean
from filters.core.reading.later_fields import widened
from filters.core.reading.values import wrapped

_USUAL_KEYS = {"header_value_match": "header_match", "query_parameter_value_match": "query_match"}


class _Entry(NamedTuple):
    """What an action adds to a descriptor."""

    key: str
    value: str  # empty if the call decides
    is_optional: bool


def check_limits(scene: Scene) -> None:
    of_routes = scene.rate_limits
    for position, stage in enumerate(scene.stages):
        reader, own = Reader(scene, position), stage.parts.of(RateLimit)
        local, remote = stage.parts.of(LocalRateLimit), stage.parts.of(GlobalRateLimit)
        if local or remote:
            _check_actions(own + of_routes, reader)
        for config, where in local:
            _check_default_bucket(config, where)
            _check_wildcards(config.descriptors, where / "descriptors")
            if config.descriptors and (config.rate_limits or scene.knows_routes):
                rules = config.rate_limits or [r for r, _ in of_routes if r.stage.value == config.stage]
                _check_descriptors(config.descriptors, where / "descriptors", rules)
        for service, where in remote:
            if scene.knows_routes and not own and all(r.stage.value != service.stage for r, _ in of_routes):
                where.warn("no route has rate_limits for this filter, so it never asks its server; add some")
        if isinstance(stage.config, LocalRateLimit | RateLimitQuotaFilterConfig) and not stage.has_overrides:
            _check_switches(stage.config, stage.where / "typed_config")
    if scene.knows_filters:
        stages = {each.stage for each, _ in scene.of(LocalRateLimit)}
        stages |= {each.stage for each, _ in scene.of(GlobalRateLimit)}
        for rule, where in of_routes:
            if rule.stage.value not in stages:
                fix = f"set its stage to {min(stages)}" if stages else "add a rate limit filter"
                where.warn(f"no filter reads this; {fix}")


def is_never(config: Any, field: str) -> bool:
    """Whether a share is 0%, with no runtime key to raise it by."""
    share = getattr(config, field)
    return config.HasField(field) and not share.runtime_key and not share.default_value.numerator


def _check_switches(config: LocalRateLimit | RateLimitQuotaFilterConfig, where: Where) -> None:
    only_marks = bool(config.request_headers_to_add_when_not_enforced)
    for field in ("filter_enabled",) if only_marks else ("filter_enabled", "filter_enforced"):
        if is_never(config, field):
            (where / field).warn(
                "this is 0%, so the limit refuses no call; set the numerator, or for a trial a runtime_key"
            )


def _check_actions(rules: Sequence[Placed[RateLimit]], reader: Reader) -> None:
    for rule, where in rules:
        for at, action in enumerate(rule.actions):
            kind = action.WhichOneof("action_specifier") or ""
            place = where / "actions" / at / kind
            if kind == "request_headers":
                name = to_text(lookup_name(action.request_headers.header_name))
                reader.see(Test(name, "other"), place / "header_name")
            elif kind == "header_value_match":
                for index, matcher in enumerate(action.header_value_match.headers):
                    reader.header(matcher, place / "headers" / index)
            elif kind == "dynamic_metadata" or (kind == "metadata" and not action.metadata.source):
                key = getattr(action, kind).metadata_key
                reader.note_metadata(key.key, [step.key for step in key.path], place / "metadata_key")


def rate_of(bucket: TokenBucket) -> float:
    return wrapped(bucket, "tokens_per_fill", 1) * 1e9 / max(bucket.fill_interval.ToNanoseconds(), 1)


def _check_default_bucket(config: LocalRateLimit, where: Where) -> None:
    if not config.HasField("token_bucket") or not wrapped(
        config, "always_consume_default_token_bucket", True
    ):
        return
    default = config.token_bucket
    for at, descriptor in enumerate(config.descriptors):
        own = descriptor.token_bucket
        if own.max_tokens > default.max_tokens or (
            own.max_tokens and rate_of(own) > rate_of(default) * 1.000001
        ):
            (where / "descriptors" / at / "token_bucket").warn(
                f"these calls also pay the default bucket, which caps them at {default.max_tokens} tokens "
                f"and {rate_of(default):g} a second; enlarge it, or set "
                "always_consume_default_token_bucket: false"
            )


def _check_wildcards(descriptors: Sequence[LocalRateLimitDescriptor], where: Where) -> None:
    """A descriptor with all its values is tried first wherever it stands. The others go in order."""
    catch_alls: dict[tuple[str, ...], int] = {}
    for at, descriptor in enumerate(descriptors):
        keys, values = tuple(e.key for e in descriptor.entries), [e.value for e in descriptor.entries]
        if "*" in values:
            (where / at).warn("* stands for itself; for a bucket for each value, leave the value out")
        if keys in catch_alls and not all(values):
            (where / at).warn(f"descriptor [{catch_alls[keys]}] takes every value first; put this before it")
        elif not any(values):
            catch_alls[keys] = at


def _check_descriptors(
    descriptors: Sequence[LocalRateLimitDescriptor], where: Where, rules: Sequence[RateLimit]
) -> None:
    # Rules are looked up by their keys and fixed values, so that many rules cost no more than a few.
    recipes = {tuple(_entry(action, where) for action in rule.actions) for rule in rules}
    flexible = [recipe for recipe in recipes if any(entry.is_optional for entry in recipe)]
    by_keys: dict[tuple[str, ...], list[tuple[_Entry, ...]]] = {}
    by_values: set[tuple[tuple[str, str], ...]] = set()
    for recipe in sorted(recipes):
        by_keys.setdefault(tuple(entry.key for entry in recipe), []).append(recipe)
        by_values.add(tuple(entry[:2] for entry in recipe))
    for at, descriptor in enumerate(descriptors):
        wanted = tuple((entry.key, entry.value) for entry in descriptor.entries)
        alike = by_keys.get(tuple(key for key, _ in wanted), [])
        if wanted in by_values or any(_can_give(recipe, wanted) for recipe in (*alike, *flexible)):
            continue
        if alike:
            fix = "its values differ from the descriptor_value of the actions; make them equal"
        elif by_keys:
            made = [", ".join(keys) for keys in list(by_keys)[:100]]
            hint = did_you_mean(", ".join(key for key, _ in wanted), made)
            fix = f"it must have the keys of one entry, in order{hint or f'; use {made[0]!r}'}"
        else:
            fix = "there are none for this filter; add rate_limits with actions"
        (where / at).warn(f"no rate_limits give this descriptor, so it limits nothing: {fix}")


def _entry(action: RateLimit.Action, where: Where) -> _Entry:
    action = widened(action)
    kind = action.WhichOneof("action_specifier") or ""
    config = getattr(action, kind)
    if kind == "extension":
        inner = opened(config.typed_config, where)
        return _Entry(
            getattr(inner, "descriptor_key", config.name), "", getattr(inner, "skip_if_error", True)
        )
    key = getattr(config, "descriptor_key", "") or _USUAL_KEYS.get(kind, kind)
    value = getattr(config, "descriptor_value", "")
    return _Entry(key, "" if "%" in value else value, getattr(config, "skip_if_absent", False))


def _can_give(recipe: Sequence[_Entry], wanted: Sequence[tuple[str, str]]) -> bool:
    given = {0}  # how many of the wanted entries the actions so far can have given
    for entry in recipe:
        fitting = {
            count + 1
            for count in given
            if count < len(wanted)
            and wanted[count][0] == entry.key
            and (not entry.value or wanted[count][1] in ("", entry.value))
        }
        given = fitting | given if entry.is_optional else fitting
    return len(wanted) in given
