"""Explanations and descriptions in the words of the short file, in place of the expansion's."""

import re
from collections.abc import Iterator, Sequence

from config.short.conditions import JWT_KEY, JWT_METADATA, Condition
from config.short.document import ShortDocument
from config.short.expansion import CONNECT_JSON
from config.short.routes import route_name
from config.short.rules import Rule
from config.short.scope import SEES_RESPONSES
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import Step
from filters.core.chain.explanation import as_lines, reply_step

_WEB_NAMES = {
    "envoy.filters.http.cors": "web.origins",
    "envoy.filters.http.grpc_web": "web (gRPC-Web)",
    "envoy.filters.http.connect_grpc_bridge": "web (Connect)",
    CONNECT_JSON: "web (Connect's JSON)",
    "envoy.filters.http.grpc_json_transcoder": "web.json",
}
_IDLE = ("the request is left as it is", "the request has no origin")
# The steps of the matcher that stands around an entry.
_MATCHER_KINDS = ("rule", "no_match", "skip")


def reword(steps: list[Step], document: ShortDocument) -> list[Step]:
    """Changes the steps of `explain`, or of the admin page's listeners, in place."""
    return _Wording(document).of(steps)


class _Wording:
    def __init__(self, document: ShortDocument) -> None:
        self._form = document.form
        self._rules = {rule.name: rule for rule in document.rules}
        self._rules |= {rule.name_for_other_methods: rule for rule in document.rules}
        self._guards = {rule.name_for_repeats: rule for rule in document.rules}
        self._routes = {route_name(route): route for route in document.routes}
        self._refusal: tuple[str, Step] | None = None

    def of(self, steps: list[Step]) -> list[Step]:
        for step in steps:
            if step.kind == "filter":
                self._filter(step)
            elif step.kind in ("route", "passed_route"):
                self._route(step)
            elif step.kind == "result":
                self._result(step)
            elif step.kind == "weight":
                step.text = step.text.replace("to cluster ", "to backend ", 1)
            else:
                step.steps = self.of(step.steps)
        # The web filters say nothing of a plain gRPC call, and a route with several methods is several.
        shown = (step for step in steps if not (_is_idle_web_filter(step) or self._is_idle_guard(step)))
        return list({(step.kind, step.text): step for step in shown}.values())

    def _is_idle_guard(self, step: Step) -> bool:
        name = step.facts.get("name") or step.text.removeprefix("filter ")
        return step.kind == "filter" and name in self._guards and not _all_of(step.steps, "reply")

    def _route(self, step: Step) -> None:
        if "name" not in step.facts:
            step.text = step.text.removeprefix("all: ").replace("→ cluster ", "→ backend ", 1)
        elif (route := self._routes.get(step.facts["name"])) is not None:
            step.facts["line"] = route.spot.line
            passed = " comes first, but its other conditions fail" if step.kind == "passed_route" else ""
            step.text = f"route {step.facts['name']} (line {route.spot.line}){passed}"
            step.steps = self.of(
                [each for each in step.steps if each.facts.get("match") is None or _differs(each, step)]
            )

    def _result(self, step: Step) -> None:
        step.text = step.text.replace("forward to cluster ", "forward to backend ", 1)
        if (rule := (self._rules | self._guards).get(step.facts.get("filter", ""))) is None:
            return
        line = step.facts["line"] = rule.entry.spot.line
        step.text = step.text.replace(" ends the call; ", f" (line {line}) ends the call; ", 1)
        if self._refusal is not None:
            before, after = self._refusal
            step.text = step.text.replace(before, after.text, 1)
            step.facts |= after.facts

    def _filter(self, step: Step) -> None:
        name = step.facts.get("name") or step.text.removeprefix("filter ")
        if name == "envoy.filters.http.grpc_stats":
            step.text = "metrics by method"
        if name in _WEB_NAMES:
            step.text = f"filter {_WEB_NAMES[name]} (line {self._form.spot_of('web').line})"
        if (rule := self._rules.get(name)) is None:
            return
        is_description = "name" not in step.facts
        step.text += f" (line {rule.entry.spot.line})"
        step.facts["line"] = rule.entry.spot.line
        if rule.entry.deny is None and not (rule.entry.method or rule.when or rule.unless):
            own: list[Step] = step.steps
            scope: list[Step] = []
        else:
            inner = [each.steps for each in step.steps if each.kind == "filter"]
            own = inner[0] if inner else []
            if is_description:
                scope = _described(rule, step.steps)
            elif rule.reads_message and name == rule.name:
                scope = _explained_message(rule, step.steps)
            else:
                scope = _explained(rule, [each for each in step.steps if each.kind in _MATCHER_KINDS])
            if rule.entry.deny is not None and step.steps and step.steps[-1].kind == "reply":
                own = step.steps[-1:]
        if own and own[-1].kind == "reply":
            self._as_the_client_gets_it(rule, own)
        if rule.entry.quota:
            own = [each for each in own if each.kind != "rule"]
        for each in own:
            if each.kind != "reply":
                each.text = _without_envoys_terms(rule, each.text)
        step.steps = scope + own

    def _as_the_client_gets_it(self, rule: Rule, steps: list[Step]) -> None:
        facts = steps[-1].facts
        if rule.entry.deny is not None and facts["status"] == Status.PERMISSION_DENIED.name:
            reply = Reply(403, rule.entry.deny.encode(), facts["reason"])
        elif rule.entry.jwt and facts["http_status"] == 403:
            reply = Reply(401, facts["message"].encode(), facts["reason"])
        else:
            return
        self._refusal = steps[-1].text, reply_step(reply)
        steps[-1] = self._refusal[1]


def _is_idle_web_filter(step: Step) -> bool:
    return step.facts.get("name") in _WEB_NAMES and all(each.text in _IDLE for each in step.steps)


def _differs(passed: Step, taken: Step) -> bool:
    return bool(passed.facts["name"] != taken.facts["name"])


def _written(rule: Rule) -> Iterator[tuple[str, Condition]]:
    for key, condition in (("when", rule.when), ("unless", rule.unless)):
        if condition is not None:
            yield f"{key} {' '.join(condition.written.split())}", condition


def _method(rule: Rule) -> str:
    return f"method {', '.join(rule.entry.method)}"


def _all_of(steps: Sequence[Step], kind: str) -> list[Step]:
    return [step for _, step in as_lines(steps) if step.kind == kind]


def _explained(rule: Rule, steps: list[Step]) -> list[Step]:
    tests = _all_of(steps, "predicate")
    found = []
    if rule.entry.method:
        fits = any(test.facts["result"] for test in tests if "input" in test.facts)
        found.append(_verdict(_method(rule), "matches" if fits else "does not match", fits))
    for text, condition in _written(rule):
        plain, negated = (
            next((test for test in tests if test.facts["predicate"] == f"CEL {cel}"), None)
            for cel in (condition.cel, condition.negated)
        )
        is_when = condition is rule.when
        rules_out, by_copy = (negated, plain) if is_when else (plain, negated)
        if rules_out is None:
            continue
        applies = not rules_out.facts["result"]
        outcome, facts = str(applies == is_when).lower(), {}
        if errors := _all_of(rules_out.steps, "error"):
            facts = {"error": errors[0].facts["error"]}
            outcome = f"cannot be evaluated, which rules nothing out ({_cause(facts['error'])})"
        elif not applies and by_copy is not None and by_copy.facts["result_for_a_deny"]:
            applies, outcome = True, f"{str(is_when).lower()} for one copy of a repeated header"
        found.append(_verdict(text, outcome, applies))
        found[-1].facts |= facts
        found[-1].steps = [_input(each, condition) for each in rules_out.steps if each.kind == "input"]
    if not all(each.facts["matched"] for each in found):
        found.append(Step("skip", "so this entry does not apply"))
    return found


def _explained_message(rule: Rule, steps: list[Step]) -> list[Step]:
    if steps[0].kind == "no_match":
        return [
            _verdict(_method(rule), "does not match", False),
            Step("skip", "so this entry does not apply"),
        ]
    found = [_verdict(_method(rule), "matches", True)]
    for step in steps:
        if step.kind == "rule":
            step.text = ", ".join(text for text, _ in _written(rule))
            if "error" in step.facts:
                step.text += f": cannot be evaluated, which rules nothing out ({_cause(step.facts['error'])})"
            elif "matched" in step.facts:
                step.text += ": the entry applies" if step.facts["matched"] else ": the entry does not apply"
        if step.kind in ("rule", "note"):
            found.append(step)
    return found


def _described(rule: Rule, steps: list[Step]) -> list[Step]:
    found = [Step("predicate", _method(rule))] if rule.entry.method else []
    found += [Step("predicate", text) for text, _ in _written(rule)]
    counted = [step.facts for step in _all_of([s for s in steps if s.kind != "filter"], "rule")]
    counted = counted if rule.reads_message and steps[0].kind == "method" else counted[:1]
    counts = {name: sum(facts.get(name, 0) for facts in counted) for name in ("hits", "errors")}
    counted_as = (
        "refused" if rule.entry.deny else "applied" if rule.entry.verb in SEES_RESPONSES else "skipped"
    )
    return [*found, Step("rule", counted_as, counts)]


def _verdict(text: str, outcome: str, applies: bool) -> Step:
    return Step("predicate", f"{text}: {outcome}", {"predicate": text, "matched": applies})


def _cause(error: str) -> str:
    return "the call has no verified token" if JWT_METADATA in error else error


def _input(step: Step, condition: Condition) -> Step:
    """The claims, in place of all the metadata around them."""
    if not (condition.reads_jwt and step.facts["input"] == "metadata.filter_metadata"):
        return step
    found = re.search(rf"'{JWT_METADATA}': {{'{JWT_KEY}': (.*)}}}}\Z", step.facts["value"] or "")
    claims = found[1] if found else None
    if found is None and JWT_METADATA in (step.facts["value"] or ""):
        return Step("input", "jwt holds the token's claims", {"input": "jwt"})
    return Step("input", f"jwt is {claims or 'absent'}", {"input": "jwt", "value": claims})


def _without_envoys_terms(rule: Rule, text: str) -> str:
    if rule.entry.jwt:
        return text.removeprefix("prefix  ")
    if rule.entry.limit:
        shared = "the bucket of calls whose per cannot be evaluated" if rule.per else "the bucket"
        text = re.sub(r"^(per\d*=''(, )?)+(?=: \d+ tokens)", "a bucket for each value of per", text)
        return re.sub("^the default bucket", shared, text)
    return text if rule.entry.envoy else text.replace("the server of cluster ", "the server ", 1)
