"""What a checked shape reads from a call: for explanations, indexing, and the warning on absent headers."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from filters.cel import attributes, times, tree
from filters.cel.attribute import Attribute, Attributes
from filters.cel.checker import Findings
from filters.cel.errors import EvaluationError
from filters.cel.tree import Node
from filters.cel.unparser import show_value
from filters.cel.values import to_python
from filters.core.base.call import Call
from filters.core.base.headers import lookup_name, to_text

Test = Literal["exact", "prefix", "suffix", "contains", "matches"]
Guard = tuple[bytes, Test, bytes]

_TESTS: dict[tuple[str, str], Test] = {
    (tree.CALL, "_==_"): "exact",
    (tree.METHOD, "startsWith"): "prefix",
    (tree.METHOD, "endsWith"): "suffix",
    (tree.METHOD, "contains"): "contains",
    (tree.METHOD, "matches"): "matches",
}

# Besides the pseudo-headers, the proxy sees to this one.
_REQUEST_ID = b"x-request-id"
_ZONED = {"getFullYear", *times.CALENDAR_FIELDS}


class _Header(NamedTuple):
    """A header that a node reads, or tests for."""

    name: bytes | int  # or the id of the literal that holds it
    test_only: bool
    attribute: str = ""  # if it is read as, say, request.referer
    is_optional: bool = False  # as in request.headers[?'x']

    def key(self, literals: Sequence[Any]) -> bytes:
        return lookup_name(literals[self.name]) if isinstance(self.name, int) else self.name

    def label(self, literals: Sequence[Any]) -> str:
        return self.attribute or f"{attributes.HEADERS}[{show_value(to_text(self.key(literals)))}]"


class Analysis:
    def __init__(self, root: Node, findings: Findings, variables: Attributes) -> None:
        self._root = root
        self._findings = findings
        self._variables = variables
        self._hides = variables["request"]["headers"].hides if variables else frozenset()
        self._headers: dict[int, _Header] = {}
        self._others: dict[str, Attribute] = {}
        self._never_set: list[str] = []
        self._empty_maps: list[str] = []
        self._late: list[str] = []
        self._zones: list[int] = []  # the ids of the literals that name a time zone
        # The ids of the nodes such as `request['path']` and `'referer' in request`.
        self.keyed_attributes: set[int] = set()
        self._collect(root)
        self.reads_url = not self._others.keys().isdisjoint(["request.url_path", "request.query"])
        self.reads_route = "xds.route_metadata" in self._others
        self._guards = [list(self._find_guards(branch)) for branch in _branches(root)]
        # A long list of rules mostly asks about the same headers again and again.
        self._last_warnings: tuple[list[bytes], list[str]] = ([], [])

    def inputs(self, literals: Sequence[Any], call: Call) -> dict[str, str | None]:
        index = {name: value for name, value in call.request_headers.index.items() if name not in self._hides}
        values = {
            header.label(literals): index.get(header.key(literals)) for header in self._headers.values()
        }
        values |= {name: attribute.read(call) for name, attribute in self._others.items()}
        return {name: _shown(to_python(value)) for name, value in values.items()}

    def headers(self, literals: Sequence[Any]) -> list[bytes] | None:
        if attributes.HEADERS in self._others:
            return None
        return [header.key(literals) for header in self._headers.values() if not header.test_only]

    def required_headers(self, literals: Sequence[Any]) -> frozenset[bytes]:
        return self._present_if(True, self._root, literals)

    def guards(self, literals: Sequence[Any]) -> list[list[Guard]]:
        return [
            [
                (key, test, literals[value])
                for header, test, value in branch
                if (key := header.key(literals)) not in self._hides
            ]
            for branch in self._guards
        ]

    def header_search(self, literals: Sequence[Any]) -> tuple[bytes, bytes] | None:
        root = self._root
        if root.kind not in (tree.CALL, tree.METHOD) or root.name != "matches" or len(root.children) != 2:
            return None
        header, pattern = self._headers.get(root.children[0].id), root.children[1]
        if header is None or header.test_only or header.is_optional or not tree.is_string_literal(pattern):
            return None
        key = header.key(literals)
        return None if key in self._hides else (key, literals[pattern.id])

    def hidden_headers(self, literals: Sequence[Any]) -> list[bytes]:
        """The headers that it names and the profile does not show."""
        if not self._hides:
            return []
        return sorted(self._hides.intersection(header.key(literals) for header in self._headers.values()))

    def futile_parts(self, literals: Sequence[Any]) -> list[str]:
        """A warning for each attribute, header and time zone that it reads and no call can have."""
        found = [f"gRPC never sets {name}, so reading it is always an error" for name in self._never_set]
        found += [f"{name} is always empty: no filter of Matchgate's keeps any" for name in self._empty_maps]
        found += [f"a part of this expression can never work: {cause}" for cause in self._findings.doubts]
        found += map(attributes.hidden_header_warning, self.hidden_headers(literals))
        for zone in self._zones:
            try:
                times.calendar_field("getHours", 0, literals[zone])
            except EvaluationError as error:
                found.append(always_fails(error))
        return found

    def warnings(self, literals: Sequence[Any]) -> list[str]:
        """One for each header whose absence would make a rule fail, and each attribute known too late."""
        keys = [header.key(literals) for header in self._headers.values()]
        last = self._last_warnings
        if keys != last[0]:
            found = self._unguarded(self._root, self._hides, literals)
            last = self._last_warnings = keys, list(dict.fromkeys(_warning(h, literals) for h in found))
        return last[1] + self._late

    def _attribute_name(self, node: Node) -> str:
        """`request.path`, if that is what the node selects or tests for."""
        owner = (
            self._findings.names.get(node.children[0].id) if node.kind in (tree.SELECT, tree.HAS) else None
        )
        is_known = (
            owner is not None and owner.kind == "attributes" and node.name in self._variables[owner.name]
        )
        return f"{owner.name}.{node.name}" if owner is not None and is_known else ""

    def _is_headers(self, node: Node) -> bool:
        return node.kind == tree.SELECT and self._attribute_name(node) == attributes.HEADERS

    def _collect(self, node: Node) -> None:
        test_only = node.kind == tree.HAS
        if name := self._attribute_name(node):
            attribute = self._variables[name.partition(".")[0]][node.name]
            if attribute.header is None:
                self._others[name] = attribute
                if attribute.read is attributes.never_set and not test_only:
                    self._never_set.append(name)
                if attribute.is_late:
                    self._late.append(f"{name} is not known yet when a rule sees the request's headers")
            else:
                self._headers[node.id] = _Header(attribute.header, test_only, name)
            return
        if node.kind in (tree.SELECT, tree.HAS) and self._is_headers(node.children[0]):
            self._headers[node.id] = _Header(lookup_name(node.name), test_only)
            return
        if node.kind == tree.SELECT_IF_PRESENT and self._is_headers(node.children[0]):
            self._headers[node.id] = _Header(lookup_name(node.name), False, is_optional=True)
            return
        if node.kind == tree.CALL and node.name == tree.INDEX_IF_PRESENT:
            container, key = node.children
            if self._is_headers(container) and tree.is_string_literal(key):
                self._headers[node.id] = _Header(key.id, False, is_optional=True)
                return
        if node.kind == tree.CALL and node.name in (tree.INDEX, tree.IN) and len(node.children) == 2:
            container, key = node.children if node.name == tree.INDEX else node.children[::-1]
            if self._is_headers(container) and tree.is_string_literal(key):
                self._headers[node.id] = _Header(key.id, node.name == tree.IN)
                return
            owner = self._findings.names.get(container.id)
            if (
                owner
                and owner.kind == "attributes"
                and self._variables[owner.name]
                and tree.is_string_literal(key)
            ):
                self.keyed_attributes.add(node.id)
        if node.kind == tree.METHOD and node.name in _ZONED:
            self._zones += [zone.id for zone in node.children[1:] if tree.is_string_literal(zone)]
        whole = self._findings.names.get(node.id)
        if whole is not None and whole.kind == "attributes":
            if not self._variables[whole.name]:
                self._empty_maps.append(whole.name)
            self._others |= {f"{whole.name}.{n}": field for n, field in self._variables[whole.name].items()}
        for child in node.children:
            self._collect(child)

    def _find_guards(self, node: Node) -> Iterator[tuple[_Header, Test, int]]:
        if node.kind == tree.CALL and node.name == tree.AND:
            for child in node.children:
                yield from self._find_guards(child)
        elif (test := _TESTS.get((node.kind, node.name))) and len(node.children) == 2:
            read, value = node.children
            if node.kind == tree.CALL and tree.is_string_literal(read):
                read, value = value, read
            if not tree.is_string_literal(value):
                return
            if (header := self._headers.get(read.id)) is not None and not (
                header.test_only or header.is_optional
            ):
                yield header, test, value.id
            elif (
                test in ("exact", "prefix")
                and read.kind == tree.SELECT
                and self._attribute_name(read) == "request.url_path"
            ):
                yield _Header(b":path", False), "prefix", value.id

    def _present_if(self, outcome: bool, node: Node, literals: Sequence[Any]) -> frozenset[bytes]:
        """The headers whose absence gives `node` the other outcome, with no error."""
        header = self._headers.get(node.id)
        if header is not None:
            return frozenset([header.key(literals)] if header.test_only and outcome else [])
        if node.kind != tree.CALL or node.name not in (tree.NOT, tree.AND, tree.OR):
            return frozenset()
        if node.name == tree.NOT:
            return self._present_if(not outcome, node.children[0], literals)
        each = [self._present_if(outcome, child, literals) for child in node.children]
        return frozenset.union(*each) if outcome == (node.name == tree.AND) else frozenset.intersection(*each)

    def _unguarded(self, node: Node, present: frozenset[bytes], literals: Sequence[Any]) -> Iterator[_Header]:
        header = self._headers.get(node.id)
        if header is not None:
            key = header.key(literals)
            if not (
                header.test_only
                or header.is_optional
                or key in present
                or key.startswith(b":")
                or key == _REQUEST_ID
            ):
                yield header
            return
        known = [present] * len(node.children)
        if node.kind == tree.CALL and node.name in (tree.AND, tree.OR):
            # The guard may stand on either side, since it absorbs the error.
            known = [present | self._present_if(node.name == tree.AND, node, literals)] * len(known)
        elif node.kind == tree.CALL and node.name == tree.CONDITIONAL:
            known[1:] = [
                present | self._present_if(taken, node.children[0], literals) for taken in (True, False)
            ]
        for child, known_there in zip(node.children, known, strict=True):
            yield from self._unguarded(child, known_there, literals)


def _branches(node: Node) -> Iterator[Node]:
    """The operands of `||`, or else the node itself."""
    if node.kind == tree.CALL and node.name == tree.OR:
        for child in node.children:
            yield from _branches(child)
    else:
        yield node


def always_fails(error: EvaluationError) -> str:
    return f"a part of this expression fails whenever it is reached: {error}"


def _warning(header: _Header, literals: Sequence[Any]) -> str:
    name = show_value(to_text(header.key(literals)))
    guard = f"has({header.attribute})" if header.attribute else f"{name} in {attributes.HEADERS}"
    return (
        f"{header.label(literals)} is an error when the header is absent, and in a matcher an error "
        f"is no match; guard it with: {guard} && ..."
    )


def _shown(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else show_value(value)
