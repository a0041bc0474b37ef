"""Reading a `matchgate.MessagePolicy`."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from filters.cel import messages
from filters.cel.descriptor_sets import SCHEMA_KEYS, Schema, read_schema
from filters.cel.environment import Environment
from filters.cel.expression import Expression, compile_in, environment_with
from filters.core.base.status import Status
from filters.core.chain.api import BuildContext
from filters.core.chain.message_tap import DEFAULT_MAX_MESSAGE_BYTES
from filters.core.reading.errors import Problems, Where, did_you_mean

MAX_MESSAGE_BYTES_SETTING = 256 * 1024 * 1024
MIN_MESSAGES_PER_SECOND = 0.001

_KEYS = (*SCHEMA_KEYS, "max_message_bytes", "rules")
_RATE_KEYS = ("burst", "on_excess")
_DENY_KEYS = ("message", "on_error")
_RULE_KEYS = ("method", "deny_if", *_DENY_KEYS, "max_messages_per_second", *_RATE_KEYS, "status")
_METHOD = re.compile(r"/\w+(\.\w+)*/\w+", re.ASCII)


@dataclass(frozen=True, slots=True)
class DenyRule:
    label: str
    method: str
    condition: Expression
    status: Status
    message: str
    denies_on_error: bool  # or else the call ends as INTERNAL


@dataclass(frozen=True, slots=True)
class RateRule:
    label: str
    method: str
    per_second: float
    burst: int
    status: Status | None  # None: the stream is slowed, not ended


Rule = DenyRule | RateRule


@dataclass(frozen=True, slots=True)
class Policy:
    schema: Schema | None = None
    max_message_bytes: int = DEFAULT_MAX_MESSAGE_BYTES
    rules: tuple[Rule, ...] = ()


def read_policy(
    config: Mapping[str, Any], where: Where, context: BuildContext, base: Policy, scope: str
) -> Policy:
    """What `config` leaves out is as in `base`. `scope` goes before the labels of its rules."""
    problems = Problems()
    max_bytes, schema, rules = base.max_message_bytes, base.schema, base.rules
    with problems:
        _reject_unknown(config, _KEYS, where)
    if "max_message_bytes" in config:
        with problems:
            max_bytes = _whole_number(config, "max_message_bytes", where, MAX_MESSAGE_BYTES_SETTING)
    with problems:
        schema = read_schema(config, where, context) or schema
        if "rules" in config:
            rules = _RuleReader(schema, context, scope).read_all(config["rules"], where / "rules")
        elif rules and schema is not base.schema:
            raise (where / "rules").error("a route with a descriptor set of its own needs rules of its own")
    problems.raise_if_any()
    return Policy(schema, max_bytes, rules)


class _RuleReader:
    def __init__(self, schema: Schema | None, context: BuildContext, scope: str) -> None:
        self._schema = schema
        self._options = context.options
        self._scope = scope
        self._environments: dict[Any, Environment] = {}  # by input type

    def read_all(self, entries: object, where: Where) -> tuple[Rule, ...]:
        if not isinstance(entries, list):
            raise where.error("expected a list of rules")
        problems, rules = Problems(), []
        for at, entry in enumerate(entries):
            with problems:
                rules.append(self._read(entry, where / at, f"{self._scope}rules[{at}]"))
        problems.raise_if_any()
        return tuple(rules)

    def _read(self, entry: object, where: Where, label: str) -> Rule:
        if not isinstance(entry, dict):
            raise where.error("expected a rule, with a method and either deny_if or max_messages_per_second")
        _reject_unknown(entry, _RULE_KEYS, where)
        method = self._method(entry.get("method"), where / "method")
        if ("deny_if" in entry) == ("max_messages_per_second" in entry):
            raise where.error("a rule needs exactly one of deny_if and max_messages_per_second")
        if "max_messages_per_second" in entry:
            for key in _DENY_KEYS:
                if key in entry:
                    raise (where / key).error("this goes only with deny_if")
            return _rate_rule(entry, where, label, method)
        for key in _RATE_KEYS:
            if key in entry:
                raise (where / key).error("this goes only with max_messages_per_second")
        status = _status(entry, where, Status.PERMISSION_DENIED)
        if not isinstance(text := entry.get("message", "the message is denied by policy"), str):
            raise (where / "message").error("expected a string")
        if (on_error := entry.get("on_error", "FAIL")) not in ("FAIL", "DENY"):
            raise (where / "on_error").error("expected FAIL or DENY")
        condition = self._condition(entry["deny_if"], where / "deny_if", method)
        return DenyRule(label, method, condition, status, text, on_error == "DENY")

    def _method(self, method: object, where: Where) -> str:
        hint = did_you_mean(str(method), self._schema.inputs) if self._schema else ""
        if not isinstance(method, str) or not _METHOD.fullmatch(method):
            raise where.error(f"a method is required, as /package.Service/Method{hint}")
        if self._schema is not None and method not in self._schema.inputs:
            raise where.error(f"the descriptor set has no method {method!r}{hint}")
        return method

    def _condition(self, text: object, where: Where, method: str) -> Expression:
        if self._schema is None:
            raise where.error("deny_if needs descriptor_set or descriptor_set_base64")
        # YAML reads a bare `true` as a boolean.
        text = str(text).lower() if isinstance(text, bool) else text
        if not isinstance(text, str):
            raise where.error("expected a CEL expression, as a string")
        descriptor = self._schema.inputs[method]
        if descriptor not in self._environments:
            self._environments[descriptor] = environment_with(
                self._options,
                {"message": messages.message_type(descriptor)},
                self._schema.pool,
                descriptor.full_name,
            )
        return compile_in(self._environments[descriptor], text, where)


def _rate_rule(entry: Mapping[str, Any], where: Where, label: str, method: str) -> RateRule:
    rate = entry["max_messages_per_second"]
    if type(rate) not in (int, float) or not MIN_MESSAGES_PER_SECOND <= rate < math.inf:
        raise (where / "max_messages_per_second").error(
            f"expected a number of at least {MIN_MESSAGES_PER_SECOND}"
        )
    burst = _whole_number(entry, "burst", where, 2**32 - 1) if "burst" in entry else math.ceil(rate)
    on_excess = entry.get("on_excess", "SLOW")
    if on_excess == "END":
        return RateRule(label, method, rate, burst, _status(entry, where, Status.RESOURCE_EXHAUSTED))
    if on_excess != "SLOW":
        raise (where / "on_excess").error("expected SLOW or END")
    if "status" in entry:
        raise (where / "status").error(
            "a stream that is slowed gets no status; this goes with on_excess: END"
        )
    return RateRule(label, method, rate, burst, None)


def _status(entry: Mapping[str, Any], where: Where, default: Status) -> Status:
    name = entry.get("status", default.name)
    failures = [status.name for status in Status if status is not Status.OK]
    if name not in failures:
        hint = did_you_mean(str(name).upper(), failures)
        raise (where / "status").error(f"expected the name of a gRPC status other than OK{hint}")
    return Status[name]


def _whole_number(config: Mapping[str, Any], key: str, where: Where, highest: int) -> int:
    number = config[key]
    if type(number) not in (int, float) or not 1 <= number <= highest or number != int(number):
        raise (where / key).error(f"expected a whole number from 1 to {highest}")
    return int(number)


def _reject_unknown(config: Mapping[str, Any], known: Collection[str], where: Where) -> None:
    problems = Problems()
    for key in sorted(config.keys() - known):
        hint = did_you_mean(key, known) or f"; the keys are {', '.join(known)}"
        problems.add((where / key).error(f"unknown key{hint}"))
    problems.raise_if_any()
