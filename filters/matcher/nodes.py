"""A compiled matcher: lists and trees of rules. Nothing here points upwards, so it holds no cycle."""

from collections.abc import Callable, Sequence

from filters.core.base.call import Call
from filters.core.base.metrics import Counter
from filters.matcher.counters import ErrorCount, RuleCounters
from filters.matcher.index import RuleIndex
from filters.matcher.inputs import Input
from filters.matcher.predicates import Predicate


class Rule:
    """An `OnMatch`: an action or a nested matcher.

    `label` is its place, such as `[2]["acme"]`, and `own_label` the end of that. `slot` is its action's
    position among those of the matcher, which are kept apart because they are read again on every build.
    """

    __slots__ = (
        "action",
        "counters",
        "errors",
        "final",
        "hits",
        "keep_matching",
        "label",
        "nested",
        "own_label",
        "slot",
    )

    def __init__(
        self, parent: str, own_label: str, counters: RuleCounters, keep_matching: bool = False
    ) -> None:
        self.label = parent + own_label if not parent or own_label[0] == "[" else f"{parent}.{own_label}"
        self.own_label = own_label
        self.counters = counters
        self.keep_matching = keep_matching
        self.action = ""
        self.slot = -1
        self.final = False
        self.nested: Node | None = None
        self.hits: Counter | None = None
        self.errors: ErrorCount | None = None

    def set_action(self, name: str, slot: int) -> None:
        self.action, self.slot, self.final = name, slot, not self.keep_matching
        self.hits = self.counters.hits.get((self.label, name))

    def count_hit(self) -> None:
        if self.hits is None:
            self.hits = self.counters.start_hits(self.label, self.action)
        self.hits.value += 1

    def follow(self, call: Call) -> "Rule | None":
        """The rule whose action this one leads to, or None if the search has to go on."""
        found = self if self.nested is None else self.nested.find(call)
        if found is not None and self.keep_matching:
            found.count_hit()
            return None
        return found


class ListNode:
    __slots__ = ("index", "on_no_match", "predicates", "rules")

    def __init__(self, entries: Sequence[tuple[Predicate, Rule]], on_no_match: Rule | None) -> None:
        self.predicates = [predicate for predicate, _ in entries]
        self.rules = [rule for _, rule in entries]
        self.on_no_match = on_no_match
        self.index = RuleIndex(
            [(at, guards) for at, each in enumerate(self.predicates) for guards in each.branches()]
        )

    def find(self, call: Call) -> Rule | None:
        for position in self.index.candidates(call):
            if self.predicates[position].holds(call):
                rule = self.rules[position]
                if rule.final:
                    return rule
                if (found := rule.follow(call)) is not None:
                    return found
        default = self.on_no_match
        return default if default is None or default.final else default.follow(call)


# From a value to the rules that it selects, in the order in which to try them.
LookUp = Callable[[bytes], Sequence[Rule] | None]


class TreeNode:
    __slots__ = ("input", "kind", "look_up", "on_no_match", "rules")

    def __init__(
        self, kind: str, source: Input, look_up: LookUp, rules: Sequence[Rule], on_no_match: Rule | None
    ) -> None:
        self.kind = kind
        self.input = source
        self.look_up = look_up
        self.rules = rules
        self.on_no_match = on_no_match

    def find(self, call: Call) -> Rule | None:
        value = self.input.read(call)
        if value is not None:
            for rule in self.look_up(value) or ():
                if rule.final:
                    return rule
                if (found := rule.follow(call)) is not None:
                    return found
        default = self.on_no_match
        return default if default is None or default.final else default.follow(call)


Node = ListNode | TreeNode
