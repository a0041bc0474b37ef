"""The type checker. It also enforces gRFC A106's restrictions, as far as types can tell."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from filters.cel import messages, tree, types
from filters.cel.attributes import BY_PROFILE, HEADERS
from filters.cel.environment import Environment, Referent
from filters.cel.errors import CompileError
from filters.cel.libraries.tables import functions_for
from filters.cel.overloads import Overload, restricted
from filters.cel.parser import MACROS
from filters.cel.tree import Node
from filters.cel.types import BOOL, DYN, UNDECIDED, Type
from filters.core.reading.errors import did_you_mean

_MAX_SHOWN_NAME = 100
_KEY_TYPES = (BOOL, types.INT, types.UINT, types.STRING, DYN, UNDECIDED)
# Types can double in size with each macro, as in [x].map(a, {a: a}).map(b, {b: b}).
_MAX_TYPE_SIZE = 100


@dataclass(slots=True)
class Findings:
    """What the checker learnt, by node id."""

    types: dict[int, Type] = field(default_factory=dict)
    names: dict[int, Referent] = field(default_factory=dict)
    overloads: dict[int, list[str]] = field(default_factory=dict)
    messages: dict[int, str] = field(default_factory=dict)
    # The mismatches that a lenient environment let pass.
    doubts: list[str] = field(default_factory=list)


class _MismatchError(CompileError):
    """A mistake that Envoy, which has no checker, meets only in evaluation."""


def check(root: Node, environment: Environment) -> Findings:
    checker = _Checker(environment)
    checker.check(root, {})
    return checker.findings


class _Checker:
    def __init__(self, environment: Environment) -> None:
        self.findings = Findings()
        self._environment = environment

    def check(self, node: Node, scope: dict[str, Type]) -> Type:
        try:
            found = self._type_of(node, scope)
        except _MismatchError as error:
            if not self._environment.is_lenient:
                raise
            self.findings.doubts.append(error.cause)
            found = DYN
        self.findings.types[node.id] = found = found if _size(found) <= _MAX_TYPE_SIZE else DYN
        return found

    def _type_of(self, node: Node, scope: dict[str, Type]) -> Type:
        if node.kind == tree.LITERAL:
            found = types.SCALARS[node.name]
        elif node.kind in (tree.NAME, tree.SELECT, tree.HAS):
            found = self._name_or_field(node, scope)
        elif node.kind == tree.MACRO:
            found = self._macro(node, scope)
        elif node.kind in (tree.SELECT_IF_PRESENT, tree.OPTIONAL_ENTRY):
            found = self._optional_syntax(node, scope)
        elif _subtracts_from_a_header(node):
            raise _error(node, f"this is a subtraction; a name with '-' is written {HEADERS}['x-name']")
        else:
            given = [self.check(child, scope) for child in node.children]
            if node.kind == tree.LIST:
                found = types.list_of(_common(given))
            elif node.kind == tree.MAP:
                found = self._map(node, given)
            elif node.kind == tree.MESSAGE:
                found = self._message(node, given)
            else:
                found = self._call(node, given)
        return found

    def _require_unrestricted(self, node: Node, feature: str) -> None:
        if not self._environment.unrestricted:
            raise _error(node, restricted(feature))

    def _optional_syntax(self, node: Node, scope: dict[str, Type]) -> Type:
        self._require_unrestricted(node, "the syntax of optional values")
        operand = self.check(node.children[0], scope)
        if node.kind == tree.OPTIONAL_ENTRY:
            return _held(node, operand)
        return types.optional_of(self._field(node, _inside(operand)))

    def _name_or_field(self, node: Node, scope: dict[str, Type]) -> Type:
        environment = self._environment
        referent = environment.resolve(node, scope)
        if referent is not None:
            self.findings.names[node.id] = referent
            return scope[referent.name] if referent.kind == "local" else referent.type
        if node.kind == tree.NAME:
            variables = [*scope, *environment.variables, *environment.attributes]
            hint = did_you_mean(node.name, [*variables, "true", "false", "null"])
            hint = hint or f"; the variables are {', '.join(variables)}"
            if node.name in BY_PROFILE["envoy"]:
                hint = "; the grpc profile has only 'request'"
            raise _mismatch(node, f"unknown variable {_shown(node.name)}{hint}")
        try:
            operand = self.check(node.children[0], scope)
        except CompileError:
            enum = environment.find_enum(tree.dotted_name(node.children[0]) or "")
            if enum is None:
                raise
            hint = did_you_mean(node.name, enum.values_by_name)
            raise _error(node, f"{enum.full_name} has no value {_shown(node.name)}{hint}") from None
        found = self._field(node, _inside(operand))
        if node.kind == tree.HAS:
            return BOOL
        return types.optional_of(found) if operand.kind == types.OPTIONAL.kind else found

    def _field(self, node: Node, operand: Type) -> Type:
        owner = self.findings.names.get(node.children[0].id)
        if owner and owner.kind == "attributes" and (fields := self._environment.attributes[owner.name]):
            if node.name not in fields:
                hint = did_you_mean(node.name, fields) or f"; it has {', '.join(fields)}"
                raise _mismatch(node, f"{owner.name} has no attribute {_shown(node.name)}{hint}")
            return fields[node.name].type
        if operand.kind == "message":
            return messages.field_type(_message_field(node, operand.descriptor, node.name))
        if operand.kind == "map" and types.join(operand.parameters[0], types.STRING):
            return operand.parameters[1]
        if operand in (DYN, UNDECIDED):
            return DYN
        raise _mismatch(node, f"a value of type {types.decided(operand)} has no field {_shown(node.name)}")

    def _map(self, node: Node, given: list[Type]) -> Type:
        for child, key in zip(node.children[::2], given[::2], strict=True):
            if types.unwrapped(key) not in _KEY_TYPES:
                raise _error(child, f"a map key cannot be of type {types.decided(key)}")
        return types.map_of(_common(given[::2]), _common(given[1::2]))

    def _message(self, node: Node, given: list[Type]) -> Type:
        descriptor = self._environment.find_message(node.name)
        if descriptor is None:
            raise _error(node, f"unknown message type {_shown(node.name)}")
        for position, (label, child, value) in enumerate(zip(node.labels, node.children, given, strict=True)):
            wanted = messages.field_type(_message_field(child, descriptor, label))
            if label in node.labels[:position]:
                raise _error(child, f"the field {label!r} is set twice")
            if types.join(wanted, value) is None and not (value == types.NULL and wanted == types.INT):
                raise _error(child, f"the field {label!r} is of type {wanted}, not {types.decided(value)}")
        self.findings.messages[node.id] = descriptor.full_name
        return messages.message_type(descriptor)

    def _macro(self, node: Node, scope: dict[str, Type]) -> Type:
        self._require_unrestricted(node, f"the comprehension {node.name}()")
        source = self.check(node.children[0], scope)
        if node.name in tree.ONE_VALUE_MACROS:
            value = source if node.name == tree.BIND else _held(node, source)
            body = self.check(node.children[1], {**scope, node.labels[0]: value})
            if node.name == "optFlatMap":
                body = _held(node.children[1], body)
            return body if node.name == tree.BIND else types.optional_of(body)
        if source.kind not in ("list", "map") and source not in (DYN, UNDECIDED):
            raise _error(node, f"{node.name}() needs a list or a map, not {types.decided(source)}")
        element = source.parameters[0] if source.parameters else DYN
        bodies = node.children[1:]
        given = [self.check(body, {**scope, node.labels[0]: element}) for body in bodies]
        if node.name != "map" or len(bodies) == 2:
            _require_bool(bodies[0], given[0])
        return {"map": types.list_of(given[-1]), "filter": types.list_of(element)}.get(node.name, BOOL)

    def _call(self, node: Node, given: list[Type]) -> Type:
        if node.kind == tree.CALL and node.name in (tree.AND, tree.OR):
            for child, operand in zip(node.children, given, strict=True):
                if node.name == tree.OR and BOOL in given and self._is_forgiven(child, operand):
                    self.findings.doubts.append(f"expected bool, found {types.decided(operand)}")
                else:
                    _require_bool(child, operand)
            self.findings.overloads[node.id] = ["logical_and" if node.name == tree.AND else "logical_or"]
            return BOOL
        if node.kind == tree.CALL and node.name == tree.CONDITIONAL and len(given) == 3:
            _require_bool(node.children[0], given[0])
            self.findings.overloads[node.id] = ["conditional"]
            either = types.join(given[1], given[2])
            # To a control plane's checker an attribute is dyn, which goes with any other result.
            if either is None and not any(map(self._reads_attribute, node.children[1:])):
                raise _mismatch(node, f"the two results differ in type: {_listed(given[1:])}")
            return either or DYN
        if node.name == tree.INDEX_IF_PRESENT or (
            node.name == tree.INDEX and given and given[0] != _inside(given[0])
        ):
            self._require_unrestricted(node, "the syntax of optional values")
            found = self._call(node._replace(name=tree.INDEX), [*map(_inside, given[:1]), *given[1:]])
            self.findings.overloads[node.id] = []
            return types.optional_of(found)
        results = {o: result for o in self._overloads(node) if (result := _apply(o, given)) is not None}
        if not results:
            fits = any(len(o.parameters) == len(given) for o in self._overloads(node))
            raise (_mismatch if fits else _error)(
                node, f"no overload of {_function_name(node)} takes ({_listed(given)})"
            )
        allowed = [o for o in results if self._environment.unrestricted or not o.restriction]
        if not allowed:
            raise (_mismatch if node.name == "_+_" else _error)(
                node, restricted(next(iter(results)).restriction)
            )
        self.findings.overloads[node.id] = [overload.id for overload in allowed]
        distinct = set(results.values())
        return distinct.pop() if len(distinct) == 1 else DYN

    def _is_forgiven(self, operand: Node, given: Type) -> bool:
        """Envoy's manual has `request.headers['a'] || b`, which is true when `b` is."""
        is_envoy = self._environment.attributes is BY_PROFILE["envoy"]
        return is_envoy and types.join(given, BOOL) is None and self._reads_attribute(operand)

    def _reads_attribute(self, node: Node) -> bool:
        referents = (self.findings.names.get(each.id) for each in tree.walk(node))
        return any(referent is not None and referent.kind == "attributes" for referent in referents)

    def _overloads(self, node: Node) -> Sequence[Overload]:
        functions, is_method = self._environment.functions, node.kind == tree.METHOD
        if (node.name, is_method) in functions:
            return functions[node.name, is_method]
        if (node.name, not is_method) in functions:
            form = f"{node.name}(x)" if is_method else f"x.{node.name}(...)"
            raise _error(node, f"this function is called as {form}")
        if (node.name, is_method) in functions_for("envoy", True):
            raise _error(node, f"unknown function {_shown(node.name)}; its library needs --cel-unrestricted")
        if node.name in MACROS:
            raise _error(node, f"this macro is called as list.{node.name}(x, expression)")
        hint = did_you_mean(node.name, {"has", *MACROS, *(name for name, _ in functions if name.isalpha())})
        raise _error(node, f"unknown function {_shown(node.name)}{hint}")


def _apply(overload: Overload, given: Sequence[Type]) -> Type | None:
    """The type of the result, if the overload takes these arguments."""
    if len(overload.parameters) != len(given):
        return None
    bound: dict[Type, Type] = {}
    if all(
        _bind(wanted, argument, bound) for wanted, argument in zip(overload.parameters, given, strict=True)
    ):
        return _substitute(overload.result, bound)
    # Control planes declare `request` as dyn, so their checkers pass these, and the run time defines them.
    if overload.id in ("equals", "not_equals"):
        return BOOL if types.NULL in given or _are_numbers(*given) else None
    if overload.id in ("in_list", "in_map") and given[1].kind == overload.parameters[1].kind:
        return BOOL if _are_numbers(given[0], given[1].parameters[0]) else None
    return None


def _inside(type_: Type) -> Type:
    return type_.parameters[0] if type_.kind == types.OPTIONAL.kind else type_


def _held(node: Node, given: Type) -> Type:
    if given.kind != types.OPTIONAL.kind and given not in (DYN, UNDECIDED):
        raise _error(node, f"expected an optional, found {types.decided(given)}")
    return _inside(given)


def _are_numbers(*given: Type) -> bool:
    return all(types.unwrapped(type_) in types.NUMBERS for type_ in given)


def _bind(wanted: Type, given: Type, bound: dict[Type, Type]) -> bool:
    if wanted.kind == "parameter":
        joined = types.join(bound.get(wanted, UNDECIDED), given)
        bound[wanted] = joined or DYN
        return joined is not None
    if DYN in (wanted, given) or given is UNDECIDED:
        return all(_bind(parameter, given, bound) for parameter in wanted.parameters)
    given = types.unwrapped(given)
    return (
        wanted.kind == given.kind
        and len(wanted.parameters) == len(given.parameters)
        and all(_bind(*pair, bound) for pair in zip(wanted.parameters, given.parameters, strict=True))
    )


def _substitute(type_: Type, bound: dict[Type, Type]) -> Type:
    if type_.kind == "parameter":
        return bound.get(type_, DYN)
    if not type_.parameters:
        return type_
    return Type(type_.kind, tuple(_substitute(parameter, bound) for parameter in type_.parameters))


def _common(given: Iterable[Type]) -> Type:
    common = UNDECIDED
    for type_ in given:
        common = types.join(common, type_) or DYN
    return common


def _size(type_: Type) -> int:
    return 1 + sum(map(_size, type_.parameters))


def _message_field(node: Node, descriptor: Any, name: str) -> Any:
    found = messages.find_field(descriptor, name)
    if found is None:
        hint = did_you_mean(name, descriptor.fields_by_name)
        raise _mismatch(node, f"{descriptor.full_name} has no field {_shown(name)}{hint}")
    return found


def _subtracts_from_a_header(node: Node) -> bool:
    if node.name != "_-_" or not node.children or node.children[0].kind != tree.SELECT:
        return False
    return tree.dotted_name(node.children[0].children[0]) == HEADERS


def _require_bool(node: Node, given: Type) -> None:
    if types.join(given, BOOL) is None:
        raise _mismatch(node, f"expected bool, found {types.decided(given)}")


def _function_name(node: Node) -> str:
    return f"{node.name}()" if node.name[:1].isalpha() else repr(node.name.replace("_", "").lstrip("@"))


def _listed(given: Iterable[Type]) -> str:
    return ", ".join(str(types.decided(type_)) for type_ in given)


def _shown(name: str) -> str:
    return repr(name[:_MAX_SHOWN_NAME])


def _mismatch(node: Node, cause: str) -> CompileError:
    return _MismatchError(cause, node=node.id)


def _error(node: Node, cause: str) -> CompileError:
    return CompileError(cause, node=node.id)
