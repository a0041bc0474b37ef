"""The rules of one method, as they apply to the messages of a stream."""

from asyncio import sleep
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.message import DecodeError

from filters.cel import messages
from filters.cel.errors import EvaluationError
from filters.core.base.call import Call
from filters.core.base.metrics import Counter
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Step
from filters.core.chain.explanation import reply_step
from filters.message_policy.config import DenyRule, RateRule, Rule

# The client learns nothing of the rules.
_UNDECODABLE = Reply.grpc(Status.INTERNAL, "the message cannot be decoded", reason="malformed_message")
_FAILED = Reply.grpc(Status.INTERNAL, "the message could not be checked", reason="message_policy_error")


def _hits(rule: Rule, outcome: str, context: BuildContext) -> Counter:
    return context.metrics.counter(
        "matchgate_message_policy_rule_hits_total",
        "Messages that a rule denied, failed on, slowed, or ended the stream at.",
        **context.labels,
        method=rule.method,
        rule=rule.label,
        outcome=outcome,
    )


class _Denial:
    __slots__ = ("denied", "errors", "evaluate", "failure", "reply", "rule")

    def __init__(self, rule: DenyRule, context: BuildContext) -> None:
        self.rule = rule
        self.evaluate = rule.condition.evaluate
        self.reply = Reply.grpc(rule.status, rule.message, reason="message_policy_denied", rule=rule.label)
        self.failure = self.reply if rule.denies_on_error else _FAILED
        self.denied = _hits(rule, "denied", context)
        self.errors = _hits(rule, "error", context)


class _Limit:
    __slots__ = ("hits", "reply", "rule", "text")

    def __init__(self, rule: RateRule, context: BuildContext) -> None:
        self.rule = rule
        self.reply = None
        if rule.status is not None:
            self.reply = Reply.grpc(
                rule.status, "too many messages", reason="message_policy_rate", rule=rule.label
            )
        self.hits = _hits(rule, "ended" if self.reply else "slowed", context)
        self.text = (
            f"rule {rule.label}: a stream is {'ended' if self.reply else 'slowed'} "
            f"past {rule.per_second:g} messages a second, after a burst of {rule.burst}"
        )


class MethodPolicy:
    """`descriptor` is that of the method's input. Without one, messages are only counted."""

    def __init__(self, rules: Sequence[Rule], descriptor: Any | None, context: BuildContext) -> None:
        self.method = rules[0].method
        self._denials = [_Denial(rule, context) for rule in rules if isinstance(rule, DenyRule)]
        self._limits = [_Limit(rule, context) for rule in rules if isinstance(rule, RateRule)]
        self._class: Any = descriptor and message_factory.GetMessageClass(descriptor)
        self._is_converted = descriptor is not None and messages.message_type(descriptor).kind != "message"
        name, help = "matchgate_message_policy_messages_total", "Request messages of methods that have rules."
        counters = context.outcomes(name, help, "allowed rejected unreadable", method=self.method)
        self._allowed, self._rejected, self._unreadable = counters.values()

    def count_unreadable(self) -> None:
        self._unreadable.value += 1

    def checker(self, call: Call) -> Callable[[bytes], Reply | Awaitable[None] | None]:
        """The function that checks each message of this call."""
        # For each limit, when the next message would be due if the stream kept exactly to the rate.
        due = [0.0] * len(self._limits)

        def check(data: bytes) -> Reply | Awaitable[None] | None:
            if self._class is not None:
                try:
                    message = self._class.FromString(data)
                    if self._is_converted:
                        message = messages.from_message(message)
                except (DecodeError, EvaluationError):
                    self.count_unreadable()
                    return _UNDECODABLE
                if (reply := self._deny(call, message)) is not None:
                    self._rejected.value += 1
                    return reply
            if due:
                return self._pace(due)
            self._allowed.value += 1
            return None

        return check

    def _deny(self, call: Call, message: Any) -> Reply | None:
        for denial in self._denials:
            try:
                if denial.evaluate(call, message):
                    denial.denied.value += 1
                    return denial.reply
            except EvaluationError:
                denial.errors.value += 1
                return denial.failure
        return None

    def _pace(self, due: list[float]) -> Reply | Awaitable[None] | None:
        now, longest = monotonic(), 0.0
        for at, limit in enumerate(self._limits):
            interval = 1 / limit.rule.per_second
            ahead = max(due[at] - now, 0.0)
            due[at] = now + ahead + interval
            # The small allowance is for rounding, so that the last message of a burst never counts as early.
            early = ahead - (limit.rule.burst - 0.999) * interval
            if early > 0:
                limit.hits.value += 1
                if limit.reply is not None:
                    self._rejected.value += 1
                    return limit.reply
                longest = max(longest, early)
        self._allowed.value += 1
        return sleep(longest) if longest else None

    def explain(self, call: Call, message_json: str | None) -> list[Step]:
        steps = [Step("rule", limit.text, {"rule": limit.rule.label}) for limit in self._limits]
        if self._class is None:
            return steps
        if message_json is None:
            steps += [Step("rule", _text(d.rule), {"rule": d.rule.label}) for d in self._denials]
            return [*steps, Step("note", "give a message as JSON to see what these rules make of it")]
        descriptor = self._class.DESCRIPTOR
        try:
            parsed = json_format.Parse(message_json, self._class(), descriptor_pool=descriptor.file.pool)
            message = messages.from_message(parsed) if self._is_converted else parsed
        except (json_format.Error, EvaluationError) as error:
            cause = " ".join(str(error).split())
            note = Step("note", f"the message is not a {descriptor.full_name}: {cause}", {"error": cause})
            return [*steps, note, reply_step(_UNDECODABLE)]
        for denial in self._denials:
            facts: dict[str, Any] = {"rule": denial.rule.label, "matched": False}
            try:
                facts["matched"] = denial.evaluate(call, message)
            except EvaluationError as error:
                failed = Step("rule", f"{_text(denial.rule)}: error: {error}", facts | {"error": str(error)})
                return [*steps, failed, reply_step(denial.failure)]
            steps.append(Step("rule", f"{_text(denial.rule)}: {str(facts['matched']).lower()}", facts))
            if facts["matched"]:
                return [*steps, reply_step(denial.reply)]
        return [*steps, Step("decision", "the message is allowed")]

    def describe(self) -> Step:
        steps = [
            Step(
                "rule",
                _text(d.rule),
                {"rule": d.rule.label, "hits": d.denied.value, "errors": d.errors.value},
            )
            for d in self._denials
        ]
        steps += [Step("rule", x.text, {"rule": x.rule.label, "hits": x.hits.value}) for x in self._limits]
        return Step("method", f"method {self.method}", {"method": self.method}, steps)


def _text(rule: DenyRule) -> str:
    return f"rule {rule.label}: deny if {rule.condition.text}"
