"""The careful way through a matcher: for explanations, and for calls that repeat a header under a deny.

With repeated headers a predicate has two answers. It is *certain* if it holds for the joined values, and
*possible* if it holds for those or for some copy; `not` swaps the two. A deny needs only the possible, any
other action the certain. So a repeat can make a verdict stricter, and never more lenient. Without repeats
the two are the same, and the walk chooses what `find` does. It also weighs a converted call's spellings.

An expression that goes over its cost budget is possible too, or a client could pad a header past a deny.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from filters.cel.errors import EvaluationError, OverBudgetError
from filters.core.base.call import Call
from filters.core.chain.api import Step
from filters.core.reading.regex_copies import some_copy_matches
from filters.matcher.copies import Copies, CopySearch
from filters.matcher.inputs import Input, quoted
from filters.matcher.nodes import ListNode, Node, Rule, TreeNode
from filters.matcher.predicates import AllOf, Cel, Fact, Guard, Not, Predicate, Value
from filters.matcher.spellings import as_sent, can_grant, is_anchored

# An explanation of a longer list leaves out the rules that its index passes over.
MAX_EXPLAINED_RULES = 1000

# Where to explain; None for a live call, which counts instead.
Steps = list[Step] | None


class Truth(NamedTuple):
    possible: bool
    certain: bool

    @property
    def word(self) -> str:
        return "true" if self.certain else "true for some copies only" if self.possible else "false"


class Walk:
    def __init__(self, call: Call, copies: Copies, denies: Collection[int], fails_closed: bool) -> None:
        self._fails_closed = fails_closed
        self._call = call
        self._copies = copies
        self._denies = denies
        self._search = CopySearch(call, copies)
        self._last_action: Step

    def through(self, node: Node, steps: Steps) -> Rule | None:
        tried = self._list(node, steps) if isinstance(node, ListNode) else self._tree(node, steps)
        for rule, certain, inner in tried:
            found = self._follow(rule, certain, inner)
            if found is not None:
                return found
        if node.on_no_match is None:
            return None
        inner = _open(steps, Step("rule", "on_no_match", {"rule": node.on_no_match.label, "matched": True}))
        return self._follow(node.on_no_match, True, inner)

    def _follow(self, rule: Rule, certain: bool, steps: Steps) -> Rule | None:
        found = rule if rule.nested is None else self.through(rule.nested, steps)
        if found is None:
            _open(steps, Step("no_match", "nothing matches inside, so the search goes on"))
            return None
        if found is rule:
            self._last_action = Step(
                "action", f"action {quoted(rule.action)}", {"name": rule.action, "rule": rule.label}
            )
            _open(steps, self._last_action)
        if not certain and found.slot not in self._denies:
            doubt = "one copy of a header" if self._copies else "a rule that may match"
            return self._pass_over("ignored_action", f"is passed over: only a deny acts on {doubt}")
        if rule.keep_matching:
            if steps is None:
                found.count_hit()
            return self._pass_over("kept_action", "is recorded, and keep_matching lets the search go on")
        return found

    def _pass_over(self, kind: str, why: str) -> Rule | None:
        self._last_action.kind = kind
        self._last_action.text += f" {why}"
        return None

    def _list(self, node: ListNode, steps: Steps) -> Iterator[tuple[Rule, bool, Steps]]:
        positions: Sequence[int] = range(len(node.rules))
        if steps is None or len(positions) > MAX_EXPLAINED_RULES:
            found = node.index.candidates_of_copies(self._call, self._copies)
            if self._call.as_sent:
                found |= self._candidates_as_sent(node)
            candidates = sorted(found)
            if left_out := len(positions) - len(candidates):
                text = f"{left_out} of {len(positions)} rules are ruled out by a look-up, and not shown"
                _open(steps, Step("omitted", text, {"rules": left_out}))
            positions = candidates
        for position in positions:
            rule = node.rules[position]
            inner: Steps = None if steps is None else []
            truth = self._weigh(node.predicates[position], inner)
            if steps is not None and inner is not None:
                result = (
                    "matches"
                    if truth.certain
                    else ("matches some copy" if self._copies else "may match")
                    if truth.possible
                    else "does not match"
                )
                facts = {"rule": rule.label, "matched": truth.possible}
                steps.append(Step("rule", f"rule {rule.own_label} {result}", facts, inner))
            if truth.possible:
                yield rule, truth.certain, inner

    def _candidates_as_sent(self, node: ListNode) -> set[int]:
        """A rule may join a test of one spelling with a test of the other, which no look-up would find."""
        if len(node.rules) <= MAX_EXPLAINED_RULES:
            return set(range(len(node.rules)))
        with as_sent(self._call):
            return node.index.candidates_of_copies(self._call, self._copies)

    def _value_as_sent(self, source: Input) -> bytes | None:
        """None unless it differs."""
        if not self._call.as_sent:
            return None
        with as_sent(self._call):
            value = source.read(self._call)
        return None if value == source.read(self._call) else value

    def _tree(self, node: TreeNode, steps: Steps) -> Iterator[tuple[Rule, bool, Steps]]:
        value = node.input.read(self._call)
        certain = () if value is None else node.look_up(value) or ()
        copies = self._copies.get(node.input.header or b"", ())
        possible = dict.fromkeys(rule for copy in copies for rule in node.look_up(copy) or ())
        entries = [(rule, False) for rule in possible if rule not in certain]
        entries += [(rule, True) for rule in certain]
        if (sent := self._value_as_sent(node.input)) is not None:
            fitting = node.look_up(sent) or ()
            entries += [(rule, can_grant(sent)) for rule in fitting if rule not in certain]
            # An entry that fits both is a short prefix, meant for all the rest. Of the others, a deny wins.
            entries.sort(key=lambda e: (e[0] in fitting and e[0] in certain, e[0].slot not in self._denies))
        if steps is not None:
            text = (
                f"{node.kind} on {node.input.label} (it is {_shown(value)}){'' if entries else ': no entry'}"
            )
            steps = _open(steps, Step("lookup", text, {"input": node.input.label, "value": _json(value)}))
        for rule, is_certain in entries:
            text = f"entry {rule.own_label} matches{'' if is_certain else ' some copy'}"
            yield rule, is_certain, _open(steps, Step("rule", text, {"rule": rule.label, "matched": True}))

    def _weigh(self, predicate: Predicate, steps: Steps) -> Truth:
        inner: Steps = None if steps is None else []
        error = None
        if isinstance(predicate, Value):
            truth = self._weigh_value(predicate)
            sent = None if truth.certain else self._value_as_sent(predicate.input)
            if sent is not None and predicate.test(sent):
                truth = Truth(True, is_anchored(predicate) and can_grant(sent))
        elif isinstance(predicate, Cel):
            truth, error = self._evaluate(predicate)
            if error is not None and steps is None:
                predicate.errors.add()
            truth = Truth(truth.possible or self._holds_for_a_copy(predicate), truth.certain)
            if self._call.as_sent and not truth.possible:
                with as_sent(self._call):
                    truth = Truth(self._evaluate(predicate)[0].possible, False)
        elif isinstance(predicate, Not):
            part = self._weigh(predicate.parts[0], inner)
            truth = Truth(not part.certain, not part.possible)
        elif predicate.parts:
            truth = self._combine(predicate, inner)
        else:
            certain = predicate.holds(self._call)
            truth = Truth(certain, certain)
        if steps is not None and inner is not None:
            facts = {
                "predicate": predicate.text,
                "result": truth.certain,
                "result_for_a_deny": truth.possible,
            }
            word = (
                "enough for a deny"
                if truth.possible and not self._copies and not truth.certain
                else truth.word
            )
            steps.append(Step("predicate", f"{predicate.text}: {word}", facts, inner))
            _add_evidence(steps[-1], predicate, self._call, error)
        return truth

    def _evaluate(self, predicate: Cel) -> tuple[Truth, str | None]:
        try:
            holds = predicate.compiled.expression.evaluate(self._call) is True
        except EvaluationError as error:
            if self._fails_closed and isinstance(error, OverBudgetError):
                return Truth(True, False), f"error, which counts against the call: {error}"
            return Truth(False, False), f"error, which counts as false: {error}"
        return Truth(holds, holds), None

    def _weigh_value(self, predicate: Value) -> Truth:
        joined = predicate.holds(self._call)
        copies = self._copies.get(predicate.input.header or b"")
        # What the joined value does not contain, no copy does.
        if not copies or (not predicate.needs_a_copy if joined else predicate.kind == "contains"):
            return Truth(joined, joined)
        some_copy = some_copy_matches(predicate.pattern, copies) if predicate.kind == "safe_regex" else None
        if some_copy is None:
            some_copy = any(map(predicate.test, copies))
        return Truth(joined or some_copy, joined and some_copy)

    def _combine(self, predicate: Predicate, steps: Steps) -> Truth:
        needs_all = isinstance(predicate, AllOf)
        possible = certain = needs_all
        for part in predicate.parts:
            truth = self._weigh(part, steps)
            if needs_all:
                possible, certain = possible and truth.possible, certain and truth.certain
            else:
                possible, certain = possible or truth.possible, certain or truth.certain
            if possible == certain != needs_all:
                break
        return Truth(possible, certain)

    def _holds_for_a_copy(self, predicate: Cel) -> bool:
        # Past its limits the search says yes, and the guards may still know better.
        return self._search.finds(predicate.compiled.expression) and any(
            all(map(self._could_pass, guards)) for guards in predicate.branches()
        )

    def _could_pass(self, guard: Guard) -> bool:
        value = guard.input.read(self._call)
        if value is None:
            return guard.try_if_absent
        values = (value, *self._copies.get(guard.input.header or b"", ()))
        return any(map(guard.may_pass, values))


def _add_evidence(step: Step, predicate: Predicate, call: Call, error: str | None) -> None:
    """Adds what the predicate looked at."""
    if isinstance(predicate, Value):
        value = predicate.input.read(call)
        step.text += f" (it is {_shown(value)})"
        step.facts |= {"input": predicate.input.label, "value": _json(value)}
    elif isinstance(predicate, Fact) and predicate.show is not None:
        step.facts["value"] = predicate.show(call)
        step.text += f" (it is {_shown(step.facts['value'])})"
    elif isinstance(predicate, Cel):
        for name, text in predicate.compiled.expression.inputs(call).items():
            step.steps.append(Step("input", f"{name} is {_shown(text)}", {"input": name, "value": text}))
        if error is not None:
            step.steps.append(Step("error", error, {"error": error.partition(": ")[2]}))


def _open(steps: Steps, step: Step) -> Steps:
    """Adds a step, and gives the place for the steps under it."""
    if steps is None:
        return None
    steps.append(step)
    return step.steps


def _shown(value: bytes | str | None) -> str:
    return "absent" if value is None else quoted(value)


def _json(value: bytes | None) -> str | None:
    return None if value is None else value.decode(errors="replace")
