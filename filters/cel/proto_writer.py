"""A checked tree as a `cel.expr.CheckedExpr`, the form that Envoy and gRPC load."""

from collections.abc import Sequence

from cel.expr.checked_pb2 import CheckedExpr
from cel.expr.checked_pb2 import Type as TypeMessage
from cel.expr.syntax_pb2 import Expr
from google.protobuf.struct_pb2 import NULL_VALUE

from filters.cel import tree, types
from filters.cel.checker import Findings
from filters.cel.proto_reader import NOT_STRICTLY_FALSE, SELECT_IF_PRESENT, UNUSED
from filters.cel.tree import Node, Tree
from filters.cel.types import Type

_PRIMITIVES = {
    "bool": TypeMessage.BOOL,
    "int": TypeMessage.INT64,
    "uint": TypeMessage.UINT64,
    "double": TypeMessage.DOUBLE,
    "string": TypeMessage.STRING,
    "bytes": TypeMessage.BYTES,
}
_WELL_KNOWN = {types.TIMESTAMP: TypeMessage.TIMESTAMP, types.DURATION: TypeMessage.DURATION}
_CONSTANT_FIELDS = {"int": "int64_value", "uint": "uint64_value", "null_type": "null_value"}
_ACCUMULATOR, _TARGET = "@result", "@target"


def write_checked(source: Tree, findings: Findings) -> CheckedExpr:
    writer = _Writer(source, findings)
    writer.write(source.root, writer.checked.expr)
    return writer.checked


def write_type(type_: Type, out: TypeMessage) -> None:
    parameters = type_.parameters
    if type_.kind in _PRIMITIVES:
        out.primitive = _PRIMITIVES[type_.kind]
    elif type_ in _WELL_KNOWN:
        out.well_known = _WELL_KNOWN[type_]
    elif type_ == types.NULL:
        out.null = NULL_VALUE
    elif type_ in (types.DYN, types.UNDECIDED):
        out.dyn.SetInParent()
    elif type_.kind == "wrapper":
        out.wrapper = _PRIMITIVES[parameters[0].kind]
    elif type_.kind == "list":
        write_type(parameters[0], out.list_type.elem_type)
    elif type_.kind == "map":
        write_type(parameters[0], out.map_type.key_type)
        write_type(parameters[1], out.map_type.value_type)
    elif type_.kind == "type":
        write_type(types.DYN, out.type)
    elif type_.kind in types.LIBRARY_TYPES:
        out.abstract_type.name = type_.kind
        for parameter in parameters:
            write_type(parameter, out.abstract_type.parameter_types.add())
    else:
        out.message_type = str(type_)


class _Writer:
    def __init__(self, source: Tree, findings: Findings) -> None:
        self.checked = CheckedExpr()
        self._literals = source.literals
        self._findings = findings
        self._last_id = 0
        self._locals = {node.labels[0] for node in tree.walk(source.root) if node.kind == tree.MACRO}

    def write(self, node: Node, out: Expr) -> None:
        findings, children = self._findings, node.children
        if node.kind == tree.CALL and node.name in (tree.AND, tree.OR):
            self._chain(node, children, out)
            return
        if node.kind == tree.OPTIONAL_ENTRY:
            self.write(children[0], out)
            return
        self._start(out, findings.types[node.id])
        if node.id in findings.names:
            referent = findings.names[node.id]
            is_hidden = referent.kind != "local" and referent.name.partition(".")[0] in self._locals
            out.ident_expr.name = self.checked.reference_map[out.id].name = "." * is_hidden + referent.name
            if type(referent.value) is int:
                self.checked.reference_map[out.id].value.int64_value = referent.value
        elif node.kind == tree.LITERAL:
            value = self._literals[node.id]
            field = _CONSTANT_FIELDS.get(node.name, f"{node.name}_value")
            setattr(out.const_expr, field, 0 if value is None else value)
        elif node.kind in (tree.SELECT, tree.HAS):
            out.select_expr.field, out.select_expr.test_only = node.name, node.kind == tree.HAS
            self.write(children[0], out.select_expr.operand)
        elif node.kind == tree.SELECT_IF_PRESENT:
            operand, name = self._call(
                out, findings.types[node.id], SELECT_IF_PRESENT, "select_optional_field", 2
            )
            self.write(children[0], operand)
            self._start(name, types.STRING).const_expr.string_value = node.name
        elif node.kind in (tree.CALL, tree.METHOD):
            out.call_expr.function = node.name
            self.checked.reference_map[out.id].overload_id.extend(findings.overloads[node.id])
            for position, child in enumerate(children):
                is_receiver = position == 0 and node.kind == tree.METHOD
                self.write(child, out.call_expr.target if is_receiver else out.call_expr.args.add())
        elif node.kind == tree.LIST:
            out.list_expr.SetInParent()
            for at, child in enumerate(children):
                if child.kind == tree.OPTIONAL_ENTRY:
                    out.list_expr.optional_indices.append(at)
                self.write(child, out.list_expr.elements.add())
        elif node.kind == tree.MACRO and node.name in tree.ONE_VALUE_MACROS:
            self._one_value_macro(node, out)
        elif node.kind == tree.MACRO:
            self._macro(node, out.comprehension_expr)
        else:
            self._struct(node, out)

    def _new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def _start(self, out: Expr, type_: Type) -> Expr:
        out.id = self._new_id()
        write_type(type_, self.checked.type_map[out.id])
        return out

    def _call(self, out: Expr, type_: Type, function: str, overload: str, count: int) -> list[Expr]:
        """Makes `out` a call, and gives its arguments to fill."""
        self._start(out, type_).call_expr.function = function
        self.checked.reference_map[out.id].overload_id.append(overload)
        return [out.call_expr.args.add() for _ in range(count)]

    def _chain(self, node: Node, operands: Sequence[Node], out: Expr) -> None:
        """Balanced, because protobuf's decoders limit nesting."""
        if len(operands) == 1:
            self.write(operands[0], out)
            return
        left, right = self._call(out, types.BOOL, node.name, self._findings.overloads[node.id][0], 2)
        middle = (len(operands) + 1) // 2
        self._chain(node, operands[:middle], left)
        self._chain(node, operands[middle:], right)

    def _struct(self, node: Node, out: Expr) -> None:
        struct = out.struct_expr
        struct.SetInParent()
        if node.kind == tree.MAP:
            for key, value in zip(node.children[::2], node.children[1::2], strict=True):
                entry = struct.entries.add(
                    id=self._new_id(), optional_entry=value.kind == tree.OPTIONAL_ENTRY
                )
                self.write(key, entry.map_key)
                self.write(value, entry.value)
            return
        struct.message_name = self.checked.reference_map[out.id].name = self._findings.messages[node.id]
        for label, value in zip(node.labels, node.children, strict=True):
            entry = struct.entries.add(id=self._new_id(), field_key=label)
            entry.optional_entry = value.kind == tree.OPTIONAL_ENTRY
            self.write(value, entry.value)

    def _name(self, out: Expr, type_: Type, name: str = _ACCUMULATOR) -> None:
        self._start(out, type_).ident_expr.name = self.checked.reference_map[out.id].name = name

    def _bind(self, out: Expr, name: str, type_: Type) -> tuple[Expr, Expr]:
        """Makes `out` a loop that never turns, and gives the variable's value and the body to fill."""
        loop = out.comprehension_expr
        loop.iter_var, loop.accu_var = UNUSED, name
        self._start(loop.iter_range, types.list_of(types.DYN)).list_expr.SetInParent()
        self._start(loop.loop_condition, types.BOOL).const_expr.bool_value = False
        self._name(loop.loop_step, type_, name)
        return loop.accu_init, loop.result

    def _one_value_macro(self, node: Node, out: Expr) -> None:
        source, body = node.children
        given, result = self._findings.types[source.id], self._findings.types[node.id]
        value, rest = self._bind(out, node.labels[0] if node.name == tree.BIND else _TARGET, given)
        self.write(source, value)
        if node.name != tree.BIND:
            test, present, absent = self._call(rest, result, tree.CONDITIONAL, "conditional", 3)
            self._call(absent, result, "optional.none", "optional_none", 0)
            if node.name == "optMap":
                (present,) = self._call(present, result, "optional.of", "optional_of", 1)
            value, rest = self._bind(self._start(present, types.DYN), node.labels[0], types.DYN)
            for call, type_, method in ((test, types.BOOL, "hasValue"), (value, types.DYN, "value")):
                self._call(call, type_, method, f"optional_{method}", 0)
                self._name(call.call_expr.target, given, _TARGET)
        self.write(body, rest)

    def _macro(self, node: Node, loop: Expr.Comprehension) -> None:
        loop.iter_var, loop.accu_var = node.labels[0], _ACCUMULATOR
        self.write(node.children[0], loop.iter_range)
        if node.name in ("all", "exists"):
            self._quantifier(node.name == "all", node.children[1], loop)
            return
        counts = node.name == "exists_one"
        total = types.INT if counts else self._findings.types[node.id]
        self._start(loop.loop_condition, types.BOOL).const_expr.bool_value = True
        step = loop.loop_step
        if node.name != "map" or len(node.children) == 3:
            predicate, step, unchanged = self._call(step, total, tree.CONDITIONAL, "conditional", 3)
            self.write(node.children[1], predicate)
            self._name(unchanged, total)
        so_far, added = self._call(step, total, "_+_", "add_int64" if counts else "add_list", 2)
        self._name(so_far, total)
        if counts:
            result, one = self._call(loop.result, types.BOOL, "_==_", "equals", 2)
            self._name(result, total)
            for out, number in ((loop.accu_init, 0), (added, 1), (one, 1)):
                self._start(out, total).const_expr.int64_value = number
            return
        self._start(loop.accu_init, total).list_expr.SetInParent()
        self._name(loop.result, total)
        element = self._start(added, total).list_expr.elements.add()
        if node.name == "map":
            self.write(node.children[-1], element)
        else:
            self._name(element, total.parameters[0], loop.iter_var)

    def _quantifier(self, is_all: bool, predicate: Node, loop: Expr.Comprehension) -> None:
        self._start(loop.accu_init, types.BOOL).const_expr.bool_value = is_all
        (going_on,) = self._call(loop.loop_condition, types.BOOL, NOT_STRICTLY_FALSE, "not_strictly_false", 1)
        if not is_all:
            (going_on,) = self._call(going_on, types.BOOL, tree.NOT, "logical_not", 1)
        operator = (tree.AND, "logical_and") if is_all else (tree.OR, "logical_or")
        so_far, body = self._call(loop.loop_step, types.BOOL, *operator, 2)
        for out in (going_on, so_far, loop.result):
            self._name(out, types.BOOL)
        self.write(predicate, body)
