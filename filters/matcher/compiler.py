"""From a `Matcher` message to a function that picks an action for a call."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from filters.core.base.call import Call
from filters.core.chain.api import BuildContext, Step
from filters.core.reading.errors import ConfigError, Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.matcher.copies import EVERY_HEADER, repeated_headers
from filters.matcher.description import describe
from filters.matcher.inputs import ALL_INPUTS
from filters.matcher.messages import MATCHER_TYPES, AnyMatcher
from filters.matcher.nodes import Node
from filters.matcher.program import Draft, Program, load_program, moved
from filters.matcher.reader import MatcherReader
from filters.matcher.walk import Walk

A = TypeVar("A")

# For a filter to include in its own table.
MATCHER = Fields(dict.fromkeys(MATCHER_TYPES, CHECKED_BY_READER))


@dataclass(frozen=True, slots=True)
class MatcherSpec(Generic[A]):
    """What one filter allows in its matcher. What to do when nothing matches is up to the filter."""

    # By action message class: `read(message, name, where)`, which checks the message's fields. It runs on
    # every build, so it may use the build's context. It must not change the message.
    actions: Mapping[Any, Callable[[Any, str, Where], A]]
    # The input message classes.
    inputs: Collection[Any] = ALL_INPUTS
    keep_matching: bool = False
    # The actions that any one copy of a repeated header is enough to reach.
    denies: Callable[[A], bool] | None = None


class Matcher(Generic[A]):
    """`match(call)` gives the action, or None if nothing matched. Unlike `peek`, it counts the hit."""

    __slots__ = (
        "__weakref__",
        "_denies",
        "_fails_closed",
        "_root",
        "_split_headers",
        "actions",
        "match",
        "peek",
        "program",
    )

    def __init__(
        self, program: Program, actions: Sequence[A], denies: Callable[[A], bool] | None = None
    ) -> None:
        assert program.root is not None
        self.program = program
        self.actions = tuple(actions)
        self._root = program.root
        self._fails_closed = program.is_metered and denies is not None
        self._denies = frozenset(at for at, action in enumerate(actions) if denies and denies(action))
        self._split_headers = split = frozenset() if denies is None else program.headers
        reads_type = not program.headers.isdisjoint((b"content-type", EVERY_HEADER))
        parts = self._root, self.actions, split, self._denies, reads_type, self._fails_closed
        self.match: Callable[[Call], A | None] = _matching(*parts, counts=True)
        self.peek: Callable[[Call], A | None] = _matching(*parts, counts=False)

    @property
    def unconditional(self) -> A | None:
        """The action of a matcher that has nothing but `on_no_match`."""
        default = self._root.on_no_match
        return self.actions[default.slot] if default and default.final and not self._root.rules else None

    def explain(self, call: Call) -> tuple[A | None, list[Step]]:
        """What `match` would give, with every rule tried on the way. Counts nothing."""
        steps: list[Step] = []
        copies = repeated_headers(call.request_headers, self._split_headers)
        rule = Walk(call, copies, self._denies, self._fails_closed).through(self._root, steps)
        if rule is None:
            return None, [*steps, Step("no_match", "no rule matches")]
        return self.actions[rule.slot], steps

    def describe(self) -> list[Step]:
        return describe(self._root)


def compile_matcher(
    message: AnyMatcher, where: Where, context: BuildContext, spec: MatcherSpec[A], *, scope: str = ""
) -> Matcher[A]:
    """For a per-route matcher, pass the override's `scope`, which keeps its counters apart."""

    def read(draft: Draft, root: Where) -> Node:
        return MatcherReader(draft, spec.actions, spec.inputs, spec.keep_matching).read(message, root)

    settings = (frozenset(spec.actions), frozenset(spec.inputs), spec.keep_matching)
    program = load_program(message, where, context, read, scope=scope, settings=settings)
    problems = Problems()
    problems.add(ConfigError(*moved(program.problems, where)))
    actions = []
    for action, name, path in program.actions:
        with problems:
            actions.append(spec.actions[type(action)](action, name, where / path))
    problems.raise_if_any()
    return Matcher(program, actions, spec.denies)


def _matching(
    root: Node,
    actions: Sequence[A],
    split_headers: Collection[bytes],
    denies: Collection[int],
    reads_type: bool,
    fails_closed: bool,
    counts: bool,
) -> Callable[[Call], A | None]:
    find = root.find

    def match(call: Call) -> A | None:
        headers = call.request_headers
        if (
            split_headers
            and len(headers.fields) != len(headers.index)
            and (copies := repeated_headers(headers, split_headers))
        ):
            rule = Walk(call, copies, denies, fails_closed).through(root, None)
        elif fails_closed or (
            call.as_sent and (len(call.as_sent) > 1 or reads_type or b"content-type" not in call.as_sent)
        ):
            rule = Walk(call, {}, denies, fails_closed).through(root, None)
        else:
            rule = find(call)
        if rule is None:
            return None
        if not counts:
            return actions[rule.slot]
        if (hits := rule.hits) is None:
            rule.count_hit()
        else:
            hits.value += 1
        return actions[rule.slot]

    return match
