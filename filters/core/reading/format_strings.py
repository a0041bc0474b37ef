"""The syntax of Envoy's `%OPERATOR(argument):length%` strings, and the operators that need no call."""

import json
import os
import platform
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from filters.core.base.headers import to_bytes, to_text
from filters.core.reading.errors import Where, did_you_mean

# A JSON value. None stands for one that this call does not have.
Value = str | int | float | list[Any] | dict[str, Any] | None
Getter = Callable[[Any], Value]


class Placed(NamedTuple):
    """An operator that reports its own mistakes and warnings."""

    read: Callable[[str, Where], Getter]


# Takes the text between the parentheses, and raises ValueError if that is wrong.
Operator = Callable[[str], Getter] | Placed

# An argument may hold parentheses: it ends at the first that the end of a command follows.
_COMMAND = re.compile(r"%([A-Z][A-Z0-9_]*)(?:\((.*?)\))?(?::(\d{1,9}))?%", re.DOTALL)


def plain(getter: Getter) -> Callable[[str], Getter]:
    """An operator that takes no argument."""

    def operator(argument: str) -> Getter:
        if argument:
            raise ValueError("it takes no argument")
        return getter

    return operator


def constant(value: Value) -> Getter:
    return lambda call: value


CONSTANT_OPERATORS: Mapping[str, Operator] = {
    "HOSTNAME": plain(constant(platform.node())),
    "ENVIRONMENT": lambda name: constant(os.environ.get(name, "-")),
}


def spell(value: Value) -> str:
    if isinstance(value, str):
        return value
    return str(value) if type(value) is int else json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def needs_call(text: str) -> bool:
    return any(command[1] not in CONSTANT_OPERATORS for command in _COMMAND.finditer(text))


def split_format(text: str, where: Where, operators: Mapping[str, Operator]) -> list[str | Getter]:
    """The literal texts and operators of a format string, in order."""
    parts: list[str | Getter] = []
    literal, position = "", 0
    while (percent := text.find("%", position)) >= 0:
        literal += text[position:percent]
        if text.startswith("%%", percent):
            literal, position = literal + "%", percent + 2
            continue
        command = _COMMAND.match(text, percent)
        if command is None:
            raise where.error(
                f"the % at character {percent + 1} starts no operator; write %% for a plain one"
            )
        if literal:
            parts.append(literal)
        parts.append(_getter(command, where, operators))
        literal, position = "", command.end()
    literal += text[position:]
    return [*parts, literal] if literal else parts


def read_constant(text: str, where: Where) -> str:
    """A format string for a place that knows no call."""
    parts = split_format(text, where, CONSTANT_OPERATORS)
    return "".join(part if isinstance(part, str) else str(part(None) or "") for part in parts)


def _getter(command: re.Match[str], where: Where, operators: Mapping[str, Operator]) -> Getter:
    name, argument, length = command.groups()
    if name not in operators:
        raise where.error(f"the operator {name} is not supported here{did_you_mean(name, operators)}")
    operator, argument = operators[name], argument or ""
    try:
        getter = operator.read(argument, where) if isinstance(operator, Placed) else operator(argument)
    except ValueError as error:
        raise where.error(f"{command[0]}: {error}") from None
    if length is None:
        return getter
    limit = int(length)
    if name == "TYPED_CEL":
        return lambda call: (
            to_text(to_bytes(value)[:limit]) if isinstance(value := getter(call), str) else value
        )
    return lambda call: None if (value := getter(call)) is None else to_text(to_bytes(spell(value))[:limit])
