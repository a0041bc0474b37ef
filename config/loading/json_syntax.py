"""JSON to a `Tree`. The standard parser recurses, keeps no line numbers and holds the GIL throughout."""

import json
import re

from config.loading.source import UnreadableError
from config.loading.tree import LIST, MAPPING, NULL, NUMBER, PLAIN, QUOTED, Node, Tree, check_depth, shown

_TOKEN = re.compile(
    r"""[ \t]*+(?:
        (?P<newlines>\n+)
      | "(?P<string>[^"\\\x00-\x1f]*+)"
      | (?P<mark>[][{}:,])
      | (?P<escaped>"(?:[^"\\\n]++|\\.)*+")
      | (?P<number>-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?)(?![\w.])
      | (?P<word>true|false|null)\b
      | (?P<end>\Z)
      | (?P<other>[^\n]{1,20})
    )""",
    re.VERBOSE,
)
_HINTS = {("//", "/*", "#"): "; JSON has no comments", ("```",): "; remove the Markdown fence"}
_CLOSERS = {MAPPING: "}", LIST: "]"}
_VALUE, _KEY, _COLON, _COMMA = "a value", "a key in double quotes", "':'", "','"


def parse_json(text: str) -> Tree:
    """Like Envoy, it allows a comma after the last item. Several values in a row are several documents."""
    tree = Tree()
    outer: list[tuple[int, int, list[Node]]] = []
    kind, start, children = NULL, 0, tree.documents
    expected = _VALUE
    line = 1
    for match in _TOKEN.finditer(text):
        group = match.lastgroup or ""
        token = match[group]
        if group == "newlines":
            line += len(token)
            continue
        if group == "string" or group == "escaped":
            if expected is not _VALUE and expected is not _KEY:
                break
            children.append(tree.add(QUOTED, line, token if group == "string" else _unescape(token, line)))
            if expected is _KEY:
                expected = _COLON
                continue
        elif token == ":" and expected is _COLON:
            expected = _VALUE
            continue
        elif token == "," and expected is _COMMA:
            expected = _KEY if kind == MAPPING else _VALUE
            continue
        elif token == _CLOSERS.get(kind) and (kind == LIST or len(children) % 2 == 0):
            node = tree.add(kind, start, "", children)
            kind, start, children = outer.pop()
            children.append(node)
        elif expected is not _VALUE:
            break
        elif token == "{" or token == "[":
            outer.append((kind, start, children))
            check_depth(len(outer), line)
            kind, start, children = MAPPING if token == "{" else LIST, line, []
            expected = _KEY if kind == MAPPING else _VALUE
            continue
        elif group == "number":
            children.append(tree.add(NUMBER, line, token))
        elif group == "word":
            children.append(tree.add(NULL if token == "null" else PLAIN, line, token))
        elif group == "end" and not outer:
            return tree
        else:
            break
        expected = _COMMA if outer else _VALUE
    if group == "end":
        raise UnreadableError(f"invalid JSON: no {_CLOSERS[kind]!r} closes what starts here", start)
    if expected is _COMMA:
        expected = f"',' or {_CLOSERS[kind]!r}"
    hint = next((hint for signs, hint in _HINTS.items() if group == "other" and token.startswith(signs)), "")
    raise UnreadableError(f"invalid JSON: expected {expected}, found {shown(token)}{hint}", line)


def _unescape(token: str, line: int) -> str:
    try:
        text: str = json.loads(token, strict=False)
        text.encode()
    except json.JSONDecodeError:
        raise UnreadableError(f"invalid JSON: bad escape in {shown(token)}; write \\ as \\\\", line) from None
    except UnicodeEncodeError:
        raise UnreadableError(f"invalid JSON: half of a surrogate pair in {shown(token)}", line) from None
    return text
