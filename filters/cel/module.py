"""The Python module that the generator fills in. It comes out as:

def bind(literals):
    k0 = ...                  # whatever depends on literals alone
    def f0(call, ...): ...    # one for each && or || chain
    def evaluate(call, ...): ...
    return evaluate
"""

import ast
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from filters.cel import emit
from filters.cel.errors import EvaluationError
from filters.cel.types import DYN, STRING, Type
from filters.cel.values import no_such_key, quote

Bind = Callable[[Sequence[Any]], Callable[..., Any]]

LITERALS, CALL, HEADERS, BUDGET = "literals", "call", "headers", "budget"


class Code(NamedTuple):
    """A Python expression for a node.

    `type` is what the value is certain to be, else dyn. The checker's types are not: to it
    `[1] + dyn(['a'])` may be a list of ints, and a message may be null.
    """

    expression: ast.expr
    type: Type
    is_constant: bool = False  # it runs in `bind`
    header: "HeaderRead | None" = None  # one that it reads on every path, and so is certain to fail without


class HeaderRead(NamedTuple):
    key: ast.expr
    read: ast.IfExp  # the value if it is present, else an error


class Module:
    def __init__(self) -> None:
        self._globals: dict[str, Any] = {"__builtins__": {}}
        self._global_names: dict[int, str] = {}
        self._bind_body: list[ast.stmt] = []

    def value(self, value: Any) -> ast.expr:
        """Any object, reached through a global."""
        identifier = self._global_names.setdefault(id(value), f"g{len(self._global_names)}")
        self._globals[identifier] = value
        return emit.name(identifier)

    def call(self, function: Callable[..., Any], *arguments: ast.expr) -> ast.expr:
        return emit.call(self.value(function), *arguments)

    def use(self, code: Code) -> ast.expr:
        """`code` for use during an evaluation."""
        if not code.is_constant:
            return code.expression
        identifier = f"k{len(self._bind_body)}"
        self._bind_body.append(emit.assign(identifier, code.expression))
        return emit.name(identifier)

    def define(self, parameters: Sequence[str], body: list[ast.stmt]) -> ast.expr:
        identifier = f"f{len(self._bind_body)}"
        self._bind_body.append(emit.function(identifier, parameters, body))
        return emit.name(identifier)

    def header(self, key: ast.expr) -> Code:
        """The value of a header, whose key is in its look-up form."""
        value = emit.item(emit.name(HEADERS), key)
        read = emit.choice(has_header(key), value, self.call(no_such_key, key))
        return Code(read, STRING, False, HeaderRead(key, read))

    def chain(self, operands: Sequence[Code], decisive: bool) -> list[ast.stmt]:
        """The body of `&&` (false is decisive) or `||`. An error counts only if no operand is decisive."""
        body = [emit.assign("failure", emit.constant(None))]
        # Only its message is kept: the error would hold this frame, and so the call, in a cycle.
        keep = emit.assign("failure", emit.attribute(emit.name("error"), "args"))
        for operand in operands:
            test = self.use(operand)
            step = emit.when(
                test if decisive else emit.negation(test), emit.returning(emit.constant(decisive))
            )
            step = emit.attempt([step], self.value(EvaluationError), "error", keep)
            if operand.header is not None:
                # An absent header is common and raising is slow, so the test moves out here.
                key, read = operand.header
                read.test = emit.constant(True)
                step = emit.when(has_header(key), step, emit.assign("failure", key))
            body.append(step)
        succeeded = emit.compare(emit.name("failure"), ast.Is, emit.constant(None))
        body.append(emit.when(succeeded, emit.returning(emit.constant(not decisive))))
        return [*body, emit.raising(self.call(_error_for, emit.name("failure")))]

    def finish(self, parameters: Sequence[str], body: list[ast.stmt]) -> Bind:
        evaluate = [emit.function("evaluate", parameters, body), emit.returning(emit.name("evaluate"))]
        module = ast.Module([emit.function("bind", [LITERALS], self._bind_body + evaluate)], [])
        exec(compile(module, "<cel>", "exec"), self._globals)
        bind: Bind = self._globals.pop("bind")
        return bind


def identifier_of(local: Code) -> str:
    name = local.expression.func if isinstance(local.expression, ast.Call) else local.expression
    assert isinstance(name, ast.Name)
    return name.id


def certain_type(alternatives: Sequence[Code]) -> Type:
    """The type of a value that may be any of these."""
    shallow = {
        code.type if not any(inner.parameters for inner in code.type.parameters) else DYN
        for code in alternatives
    }
    return shallow.pop() if len(shallow) == 1 else DYN


def has_header(key: ast.expr) -> ast.expr:
    return emit.compare(key, ast.In, emit.name(HEADERS))


def _error_for(failure: bytes | tuple[str]) -> EvaluationError:
    return EvaluationError(f"no such key: {quote(failure)}" if isinstance(failure, bytes) else failure[0])
