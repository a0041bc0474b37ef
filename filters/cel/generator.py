"""Compiles a tree's shape to Python.

Nothing from the config becomes Python source or a Python name: literals arrive as an argument of `bind`,
and the names of fields and functions as constants or objects.
"""

import ast
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from filters.cel import budget, emit, extension_code, macros, messages, operators, overloads, tree, types
from filters.cel.attribute import Attribute, AttributeMap
from filters.cel.construction import construct
from filters.cel.environment import Environment, Referent
from filters.cel.errors import EvaluationError
from filters.cel.module import (
    BUDGET,
    CALL,
    HEADERS,
    LITERALS,
    Bind,
    Code,
    Module,
    certain_type,
    has_header,
    identifier_of,
)
from filters.cel.tree import Node
from filters.cel.types import BOOL, DYN, STRING, Type
from filters.cel.values import LiteralMap, no_such_key, to_python
from filters.core.base.headers import lookup_name

# Python's == is CEL's between two values of one of these kinds.
_PLAIN = frozenset(types.SCALARS)
_FIXED_SIZE = _PLAIN - {"string", "bytes"}
_STRING_METHODS = {"startsWith": "startswith", "endsWith": "endswith"}

Scope = dict[str, Code]


def generate(root: Node, environment: Environment, result: str, fold: bool) -> Bind:
    """`fold` takes two short cuts, which do not suit all literals.

    Calls on literals are made in `bind`, which then raises EvaluationError if one fails. And a header that
    a literal names is read straight from the call, even if `request.headers` hides it.
    """
    return _Generator(root, environment, fold).generate(root, result)


class _Generator:
    def __init__(self, root: Node, environment: Environment, fold: bool) -> None:
        self._environment = environment
        self._fold = fold
        self._module = Module()
        self._variables = {name: f"v{at}" for at, name in enumerate(environment.variables)}
        self._reads_headers = bool(environment.attributes) and any(
            node.kind == tree.NAME and node.name.lstrip(".") == "request" for node in tree.walk(root)
        )
        self._metered = environment.is_metered(root)
        self._parameters = [CALL, *self._variables.values()]
        self._shared = [*self._parameters, *[HEADERS] * self._reads_headers, *[BUDGET] * self._metered]

    def generate(self, root: Node, result: str) -> Bind:
        module, body = self._module, []
        if self._reads_headers:
            index = emit.attribute(emit.attribute(emit.name(CALL), "request_headers"), "index")
            body.append(emit.assign(HEADERS, index))
        work = self._chain(root, {}) if _is_chain(root) else self._returning(root, result)
        if self._metered:
            failure = emit.call(emit.attribute(emit.name(BUDGET), "explain"), emit.name("error"))
            body.append(emit.assign(BUDGET, module.call(budget.open_budget)))
            work = [emit.attempt(work, module.value(EvaluationError), "error", emit.raising(failure))]
        return module.finish(self._parameters, body + work)

    def _returning(self, root: Node, result: str) -> list[ast.stmt]:
        code = self._code(root, {})
        if result == "bool":
            code = self._boolean(code)
        elif result == "string":
            code = self._string(code)
        if code.type.kind not in _FIXED_SIZE:
            code = self._apply(to_python, DYN, self._charged("scanned", code))
        return [emit.returning(self._module.use(code))]

    def _code(self, node: Node, scope: Scope) -> Code:
        module = self._module
        if node.kind == tree.LITERAL:
            value = emit.item(emit.name(LITERALS), emit.constant(node.id))
            return Code(value, types.SCALARS[node.name], True)
        if node.kind in (tree.NAME, tree.SELECT, tree.HAS):
            referent = self._environment.resolve(node, scope)
            if referent is not None:
                return self._name(referent, scope)
            return self._failure("variable", node) if node.kind == tree.NAME else self._field(node, scope)
        if _is_chain(node):
            parameters = [*self._shared, *(identifier_of(local) for local in scope.values())]
            chain = module.define(parameters, self._chain(node, scope))
            return Code(emit.call(chain, *map(emit.name, parameters)), BOOL)
        if node.kind == tree.MACRO:
            return self._macro(node, scope)
        if node.kind == tree.LIST:
            return self._list(node, scope)
        if (lookup := self._header_lookup(node, scope)) is not None:
            return lookup
        operands = [self._code(child, scope) for child in node.children]
        if node.kind == tree.OPTIONAL_ENTRY:
            return operands[0]._replace(type=DYN)
        if node.kind == tree.SELECT_IF_PRESENT:
            name = self._object(node.name)
            return self._charged("copied", self._apply(operators.select_if_present, DYN, operands[0], name))
        if node.name == tree.INDEX_IF_PRESENT:
            operands[1] = self._charged("copied", operands[1])
            return self._charged("copied", self._apply(operators.index_if_present, DYN, *operands))
        if node.kind == tree.MAP:
            entries = types.map_of(certain_type(operands[::2]), certain_type(operands[1::2]))
            return self._apply(
                extension_code.without_absent(node, LiteralMap), entries, *operands, foldable=True
            )
        if node.kind == tree.MESSAGE:
            return self._message(node, operands)
        if node.name == tree.CONDITIONAL:
            condition = self._boolean(operands[0])
            choice = emit.choice(*map(module.use, [condition, *operands[1:]]))
            return Code(choice, certain_type(operands[1:]), False, condition.header)
        return self._call(node, operands)

    def _apply(self, run: Callable[..., Any], result: Type, *operands: Code, foldable: bool = False) -> Code:
        if foldable and self._fold and all(operand.is_constant for operand in operands):
            return Code(self._module.call(run, *(operand.expression for operand in operands)), result, True)
        return self._inline(partial(self._module.call, run), result, *operands)

    def _inline(self, make: Callable[..., ast.expr], result: Type, *operands: Code) -> Code:
        """An operation that fails if any operand does."""
        header = next((operand.header for operand in operands if operand.header), None)
        return Code(make(*map(self._module.use, operands)), result, False, header)

    def _object(self, value: Any) -> Code:
        return Code(self._module.value(value), DYN)

    def _boolean(self, code: Code) -> Code:
        return code if code.type == BOOL else self._apply(operators.as_bool, BOOL, code)

    def _string(self, code: Code) -> Code:
        return code if code.type == STRING else self._apply(operators.as_string, STRING, code)

    def _charged(self, method: str, code: Code) -> Code:
        if not self._metered or code.type.kind in _FIXED_SIZE:
            return code
        return self._on_budget(method, code.type, code)

    def _on_budget(self, method: str, result: Type, *operands: Code) -> Code:
        return self._inline(partial(emit.call, emit.attribute(emit.name(BUDGET), method)), result, *operands)

    def _priced(self, price: budget.Price | None, run: Callable[..., Any], result: Type, *of: Code) -> Code:
        if price is None:
            return self._apply(run, result, *of)
        return self._on_budget("run", result, self._object(price), self._object(run), *of)

    def _failure(self, what: str, node: Node) -> Code:
        """CEL makes an unknown name an error of evaluation, for a tree that no checker has seen."""
        return self._apply(_fail, DYN, self._object(f"unknown {what} {node.name!r}"))

    def _chain(self, node: Node, scope: Scope) -> list[ast.stmt]:
        operands = [self._boolean(self._code(child, scope)) for child in node.children]
        return self._module.chain(operands, decisive=node.name == tree.OR)

    def _name(self, referent: Referent, scope: Scope) -> Code:
        if referent.kind == "local":
            return scope[referent.name]
        if referent.kind == "variable":
            return Code(emit.name(self._variables[referent.name]), referent.type)
        if referent.kind == "constant":
            return Code(self._module.value(referent.value), referent.type, True)
        fields = self._module.value(self._environment.attributes[referent.name])
        return Code(self._module.call(AttributeMap, fields, emit.name(CALL)), referent.type)

    def _attribute(self, node: Node, scope: Scope) -> Attribute | None:
        """The attribute that a node such as `request.path` selects or tests for."""
        if node.kind not in (tree.SELECT, tree.HAS):
            return None
        owner = self._environment.resolve(node.children[0], scope)
        if owner is None or owner.kind != "attributes":
            return None
        return self._environment.attributes[owner.name].get(node.name)

    def _is_headers(self, node: Node, scope: Scope) -> bool:
        is_selected = node.kind == tree.SELECT and node.name == "headers"
        owner = self._environment.resolve(node.children[0], scope) if self._fold and is_selected else None
        return owner is not None and owner[:2] == ("attributes", "request")

    def _header(self, key: ast.expr, test_only: bool) -> Code:
        return Code(has_header(key), BOOL) if test_only else self._module.header(key)

    def _header_lookup(self, node: Node, scope: Scope) -> Code | None:
        """`request.headers['name']` and `'name' in request.headers`, straight from the call's index."""
        if node.kind != tree.CALL or node.name not in (tree.INDEX, tree.IN):
            return None
        container, name = node.children if node.name == tree.INDEX else node.children[::-1]
        if not (tree.is_string_literal(name) and self._is_headers(container, scope)):
            return None
        key = Code(self._module.call(lookup_name, self._code(name, scope).expression), STRING, True)
        return self._header(self._module.use(key), node.name == tree.IN)

    def _field(self, node: Node, scope: Scope) -> Code:
        module, test_only = self._module, node.kind == tree.HAS
        if self._is_headers(node.children[0], scope):
            return self._header(emit.constant(lookup_name(node.name)), test_only)
        if (attribute := self._attribute(node, scope)) is not None:
            if attribute.header is not None:
                return self._header(emit.constant(attribute.header), test_only)
            if test_only and attribute.is_set is not None:
                return Code(module.call(attribute.is_set, emit.name(CALL)), BOOL)
            value = module.call(attribute.read, emit.name(CALL))
            if self._metered:
                value = self._on_budget("attribute", DYN, Code(value, DYN)).expression
            if test_only:
                return Code(emit.compare(value, ast.IsNot, emit.constant(None)), BOOL)
            return Code(module.call(_present, value, emit.constant(node.name.encode())), attribute.type)
        operand = self._code(node.children[0], scope)
        field = operand.type.descriptor and messages.find_field(operand.type.descriptor, node.name)
        if test_only:
            if field:
                return self._apply(messages.is_set, BOOL, operand, self._object(field))
            return self._apply(operators.has, BOOL, operand, self._object(node.name))
        if field:
            code = self._apply(messages.reader(field), messages.field_type(field), operand)
        else:
            found = operand.type.parameters[1] if operand.type.kind == "map" else DYN
            code = self._apply(operators.select, found, operand, self._object(node.name))
        return code if code.type.kind == "message" else self._charged("copied", code)

    def _list(self, node: Node, scope: Scope) -> Code:
        children = node.children
        if children and all(child.kind == tree.LITERAL for child in children):
            kinds = {child.name for child in children}
            element = types.SCALARS[kinds.pop()] if len(kinds) == 1 else DYN
            # Literals that stand side by side have consecutive ids.
            values = emit.items(emit.name(LITERALS), children[0].id, children[-1].id + 1)
            return Code(self._module.call(tuple, values), types.list_of(element), True)
        elements = [self._code(child, scope) for child in children]
        return self._apply(
            extension_code.without_absent(node, _list),
            types.list_of(certain_type(elements)),
            *elements,
            foldable=True,
        )

    def _message(self, node: Node, operands: list[Code]) -> Code:
        descriptor = self._environment.find_message(node.name)
        if descriptor is None:
            return self._failure("message type", node)
        operands = [self._charged("scanned", operand) for operand in operands]
        price = (budget.MESSAGE_UNITS, budget.BYTES_PER_UNIT) if self._metered else None
        make = extension_code.without_absent(node, partial(construct, descriptor))
        return self._priced(price, make, messages.message_type(descriptor), *operands)

    def _macro(self, node: Node, scope: Scope) -> Code:
        source = self._code(node.children[0], scope)
        if node.name in tree.ONE_VALUE_MACROS:
            body = self._code(node.children[1], {**scope, node.labels[0]: extension_code.variable_of(node)})
            return extension_code.one_value_macro(self._module, node, source, body)
        element = source.type.parameters[0] if source.type.kind in ("list", "map") else DYN
        variable = f"x{node.id}"
        inner = {**scope, node.labels[0]: Code(emit.name(variable), element)}
        bodies = [self._code(body, inner) for body in node.children[1:]]
        if node.name != "map" or len(bodies) == 2:
            bodies[0] = self._boolean(bodies[0])
        units = sum(1 for body in node.children[1:] for _ in tree.walk(body))
        elements = emit.call(
            emit.attribute(emit.name(BUDGET), "elements"), self._module.use(source), emit.constant(units)
        )
        functions = [emit.lambda_of(variable, self._module.use(body)) for body in bodies]
        result = {"map": types.list_of(bodies[-1].type), "filter": types.list_of(element)}.get(
            node.name, BOOL
        )
        return Code(self._module.call(macros.RUN[node.name], elements, *functions), result)

    def _call(self, node: Node, operands: list[Code]) -> Code:
        candidates = self._environment.functions.get((node.name, node.kind == tree.METHOD))
        if candidates is None:
            return self._failure("function", node)
        if candidates[0].is_of_library:
            return extension_code.library_call(self._module, node, candidates, operands, self._fold)
        if node.name in overloads.GENERIC:
            return self._generic(candidates[0], operands)
        kinds = [operand.type.kind for operand in operands]
        overload = next((o for o in candidates if [p.kind for p in o.parameters] == kinds), None)
        if node.name == "matches" and tree.is_string_literal(node.children[-1]):
            return self._regex_search(node.children[-1], *operands)
        if node.name == "matches" and self._metered:
            return self._on_budget("matches", BOOL, *map(self._string, operands))
        if node.name == "contains" and self._metered:
            return self._on_budget(
                "contains", BOOL, *(self._charged("scanned", self._string(o)) for o in operands)
            )
        computed = [not operand.is_constant for operand in operands]
        price = budget.price_of(node.name, any(computed[1:])) if self._metered else None
        if price is None:
            operands = [self._charged("size" if node.name == "size" else "scanned", o) for o in operands]
        elif self._fold and overload and not any(computed):
            price = None  # it runs once, at load
        if overload is None or (overload.restriction and not self._environment.unrestricted):
            results = {candidate.result for candidate in candidates}
            dispatch = overloads.dispatcher(node.name, candidates, self._environment.unrestricted)
            return self._priced(price, dispatch, results.pop() if len(results) == 1 else DYN, *operands)
        if overload.comparison is not None:
            return self._compare(overload.comparison, *operands)
        if node.name == tree.NOT:
            return self._inline(emit.negation, BOOL, *operands)
        if node.name == "contains":
            return self._inline(_contains, BOOL, *operands)
        if (spelling := _STRING_METHODS.get(node.name)) is not None:
            return self._inline(
                lambda text, part: emit.call(emit.attribute(text, spelling), part), BOOL, *operands
            )
        result = overload.result
        if result.kind == "list":
            result = operands[0].type if operands[0].type == operands[1].type else types.list_of(DYN)
        if price is not None:
            return self._priced(price, overload.run, result, *operands)
        return self._apply(overload.run, result, *operands, foldable=True)

    def _compare(self, comparison: type[ast.cmpop], left: Code, right: Code) -> Code:
        return self._inline(lambda one, other: emit.compare(one, comparison, other), BOOL, left, right)

    def _regex_search(self, literal: Node, text: Code, pattern: Code) -> Code:
        read = extension_code.literal_regex if self._metered else extension_code.literal_search
        regex = self._module.call(read, pattern.expression, emit.constant(literal.id))
        operands = Code(regex, DYN, True), self._string(text)
        if self._metered:
            return self._on_budget("search", BOOL, *operands)
        return self._apply(operators.passes, BOOL, *operands)

    def _generic(self, overload: overloads.Overload, operands: list[Code]) -> Code:
        if overload.function == "dyn":
            return operands[0]
        if overload.function == "type":
            return self._apply(overload.run, types.TYPE, *operands)
        left, right = operands
        if overload.function == tree.INDEX:
            found = left.type.parameters[-1] if left.type.kind in ("list", "map") else DYN
            code = self._apply(overload.run, found, left, self._charged("copied", right))
            return code if found.kind == "message" else self._charged("copied", code)
        left = self._charged("scanned", left)
        if overload.function == tree.IN:
            # Not doubles: to a set, a NaN is equal to itself.
            is_plain = left.type.kind in _PLAIN - {"double"} and right.type == types.list_of(left.type)
            if is_plain and right.is_constant:
                return self._compare(
                    ast.In, left, Code(self._module.call(frozenset, right.expression), DYN, True)
                )
            right = right if right.type.kind == "map" else self._charged("scanned", right)
            return self._apply(overload.run, BOOL, left, right)
        right = self._charged("scanned", right)
        if overload.comparison and left.type == right.type and left.type.kind in _PLAIN:
            return self._compare(overload.comparison, left, right)
        return self._apply(overload.run, BOOL, left, right)


def _is_chain(node: Node) -> bool:
    return node.kind == tree.CALL and node.name in (tree.AND, tree.OR)


def _contains(text: ast.expr, part: ast.expr) -> ast.expr:
    # Twice as fast as `in`, which first tries to take its operand for an integer.
    return emit.compare(emit.call(emit.attribute(text, "find"), part), ast.GtE, emit.constant(0))


def _list(*elements: Any) -> tuple[Any, ...]:
    return elements


def _present(value: Any, name: bytes) -> Any:
    return no_such_key(name) if value is None else value


def _fail(cause: str) -> NoReturn:
    raise EvaluationError(cause)
