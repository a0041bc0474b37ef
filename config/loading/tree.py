"""What a text file says, before any schema gives it meaning. The three text formats share this form.

A node is an index into flat arrays. As objects, the millions of nodes of a large file would stall the event
loop whenever the garbage collector walked or freed them. An alias is its anchor's node, met a second time.
"""

from array import array
from collections.abc import Iterator, Sequence

from config.loading.limits import MAX_DEPTH, MAX_VALUES
from config.loading.source import UnreadableError

Node = int

# Kinds of node, scalars first. They are plain ints because they are compared for every node.
PLAIN = 0  # unquoted, so only its field can tell what it is
QUOTED = 1
NUMBER = 2  # a number by the format's own rules
INHERITED = 3  # a key that came through a merge key, and so yields to the mapping's own
NULL = 4
MAPPING = 5
LIST = 6
BROKEN = 7  # its text says what is wrong

_MAX_SHARED_TEXTS = 10_000
_MAX_SHOWN = 60


class Tree:
    def __init__(self) -> None:
        self.kinds = bytearray()
        self.lines = array("I")
        self.texts: list[str] = []
        self.documents: list[Node] = []
        self._children = array("I")
        # The children of node n are _children[_bounds[n] : _bounds[n + 1]].
        self._bounds = array("I", [0])
        self._shared_texts: dict[str, str] = {}

    def add(self, kind: int, line: int, text: str = "", children: Sequence[Node] = ()) -> Node:
        """The children of a mapping are its keys and values in turn."""
        node = len(self.kinds)
        if node >= MAX_VALUES:
            raise UnreadableError(f"the file has more than the limit of {MAX_VALUES:,} values", line)
        shared = self._shared_texts.get(text)
        if shared is None:
            if len(self._shared_texts) >= _MAX_SHARED_TEXTS:
                self._shared_texts.clear()
            shared = self._shared_texts[text] = text
        self.kinds.append(kind)
        self.lines.append(line)
        self.texts.append(shared)
        if children:
            self._children.extend(children)
        self._bounds.append(len(self._children))
        return node

    def children(self, node: Node) -> Sequence[Node]:
        return self._children[self._bounds[node] : self._bounds[node + 1]]

    def entries(self, node: Node) -> Iterator[tuple[Node, Node]]:
        children = iter(self.children(node))
        return zip(children, children, strict=False)

    def items(self, node: Node) -> Sequence[Node]:
        """The items of a list. Anything else stands for a list of one."""
        return self.children(node) if self.kinds[node] == LIST else (node,)

    def mismatch(self, node: Node, expected: str) -> str:
        """The cause to report when a node has the wrong shape."""
        kind = self.kinds[node]
        if kind == BROKEN:
            return self.texts[node]
        found = {MAPPING: "a mapping", LIST: "a list", NULL: "nothing"}.get(kind) or shown(self.texts[node])
        return f"expected {expected}, found {found}"


def shown(text: str) -> str:
    return repr(text if len(text) <= _MAX_SHOWN else f"{text[:_MAX_SHOWN]}...")


def check_depth(depth: int, line: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep(line)


def too_deep(line: int) -> UnreadableError:
    return UnreadableError(f"nested deeper than the limit of {MAX_DEPTH} levels", line)
