"""The header mutation filter: adds and removes headers and trailers."""

from collections.abc import Sequence
from functools import partial

from envoy.config.common.mutation_rules.v3 import mutation_rules_pb2
from envoy.extensions.filters.http.header_mutation.v3 import header_mutation_pb2 as pb

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, Role, RouteSettings, Step
from filters.core.chain.body import Tap
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from filters.core.chain.recording import RecordedCall
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import Fields
from filters.formats import header_mutations
from filters.formats.header_changes import HeaderChange, apply_changes
from filters.formats.header_edits import Action, action_of
from filters.matcher.inputs import quoted

# The fields of `Mutations`, and what each one changes.
_TARGETS = {
    "request_mutations": "request headers",
    "request_trailers_mutations": "request trailers",
    "response_mutations": "response headers",
    "response_trailers_mutations": "response trailers",
}
_VERBS: dict[Action | None, str] = {
    Action.ADD: "add",
    Action.ADD_IF_ABSENT: "add if absent",
    Action.SET: "set",
    Action.SET_IF_PRESENT: "replace if present",
}

# For each of those fields: the changes, each with its description.
_Plan = dict[str, list[tuple[HeaderChange, str]]]


class _TrailerChanges(Tap):
    __slots__ = ("_call", "_changes")

    def __init__(self, changes: Sequence[HeaderChange], call: Exchange) -> None:
        super().__init__()
        self._changes = changes
        self._call = call

    def on_trailers(self, trailers: Headers) -> Verdict:
        apply_changes(self._changes, trailers, self._call)
        self.send_trailers(trailers)
        return None


def _on_request(headers: Sequence[HeaderChange], trailers: Sequence[HeaderChange], call: Exchange) -> None:
    apply_changes(headers, call.request_headers, call)
    if trailers and not call.request_headers_only:
        call.tap_request(_TrailerChanges(trailers, call))


def _on_response(headers: Sequence[HeaderChange], trailers: Sequence[HeaderChange], call: Exchange) -> None:
    assert call.response_headers is not None
    apply_changes(headers, call.response_headers, call)
    if trailers and not call.response_headers_only:
        call.tap_response(_TrailerChanges(trailers, call))


class HeaderMutationFilter(Filter):
    role = Role.EDITS

    def __init__(self, plan: _Plan, most_specific_wins: bool) -> None:
        self._plan = plan
        self._most_specific_wins = most_specific_wins
        for side, hook in (("request", _on_request), ("response", _on_response)):
            headers = [change for change, _ in plan[f"{side}_mutations"]]
            trailers = [change for change, _ in plan[f"{side}_trailers_mutations"]]
            if headers or trailers:
                setattr(self, f"on_{side}_headers", partial(hook, headers, trailers))

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        if not route.overrides:
            return self
        levels = [
            _read_plan(each.as_type(pb.HeaderMutationPerRoute).mutations, each.where / "mutations")
            for each in route.overrides
        ]
        plans = [self._plan, *(levels if self._most_specific_wins else reversed(levels))]
        merged = {field: [entry for plan in plans for entry in plan[field]] for field in _TARGETS}
        return HeaderMutationFilter(merged, self._most_specific_wins)

    def explain(self, call: Call) -> list[Step]:
        """Changes the call's request headers, so that later filters are explained on what they would see."""
        exchange = (
            call
            if isinstance(call, Exchange)
            else RecordedCall(Chain(), call.request_headers, connection=call.connection)
        )
        headers, steps = call.request_headers, []
        for change, text in self._plan["request_mutations"]:
            before = headers.index.copy()
            change(headers, exchange)
            changed = {
                name.decode(): headers.get(name)
                for name in before | headers.index
                if before.get(name) != headers.index.get(name)
            }
            effects = [
                f"{name} is now {'absent' if value is None else quoted(value)}"
                for name, value in changed.items()
            ]
            line = f"request headers: {text} ({'; '.join(effects) or 'no change'})"
            steps.append(Step("mutation", line, {"target": "request headers", "changed": changed}))
        return steps + [step for step in self.describe() if step.facts["target"] != "request headers"]

    def describe(self) -> list[Step]:
        return [
            Step("mutation", f"{target}: {text}", {"target": target})
            for field, target in _TARGETS.items()
            for _, text in self._plan[field]
        ]


def _read_plan(mutations: pb.Mutations, where: Where) -> _Plan:
    plan: _Plan = {}
    problems = Problems()
    for field in _TARGETS:
        with problems:
            read = _read_mutation if field == "request_mutations" else _read_later_mutation
            plan[field] = read_each(getattr(mutations, field), where / field, read)
    problems.raise_if_any()
    return plan


def _read_later_mutation(
    mutation: mutation_rules_pb2.HeaderMutation, where: Where
) -> tuple[HeaderChange, str]:
    """Only in a request's headers is `host` the authority, which has to stay."""
    if mutation.remove.lower() == "host":
        return lambda headers, call: headers.remove(b"host"), "remove host"
    return _read_mutation(mutation, where)


def _read_mutation(mutation: mutation_rules_pb2.HeaderMutation, where: Where) -> tuple[HeaderChange, str]:
    change = header_mutations.read_mutation(mutation, where)
    if mutation.HasField("remove"):
        return change, f"remove {mutation.remove.lower()}"
    if mutation.HasField("append"):
        return change, f"{_VERBS[action_of(mutation.append)]} {mutation.append.header.key.lower()}"
    matcher = mutation.remove_on_match.key_matcher
    pattern = matcher.WhichOneof("match_pattern")
    text = matcher.safe_regex.regex if pattern == "safe_regex" else getattr(matcher, str(pattern))
    return change, f"remove names by {pattern} {quoted(text)}"


def _build(config: pb.HeaderMutation, where: Where, context: BuildContext) -> Filter:
    plan = _read_plan(config.mutations, where / "mutations")
    return HeaderMutationFilter(plan, config.most_specific_header_mutations_wins)


FILTER_TYPE = FilterType(
    "envoy.filters.http.header_mutation",
    pb.HeaderMutation,
    _build,
    Fields(
        {
            pb.HeaderMutation: "mutations most_specific_header_mutations_wins",
            pb.HeaderMutationPerRoute: "mutations",
            pb.Mutations: " ".join(_TARGETS),
        },
        header_mutations.FIELDS,
    ),
    (pb.HeaderMutationPerRoute,),
)
