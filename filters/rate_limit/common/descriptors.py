"""`RateLimit` messages as rules that describe a call, and which of them apply on a route."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from envoy.config.route.v3.route_components_pb2 import RateLimit

from filters.core.base.call import Call
from filters.core.base.headers import to_text
from filters.core.chain.api import BuildContext, RouteSettings
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.later_fields import later
from filters.formats.substitution import parse_format
from filters.rate_limit.common.actions import FIELDS, Action, read_action, read_metadata_key

MAX_STAGE = 10
MAX_HITS = 1_000_000_000
# By `x_ratelimit_option`: UNSPECIFIED, OFF and DRAFT_VERSION_03.
_TELLS_LIMITS = {0: None, 1: False, 2: True}

# The keys of its entries, and their values.
Descriptor = tuple[tuple[str, ...], tuple[bytes, ...]]


@dataclass(frozen=True, slots=True)
class Rule:
    actions: Sequence[Action]
    describe: Callable[[Call], Descriptor | None]
    # What the call costs, where that is not 1. A call for which it gives None gets no descriptor.
    hits: Callable[[Call], int | None] | None
    limit_override: Callable[[Call], object] | None
    stage: int
    has_disable_key: bool
    when_done: bool
    tells_limits: bool | None  # None leaves it to the filter

    def applies_to(self, call: Call) -> bool:
        return self.describe(call) is not None and (self.hits is None or self.hits(call) is not None)


def spell(descriptor: Descriptor) -> str:
    return ", ".join(f"{key}={to_text(value)!r}" for key, value in zip(*descriptor, strict=True))


def read_stage(stage: int, where: Where) -> int:
    if stage > MAX_STAGE:
        raise (where / "stage").error(f"this must be at most {MAX_STAGE}")
    return stage


def read_own_rules(messages: Sequence[RateLimit], where: Where, context: BuildContext) -> list[Rule]:
    """The `rate_limits` inside a filter's config or per-route config."""
    placed = [(message, where / "rate_limits" / at) for at, message in enumerate(messages)]
    for message, place in placed:
        if message.HasField("stage") or message.disable_key:
            raise place.error("stage and disable_key work only in a route's or virtual host's rate_limits")
    return _read_rules(placed, context)


def read_route_rules(route: RouteSettings, stage: int, host_option: str, context: BuildContext) -> list[Rule]:
    """The rules of a route and its virtual host. `host_option` names a `VhRateLimitsOptions` value."""
    placed = list(route.route_rate_limits)
    if (
        route.include_host_rate_limits
        or host_option == "INCLUDE"
        or (host_option == "OVERRIDE" and not placed)
    ):
        placed += route.host_rate_limits
    return [rule for rule in _read_rules(placed, context) if rule.stage == stage]


def _read_rules(placed: Iterable[tuple[RateLimit, Where]], context: BuildContext) -> list[Rule]:
    problems, rules = Problems(), []
    for message, where in placed:
        with problems:
            rules.append(_read_rule(message, where, context))
    problems.raise_if_any()
    return rules


def _read_rule(message: RateLimit, where: Where, context: BuildContext) -> Rule:
    FIELDS.check(message, where)
    if not message.actions:
        raise (where / "actions").error("at least one action is required")
    actions = read_each(message.actions, where / "actions", lambda each, at: read_action(each, at, context))
    if (option := later(message, "x_ratelimit_option")) not in _TELLS_LIMITS:
        raise (where / "x_ratelimit_option").error(f"{option} is not a known value")
    limit_override = None
    if message.HasField("limit"):
        limit_override = read_metadata_key(
            message.limit.dynamic_metadata, where / "limit" / "dynamic_metadata"
        )
    return Rule(
        actions,
        _describer(actions),
        _read_hits(message.hits_addend, where / "hits_addend") if message.HasField("hits_addend") else None,
        limit_override,
        read_stage(message.stage.value, where),
        bool(message.disable_key),
        message.apply_on_stream_done,
        _TELLS_LIMITS[option],
    )


def _describer(actions: Sequence[Action]) -> Callable[[Call], Descriptor | None]:
    if len(actions) == 1 and not actions[0].omit_empty:
        only_key, get = (actions[0].key,), actions[0].value
        return lambda call: None if (value := get(call)) is None else (only_key, (value,))

    def describe(call: Call) -> Descriptor | None:
        keys, values = [], []
        for action in actions:
            value = action.value(call)
            if value is None:
                if not action.optional:
                    return None
            elif value or not action.omit_empty:
                keys.append(action.key)
                values.append(value)
        return (tuple(keys), tuple(values)) if keys else None

    return describe


def _as_number(text: str) -> float:
    """As C reads it. NaN if it is none."""
    if not text.isascii() or "_" in text:
        return math.nan
    try:
        return float.fromhex(text) if "x" in text.lower() else float(text)
    except (ValueError, OverflowError):
        return math.nan


def _read_hits(addend: RateLimit.HitsAddend, where: Where) -> Callable[[Call], int | None]:
    if addend.HasField("number") == bool(addend.format):
        raise where.error("exactly one of number and format is required")
    if not addend.format:
        number = addend.number.value
        if number > MAX_HITS:
            raise (where / "number").error(f"this must be at most {MAX_HITS}")
        return lambda call: number
    get, *rest = parse_format(addend.format, where / "format")
    if rest or isinstance(get, str):
        raise (where / "format").error("this must be a single operator, such as %REQ(x-cost)%")

    def hits(call: Call) -> int | None:
        amount = _as_number(str(get(call)).strip())
        return int(amount) if 0 <= amount <= MAX_HITS else None

    return hits
