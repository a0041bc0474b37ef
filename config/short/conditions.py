"""`when`, `unless` and `per`, as plain CEL.

The text is parsed, changed as a tree and printed again. So no bracket, quote or comment in it can reach
what is put around it.
"""

from dataclasses import dataclass, field
from typing import Any

from config.short.shapes import Source, Text
from filters.cel import attributes, messages, parser, tree, types
from filters.cel.descriptor_sets import Schema
from filters.cel.errors import CompileError, with_caret
from filters.cel.expression import compile_in, environment_with
from filters.cel.template import Result
from filters.cel.tree import Node, Tree
from filters.cel.unparser import unparse
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError, Where

JWT_METADATA, JWT_KEY = "envoy.filters.http.jwt_authn", "jwt"
# A guard has its key twice, so each look-up inside another's key doubles the text.
MAX_NESTED_LOOKUPS = 3

_CLAIMS = f"metadata.filter_metadata['{JWT_METADATA}']['{JWT_KEY}']"
_HEADER_OF_ATTRIBUTE = {"referer": "referer", "useragent": "user-agent", "id": "x-request-id"}
_OUR_NAMES = ("jwt", "message", "metadata", "request")


@dataclass(slots=True)
class Condition:
    written: Text
    cel: str = ""
    reads_jwt: bool = False
    reads_message: bool = False
    is_restricted: bool = True  # whether it does without --cel-unrestricted
    may_concatenate: bool = False
    headers: set[str] = field(default_factory=set)
    header_values: set[str] = field(default_factory=set)  # those of which it asks more than presence
    reads_any_header: bool = False
    claims: set[str] = field(default_factory=set)
    is_collection: bool = False  # a literal list or map
    path: tuple[str, ...] = ()  # if it is no more than `a.b['c']`, those names

    @property
    def sole_header(self) -> str:
        return self.path[2].lower() if self.path[:-1] == ("request", "headers") else ""

    @property
    def sole_claim(self) -> tuple[str, ...]:
        """The keys that lead to it."""
        return self.path[1:] if self.path[:1] == ("jwt",) else ()

    @property
    def negated(self) -> str:
        return f"!({self.cel})"


def read_condition(written: Text, source: Source) -> Condition | None:
    try:
        parsed = parser.parse(written)
        return _Rewriter(written, parsed).run()
    except CompileError as error:
        cause = error.cause if error.offset is None else with_caret(error.cause, written, error.offset)
        source.fail(written.spot, cause)
        return None


def check_types(
    condition: Condition, result: Result, source: Source, schema: Schema | None = None, method: str = ""
) -> bool:
    """Checks the text as it was written, so that a mistake is shown in the user's words."""
    variables, pool, container = {"jwt": types.map_of(types.STRING, types.DYN)}, None, ""
    if schema is not None:
        descriptor = schema.inputs[method]
        variables["message"] = messages.message_type(descriptor)
        pool, container = schema.pool, descriptor.full_name
    for is_unrestricted in (False, True):
        environment = environment_with(Options(cel_unrestricted=is_unrestricted), variables, pool, container)
        try:
            compile_in(environment, condition.written, Where(), result=result)
        except ConfigError as error:
            condition.is_restricted, cause = False, error.problems[0].cause
        else:
            return True
    source.fail(condition.written.spot, f"for {method}: {cause}" if method else cause)
    return False


class _Rewriter:
    def __init__(self, written: Text, parsed: Tree) -> None:
        self._found = Condition(written)
        self._root = parsed.root
        self._literals: list[Any] = list(parsed.literals)

    def run(self) -> Condition:
        found, root = self._found, self._root
        found.cel = unparse(Tree(self._rewrite(root, 0), self._literals))
        found.path, found.is_collection = tuple(self._path(root)), root.kind in (tree.LIST, tree.MAP)
        return found

    def _path(self, node: Node) -> list[str]:
        """`a.b['c']` as its three names. Empty for anything else."""
        if node.kind == tree.NAME:
            return [node.name.removeprefix(".")]
        if node.kind == tree.SELECT:
            last = node.name
        elif node.name == tree.INDEX and tree.is_string_literal(node.children[1]):
            last = self._literals[node.children[1].id].decode()
        else:
            return []
        start = self._path(node.children[0])
        return start and [*start, last]

    def _rewrite(self, node: Node, lookups: int) -> Node:
        found, path = self._found, self._path(node)
        self._note(node, path)
        if path == ["jwt"]:
            found.reads_jwt = True
            return Node(0, tree.NAME, _CLAIMS, (), ())
        if path[:1] == ["request"] and len(path) == 2 and path[1] in _HEADER_OF_ATTRIBUTE:
            return self._header(_HEADER_OF_ATTRIBUTE[path[1]])
        if path[:2] == ["request", "headers"] and len(path) == 3:
            return self._header(path[2].lower())
        if node.name == tree.INDEX and self._path(node.children[0]) == ["request", "headers"]:
            if lookups >= MAX_NESTED_LOOKUPS:
                raise CompileError(f"header look-ups nest at most {MAX_NESTED_LOOKUPS} deep")
            found.reads_any_header = True
            return self._guarded(self._rewrite(node.children[1], lookups + 1))
        return node._replace(children=tuple(self._rewrite(child, lookups) for child in node.children))

    def _note(self, node: Node, path: list[str]) -> None:
        found = self._found
        if node.kind != tree.MESSAGE and (taken := [name for name in node.labels if name in _OUR_NAMES]):
            raise CompileError(f"{taken[0]!r} has a meaning already; give this variable another name")
        if node.kind in (tree.HAS, tree.SELECT_IF_PRESENT):
            path = [*self._path(node.children[0]), node.name]
        elif node.name == tree.INDEX_IF_PRESENT and tree.is_string_literal(node.children[1]):
            path = [*self._path(node.children[0]), self._literals[node.children[1].id].decode()]
        elif node.name == tree.IN and tree.is_string_literal(node.children[0]):
            path = [*self._path(node.children[1]), self._literals[node.children[0].id].decode()]
        elif node.name == "_+_":
            found.may_concatenate |= not any(each.name in ("int", "uint", "double") for each in node.children)
        if node.kind == tree.NAME and path == ["message"]:
            found.reads_message = True
        elif path[:1] == ["jwt"] and len(path) == 2:
            found.claims.add(path[1])
        elif path[:2] == ["request", "headers"] and len(path) == 3:
            found.headers.add(path[2].lower())
            if node.kind != tree.HAS and node.name != tree.IN:
                found.header_values.add(path[2].lower())
        elif path[:1] == ["request"] and len(path) == 2 and path[1] in _HEADER_OF_ATTRIBUTE:
            found.headers.add(_HEADER_OF_ATTRIBUTE[path[1]])
        elif not path and node.name not in (tree.IN, "size"):
            # Such as a macro over them all, an optional look-up by a computed key, or `cel.bind`.
            found.reads_any_header |= any(self._path(n) == ["request", "headers"] for n in node.children)

    def _header(self, name: str) -> Node:
        return self._guarded(self._string(name))

    def _guarded(self, key: Node) -> Node:
        headers = Node(0, tree.NAME, attributes.HEADERS, (), ())
        choice = (_call(tree.IN, key, headers), _call(tree.INDEX, headers, key), self._string(""))
        return _call(tree.CONDITIONAL, *choice)

    def _string(self, text: str) -> Node:
        self._literals.append(text.encode())
        return Node(len(self._literals) - 1, tree.LITERAL, "string", (), ())


def _call(operator: str, *operands: Node) -> Node:
    return Node(0, tree.CALL, operator, operands, ())
