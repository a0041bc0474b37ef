"""`ExtensionWithMatcher`: a matcher decides whether a filter runs or, around a composite, which ones do."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from envoy.extensions.common.matching.v3.extension_matcher_pb2 import (
    ExtensionWithMatcher,
    ExtensionWithMatcherPerRoute,
)
from envoy.extensions.filters.common.matcher.action.v3.skip_action_pb2 import SkipFilter
from envoy.extensions.filters.http.composite.v3.composite_pb2 import Composite, ExecuteFilterAction

from filters.composite.filter import EXTENSION_FIELDS, Branch, BranchReader, Holder, build_member
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, Override, RouteSettings, Step
from filters.core.chain.exchange import Exchange, Hook
from filters.core.chain.explanation import explain_filters
from filters.core.chain.order import credentials_of, role_of_group
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of, type_name
from filters.core.reading.values import sampled
from filters.matcher.compiler import MATCHER, Matcher, MatcherSpec, compile_matcher
from filters.matcher.description import MAX_DESCRIBED_RULES
from filters.matcher.inputs import unpack_extension
from filters.matcher.messages import AnyMatcher

_SKIP = Branch()
# What a composite has in place of a wrapped filter.
_NO_FILTER = Branch()

_log = logging.getLogger(__name__)


class WithMatcher(Holder):
    """`default` runs when no rule matches: the wrapped filter, or for a composite nothing."""

    def __init__(self, matcher: Matcher[Branch] | None, default: Branch) -> None:
        self._matcher = matcher
        self._default = default
        self._is_composite = default is _NO_FILTER
        self._branches = list(dict.fromkeys((default, *(matcher.actions if matcher else ()))))
        self.reads_route_metadata = any(
            member.filter.reads_route_metadata for branch in self._branches for member in branch.members
        )
        filters = [member.filter for branch in self._branches for member in branch.members]
        self.role, self.query_credentials = role_of_group(filters), credentials_of(filters)
        if matcher is not None:
            vars(self).update(_hooks(matcher, default, self._branches))

    def recheck(self, call: Exchange, passed_on: Headers) -> Reply | None:
        branch = _SKIP if self._matcher is None else self._matcher.peek(call) or self._default
        # Of a sampled branch, nobody can say what a new call would get.
        for _, filter in branch.chain.filters if branch.share >= 1 else ():
            if (denial := filter.recheck(call, passed_on)) is not None:
                return denial
            if type(filter).recheck is Filter.recheck:
                # It does not run again, so the next one is shown what the branch made of the headers.
                call.request_headers = passed_on.copy()
        return None

    def takes(self, override: Override) -> bool:
        return _is_matcher(override) or any(branch.takes(override) for branch in self._branches)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        matcher = self._matcher_for(route.overrides, context)
        # As in Envoy, no matcher at all means that the filter is off.
        if matcher is None:
            return None
        inner = [each for each in route.overrides if not _is_matcher(each)]
        self._check_overrides(inner, matcher)
        route = replace(route, overrides=inner)
        default = self._default.for_route(route, context)
        if not (default.members or self._is_composite):
            return None
        routed = {self._default: default}
        for branch in matcher.actions:
            if branch not in routed:
                routed[branch] = branch.for_route(route, context)
        branches = tuple(routed[branch] for branch in matcher.actions)
        if branches != matcher.actions:
            matcher = Matcher(matcher.program, branches)
        if matcher is self._matcher and default is self._default:
            return self
        return WithMatcher(matcher, default)

    def _matcher_for(self, overrides: Sequence[Override], context: BuildContext) -> Matcher[Branch] | None:
        """As in Envoy, only the most specific override counts. The others are read for their mistakes."""
        matcher = self._matcher
        for override in filter(_is_matcher, overrides):
            config, where = override.as_type(ExtensionWithMatcherPerRoute), override.where / "xds_matcher"
            matcher = _compile(config.xds_matcher, where, context, self._default, override.scope)
        if matcher is self._matcher or _is_matcher(overrides[-1]):
            return matcher
        overrides[-1].where.warn(
            "this hides a less specific matcher override, so the listener's matcher applies"
        )
        return self._matcher

    def _check_overrides(self, overrides: Sequence[Override], matcher: Matcher[Branch]) -> None:
        for override in overrides:
            if not any(branch.takes(override) for branch in (self._default, *matcher.actions)):
                if not self._is_composite:
                    raise override.where.error(f"the filter of this name does not take {override.type_name}")
                # Not an error: it may be meant for the filters of another route's matcher.
                override.where.warn("on some route, no filter inside the composite takes this type")

    def explain(self, call: Call) -> list[Step]:
        if self._matcher is None:
            return []
        branch, steps = self._matcher.explain(call)
        branch = branch or self._default
        if not (branch.members and branch.share):
            text = "no filter runs" if self._is_composite else f"{self._default.members[0].name} is skipped"
            return [*steps, Step("skip", text)]
        if branch.share < 1:
            text = f"{branch.share * 100:g}% of such calls are sampled; this one is taken to be among them"
            steps.append(Step("sample", text, {"share": branch.share}))
        return steps + explain_filters(branch.chain.filters, call)

    def describe(self) -> list[Step]:
        filters = [entry for branch in self._branches for entry in branch.chain.filters]
        shown, left_out = filters[:MAX_DESCRIBED_RULES], len(filters) - MAX_DESCRIBED_RULES
        inner = [Step("filter", f"filter {name}", {"name": name}, each.describe()) for name, each in shown]
        if left_out > 0:
            inner.append(Step("omitted", f"{left_out} more filters are not shown", {"filters": left_out}))
        return (self._matcher.describe() if self._matcher else []) + inner


def _hooks(matcher: Matcher[Branch], default: Branch, branches: list[Branch]) -> dict[str, Any]:
    """Only the hooks that some branch needs. They are closures, since bound methods would form a cycle."""
    match = matcher.match
    has_response = any(branch.on_response for branch in branches)
    has_done = any(branch.chain.done_hooks for branch in branches)
    remembers = has_response or has_done
    key = object()
    # An earlier filter's reply keeps a call from the matcher. Envoy then matches without the request.
    fixed = matcher.unconditional
    unmatched = fixed if fixed is not None and fixed.share == 1 else default

    def on_request_headers(call: Exchange) -> Verdict:
        branch = match(call) or default
        if branch.share < 1.0 and not sampled(branch.share):
            branch = _SKIP
        if remembers:
            call.state[key] = branch
        hook, call.deciding_rule = branch.on_request, branch.rule
        return None if hook is None else hook(call)

    def on_response_headers(call: Exchange) -> Verdict:
        state = call.state
        if key not in state:
            # Unlike in Envoy, a rule that skips the filter holds for such a reply too.
            state[key] = _SKIP if unmatched.on_response and match(call) is _SKIP else unmatched
        hook: Hook | None = state[key].on_response
        return None if hook is None else hook(call)

    def on_done(call: Exchange) -> None:
        for hook in call.state.get(key, unmatched).chain.done_hooks:
            try:
                hook(call)
            except Exception:
                _log.exception("a filter failed after the end of %r", call.path)

    hooks: dict[str, Any] = {"on_request_headers": on_request_headers}
    if has_response:
        hooks["on_response_headers"] = on_response_headers
    if has_done:
        hooks["on_done"] = on_done
    return hooks


def _is_matcher(override: Override) -> bool:
    return isinstance(override.config, ExtensionWithMatcherPerRoute)


def _compile(
    message: AnyMatcher, where: Where, context: BuildContext, default: Branch, scope: str = ""
) -> Matcher[Branch]:
    def run_wrapped(action: ExecuteFilterAction, name: str, where: Where) -> Branch:
        if action.ListFields():
            where.warn(
                "only a composite filter obeys these settings; here the action runs the wrapped filter"
            )
        return default

    actions: dict[Any, Any] = {
        SkipFilter: lambda action, name, where: _SKIP,
        ExecuteFilterAction: BranchReader(context, scope).read if default is _NO_FILTER else run_wrapped,
    }
    return compile_matcher(message, where, context, MatcherSpec(actions), scope=scope)


def _build(config: ExtensionWithMatcher, where: Where, context: BuildContext) -> Filter:
    wrapped, place = config.extension_config, where / "extension_config"
    wrapped_type = type_name(wrapped.typed_config, place / "typed_config")
    default, matcher, problems = _SKIP, None, Problems()
    with problems:
        if wrapped_type == name_of(Composite):
            default = _NO_FILTER
            unpack_extension(wrapped, place, (Composite,))
        else:
            # The wrapped filter goes by the wrapper's name, unless its own counters would then collide.
            collides = wrapped_type == name_of(ExtensionWithMatcher) or config.HasField("matcher")
            name = f"{context.filter}/{wrapped.name}" if collides else context.filter
            default = Branch([build_member(wrapped, place, context.named(name))])
    fields = [field for field in ("xds_matcher", "matcher") if config.HasField(field)]
    if len(fields) > 1:
        (where / "matcher").warn("this field has no effect, because xds_matcher is set")
    if fields:
        with problems:
            matcher = _compile(getattr(config, fields[0]), where / fields[0], context, default)
    problems.raise_if_any()
    return WithMatcher(matcher, default)


FILTER_TYPE = FilterType(
    "envoy.filters.http.match_delegate",
    ExtensionWithMatcher,
    _build,
    Fields(
        {
            ExtensionWithMatcher: "matcher xds_matcher extension_config",
            ExtensionWithMatcherPerRoute: "xds_matcher",
        },
        MATCHER,
        EXTENSION_FIELDS,
    ),
    (ExtensionWithMatcherPerRoute,),
)
