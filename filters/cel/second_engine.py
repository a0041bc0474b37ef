"""`--cel-engine cel-python`, for an expression that Matchgate's parser and checker have passed.

cel-python reads the text again and walks it, with its own logic, macros, and functions on strings and
integers. For other operands its functions differ from cel-cpp's, so there it is lent Matchgate's.
"""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import celpy
from celpy import celtypes
from celpy.celparser import CELParseError
from celpy.evaluation import CELEvalError, base_functions

from filters.cel import operators, overloads, tree, types
from filters.cel.attribute import AttributeMap
from filters.cel.errors import CompileError, EvaluationError, OverBudgetError
from filters.cel.template import Template
from filters.cel.tree import Node, Tree
from filters.cel.unparser import unparse
from filters.cel.values import Blob, LiteralMap, UInt, kind_of, no_overload, to_python
from filters.core.base.call import Call
from filters.core.base.headers import to_bytes, to_text

_ITS_OWN = {*(f"_{symbol}_" for symbol in ("==", "!=", "<", "<=", ">", ">=", "-", "*")), "!_"}
_ITS_OWN |= {"startsWith", "endsWith", "contains", "size"}
_TO_OURS: dict[type, Callable[[Any], Any]] = {
    celtypes.BoolType: bool,
    celtypes.IntType: int,
    celtypes.UintType: UInt,
    celtypes.DoubleType: float,
    celtypes.StringType: lambda text: to_bytes(str(text)),
    celtypes.BytesType: Blob,
}
_TO_ITS: dict[str, Callable[[Any], Any]] = {
    "bool": celtypes.BoolType,
    "int": lambda number: celtypes.IntType(int(number)),
    "uint": lambda number: celtypes.UintType(int(number)),
    "double": celtypes.DoubleType,
    "string": lambda text: celtypes.StringType(to_text(text)),
    "bytes": lambda data: celtypes.BytesType(bytes(data)),
}
# Its own forms of these let an error pass for a value.
_IN_PLACE_OF_SYNTAX: dict[str, Callable[..., Any]] = {
    "has_": lambda operand, name: operators.has(operand, name.decode()),
    "list_": lambda *elements: elements,
    "map_": LiteralMap,
    "bool_": operators.as_bool,
    "range_": lambda value: (
        value if kind_of(value) in ("list", "map") else no_overload("a comprehension", value)
    ),
}

# It would log what clients sent.
logging.getLogger("celpy").setLevel(logging.CRITICAL)
_ENVIRONMENT = celpy.Environment()


class _View(celtypes.MapType):
    """A map or a message, read on demand."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __getitem__(self, name: Any) -> Any:
        try:
            return _its(operators.select(self.source, str(name)))
        except EvaluationError as error:
            return CELEvalError(str(error))

    def __iter__(self) -> Iterator[Any]:
        return map(_its, self.source)


def _its(value: Any) -> Any:
    kind = kind_of(value)
    if kind == "list":
        return celtypes.ListType(map(_its, value))
    if kind in ("map", "message"):
        return _View(value)
    return _TO_ITS[kind](value) if kind in _TO_ITS else value


def _ours(value: Any) -> Any:
    if isinstance(value, CELEvalError):
        raise EvaluationError(str(value.args[0]))
    if isinstance(value, list):
        return tuple(map(_ours, value))
    if isinstance(value, _View):
        return value.source
    return _TO_OURS[type(value)](value) if type(value) in _TO_OURS else value


def _function(name: str, ours: Callable[..., Any]) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        try:
            values = [_ours(argument) for argument in arguments]
            kinds = set(map(type, values))
            if name in _ITS_OWN and (kinds == {int} or (kinds == {bytes} and b"".join(values).isascii())):
                ours(*values)  # it takes operands that CEL does not
                return _its(_ours(base_functions[name](*arguments)))
            return _its(ours(*values))
        except EvaluationError as error:
            return CELEvalError(str(error))

    return run


def _functions(template: Template) -> dict[str, Any]:
    environment, found = template.environment, dict(_IN_PLACE_OF_SYNTAX)
    for name in {node.name for node in tree.walk(template.root)}:
        candidates = [o for method in (False, True) for o in environment.functions.get((name, method), ())]
        if candidates and name in overloads.GENERIC:
            found["_in_" if name == tree.IN else name] = candidates[0].run
        elif candidates:
            found[name] = overloads.dispatcher(name, candidates, environment.unrestricted)
    return {name: _function(name, run) for name, run in found.items()}


def _rewritten(node: Node, template: Template, literals: list[Any]) -> Node:
    referent = template.findings.names.get(node.id)
    if (
        template.environment.calls_library(node)
        or node.kind in (tree.MESSAGE, tree.SELECT_IF_PRESENT, tree.OPTIONAL_ENTRY)
        or node.name == tree.INDEX_IF_PRESENT
        or (node.kind == tree.MACRO and (node.name in tree.ONE_VALUE_MACROS or len(node.children) > 2))
        or (referent is not None and referent.kind == "constant")
    ):
        raise CompileError("cel-python cannot run this; leave out --cel-engine", node=node.id)
    children = [_rewritten(child, template, literals) for child in node.children]
    is_test = node.kind == tree.MACRO and node.name != "map"
    tests = {tree.AND: range(len(children)), tree.OR: range(len(children)), tree.CONDITIONAL: [0]}
    for at in [1] if is_test else tests.get(node.name, ()):
        if template.findings.types[node.children[at].id] != types.BOOL:
            children[at] = Node(node.id, tree.CALL, "bool_", (children[at],), ())
    if node.kind == tree.MACRO:
        children[0] = Node(node.id, tree.CALL, "range_", (children[0],), ())
    if node.kind == tree.HAS:
        children.append(Node(len(literals), tree.LITERAL, "string", (), ()))
        literals.append(node.name.encode())
    if node.kind in (tree.HAS, tree.LIST, tree.MAP):
        return Node(node.id, tree.CALL, f"{node.kind}_", tuple(children), ())
    return node._replace(children=tuple(children))


def bind(template: Template, source: Tree, compiled: Callable[[Call], Any]) -> Callable[[Call], Any]:
    literals = list(source.literals)
    text = unparse(Tree(_rewritten(template.root, template, literals), literals))
    try:
        program = _ENVIRONMENT.program(_ENVIRONMENT.compile(text), _functions(template))
    except CELParseError:
        raise CompileError("cel-python cannot parse this expression; leave out --cel-engine") from None
    named = {found.name for found in template.findings.names.values() if found.kind == "attributes"}
    variables = {name: template.environment.attributes[name] for name in named}
    checks: dict[str, Callable[[Any], Any]] = {"bool": operators.as_bool, "string": operators.as_string}
    finish = checks.get(template.result, lambda value: value)

    def evaluate(call: Call) -> Any:
        if template.is_metered:
            _stay_within_budget(compiled, call)
        try:
            value: Any = program.evaluate(
                {name: _View(AttributeMap(of, call)) for name, of in variables.items()}
            )
        except CELEvalError as error:
            value = CELEvalError(error.args[0])
        except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
            value = CELEvalError(f"cel-python failed with {type(error).__name__}")
        return to_python(finish(_ours(value)))

    return evaluate


def _stay_within_budget(compiled: Callable[[Call], Any], call: Call) -> None:
    """cel-python counts no cost, so the compiled form goes first to find it."""
    try:
        compiled(call)
    except OverBudgetError:
        raise
    except EvaluationError:
        pass
