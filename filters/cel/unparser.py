"""Trees and values as CEL text."""

import math
import re
from collections.abc import Iterable
from operator import add
from typing import Any

from filters.cel import times, tree
from filters.cel.parser import BINARY, KEYWORDS
from filters.cel.tree import Node, Tree
from filters.cel.values import Duration, Maybe, Opaque, Timestamp, UInt, kind_of

_OPERATORS = {function: (precedence, symbol) for symbol, (precedence, function) in BINARY.items()}
_UNARY, _MEMBER = 6, 7
_WORD = re.compile("[_a-zA-Z][_a-zA-Z0-9]*")
_ESCAPES = {"\\": "\\\\", "'": "\\'", "\n": "\\n", "\r": "\\r", "\t": "\\t"}


def unparse(source: Tree) -> str:
    return _Unparser(source).text(source.root)


def show_value(value: Any) -> str:
    """A literal, or a result that has been through `to_python`."""
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    if isinstance(value, str):
        return f"'{''.join(map(_escaped, value))}'"
    if isinstance(value, bytes):
        return f"b'{''.join(_escaped(chr(byte)) if byte < 0x80 else _hex(byte) for byte in value)}'"
    if isinstance(value, Timestamp):
        return f"timestamp('{times.format_timestamp(value).decode()}')"
    if isinstance(value, Duration):
        return f"duration('{times.format_duration(value).decode()}')"
    if isinstance(value, float) and not math.isfinite(value):
        return f"double('{value}')"
    if isinstance(value, list):
        return f"[{', '.join(map(show_value, value))}]"
    if isinstance(value, dict):
        return _braced((show_value(key), show_value(entry)) for key, entry in value.items())
    if isinstance(value, Maybe):
        return f"optional.of({show_value(value.held[0])})" if value.held else "optional.none()"
    if isinstance(value, Opaque):
        return f"{value.TYPE.kind.removeprefix('net.').lower()}('{value}')"
    if kind_of(value) == "message":
        return f"{value.DESCRIPTOR.full_name}{{{' '.join(str(value).split())}}}"
    return f"{value}u" if isinstance(value, UInt) else str(value)


def _escaped(character: str) -> str:
    if character in _ESCAPES or character.isprintable():
        return _ESCAPES.get(character, character)
    code = ord(character)
    # A lone surrogate stands for a byte outside UTF-8.
    return _hex(code & 0xFF) if code < 0x100 or 0xDC80 <= code <= 0xDCFF else f"\\U{code:08x}"


def _hex(byte: int) -> str:
    return f"\\x{byte:02x}"


def _braced(entries: Iterable[tuple[str, str]]) -> str:
    return "{" + ", ".join(f"{key}: {value}" for key, value in entries) + "}"


def _field(name: str) -> str:
    return name if _WORD.fullmatch(name) and name not in KEYWORDS and name != "in" else f"`{name}`"


class _Unparser:
    def __init__(self, source: Tree) -> None:
        self._literals = source.literals

    def text(self, node: Node, lowest: int = 0) -> str:
        """In parentheses if the node binds less tightly than `lowest`."""
        precedence, text = self._operator(node) or (_MEMBER, self._member(node))
        return f"({text})" if precedence < lowest else text

    def _operator(self, node: Node) -> tuple[int, str] | None:
        children = node.children
        if node.kind == tree.LITERAL:
            value = self._literals[node.id]
            text = show_value(value.decode() if kind_of(value) == "string" else value)
            return _UNARY if text.startswith("-") else _MEMBER, text
        if node.kind != tree.CALL:
            return None
        if node.name in _OPERATORS and len(children) > 1:
            precedence, symbol = _OPERATORS[node.name]
            rest = [self.text(child, precedence + 1) for child in children[1:]]
            return precedence, f" {symbol} ".join([self.text(children[0], precedence), *rest])
        if node.name in (tree.NOT, tree.NEGATE) and len(children) == 1:
            return _UNARY, node.name[0] + self.text(children[0], _MEMBER)
        if node.name == tree.CONDITIONAL and len(children) == 3:
            return 0, f"{self.text(children[0], 1)} ? {self.text(children[1], 1)} : {self.text(children[2])}"
        if node.name in (tree.INDEX, tree.INDEX_IF_PRESENT) and len(children) == 2:
            return _MEMBER, f"{self.text(children[0], _MEMBER)}{node.name[1:-2]}{self.text(children[1])}]"
        return None

    def _member(self, node: Node) -> str:
        if node.kind == tree.NAME:
            return node.name
        if node.kind in (tree.SELECT, tree.HAS):
            selected = f"{self.text(node.children[0], _MEMBER)}.{_field(node.name)}"
            return selected if node.kind == tree.SELECT else f"has({selected})"
        if node.kind == tree.SELECT_IF_PRESENT:
            return f"{self.text(node.children[0], _MEMBER)}.?{_field(node.name)}"
        if node.kind == tree.OPTIONAL_ENTRY:
            return self.text(node.children[0])
        if node.kind == tree.MACRO and node.name == tree.BIND:
            return f"{tree.BIND}({', '.join([*node.labels, *map(self.text, node.children)])})"
        if node.kind in (tree.METHOD, tree.MACRO):
            arguments = ", ".join([*node.labels, *map(self.text, node.children[1:])])
            return f"{self.text(node.children[0], _MEMBER)}.{node.name}({arguments})"
        texts = [self.text(child) for child in node.children]
        marks = ["?" * (child.kind == tree.OPTIONAL_ENTRY) for child in node.children]
        if node.kind == tree.MAP:
            return _braced(zip(map(add, marks[1::2], texts[::2]), texts[1::2], strict=True))
        if node.kind == tree.MESSAGE:
            return node.name + _braced(zip(map(add, marks, map(_field, node.labels)), texts, strict=True))
        listed = ", ".join(map(add, marks, texts))
        return f"[{listed}]" if node.kind == tree.LIST else f"{node.name}({listed})"
