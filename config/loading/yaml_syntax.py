"""YAML to a `Tree`. Only the parser's events are used, so no scalar is guessed at and nothing recurses."""

import itertools
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from config.loading.limits import ALIAS_VALUES_PER_VALUE, CHARACTERS_PER_VALUE, FREE_ALIAS_VALUES, MAX_VALUES
from config.loading.source import UnreadableError
from config.loading.tree import (
    BROKEN,
    INHERITED,
    LIST,
    MAPPING,
    NULL,
    NUMBER,
    PLAIN,
    QUOTED,
    Node,
    Tree,
    check_depth,
    shown,
    too_deep,
)
from filters.core.reading.errors import MAX_PROBLEMS, did_you_mean

_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_STANDARD = "tag:yaml.org,2002:"
# Envoy skips a key with this tag, which gives anchors a place to live.
_IGNORE = "!ignore"
_SCALAR_TAGS = {
    "!": QUOTED,
    _IGNORE: QUOTED,
    f"{_STANDARD}str": QUOTED,
    f"{_STANDARD}binary": QUOTED,
    f"{_STANDARD}timestamp": QUOTED,
    f"{_STANDARD}merge": PLAIN,
    f"{_STANDARD}bool": PLAIN,
    f"{_STANDARD}int": NUMBER,
    f"{_STANDARD}float": NUMBER,
    f"{_STANDARD}null": NULL,
}
_COLLECTION_TAGS = (None, "!", f"{_STANDARD}map", f"{_STANDARD}seq")
_INDENT_WITH_TABS = re.compile(r"^[ -]*+\t[ \t]*+", re.MULTILINE)


class TabIndentError(UnreadableError):
    pass


def without_tab_indents(text: str, width: int) -> str:
    return _INDENT_WITH_TABS.sub(lambda indent: indent[0].expandtabs(width), text)


def parse_yaml(text: str) -> Tree:
    data = text.encode()
    try:
        return _Composer().compose(yaml.CBaseLoader(data))
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n")) from None
    except yaml.reader.ReaderError as error:
        cause = f"the character U+{error.character:04X} is not allowed in YAML"
        raise UnreadableError(cause, data.count(b"\n", 0, error.position) + 1) from None


@dataclass(slots=True)
class _Open:
    """A mapping or list whose end has not come yet."""

    kind: int
    line: int
    anchor: str | None
    tag: str | None
    size_before: int
    children: list[Node] = field(default_factory=list)
    height: int = 0
    has_special_keys: bool = False


class _Composer:
    def __init__(self) -> None:
        self._tree = Tree()
        self._open = [_Open(LIST, 0, None, None, 0)]
        # Each anchor's node, and the size and height that it has once its own aliases are expanded.
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._ignored: set[Node] = set()
        self._size = 0
        self._aliased_size = 0
        self._inherited_keys = 0
        self._unknown_aliases = 0

    def compose(self, parser: Any) -> Tree:
        while (event := parser.get_event()) is not None:
            kind = type(event)
            if kind is yaml.ScalarEvent:
                self._scalar(event)
            elif kind is yaml.MappingStartEvent:
                self._start(MAPPING, event)
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                self._end()
            elif kind is yaml.SequenceStartEvent:
                self._start(LIST, event)
            elif kind is yaml.AliasEvent:
                self._alias(event.anchor, event.start_mark.line + 1)
        tree = self._tree
        tree.documents = [node for node in self._open[0].children if tree.kinds[node] != NULL]
        return tree

    def _scalar(self, event: Any) -> None:
        text, tag = event.value, event.tag
        if tag is None:
            kind = QUOTED if event.style else NULL if text in _NULLS else PLAIN
        elif tag == "!" and not event.style:
            # YAML would drop the mark from `! has(a.b)`, and so turn a rule into its opposite.
            kind, text = BROKEN, _unknown_tag(tag)
        elif (kind := _SCALAR_TAGS.get(tag, BROKEN)) == BROKEN:
            text = _unknown_tag(tag)
        node = self._tree.add(kind, event.start_mark.line + 1, text)
        size = 1 + len(text) // CHARACTERS_PER_VALUE
        self._size += size
        parent = self._open[-1]
        parent.children.append(node)
        if event.anchor is not None:
            self._anchors[event.anchor] = (node, size, 0)
        if tag == _IGNORE:
            self._ignored.add(node)
        if tag == _IGNORE or text == "<<":
            parent.has_special_keys = True

    def _start(self, kind: int, event: Any) -> None:
        line = event.start_mark.line + 1
        check_depth(len(self._open), line)
        self._open.append(_Open(kind, line, event.anchor, event.tag, self._size))
        self._size += 1

    def _end(self) -> None:
        ended = self._open.pop()
        if ended.tag not in _COLLECTION_TAGS:
            node = self._tree.add(BROKEN, ended.line, _unknown_tag(str(ended.tag)))
        elif ended.kind == MAPPING and ended.has_special_keys:
            node = self._tree.add(MAPPING, ended.line, "", self._merged(ended.children))
        else:
            node = self._tree.add(ended.kind, ended.line, "", ended.children)
        if ended.anchor is not None:
            self._anchors[ended.anchor] = (node, self._size - ended.size_before, ended.height + 1)
        self._attach(node, ended.height + 1)

    def _alias(self, anchor: str, line: int) -> None:
        if anchor not in self._anchors:
            self._attach(self._tree.add(BROKEN, line, self._unknown_alias(anchor)), 0)
            return
        node, size, height = self._anchors[anchor]
        self._size += size
        self._aliased_size += size
        written = len(self._tree.kinds) - self._inherited_keys
        allowed = min(FREE_ALIAS_VALUES + ALIAS_VALUES_PER_VALUE * written, MAX_VALUES)
        if self._aliased_size > allowed:
            raise UnreadableError(f"aliases expand to more than the limit of {allowed:,} values", line)
        check_depth(len(self._open) - 1 + height, line)
        self._attach(node, height)

    def _unknown_alias(self, anchor: str) -> str:
        self._unknown_aliases += 1
        if any(parent.anchor == anchor for parent in self._open):
            return f"the alias {shown(anchor)} is inside its own anchor"
        hint = did_you_mean(anchor, self._anchors) if self._unknown_aliases <= MAX_PROBLEMS else ""
        return f"no anchor named {shown(anchor)} comes before this alias{hint}"

    def _attach(self, node: Node, height: int) -> None:
        parent = self._open[-1]
        parent.children.append(node)
        if height > parent.height:
            parent.height = height

    def _merged(self, children: list[Node]) -> list[Node]:
        """A mapping's own entries, and then those of its merge keys, the earliest first."""
        tree = self._tree
        own: list[Node] = []
        inherited: list[Node] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if tree.texts[key] == "<<" and tree.kinds[key] == PLAIN:
                for source in tree.items(value):
                    inherited += self._inherit(source, tree.lines[key])
            elif key not in self._ignored:
                own += key, value
        return own + inherited

    def _inherit(self, source: Node, line: int) -> list[Node]:
        tree = self._tree
        if tree.kinds[source] != MAPPING:
            return [tree.add(BROKEN, line, tree.mismatch(source, "a mapping to merge")), source]
        entries: list[Node] = []
        own_keys: set[str] = set()
        for key, value in tree.entries(source):
            text = tree.texts[key]
            # A key that the source itself repeats stays as it is, to be reported as a duplicate.
            if tree.kinds[key] in (PLAIN, QUOTED, NUMBER, NULL) and text not in own_keys:
                own_keys.add(text)
                key = tree.add(INHERITED, tree.lines[key], text)
                self._inherited_keys += 1
            entries += key, value
        return entries


def _unknown_tag(tag: str) -> str:
    return (
        f"the tag {shown(tag.replace(_STANDARD, '!!'))} is not supported; quote a value that starts with '!'"
    )


def _syntax_error(error: Any, lines: list[str]) -> UnreadableError:
    at = min(error.problem_mark.line, len(lines) - 1)
    if "nesting depth" in error.problem:
        # The scanner looks ahead, so it can reach its own, higher limit first.
        return too_deep(at + 1)
    if _INDENT_WITH_TABS.match(lines[at]):
        tabbed = (number for number in range(at, len(lines)) if _INDENT_WITH_TABS.match(lines[number]))
        numbers = [number + 1 for number in itertools.islice(tabbed, MAX_PROBLEMS)]
        return TabIndentError("a tab is used for indentation; YAML allows only spaces", *numbers)
    cause = f"invalid YAML at column {error.problem_mark.column + 1}: {error.problem}"
    if error.context and error.context_mark.line != at:
        cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    return UnreadableError(cause + _hint(error, lines, at), at + 1)


def _hint(error: Any, lines: list[str], at: int) -> str:
    line = lines[at]
    character = line[error.problem_mark.column :][:1]
    if "{{" in line:
        return "; if this is a template, render it first"
    if line.startswith("```"):
        return "; remove the Markdown fence"
    # The parser takes it for text, and may only stumble on the next line.
    for number in (at, max(at - 1, 0)):
        if "\xa0" in lines[number]:
            return f"; line {number + 1} has a no-break space"
    if character == "\t":
        return "; use spaces in place of the tab"
    if "alias" in (error.context or "") or character in ("@", "`", "%"):
        return "; put quotes around text that starts with one of * & @ ` %"
    if "escape" in error.problem:
        return "; use single quotes around text with backslashes"
    if "mapping values" in error.problem:
        return "; check the indentation, and put quotes around text that holds ': '"
    return "; check the indentation" if "block" in (error.context or "") else ""
