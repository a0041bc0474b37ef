"""The generator's code for the libraries: their calls, optional syntax and macros."""

import ast
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from filters.cel import emit, operators, overloads, tree, types
from filters.cel.errors import CompileError
from filters.cel.module import BUDGET, Code, Module
from filters.cel.overloads import Overload
from filters.cel.tree import Node
from filters.cel.types import DYN
from filters.core.reading.regex import RegexError, compile_regex, match_test


def literal_regex(pattern: bytes, node_id: int, groups: bool = False) -> Any:
    try:
        return compile_regex(pattern.decode(), groups=groups)
    except RegexError as error:
        raise CompileError(str(error), node=node_id) from None


def literal_search(pattern: bytes, node_id: int) -> Callable[[bytes], bool]:
    return match_test(literal_regex(pattern, node_id), is_whole=False)


def library_call(
    module: Module, node: Node, candidates: Sequence[Overload], operands: list[Code], fold: bool
) -> Code:
    candidates = [each for each in candidates if len(each.parameters) == len(operands)]
    if not candidates:
        return Code(module.call(overloads.dispatcher(node.name, (), True), *map(module.use, operands)), DYN)
    first = candidates[0]
    result = first.result if first.result in (*types.SCALARS.values(), types.IP, types.CIDR) else DYN
    kinds = [operand.type.kind for operand in operands]
    exact = next((each for each in candidates if [p.kind for p in each.parameters] == kinds), None)
    if fold and exact is not None and not exact.pays and all(operand.is_constant for operand in operands):
        return Code(module.call(exact.run, *(operand.expression for operand in operands)), result, True)
    arguments = [module.use(operand) for operand in operands]
    if node.name.startswith("re."):
        arguments, exact = _regex_arguments(module, node, operands, arguments), first
    if first.is_lazy:
        arguments[-1] = emit.lambda_of(None, arguments[-1])
    run = first.run if first.takes_any else _choose(node.name, candidates) if exact is None else exact.run
    if first.pays:
        return Code(module.call(run, emit.name(BUDGET), *arguments), result)
    price = max(each.price or (0, 1) for each in ([exact] if exact else candidates))
    pay = emit.attribute(emit.name(BUDGET), "run")
    return Code(emit.call(pay, module.value(price), module.value(run), *arguments), result)


def _choose(name: str, candidates: Sequence[Overload]) -> Callable[..., Any]:
    if not candidates[0].pays:
        return overloads.dispatcher(name, candidates, True)
    # The dispatcher goes by the operands alone, so it is made to give the code back.
    choose = overloads.dispatcher(name, [o._replace(run=partial(_first, o.run)) for o in candidates], True)
    return lambda budget, *arguments: choose(*arguments)(budget, *arguments)


def _first(value: Any, *rest: Any) -> Any:
    return value


def _regex_arguments(
    module: Module, node: Node, operands: list[Code], arguments: list[ast.expr]
) -> list[ast.expr]:
    arguments = [module.call(operators.as_string, argument) for argument in arguments]
    if tree.is_string_literal(pattern := node.children[1]):
        regex = module.call(literal_regex, operands[1].expression, *map(emit.constant, (pattern.id, True)))
        arguments[1] = module.use(Code(regex, DYN, True))
    return arguments


def variable_of(node: Node) -> Code:
    """How the body of one of `tree.ONE_VALUE_MACROS` reads its variable."""
    variable = emit.name(f"x{node.id}")
    return Code(emit.call(variable) if node.name == tree.BIND else variable, DYN)


def one_value_macro(module: Module, node: Node, source: Code, body: Code) -> Code:
    from filters.cel.libraries import bindings, optionals

    function = emit.lambda_of(f"x{node.id}", module.use(body))
    if node.name == tree.BIND:
        return Code(module.call(bindings.bind, emit.lambda_of(None, module.use(source)), function), body.type)
    return Code(module.call(optionals.MACROS[node.name], module.use(source), function), DYN)


def without_absent(node: Node, make: Callable[..., Any]) -> Callable[..., Any]:
    """`make` builds a list or a map from all its parts, or a message from its labels and their values."""
    marks = tuple(child.kind == tree.OPTIONAL_ENTRY for child in node.children)
    if not any(marks):
        return partial(make, node.labels) if node.kind == tree.MESSAGE else make
    from filters.cel.libraries.optionals import present

    def build(*values: Any) -> Any:
        found = present(marks, *values)
        if node.kind == tree.MAP:
            return make(*(part for at, value in found if at % 2 for part in (values[at - 1], value)))
        labels = [tuple(node.labels[at] for at, _ in found)] if node.kind == tree.MESSAGE else []
        return make(*labels, *(value for _, value in found))

    return build
