"""A matcher's rules and their counters, for the admin page."""

from typing import Any

from filters.core.chain.api import Step
from filters.matcher.inputs import quoted
from filters.matcher.nodes import ListNode, Node, Rule
from filters.matcher.predicates import Predicate

# After this many rules, only those that have counted something are shown, up to as many again.
MAX_DESCRIBED_RULES = 1000


def describe(root: Node) -> list[Step]:
    return _Description().node(root)


class _Description:
    def __init__(self) -> None:
        self._shown = 0

    def node(self, node: Node) -> list[Step]:
        steps = []
        for at, rule in enumerate(node.rules):
            if isinstance(node, ListNode):
                steps += self._rule(rule, "rule ", node.predicates[at])
            else:
                steps += self._rule(rule, "entry ")
        if left_out := len(node.rules) - len(steps):
            steps.append(Step("omitted", f"{left_out} more rules are not shown", {"rules": left_out}))
        if not isinstance(node, ListNode):
            steps = [Step("lookup", f"{node.kind} on {node.input.label}", {"input": node.input.label}, steps)]
        if node.on_no_match is not None:
            steps += self._rule(node.on_no_match, "")
        return steps

    def _rule(self, rule: Rule, noun: str, predicate: Predicate | None = None) -> list[Step]:
        if self._shown >= MAX_DESCRIBED_RULES and (self._shown >= 2 * MAX_DESCRIBED_RULES or _is_idle(rule)):
            return []
        self._shown += 1
        text = noun + rule.own_label
        facts: dict[str, Any] = {"rule": rule.label, "errors": rule.errors.value if rule.errors else 0}
        steps = [] if predicate is None else [_predicate(predicate)]
        if rule.nested is None:
            text += f": action {quoted(rule.action)}"
            facts |= {"action": rule.action, "hits": rule.hits.value if rule.hits else 0}
        else:
            steps += self.node(rule.nested)
        return [Step("rule", text + (", keep matching" if rule.keep_matching else ""), facts, steps)]


def _is_idle(rule: Rule) -> bool:
    if rule.hits is not None or (rule.errors is not None and rule.errors.value):
        return False
    node = rule.nested
    if node is None:
        return True
    return all(map(_is_idle, node.rules)) and (node.on_no_match is None or _is_idle(node.on_no_match))


def _predicate(predicate: Predicate) -> Step:
    return Step("predicate", predicate.text, {}, list(map(_predicate, predicate.parts)))
