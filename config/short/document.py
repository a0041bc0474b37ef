"""Reading a short file. It comes out as a bootstrap whose places are those that the user wrote."""

import re
from pathlib import Path
from typing import Literal

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.core.v3.base_pb2 import DataSource

from config.loading.document import Document, parse_tree
from config.loading.json_reader import JsonReader
from config.loading.source import decode_text, located
from config.loading.tree import MAPPING
from config.short.expansion import expand
from config.short.for_envoy import check_for_envoy
from config.short.form import FORM, Form
from config.short.marks import Mark, graft
from config.short.protos import read_protos
from config.short.rules import read_rules
from config.short.shapes import Json, Source, Spot, Text
from filters.core.reading.data_source import Stamps, read_data
from filters.core.reading.errors import ConfigError, Problem, Where

# A fleet's proxies do not have the files that lie beside the short file.
Target = Literal["matchgate", "envoy", "fleet"]

_FIRST_KEY = re.compile(r"""^(?:[ \t]*"matchgate"|matchgate)[ \t]*:""", re.MULTILINE)


class ShortDocument(Document[Bootstrap]):
    """`locate` takes a path of the expansion, and gives the line and the key that it came from."""

    def __init__(self, source: Source, data: bytes, target: Target) -> None:
        self.data = data
        self._source = source
        # What the expansion was made from, apart from the short file itself.
        self.files: Stamps = {}
        root = source.tree.documents[0]
        self.form: Form = FORM.read(source, root, Spot("", source.tree.lines[root]))
        self.protos = read_protos(self.form, source, self.files)
        self.rules = read_rules(self.form, self.protos, source)
        if target == "envoy":
            check_for_envoy(self.form, self.rules, source)
        read_keys = self._inline if target == "fleet" else lambda path: {"filename": path}
        expansion = expand(self.form, self.rules, self.protos, source, target == "envoy", read_keys)
        self.routes = expansion.routes

        marks: dict[str, Mark] = {}
        reader = JsonReader(
            source.tree, graft(source.tree, expansion.bootstrap, self.form.spot.line, "", marks)
        )
        message = Bootstrap()
        reader.read(message)
        super().__init__(source.name, message, reader.places, ())
        found = ((reader.places.find(path), mark) for path, mark in marks.items())
        self._marks = {place: mark for (place, is_exact), mark in found if is_exact}
        for line, problem in reader.problems:
            source.fail(Spot(self.spot_of(problem.path).path, line), problem.cause)
        self.problems, self.warnings = (
            tuple(problem for _, problem in sorted(each, key=lambda found: found[0]))
            for each in (source.errors, source.warnings)
        )

    @property
    def unrestricted(self) -> list[Spot]:
        """The conditions that need --cel-unrestricted where the expansion runs without the short file."""
        conditions = (condition for rule in self.rules for condition in rule.conditions)
        return [each.written.spot for each in conditions if each.may_concatenate or not each.is_restricted]

    def spot_of(self, path: str) -> Spot:
        places = self._places
        place = places.find(path).place
        marked = next((each for each in reversed(places.lineage(place)) if each in self._marks), None)
        if marked is None:
            return Spot()
        spot, is_verbatim = self._marks[marked]
        if not is_verbatim:
            return spot
        return Spot(spot.path + places.path(place).removeprefix(places.path(marked)), places.lines[place])

    def locate(self, problem: Problem) -> Problem:
        if problem in self.warnings:
            return problem
        spot = self.spot_of(problem.path)
        return self.at(spot if spot.path else Spot(problem.path.partition(".")[0]), problem.cause)

    def at(self, spot: Spot, cause: str) -> Problem:
        return located(self.name, spot.line, Problem(spot.path, cause))

    def _inline(self, path: Text) -> Json:
        try:
            keys = read_data(DataSource(filename=path), Where(), self.files)
        except ConfigError as error:
            self._source.fail(path.spot, error.problems[0].cause)
            return {"filename": path}
        return {"inline_string": keys.decode("utf-8-sig", "replace")}


def parse_short(data: bytes, path: Path, target: Target = "matchgate") -> ShortDocument | None:
    """None if it is not a short file. Raises ConfigError only if it cannot be read at all."""
    try:
        tree = parse_tree(data, str(path))
    except ConfigError:
        # The reader of the long form says as much, and takes several documents where they are allowed.
        if _FIRST_KEY.search(decode_text(data)):
            raise
        return None
    root = tree.documents[0]
    keys = (
        {tree.texts[key].lower() for key, _ in tree.entries(root)} if tree.kinds[root] == MAPPING else set()
    )
    if "matchgate" not in keys and ("backends" not in keys or "static_resources" in keys):
        return None
    return ShortDocument(Source(str(path), tree, path.absolute().parent), data, target)
