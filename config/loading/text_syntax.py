"""Protobuf's text format to a `Tree`. The library's parser recurses and stops at the first mistake.

A string may hold any bytes. Those that are not UTF-8 are kept as surrogate escapes.
"""

import re
from collections.abc import Iterator

from config.loading.source import UnreadableError
from config.loading.tree import LIST, MAPPING, PLAIN, QUOTED, Node, Tree, check_depth, shown

_TOKEN = re.compile(
    r"""[ \t\f\v]*+(?:\#[^\n]*+)?(?:
        (?P<newline>\n)
      | (?P<word>[-+\w./]++)
      | (?P<string>"(?:[^"\\\n]++|\\.)*+"|'(?:[^'\\\n]++|\\.)*+')
      | (?P<end>\Z)
      | (?P<mark>.)
    )""",
    re.VERBOSE | re.ASCII,
)
_ESCAPE = re.compile(
    rb"\\(?:([0-3]?[0-7]{1,2})|[xX]([0-9a-fA-F]{1,2})|(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})|(.))"
)
_SIMPLE_ESCAPES = dict(zip(b"abfnrtv?\\'\"", b"\a\b\f\n\r\t\v?\\'\"", strict=True))
_CLOSERS = {"{": "}", "<": ">", "[": "]"}


def parse_text_format(text: str) -> Tree:
    return _Parser(text).parse()


class _Parser:
    def __init__(self, text: str) -> None:
        self._tree = Tree()
        self._matches: Iterator[re.Match[str]] = _TOKEN.finditer(text)
        self._line = 1
        self._group = self._token = ""
        self._advance()

    def parse(self) -> Tree:
        tree = self._tree
        outer: list[tuple[str, int, list[Node]]] = []
        children: list[Node] = []
        closer, start = "", self._line
        while outer or self._group != "end":
            if self._group == "end":
                raise UnreadableError(f"invalid text protobuf: no {closer!r} closes what starts here", start)
            if self._token == closer:
                self._advance()
                node = tree.add(LIST if closer == "]" else MAPPING, start, "", children)
                closer, start, children = outer.pop()
            else:
                if closer != "]":
                    children.append(self._name())
                if self._token in _CLOSERS:
                    outer.append((closer, start, children))
                    check_depth(len(outer), self._line)
                    closer, start, children = _CLOSERS[self._token], self._line, []
                    self._advance()
                    continue
                node = self._scalar()
            children.append(node)
            if self._token in (",", ";"):
                self._advance()
        if children:
            tree.documents.append(tree.add(MAPPING, start, "", children))
        return tree

    def _name(self) -> Node:
        line = self._line
        if self._token == "[":
            self._advance()
            name = f"[{self._word('a type URL')}]"
            if self._token != "]":
                raise self._unexpected("']'")
            self._advance()
        else:
            name = self._word("a field name")
        if self._token == ":":
            self._advance()
        elif self._token not in _CLOSERS:
            raise self._unexpected(f"':' or '{{' after {shown(name)}")
        return self._tree.add(PLAIN, line, name)

    def _scalar(self) -> Node:
        line = self._line
        if self._group != "string":
            return self._tree.add(PLAIN, line, self._word("a value"))
        parts = []
        while self._group == "string":
            try:
                parts.append(_ESCAPE.sub(_unescape, self._advance()[1:-1].encode()))
            except (KeyError, ValueError):
                raise UnreadableError("invalid text protobuf: bad escape; write \\ as \\\\", line) from None
        return self._tree.add(QUOTED, line, b"".join(parts).decode(errors="surrogateescape"))

    def _word(self, expected: str) -> str:
        if self._group != "word":
            raise self._unexpected(expected)
        return self._advance()

    def _advance(self) -> str:
        """Moves to the next token, and gives the one that it leaves."""
        left = self._token
        for match in self._matches:
            if match.lastgroup != "newline":
                self._group = match.lastgroup or ""
                self._token = match[self._group]
                break
            self._line += 1
        return left

    def _unexpected(self, expected: str) -> UnreadableError:
        found = "the end of the file" if self._group == "end" else shown(self._token)
        return UnreadableError(f"invalid text protobuf: expected {expected}, found {found}", self._line)


def _unescape(match: re.Match[bytes]) -> bytes:
    octal, hexadecimal, code_point, simple = match.groups()
    if code_point:
        return chr(min(int(code_point[1:], 16), 0x110000)).encode()
    return bytes(
        [int(octal, 8) if octal else int(hexadecimal, 16) if hexadecimal else _SIMPLE_ESCAPES[simple[0]]]
    )
