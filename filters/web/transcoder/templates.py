"""The path templates of `google.api.http`, and finding the one that a request fits."""

import re
from dataclasses import dataclass, field
from typing import Generic, TypeVar
from urllib.parse import unquote_to_bytes

_Target = TypeVar("_Target")

_SEGMENT = r"(?:\*\*|\*|[^/{}:*?#\s]+)"
_PART = re.compile(rf"/(?:({_SEGMENT})|\{{(\w+(?:\.\w+)*)(?:=({_SEGMENT}(?:/{_SEGMENT})*))?\}})", re.ASCII)
_VERB = re.compile(r"(?::([^/{}:*?#\s]+))?")
_ESCAPE = re.compile(rb"%[0-9a-fA-F]{2}")
MAX_SEGMENTS = 100

# What stays escaped in a variable of several segments, by `url_unescape_spec`.
KEPT_ESCAPED = {
    "ALL_CHARACTERS_EXCEPT_RESERVED": b"!#$&'()*+,/:;=?@[]",
    "ALL_CHARACTERS_EXCEPT_SLASH": b"/",
    "ALL_CHARACTERS": b"",
}


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class Template:
    segments: tuple[bytes, ...]
    variables: tuple[Variable, ...]
    verb: bytes

    def values(self, parts: list[bytes], kept_escaped: bytes) -> list[bytes]:
        """Of its variables, in a path that fits."""
        extra = len(parts) - len(self.segments)
        rest = self.segments.index(b"**") if b"**" in self.segments else len(self.segments)
        found = []
        for each in self.variables:
            text = b"/".join(
                parts[each.start + extra * (each.start > rest) : each.stop + extra * (each.stop > rest)]
            )
            is_single = each.stop - each.start == 1 and each.start != rest
            found.append(unquote_to_bytes(text) if is_single else _unescape(text, kept_escaped))
        return found


def _unescape(text: bytes, kept: bytes) -> bytes:
    return _ESCAPE.sub(lambda m: m[0] if (byte := bytes([int(m[0][1:], 16)])) in kept else byte, text)


def parse_template(text: str) -> Template:
    """Raises ValueError. As in Envoy, literals may follow `**`."""
    if text == "/":
        return Template((), (), b"")
    segments: list[bytes] = []
    variables = []
    at = 0
    while part := _PART.match(text, at):
        own = (part[1] or part[3] or "*").encode().split(b"/")
        if part[2]:
            variables.append(Variable(part[2], len(segments), len(segments) + len(own)))
        segments += own
        at = part.end()
    if not segments or not (verb := _VERB.fullmatch(text, at)):
        raise ValueError(f"it cannot be read from character {at + 1} on")
    if len(segments) > MAX_SEGMENTS:
        raise ValueError(f"it has over {MAX_SEGMENTS} segments")
    if b"**" in segments and {b"*", b"**"}.intersection(segments[segments.index(b"**") + 1 :]):
        raise ValueError("no wildcard may follow **")
    return Template(tuple(segments), tuple(variables), (verb[1] or "").encode())


@dataclass(slots=True)
class _Node(Generic[_Target]):
    literals: dict[bytes, "_Node[_Target]"] = field(default_factory=dict)
    wildcards: dict[bytes, "_Node[_Target]"] = field(default_factory=dict)
    targets: dict[tuple[bytes, bytes], _Target] = field(default_factory=dict)  # by HTTP method and verb


class Paths(Generic[_Target]):
    """From left to right, a literal wins over `*`, and that over `**`."""

    def __init__(self, any_verb: bool = False) -> None:
        self._root: _Node[_Target] = _Node()
        self._verbs: set[bytes] = set()
        self._any_verb = any_verb
        self._longest = 0

    def add(self, method: bytes, template: Template, target: _Target) -> _Target:
        """Returns the target that has this place: an earlier one keeps it."""
        node = self._root
        for segment in template.segments:
            node = (node.wildcards if segment in (b"*", b"**") else node.literals).setdefault(
                segment, _Node()
            )
        if template.verb:
            self._verbs.add(template.verb)
        self._longest = max(self._longest, len(template.segments))
        return node.targets.setdefault((method, template.verb), target)

    def find(self, method: bytes, path: bytes) -> tuple[_Target | None, list[bytes]]:
        """Also the segments of `path`, which has no query."""
        verb = b""
        if b":" in path:
            start, _, end = path.rpartition(b":")
            if b"/" not in end and (self._any_verb or end in self._verbs):
                path, verb = start, end
        parts = path.rstrip(b"/").split(b"/")[1:]
        return self._search(self._root, parts, 0, method, verb), parts

    def _search(
        self, node: _Node[_Target], parts: list[bytes], at: int, method: bytes, verb: bytes
    ) -> _Target | None:
        size = len(parts)
        if at == size:
            if (found := node.targets.get((method, verb)) or node.targets.get((b"*", verb))) is not None:
                return found
        else:
            for child in (node.literals.get(parts[at]), node.wildcards.get(b"*")):
                if (
                    child is not None
                    and (found := self._search(child, parts, at + 1, method, verb)) is not None
                ):
                    return found
        if (child := node.wildcards.get(b"**")) is not None:
            for resume in range(max(at, size - self._longest), size + 1):
                if (found := self._search(child, parts, resume, method, verb)) is not None:
                    return found
        return None
