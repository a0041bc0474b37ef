"""The one tree that every form of expression becomes.

Literal values live outside the nodes, so expressions that differ only in them have equal roots.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from filters.cel.errors import CompileError

MAX_TEXT_LENGTH = 100_000
MAX_DEPTH = 64
MAX_NODES = 10_000
# Everything but the literals of an all-literal list. This bounds how long `compile()` holds the GIL.
MAX_OPERATIONS = 1_000

TOO_DEEP = f"the expression is nested more than {MAX_DEPTH} deep"

# A node's kind, and what its other fields hold.
LITERAL = "literal"  # name: the type's
NAME = "name"  # name: one identifier, perhaps after a leading dot
SELECT = "select"  # name: the field; children: the operand
HAS = "has"  # as SELECT
CALL = "call"  # name: the function or operator. && and || take any number of children
METHOD = "method"  # as CALL, with the receiver first
LIST = "list"
MAP = "map"  # children: key, value, key, value...
MESSAGE = "message"  # name: the type; labels: the fields that the children fill
MACRO = "macro"  # name: all, exists...; labels: the variable; children: the range, then the bodies
SELECT_IF_PRESENT = "select?"  # as SELECT, for `a.?b`
OPTIONAL_ENTRY = "entry?"  # children: an element or a value that a list, map or message marks with `?`

INDEX_IF_PRESENT, BIND = "_[?_]", "cel.bind"
# Macros whose variable takes one value, and not each element of their first child.
ONE_VALUE_MACROS = (BIND, "optMap", "optFlatMap")
# Functions whose names look like a method of a variable.
_QUALIFIED = frozenset(
    {"re.extract", "re.capture", "re.captureN", "strings.quote", "base64.encode", "base64.decode"}
    | {"optional.of", "optional.ofNonZeroValue", "optional.none", "ip.isCanonical"}
)

AND, OR, NOT, NEGATE, CONDITIONAL, INDEX, IN = "_&&_", "_||_", "!_", "-_", "_?_:_", "_[_]", "@in"


class Node(NamedTuple):
    id: int
    kind: str
    name: str
    children: tuple["Node", ...]
    labels: tuple[str, ...]


class Tree(NamedTuple):
    root: Node
    literals: Sequence[Any]  # by node id


class TreeBuilder:
    """Numbers nodes in the order of their making, and enforces the limits."""

    def __init__(self) -> None:
        self.literals: list[Any] = []
        self.offsets: list[int | None] = []
        self._depths: list[int] = []
        self._listed_literals = 0

    def add(
        self,
        kind: str,
        name: str = "",
        children: tuple[Node, ...] = (),
        labels: tuple[str, ...] = (),
        offset: int | None = None,
        value: Any = None,
    ) -> Node:
        depths = self._depths
        depth = 1
        for child in children:
            if depths[child[0]] >= depth:
                depth = depths[child[0]] + 1
        if depth > MAX_DEPTH:
            raise CompileError(TOO_DEEP, offset=offset)
        if len(depths) >= MAX_NODES:
            raise CompileError(f"the expression has more than {MAX_NODES} nodes", offset=offset)
        if kind == LIST and all(child.kind == LITERAL for child in children):
            self._listed_literals += len(children)
        depths.append(depth)
        self.literals.append(value)
        self.offsets.append(offset)
        return tuple.__new__(Node, (len(depths) - 1, kind, name, children, labels))

    def finish(self, root: Node) -> Tree:
        if len(self._depths) - self._listed_literals > MAX_OPERATIONS:
            raise CompileError(
                f"the expression has more than {MAX_OPERATIONS} nodes outside lists of literals; "
                "to test for many values, use `in` with a list"
            )
        return Tree(root, tuple(self.literals))


def walk(root: Node) -> Iterator[Node]:
    pending = [root]
    while pending:
        node = pending.pop()
        yield node
        pending += reversed(node.children)


def keys_as_fields(node: Node, literals: Sequence[Any], ids: Collection[int]) -> Node:
    """At the nodes of `ids`, turns `a['b']` into `a.b` and `'b' in a` into `has(a.b)`."""
    children = tuple([keys_as_fields(child, literals, ids) for child in node.children])
    if node.id not in ids:
        return node._replace(children=children)
    kind, (owner, key) = (SELECT, children) if node.name == INDEX else (HAS, children[::-1])
    return Node(key.id, kind, literals[key.id].decode(), (owner,), ())


def dotted_name(node: Node) -> str | None:
    """`a.b.c`, if the node is nothing more than that."""
    parts = []
    while node.kind == SELECT:
        parts.append(node.name)
        node = node.children[0]
    return ".".join([node.name, *reversed(parts)]) if node.kind == NAME else None


def as_call(name: str, children: tuple[Node, ...]) -> tuple[str, str, tuple[Node, ...]]:
    """The kind, name and children of what is written as a method of `children[0]`."""
    if children[0].kind == NAME and (whole := f"{children[0].name}.{name}".lstrip(".")) in _QUALIFIED:
        return CALL, whole, children[1:]
    return METHOD, name, children


def is_string_literal(node: Node) -> bool:
    return node.kind == LITERAL and node.name == "string"
