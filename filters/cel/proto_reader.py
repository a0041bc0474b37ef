"""An `Expr` message, of `cel.expr` or of `google.api.expr.v1alpha1`, to a tree."""

from typing import TYPE_CHECKING, Any, cast

from filters.cel import tree
from filters.cel.errors import CompileError
from filters.cel.tree import Node, Tree, TreeBuilder
from filters.cel.values import Blob, UInt, kind_of

if TYPE_CHECKING:
    from cel.expr.syntax_pb2 import Expr
    from google.api.expr.v1alpha1.syntax_pb2 import Expr as OldExpr

NOT_STRICTLY_FALSE = "@not_strictly_false"
_OLD_NAMES = {"_in_": tree.IN, "in": tree.IN}
_CONSTANTS: dict[str, Any] = {
    "null_value": lambda _: None,
    "bool_value": bool,
    "int64_value": int,
    "uint64_value": UInt,
    "double_value": float,
    "string_value": str.encode,
    "bytes_value": Blob,
}
SELECT_IF_PRESENT, UNUSED = "_?._", "#unused"


def read_tree(expr: "Expr | OldExpr") -> Tree:
    reader = _Reader()
    return reader.builder.finish(reader.read(cast("Expr", expr), 1))


class _Reader:
    def __init__(self) -> None:
        self.builder = TreeBuilder()

    def read(self, expr: "Expr", depth: int) -> Node:
        if depth > tree.MAX_DEPTH:
            raise CompileError(tree.TOO_DEEP)
        depth += 1
        add = self.builder.add
        kind = expr.WhichOneof("expr_kind")
        if kind == "call_expr":
            return self._call(expr.call_expr, depth)
        if kind == "const_expr":
            constant = expr.const_expr
            field = constant.WhichOneof("constant_kind")
            if field not in _CONSTANTS:
                raise CompileError(f"the constant with id {expr.id} has no value of a supported kind")
            value = _CONSTANTS[field](getattr(constant, field))
            return add(tree.LITERAL, kind_of(value), value=value)
        if kind == "select_expr":
            select = expr.select_expr
            operand = self.read(select.operand, depth)
            return add(tree.HAS if select.test_only else tree.SELECT, select.field, (operand,))
        if kind == "ident_expr":
            return self._name(expr.ident_expr.name)
        if kind == "list_expr":
            marked, items = set(expr.list_expr.optional_indices), enumerate(expr.list_expr.elements)
            return add(tree.LIST, "", tuple([self._entry(item, at in marked, depth) for at, item in items]))
        if kind == "struct_expr":
            return self._struct(expr.struct_expr, depth)
        if kind == "comprehension_expr":
            return self._macro(expr.comprehension_expr, depth)
        raise CompileError(f"the expression with id {expr.id} is empty")

    def _entry(self, expr: "Expr", is_optional: bool, depth: int) -> Node:
        value = self.read(expr, depth)
        return self.builder.add(tree.OPTIONAL_ENTRY, "", (value,)) if is_optional else value

    def _name(self, name: str) -> Node:
        # A checker may have joined `a.b.c` into one identifier.
        first, *fields = name.removeprefix(".").split(".")
        node = self.builder.add(tree.NAME, f".{first}" if name.startswith(".") else first)
        for field in fields:
            node = self.builder.add(tree.SELECT, field, (node,))
        return node

    def _call(self, call: "Expr.Call", depth: int) -> Node:
        function, arguments = call.function, call.args[:]
        kind = tree.CALL
        if function == SELECT_IF_PRESENT and len(arguments) == 2:
            field = arguments[1].const_expr.string_value
            return self.builder.add(tree.SELECT_IF_PRESENT, field, (self.read(arguments[0], depth),))
        if call.HasField("target"):
            kind, arguments = tree.METHOD, [call.target, *arguments]
        elif function in (tree.AND, tree.OR):
            arguments = _flattened(function, arguments)
        children = tuple([self.read(argument, depth) for argument in arguments])
        if kind == tree.METHOD:
            return self.builder.add(*tree.as_call(function, children))
        return self.builder.add(kind, _OLD_NAMES.get(function, function), children)

    def _struct(self, struct: "Expr.CreateStruct", depth: int) -> Node:
        labels, children = [], []
        for entry in struct.entries:
            if struct.message_name:
                labels.append(entry.field_key)
            else:
                children.append(self.read(entry.map_key, depth))
            children.append(self._entry(entry.value, entry.optional_entry, depth))
        kind = tree.MESSAGE if struct.message_name else tree.MAP
        return self.builder.add(kind, struct.message_name, tuple(children), tuple(labels))

    def _macro(self, loop: "Expr.Comprehension", depth: int) -> Node:
        is_empty = loop.iter_range.HasField("list_expr") and not loop.iter_range.list_expr.elements
        if is_empty and loop.iter_var == UNUSED:
            parts = self.read(loop.accu_init, depth), self.read(loop.result, depth)
            return self.builder.add(tree.MACRO, tree.BIND, parts, (loop.accu_var,))
        found = None if getattr(loop, "iter_var2", "") else _recognize(loop)
        if found is None:
            raise CompileError("the only comprehensions are those of all, exists, exists_one, map and filter")
        name, *bodies = found
        children = tuple([self.read(part, depth) for part in (loop.iter_range, *bodies)])
        return self.builder.add(tree.MACRO, name, children, (loop.iter_var,))


def _flattened(function: str, arguments: list["Expr"]) -> list["Expr"]:
    """The operands of a chain of one logical operator, however the chain was bracketed."""
    if len(arguments) != 2:
        raise CompileError(f"{function} takes two arguments")
    operands: list[Expr] = []
    pending = arguments[::-1]
    while pending and len(operands) <= tree.MAX_NODES:
        operand = pending.pop()
        inner = _arguments(operand, function, 2)
        if inner:
            pending += inner[::-1]
        else:
            operands.append(operand)
    return operands


def _arguments(expr: "Expr", function: str, count: int) -> list["Expr"]:
    """Empty unless `expr` is such a call."""
    call = expr.call_expr
    is_match = call.function == function and len(call.args) == count and not call.HasField("target")
    return list(call.args) if is_match else []


def _is_constant(expr: "Expr", field: str, value: object) -> bool:
    return expr.const_expr.WhichOneof("constant_kind") == field and getattr(expr.const_expr, field) == value


def _recognize(loop: "Expr.Comprehension") -> tuple[Any, ...] | None:
    """The name and bodies of the macro that expands to this comprehension."""

    def is_accumulator(expr: "Expr") -> bool:
        return bool(expr.HasField("ident_expr") and expr.ident_expr.name == loop.accu_var)

    def folded_in(expr: "Expr", function: str) -> "Expr | None":
        """`x`, if `expr` is `accumulator <function> x`."""
        arguments = _arguments(expr, function, 2)
        return arguments[1] if arguments and is_accumulator(arguments[0]) else None

    condition = loop.loop_condition
    if tested := _arguments(condition, NOT_STRICTLY_FALSE, 1):
        negated = _arguments(tested[0], tree.NOT, 1)
        body = folded_in(loop.loop_step, tree.OR if negated else tree.AND)
        starts_right = _is_constant(loop.accu_init, "bool_value", not negated)
        if (
            body is not None
            and starts_right
            and all(map(is_accumulator, [(negated or tested)[0], loop.result]))
        ):
            return "exists" if negated else "all", body
    if not _is_constant(condition, "bool_value", True):
        return None
    step, predicate = loop.loop_step, []
    if (choice := _arguments(step, tree.CONDITIONAL, 3)) and is_accumulator(choice[2]):
        step, predicate = choice[1], choice[:1]
    added = folded_in(step, "_+_")
    if added is None:
        return None
    if predicate and (count := folded_in(loop.result, "_==_")) is not None:
        numbers = ((loop.accu_init, 0), (added, 1), (count, 1))
        is_count = all(_is_constant(expr, "int64_value", number) for expr, number in numbers)
        return ("exists_one", *predicate) if is_count else None
    starts_empty = loop.accu_init.HasField("list_expr") and not loop.accu_init.list_expr.elements
    elements = added.list_expr.elements
    if not (starts_empty and is_accumulator(loop.result) and len(elements) == 1):
        return None
    if predicate and elements[0].ident_expr.name == loop.iter_var:
        return "filter", *predicate
    return "map", *predicate, elements[0]
