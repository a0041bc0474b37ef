"""CEL text to a tree."""

import math
import re
from collections.abc import Iterator
from typing import Any

from filters.cel import tree
from filters.cel.errors import CompileError
from filters.cel.lexer import Token, string_value, tokenize
from filters.cel.tree import Node, Tree, TreeBuilder
from filters.cel.values import MAX_INT, MAX_UINT, MIN_INT, UInt, kind_of

MAX_SKELETONS = 256
_MAX_SKELETON_LENGTH = 2000

# Each binary operator's precedence and function.
BINARY = {
    "||": (1, tree.OR),
    "&&": (2, tree.AND),
    "in": (3, tree.IN),
    **{symbol: (3, f"_{symbol}_") for symbol in ("==", "!=", "<", "<=", ">", ">=")},
    **{symbol: (4, f"_{symbol}_") for symbol in "+-"},
    **{symbol: (5, f"_{symbol}_") for symbol in "*/%"},
}
# How many arguments each macro takes.
MACROS = {"all": (2,), "exists": (2,), "exists_one": (2,), "filter": (2,), "map": (2, 3)}
MACROS |= {"optMap": (2,), "optFlatMap": (2,)}
KEYWORDS = {"true": True, "false": False, "null": None}
_RESERVED = re.compile(
    "as|break|const|continue|else|for|function|if|import|in|let|loop|package|namespace|return|var|void|while"
)

# Strings without escapes, and positive integers that cannot overflow.
_PLAIN_LITERAL = re.compile(
    r"""('[^'\\\r\n\ud800-\udfff]*'|"[^"\\\r\n\ud800-\udfff]*"|(?<![\w.])[1-9][0-9]{0,17}(?![\w.]))"""
)
# The text around an expression's plain literals, then its tree and the nodes of those literals.
_skeletons: dict[tuple[str, ...], tuple[Tree, list[int]]] = {}


def parse(text: str) -> Tree:
    """Text that differs from an earlier one only in plain literals is not parsed again."""
    if len(text) > _MAX_SKELETON_LENGTH:
        return _Parser(text).parse()
    parts = _PLAIN_LITERAL.split(text)
    values = [int(part) if part.isdigit() else part[1:-1].encode() for part in parts[1::2]]
    parts[1::2] = [type(value).__name__ for value in values]
    skeleton = tuple(parts)
    known = _skeletons.get(skeleton)
    if known is not None:
        literals = list(known[0].literals)
        for node_id, value in zip(known[1], values, strict=True):
            literals[node_id] = value
        return Tree(known[0].root, literals)
    parser = _Parser(text)
    parsed = parser.parse()
    # What looks like a plain literal may be negated, or be a piece of a comment or of another literal.
    nodes = [parser.spans[m.span()] for m in _PLAIN_LITERAL.finditer(text) if m.span() in parser.spans]
    if [parsed.literals[node_id] for node_id in nodes] == values:
        if len(_skeletons) >= MAX_SKELETONS:
            _skeletons.clear()
        _skeletons[skeleton] = parsed, nodes
    return parsed


def offset_of(text: str, node_id: int) -> int | None:
    """Where a node of `parse(text)` is."""
    parser = _Parser(text)
    parser.parse()
    return parser.builder.offsets[node_id]


class _Parser:
    def __init__(self, text: str) -> None:
        self.builder = TreeBuilder()
        self.spans: dict[tuple[int, int], int] = {}  # where each literal is, and its node
        self._tokens = iter(tokenize(text))
        self._next = next(self._tokens)
        self._depth = 0

    def parse(self) -> Tree:
        root = self._expression()
        if self._next.kind != "end":
            raise self._unexpected("an operator")
        return self.builder.finish(root)

    def _take(self) -> Token:
        token = self._next
        self._next = next(self._tokens, token)
        return token

    def _accept(self, symbol: str) -> bool:
        found = self._next.text == symbol
        if found:
            self._take()
        return found

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._unexpected(repr(symbol))

    def _unexpected(self, wanted: str) -> CompileError:
        token = self._next
        found = "the end" if token.kind == "end" else repr(token.text[:40])
        meant = {"and": "&&", "or": "||"}.get(token.text.lower())
        hint = f"; did you mean {meant!r}?" if meant else ""
        return CompileError(f"expected {wanted}, found {found}{hint}", offset=token.offset)

    def _expression(self) -> Node:
        self._depth += 1
        if self._depth > tree.MAX_DEPTH:
            raise CompileError(tree.TOO_DEEP, offset=self._next.offset)
        node = self._binary(1)
        offset = self._next.offset
        if self._accept("?"):
            chosen = self._binary(1)
            self._expect(":")
            node = self.builder.add(
                tree.CALL, tree.CONDITIONAL, (node, chosen, self._expression()), (), offset
            )
        self._depth -= 1
        return node

    def _binary(self, lowest: int) -> Node:
        node = self._unary()
        while (operator := BINARY.get(self._next.text)) is not None and operator[0] >= lowest:
            precedence, function = operator
            token = self._take()
            operands = [node, self._binary(precedence + 1)]
            while function in (tree.AND, tree.OR) and self._accept(token.text):
                operands.append(self._binary(precedence + 1))
            node = self.builder.add(tree.CALL, function, tuple(operands), (), token.offset)
        return node

    def _unary(self) -> Node:
        first, count = self._next, 0
        while first.text in ("!", "-") and self._accept(first.text):
            count += 1
        if first.text == "-" and self._next.kind in ("integer", "double") and self._next.text[-1] not in "uU":
            # The sign belongs to the literal, or the lowest int could not be written.
            node, count = self._number(self._take(), -1), count - 1
        else:
            node = self._primary()
        node = self._members(node)
        # Pairs cancel, but one is kept so that the operand's type is still checked.
        for _ in range(count and 2 - count % 2):
            node = self.builder.add(tree.CALL, f"{first.text}_", (node,), (), first.offset)
        return node

    def _members(self, node: Node) -> Node:
        while True:
            offset = self._next.offset
            if self._accept("."):
                kind = tree.SELECT_IF_PRESENT if self._accept("?") else tree.SELECT
                token = self._field()
                if kind == tree.SELECT and token.kind == "word" and self._accept("("):
                    node = self._method(token, (node, *self._arguments()))
                else:
                    node = self.builder.add(kind, token.text.strip("`"), (node,), (), token.offset)
            elif self._accept("["):
                function = tree.INDEX_IF_PRESENT if self._accept("?") else tree.INDEX
                node = self.builder.add(tree.CALL, function, (node, self._expression()), (), offset)
                self._expect("]")
            elif self._next.text == "{" and (name := tree.dotted_name(node)) is not None:
                self._take()
                node = self._message(name, offset)
            else:
                return node

    def _primary(self) -> Node:
        token = self._next
        if token.kind in ("quoted", "raw"):
            return self._literal(string_value(self._take()), token)
        if token.kind in ("integer", "double"):
            return self._number(self._take(), 1)
        if token.text in KEYWORDS:
            return self._literal(KEYWORDS[token.text], self._take())
        if token.kind == "word" or token.text == ".":
            return self._name()
        if self._accept("("):
            node = self._expression()
            self._expect(")")
            return node
        children = []
        if self._accept("["):
            for _ in self._entries("]"):
                children.append(self._entry(self._accept("?")))
            return self.builder.add(tree.LIST, "", tuple(children), (), token.offset)
        if self._accept("{"):
            for _ in self._entries("}"):
                is_optional = self._accept("?")
                children.append(self._expression())
                self._expect(":")
                children.append(self._entry(is_optional))
            return self.builder.add(tree.MAP, "", tuple(children), (), token.offset)
        raise self._unexpected("a value")

    def _entry(self, is_optional: bool) -> Node:
        offset, value = self._next.offset, self._expression()
        return self.builder.add(tree.OPTIONAL_ENTRY, "", (value,), (), offset) if is_optional else value

    def _name(self) -> Node:
        dot = "." if self._accept(".") else ""
        if self._next.kind != "word" or self._next.text in KEYWORDS:
            raise self._unexpected("a name")
        token = self._take()
        if _RESERVED.fullmatch(token.text):
            raise CompileError(f"{token.text!r} is a reserved word", offset=token.offset)
        if not self._accept("("):
            return self.builder.add(tree.NAME, dot + token.text, (), (), token.offset)
        arguments = self._arguments()
        if token.text != "has":
            return self.builder.add(tree.CALL, token.text, arguments, (), token.offset)
        if len(arguments) != 1 or arguments[0].kind != tree.SELECT:
            raise CompileError(
                "has() takes a field, as in has(a.b); to test for a key, write 'key' in map",
                offset=token.offset,
            )
        return arguments[0]._replace(kind=tree.HAS)

    def _method(self, token: Token, children: tuple[Node, ...]) -> Node:
        name = token.text
        if name == "bind" and tree.dotted_name(children[0]) == "cel" and len(children) == 4:
            name, (_, variable, source, *bodies) = tree.BIND, children
        elif len(children) - 1 in MACROS.get(name, ()):
            source, variable, *bodies = children
        else:
            return self.builder.add(*tree.as_call(name, children), (), token.offset)
        if variable.kind != tree.NAME or variable.name.startswith("."):
            raise CompileError(f"{token.text}() takes a variable's name first", offset=token.offset)
        return self.builder.add(tree.MACRO, name, (source, *bodies), (variable.name,), token.offset)

    def _message(self, name: str, offset: int) -> Node:
        labels, children = [], []
        for _ in self._entries("}"):
            is_optional = self._accept("?")
            labels.append(self._field().text.strip("`"))
            self._expect(":")
            children.append(self._entry(is_optional))
        return self.builder.add(tree.MESSAGE, name, tuple(children), tuple(labels), offset)

    def _field(self) -> Token:
        token = self._next
        if token.kind not in ("word", "backquoted") or token.text in KEYWORDS or token.text == "in":
            raise self._unexpected("a field's name")
        return self._take()

    def _arguments(self) -> tuple[Node, ...]:
        if self._accept(")"):
            return ()
        arguments = [self._expression()]
        while self._accept(","):
            arguments.append(self._expression())
        self._expect(")")
        return tuple(arguments)

    def _entries(self, closing: str) -> Iterator[None]:
        """Yields when an entry is next, and deals with the commas and the closing bracket."""
        if not self._accept(","):
            while self._next.text != closing:
                yield
                if not self._accept(","):
                    break
        self._expect(closing)

    def _number(self, token: Token, sign: int) -> Node:
        value: float
        if token.kind == "double":
            value = sign * float(token.text)
            fits = math.isfinite(value)
        else:
            digits = token.text.rstrip("uU")
            # Cut short: what is longer is out of range anyway, and Python refuses very long decimals.
            value = sign * (int(digits, 16) if "x" in digits else int(digits.lstrip("0")[:30] or "0"))
            if digits == token.text:
                fits = MIN_INT <= value <= MAX_INT
            else:
                value, fits = UInt(value), value <= MAX_UINT
        if not fits:
            raise CompileError("this number is out of range", offset=token.offset)
        return self._literal(value, token)

    def _literal(self, value: Any, token: Token) -> Node:
        node = self.builder.add(tree.LITERAL, kind_of(value), (), (), token.offset, value)
        self.spans[token.offset, token.offset + len(token.text)] = node.id
        return node
