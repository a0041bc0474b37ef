"""What can go wrong with an expression."""

import unicodedata

_CONTEXT = 60  # characters shown on each side of a caret


class EvaluationError(Exception):
    """The expression has no value for this input. The message may quote what the client sent."""


class OverBudgetError(EvaluationError):
    """The evaluation was cut short, so it might have given any result."""


class CompileError(Exception):
    """The expression is at fault, at a node of its tree or at an offset in its text."""

    def __init__(self, cause: str, *, node: int | None = None, offset: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.node = node
        self.offset = offset


def with_caret(cause: str, text: str, offset: int) -> str:
    """`cause`, then the line of `text` that holds `offset`, with a caret under it."""
    line_start = text.rfind("\n", 0, offset) + 1
    line = text[line_start:].partition("\n")[0]
    column = offset - line_start
    start, end = max(0, column - _CONTEXT), column + _CONTEXT
    before = ("..." if start else "") + line[start:column]
    shown = before + line[column:end] + ("..." if len(line) > end else "")
    printable = "".join(character if character.isprintable() else " " for character in shown)
    indent = " " * sum(map(_columns, printable[: len(before)]))
    return f"{cause}\n    {printable.rstrip()}\n    {indent}^"


def _columns(character: str) -> int:
    """How wide a terminal shows it."""
    if unicodedata.category(character) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1
