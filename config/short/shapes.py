"""The shapes that a value of a short file can have. Each reads a node, and gives its own JSON Schema."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from config.loading.scalars import ScalarError
from config.loading.source import located
from config.loading.tree import BROKEN, INHERITED, LIST, MAPPING, NULL, Node, Tree, shown
from filters.core.reading.errors import MAX_PROBLEMS, Problem, Where, did_you_mean

Json = dict[str, Any]


class Spot(NamedTuple):
    """Where something was written: `filters[1].unless`, and its line."""

    path: str = ""
    line: int = 0

    def at(self, step: str | int, line: int) -> "Spot":
        where = Where(self.path)
        is_odd = isinstance(step, str) and not step.isidentifier()
        return Spot((where.key(str(step)[:100]) if is_odd else where / step).path, line)


class Text(str):
    """A string that knows where it was written."""

    spot: Spot

    def __new__(cls, text: str, spot: Spot) -> "Text":
        self = super().__new__(cls, text)
        self.spot = spot
        return self


class Verbatim(NamedTuple):
    """A part of the file that goes into the expansion as it is."""

    node: Node
    spot: Spot


@dataclass(slots=True)
class Source:
    """A file that is being read, and what has been found wrong with it."""

    name: str
    tree: Tree
    folder: Path
    errors: dict[tuple[int, Problem], None] = field(default_factory=dict)
    warnings: dict[tuple[int, Problem], None] = field(default_factory=dict)

    def fail(self, spot: Spot, cause: str) -> None:
        self._note(self.errors, spot, cause)

    def warn(self, spot: Spot, cause: str) -> None:
        self._note(self.warnings, spot, cause)

    def _note(self, found: dict[tuple[int, Problem], None], spot: Spot, cause: str) -> None:
        if len(found) < MAX_PROBLEMS:
            found[spot.line, located(self.name, spot.line, Problem(spot.path, cause))] = None


class Shape:
    def read(self, source: Source, node: Node, spot: Spot) -> Any:
        """None after a mistake, which it has reported."""
        raise NotImplementedError

    def schema(self) -> Json:
        raise NotImplementedError


@dataclass(frozen=True)
class Scalar(Shape):
    """`convert` gets the text as it was typed, and raises ScalarError."""

    expected: str
    convert: Callable[[Text, Source], Any]
    json: Json

    def read(self, source: Source, node: Node, spot: Spot) -> Any:
        tree = source.tree
        try:
            if tree.kinds[node] >= NULL:
                raise ScalarError(tree.mismatch(node, self.expected))
            if not tree.texts[node].strip():
                raise ScalarError(f"expected {self.expected}, found nothing")
            return self.convert(Text(tree.texts[node], spot), source)
        except ScalarError as error:
            source.fail(spot, str(error))
            return None

    def schema(self) -> Json:
        return self.json


@dataclass(frozen=True)
class AnyMapping(Shape):
    def read(self, source: Source, node: Node, spot: Spot) -> Verbatim | None:
        if source.tree.kinds[node] == MAPPING:
            return Verbatim(node, spot)
        source.fail(spot, source.tree.mismatch(node, "a mapping"))
        return None

    def schema(self) -> Json:
        return {"type": "object"}


@dataclass(frozen=True)
class ListOf(Shape):
    """One item may stand without brackets."""

    item: Shape
    may_be_empty: bool = False

    def read(self, source: Source, node: Node, spot: Spot) -> tuple[Any, ...] | None:
        tree = source.tree
        if tree.kinds[node] == NULL and self.may_be_empty:
            return ()
        if tree.kinds[node] != LIST:
            found = [self.item.read(source, node, spot)]
        else:
            items = enumerate(tree.children(node))
            found = [self.item.read(source, item, spot.at(at, tree.lines[item])) for at, item in items]
        if not (found or self.may_be_empty):
            source.fail(spot, "the list is empty")
        return tuple(item for item in found if item is not None) or (() if self.may_be_empty else None)

    def schema(self) -> Json:
        item = self.item.schema()
        several = {"type": ["array", "null"]} if self.may_be_empty else {"type": "array", "minItems": 1}
        return {"anyOf": [{**several, "items": item}, item]}


@dataclass(frozen=True)
class MapOf(Shape):
    """A value that is wrong reads as None, so that its name is still known."""

    value: Shape
    expected: str

    def read(self, source: Source, node: Node, spot: Spot) -> dict[Text, Any] | None:
        entries = _entries(source, node, spot, self.expected)
        if entries is None:
            return None
        if not entries:
            source.fail(spot, f"expected {self.expected}, found nothing")
        return {name: self.value.read(source, value, name.spot) for name, value in entries.items()}

    def schema(self) -> Json:
        return {"type": "object", "minProperties": 1, "additionalProperties": self.value.schema()}


@dataclass(frozen=True)
class Either(Shape):
    """A mapping has the `long` shape, and anything else the `short` one, whose result `widen` converts."""

    long: Shape
    short: Shape
    widen: Callable[[Any, Spot], Any]

    def read(self, source: Source, node: Node, spot: Spot) -> Any:
        if source.tree.kinds[node] == MAPPING:
            return self.long.read(source, node, spot)
        value = self.short.read(source, node, spot)
        return None if value is None else self.widen(value, spot)

    def schema(self) -> Json:
        return {"anyOf": [self.long.schema(), self.short.schema()]}


@dataclass(frozen=True, kw_only=True)
class Written:
    """The base of what `Record` reads."""

    spot: Spot
    # Of every key that was written, even if its value is wrong.
    spots: Mapping[str, Spot] = field(default_factory=dict)

    def spot_of(self, key: str) -> Spot:
        return self.spots.get(key, self.spot)


def key(shape: Shape, help: str, default: Any = dataclasses.MISSING, required: bool = False) -> Any:
    """A field of a `Written`. A `required` one has its default only while other mistakes are sought."""
    is_required = required or default is dataclasses.MISSING
    return field(default=default, metadata={"shape": shape, "help": help, "required": is_required})


class Record(Shape):
    """A mapping with the keys of a `Written`. Of `verbs`, exactly one must be there."""

    def __init__(self, kind: type[Written], verbs: tuple[str, ...] = ()) -> None:
        self._kind = kind
        self._verbs = verbs
        self._keys = {each.name: each for each in dataclasses.fields(kind) if each.metadata}

    def read(self, source: Source, node: Node, spot: Spot) -> Any:
        entries = _entries(source, node, spot, "a mapping")
        if entries is None:
            return None
        values, spots = {}, {}
        for written, value in entries.items():
            name = str(written)
            if name not in self._keys:
                hint = did_you_mean(name.lower(), self._keys)
                choices = hint or f"; the keys here are {', '.join(self._keys)}"
                source.fail(written.spot, f"unknown key {shown(name)}{choices}")
                # So that the absence of what was meant causes no second error.
                spots.update({meant: written.spot for meant in self._keys if repr(meant) in hint})
                continue
            spots[name] = written.spot
            if (result := self._keys[name].metadata["shape"].read(source, value, written.spot)) is not None:
                values[name] = result
        for name, each in self._keys.items():
            if each.metadata["required"] and name not in spots:
                source.fail(spot, f"{name!r} is missing. {each.metadata['help']}")
        if self._verbs:
            verbs = [name for name in entries if name in self._verbs]
            if spots.keys().isdisjoint(self._verbs):
                source.fail(spot, f"an entry needs one of {', '.join(self._verbs)}")
            for verb in verbs[1:]:
                source.fail(verb.spot, f"this entry is already a {verbs[0]!r}; start another with a dash")
        if any(
            each.default is dataclasses.MISSING and name not in values for name, each in self._keys.items()
        ):
            return None
        return self._kind(spot=spot, spots=spots, **values)

    def schema(self) -> Json:
        keys = {name: each.metadata for name, each in self._keys.items()}
        schema: Json = {
            "type": "object",
            "properties": {n: {"description": k["help"], **k["shape"].schema()} for n, k in keys.items()},
            "required": [name for name, each in keys.items() if each["required"]],
            "additionalProperties": False,
        }
        return schema | {"oneOf": [{"required": [verb]} for verb in self._verbs]} if self._verbs else schema


def _entries(source: Source, node: Node, spot: Spot, expected: str) -> dict[Text, Node] | None:
    tree = source.tree
    if tree.kinds[node] != MAPPING:
        source.fail(spot, tree.mismatch(node, expected))
        return None
    entries: dict[Text, Node] = {}
    lines: dict[str, int] = {}
    for name, value in tree.entries(node):
        text, line = tree.texts[name], tree.lines[name]
        if tree.kinds[name] >= MAPPING or not text:
            hint = "" if tree.kinds[name] == BROKEN else "; if this is a template, render it first"
            source.fail(Spot(spot.path, line), tree.mismatch(name, "a key") + hint)
        elif text not in lines:
            entries[Text(text, spot.at(text, line))], lines[text] = value, line
        elif tree.kinds[name] != INHERITED:
            source.fail(
                spot.at(text, line), f"duplicate key {shown(text)}; it is also set on line {lines[text]}"
            )
    return entries
