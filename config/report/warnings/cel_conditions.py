"""A CEL expression as a condition. An expression that fails is neither true nor false."""

from collections.abc import Callable

from config.report.warnings.conditions import (
    ALWAYS,
    NEVER,
    PATH,
    PEER,
    SERVER_NAME,
    Condition,
    Test,
    all_of,
    any_of,
    negation,
    only,
    opaque,
)
from config.report.warnings.futile import ADDRESS_AND_PORT
from filters.cel import tree
from filters.cel.tree import Node, Tree
from filters.cel.unparser import unparse
from filters.core.base.headers import lookup_name, to_text

_HEADERS = "request.headers"
_INPUTS = {
    "request.path": ":path",
    "request.url_path": PATH,
    "request.host": ":authority",
    "request.method": ":method",
    "request.scheme": ":scheme",
    "request.referer": "referer",
    "request.useragent": "user-agent",
    "source.address": ADDRESS_AND_PORT,
    "connection.requested_server_name": SERVER_NAME,
}
_METHODS = {"startsWith": "prefix", "endsWith": "suffix", "contains": "contains", "matches": "search"}
_EQUALS, _DIFFERS = "_==_", "_!=_"


class CelReader:
    """`see` is shown each test, and gives it as a condition."""

    def __init__(self, source: Tree, see: Callable[[Test], Condition]) -> None:
        self._source, self._see = source, see

    def gives(self, node: Node, result: bool) -> Condition:
        literals = self._source.literals
        if node.kind == tree.LITERAL:
            return ALWAYS if literals[node.id] is result else NEVER
        if node.kind == tree.CALL and node.name == tree.NOT:
            return self.gives(node.children[0], not result)
        if node.kind == tree.CALL and node.name in (tree.AND, tree.OR):
            parts = [self.gives(child, result) for child in node.children]
            return all_of(parts) if (node.name == tree.AND) == result else any_of(parts)
        if name := self._sought_header(node):
            present = self._see(Test(name, "present"))
            return present if result else negation(present)
        subject, kind, texts = self._comparison(node)
        name, reads_as_empty = self._input(subject)
        if not (name and texts) or (reads_as_empty and (kind == "search" or "" in texts)):
            for inner in tree.walk(node):
                if self._is_of_peer(inner):
                    self._see(Test(PEER, "present"))
            if name and kind == "search":
                self._see(Test(name, kind, texts[0]))
            return opaque(f"{unparse(Tree(node, literals))} is {result}")
        passes = any_of(self._see(Test(name, kind, text)) for text in texts)
        if result == (node.name != _DIFFERS):
            return passes
        is_certain = reads_as_empty or name.startswith(":") or " " in name
        return all_of([ALWAYS if is_certain else only(Test(name, "present")), negation(passes)])

    def _comparison(self, node: Node) -> tuple[Node, str, list[str]]:
        """What it looks at, how, and the texts of which one has to fit. Without texts it is no comparison."""
        kind, others = "exact", node.children[1:]
        subject = node.children[0] if node.children else node
        if node.kind == tree.METHOD and node.name in _METHODS:
            kind = _METHODS[node.name]
        elif node.kind == tree.CALL and node.name == tree.IN and others[0].kind == tree.LIST:
            others = others[0].children
        elif node.kind != tree.CALL or node.name not in (_EQUALS, _DIFFERS):
            others = ()
        elif tree.is_string_literal(subject):
            subject, others = others[0], (subject,)
        if not all(map(tree.is_string_literal, others)):
            others = ()
        return subject, kind, [to_text(self._source.literals[other.id]) for other in others]

    def _input(self, node: Node) -> tuple[str, bool]:
        """Its name, and whether it is of the form `'h' in request.headers ? request.headers['h'] : ''`."""
        if node.kind == tree.CALL and node.name == tree.CONDITIONAL:
            test, then, otherwise = node.children
            name = self._sought_header(test)
            is_empty = tree.is_string_literal(otherwise) and not self._source.literals[otherwise.id]
            return name if is_empty and name == self._input(then)[0] else "", True
        if node.kind == tree.CALL and node.name == tree.INDEX:
            return self._header(*node.children), False
        if node.kind == tree.SELECT and tree.dotted_name(node.children[0]) == _HEADERS:
            return to_text(lookup_name(node.name)), False
        return _INPUTS.get(tree.dotted_name(node) or "", ""), False

    def _sought_header(self, node: Node) -> str:
        if node.kind == tree.CALL and node.name == tree.IN:
            return self._header(node.children[1], node.children[0])
        if node.kind == tree.HAS and tree.dotted_name(node.children[0]) == _HEADERS:
            return to_text(lookup_name(node.name))
        return ""

    def _header(self, container: Node, key: Node) -> str:
        if tree.dotted_name(container) == _HEADERS and tree.is_string_literal(key):
            return to_text(lookup_name(self._source.literals[key.id]))
        return ""

    @staticmethod
    def _is_of_peer(node: Node) -> bool:
        is_field = node.kind in (tree.SELECT, tree.HAS) and tree.dotted_name(node.children[0]) == "connection"
        return is_field and (node.name == "mtls" or "peer_certificate" in node.name)
