"""Short ways to make Python `ast` nodes. Every name given here is the generator's own, never the config's."""

import ast
from collections.abc import Sequence
from typing import Any

AT: dict[str, Any] = {"lineno": 1, "col_offset": 0}
_LOAD, _STORE = ast.Load(), ast.Store()


def name(identifier: str) -> ast.expr:
    return ast.Name(identifier, _LOAD, **AT)


def constant(value: Any) -> ast.expr:
    return ast.Constant(value, **AT)


def attribute(owner: ast.expr, identifier: str) -> ast.expr:
    return ast.Attribute(owner, identifier, _LOAD, **AT)


def item(container: ast.expr, key: ast.expr) -> ast.expr:
    return ast.Subscript(container, key, _LOAD, **AT)


def items(container: ast.expr, start: int, stop: int) -> ast.expr:
    return item(container, ast.Slice(constant(start), constant(stop), **AT))


def call(function: ast.expr, *arguments: ast.expr) -> ast.expr:
    return ast.Call(function, list(arguments), [], **AT)


def compare(left: ast.expr, operator: type[ast.cmpop], right: ast.expr) -> ast.expr:
    return ast.Compare(left, [operator()], [right], **AT)


def negation(operand: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Not(), operand, **AT)


def choice(condition: ast.expr, if_true: ast.expr, if_false: ast.expr) -> ast.IfExp:
    return ast.IfExp(condition, if_true, if_false, **AT)


def lambda_of(parameter: str | None, body: ast.expr) -> ast.expr:
    return ast.Lambda(_parameters([] if parameter is None else [parameter]), body, **AT)


def assign(identifier: str, value: ast.expr) -> ast.stmt:
    return ast.Assign([ast.Name(identifier, _STORE, **AT)], value, **AT)


def returning(value: ast.expr) -> ast.stmt:
    return ast.Return(value, **AT)


def raising(error: ast.expr) -> ast.stmt:
    return ast.Raise(error, **AT)


def when(condition: ast.expr, then: ast.stmt, otherwise: ast.stmt | None = None) -> ast.stmt:
    return ast.If(condition, [then], [] if otherwise is None else [otherwise], **AT)


def attempt(body: list[ast.stmt], error_type: ast.expr, identifier: str, handler: ast.stmt) -> ast.stmt:
    return ast.Try(body, [ast.ExceptHandler(error_type, identifier, [handler], **AT)], [], [], **AT)


def function(identifier: str, parameters: Sequence[str], body: list[ast.stmt]) -> ast.stmt:
    return ast.FunctionDef(name=identifier, args=_parameters(parameters), body=body, decorator_list=[], **AT)


def _parameters(names: Sequence[str]) -> ast.arguments:
    return ast.arguments([], [ast.arg(each, **AT) for each in names], None, [], [], None, [])
