"""What is kept of a matcher from one build to the next, and what its readers share."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from google.protobuf.message import Message

from filters.cel.expression import Expression
from filters.core.chain.api import BuildContext
from filters.core.reading.errors import ConfigError, Problem, Problems, Where
from filters.core.reading.regex import program_size_limit
from filters.core.reading.string_match import FIELDS as STRING_FIELDS
from filters.core.reading.string_match import AnyStringMatcher, read_string_matcher
from filters.matcher.counters import ErrorCount, RuleCounters
from filters.matcher.inputs import Input
from filters.matcher.large import fingerprint
from filters.matcher.nodes import Node, Rule
from filters.matcher.predicates import Cel, CompiledCel, Value

# How deep and, or and not can nest within one rule.
MAX_PREDICATE_DEPTH = 100


class ActionConfig(NamedTuple):
    message: Any  # of a type that the filter's `MatcherSpec` names
    name: str
    path: str


@dataclass(slots=True, weakref_slot=True)
class Program:
    """A matcher without its actions' meaning. Its paths are relative, so it can move within a config."""

    root: Node | None = None
    actions: list[ActionConfig] = field(default_factory=list)
    # The headers whose values its rules test.
    headers: set[bytes] = field(default_factory=set)
    is_metered: bool = False  # one of its expressions has a cost budget
    reads_route: bool = False
    warnings: tuple[Problem, ...] = ()
    problems: tuple[Problem, ...] = ()
    counters: RuleCounters | None = None


class Draft:
    """A `Program` that is being read."""

    def __init__(self, context: BuildContext, counters: RuleCounters) -> None:
        self.context = context
        self.counters = counters
        self.program = Program(counters=counters)
        self.problems = Problems()

    def value(self, source: Input, matcher: AnyStringMatcher, where: Where) -> Value:
        """A `StringMatcher`, Envoy's or xDS's, applied to an input."""
        kind = matcher.WhichOneof("match_pattern") or ""
        if kind in ("safe_regex", "custom"):
            STRING_FIELDS.check(matcher, where)
        test = read_string_matcher(matcher, where)
        self.note_input(source)
        if kind == "safe_regex":
            if matcher.ignore_case:
                (where / "ignore_case").warn("this has no effect on safe_regex; begin the regex with (?i)")
            return Value(source, test, "safe_regex", matcher.safe_regex.regex.encode())
        return Value(source, test, kind, getattr(matcher, kind).encode(), matcher.ignore_case)

    def note_input(self, source: Input) -> None:
        if source.header is not None:
            self.program.headers.add(source.header)

    def cel(self, rule: Rule, key: Hashable, where: Where, read: Callable[[Where], Expression]) -> Cel:
        """The expression that `key` stands for is compiled once, even when the rules around it change."""

        def create() -> CompiledCel:
            root = Where()
            try:
                return CompiledCel(read(root), tuple(root.warnings))
            except ConfigError as error:
                raise ConfigError(*moved(error.problems, where)) from None

        compiled = self.context.compiled((CompiledCel, key, self.context.options), create)
        repeat_warnings(compiled.warnings, where)
        self.program.headers.update(compiled.headers)
        self.program.is_metered |= compiled.expression.is_metered
        self.program.reads_route |= compiled.expression.reads_route
        if rule.errors is None:
            rule.errors = ErrorCount(self.counters, rule.label)
        return Cel(compiled, rule.errors)


def load_program(
    message: Message,
    where: Where,
    context: BuildContext,
    read: Callable[[Draft, Where], Node],
    *,
    scope: str,
    settings: Hashable = None,
) -> Program:
    """Reads `message` unless a live config has it already. `settings` is whatever else `read` depends on."""
    name = " ".join(filter(None, (scope, where.path.rpartition(".")[2])))
    labels = {**context.labels, "matcher": name}
    identity = tuple(labels.values())

    def create() -> Program:
        counters = context.compiled((RuleCounters, identity), lambda: RuleCounters(context.metrics, labels))
        draft, root = Draft(context, counters), Where()
        with draft.problems:
            draft.program.root = read(draft, root)
        try:
            draft.problems.raise_if_any()
        except ConfigError as error:
            draft.program.problems = error.problems
        draft.program.warnings = tuple(root.warnings)
        return draft.program

    key = (Program, message.DESCRIPTOR.full_name, fingerprint(message), identity, settings, context.options)
    program = context.compiled((key, program_size_limit()), create)
    repeat_warnings(program.warnings, where)
    return program


def moved(problems: Iterable[Problem], where: Where) -> list[Problem]:
    return [Problem((where / problem.path).path, problem.cause) for problem in problems]


def repeat_warnings(warnings: Iterable[Problem], where: Where) -> None:
    for warning in warnings:
        (where / warning.path).warn(warning.cause)


def check_predicate_depth(depth: int, where: Where) -> None:
    if depth > MAX_PREDICATE_DEPTH:
        raise where.error(f"and, or and not can be nested at most {MAX_PREDICATE_DEPTH} deep")
