"""A config file as a protobuf message, with its mistakes and the line of each of its fields."""

import contextlib
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path, PurePath
from typing import Generic, TypeVar

from google.protobuf.message import Message

from config.loading.binary import BinaryReader
from config.loading.json_reader import JsonReader
from config.loading.json_syntax import parse_json
from config.loading.places import Places
from config.loading.reader import Reader
from config.loading.source import UnreadableError, check_size, decode_text, located, read_bytes
from config.loading.text_reader import TextReader
from config.loading.text_syntax import parse_text_format
from config.loading.tree import Node, Tree
from config.loading.yaml_syntax import TabIndentError, parse_yaml, without_tab_indents
from filters.core.reading.errors import MAX_PROBLEMS, Problem

BINARY_SUFFIXES = (".pb", ".binpb")
TEXT_FORMAT_SUFFIXES = (".pb_text", ".textproto", ".txtpb", ".pbtxt")
SUFFIXES = (".yaml", ".yml", ".json", *TEXT_FORMAT_SUFFIXES, *BINARY_SUFFIXES)

_LOOKS_LIKE_JSON = re.compile(r"\s*[{\[]")
_TAB_WIDTHS = (2, 4, 8)
# The two causes of the builder's that `explains` has to tell from the rest.
_MISSING_RESOURCE = re.compile(r"there is no (cluster|secret) named ")
_UNSUPPORTED = "not support"

_M = TypeVar("_M", bound=Message)


class Document(Generic[_M]):
    """`message` holds whatever could be read. It is fit for use only if there are no `problems`."""

    def __init__(self, name: str, message: _M, places: Places, problems: Iterable[Problem]) -> None:
        self.name = name
        self.message = message
        self.problems = tuple(problems)
        self._places = places
        self._incomplete = {places.parent(place) for place in places.failed}

    def locate(self, problem: Problem) -> Problem:
        """Puts the file and line before a path that starts at the message."""
        return located(self.name, self._places.lines[self._places.find(problem.path).place], problem)

    def explains(self, problem: Problem) -> bool:
        """Whether a problem found in `message`, and not yet located, only follows from one of `problems`."""
        places = self._places
        if not places.failed:
            return False
        place, exact = places.find(problem.path)
        if not places.failed.isdisjoint(places.lineage(place)):
            return True
        if (missing := _MISSING_RESOURCE.match(problem.cause)) and self._lost_a_name(f"{missing[1]}s"):
            return True
        # A message that lost a field may seem to lack something, but that cannot make it unsupported.
        return place in self._incomplete and not (exact and _UNSUPPORTED in problem.cause)

    def _lost_a_name(self, field: str) -> bool:
        """Whether a static resource of this kind may be in the file, though its name is not in `message`."""
        places = self._places
        holder, exact = places.find(f"static_resources.{field}")
        if not places.failed.isdisjoint(places.lineage(holder)) or holder in self._incomplete:
            return True
        items = (place for place in self._incomplete if exact and places.parent(place) == holder)
        names = (places.children(item).get("name") for item in items)
        return any(name is None or name in places.failed for name in names)


def load_document(path: str | PathLike[str], message_class: type[_M]) -> Document[_M]:
    """Raises ConfigError if the file cannot be read at all. Its extension tells its format."""
    return parse_document(read_file(path), str(path), message_class)


def load_documents(path: str | PathLike[str], message_class: type[_M]) -> list[Document[_M]]:
    """For a file with any number of messages: as YAML documents, as a list, or both."""
    return parse_documents(read_file(path), str(path), message_class)


def parse_document(data: bytes, name: str, message_class: type[_M]) -> Document[_M]:
    return _parse(data, name, message_class, several=False)[0]


def parse_documents(data: bytes, name: str, message_class: type[_M]) -> list[Document[_M]]:
    return _parse(data, name, message_class, several=True)


def parse_tree(data: bytes, name: str) -> Tree:
    """For a text file with one document, that no protobuf message describes."""
    try:
        check_size(len(data))
        text = decode_text(data)
        try:
            tree = _parse_text(text, PurePath(name).suffix.lower())
        except UnreadableError as error:
            raise error.discreet(text) from None
        _roots(tree, several=False)
    except UnreadableError as error:
        raise error.in_file(name) from None
    return tree


def read_file(path: str | PathLike[str]) -> bytes:
    try:
        return read_bytes(Path(path))
    except UnreadableError as error:
        raise error.in_file(str(path)) from None


def _parse(data: bytes, name: str, message_class: type[_M], several: bool) -> list[Document[_M]]:
    try:
        check_size(len(data))
        if not data:
            raise UnreadableError("the file is empty")
        if PurePath(name).suffix.lower() in BINARY_SUFFIXES:
            return [_read_binary(data, name, message_class)]
        text = decode_text(data)
        try:
            return _read_text(text, name, message_class, several)
        except TabIndentError as error:
            return _read_despite_tabs(error, text, name, message_class, several)
    except UnreadableError as error:
        raise error.in_file(name) from None


def _read_text(text: str, name: str, message_class: type[_M], several: bool) -> list[Document[_M]]:
    suffix = PurePath(name).suffix.lower()
    if not text or text.isspace():
        raise UnreadableError("the file is empty")
    try:
        tree = _parse_text(text, suffix)
    except UnreadableError as error:
        raise error.discreet(text) from None
    reader_class = TextReader if suffix in TEXT_FORMAT_SUFFIXES else JsonReader
    return [_read_tree(reader_class(tree, root), name, message_class) for root in _roots(tree, several)]


def _read_despite_tabs(
    error: TabIndentError, text: str, name: str, message_class: type[_M], several: bool
) -> list[Document[_M]]:
    """Finds the file's other mistakes too, by taking tabs to have the width that leaves the fewest."""
    readings = []
    for width in _TAB_WIDTHS:
        with contextlib.suppress(UnreadableError):
            readings.append(_read_text(without_tab_indents(text, width), name, message_class, several))
    best = min(readings, key=lambda documents: sum(len(each.problems) for each in documents), default=None)
    if not best:
        raise error
    best[0].problems = (error.in_file(name).problems + best[0].problems)[:MAX_PROBLEMS]
    return best


def _parse_text(text: str, suffix: str) -> Tree:
    if suffix in TEXT_FORMAT_SUFFIXES:
        return parse_text_format(text)
    if suffix == ".json":
        return parse_json(text)
    if _LOOKS_LIKE_JSON.match(text):
        # The YAML parser refuses some JSON, such as surrogate pairs and long keys.
        with contextlib.suppress(UnreadableError):
            return parse_json(text)
    return parse_yaml(text)


def _roots(tree: Tree, several: bool) -> list[Node]:
    if several:
        return [item for document in tree.documents for item in tree.items(document)]
    if not tree.documents:
        raise UnreadableError("the file is empty, but for comments")
    if len(tree.documents) > 1:
        raise UnreadableError(
            "a second document starts here; expected only one", tree.lines[tree.documents[1]]
        )
    return tree.documents


def _read_tree(reader: Reader, name: str, message_class: type[_M]) -> Document[_M]:
    message = message_class()
    reader.read(message)
    return Document(name, message, reader.places, (located(name, *found) for found in reader.problems))


def _read_binary(data: bytes, name: str, message_class: type[_M]) -> Document[_M]:
    reader = BinaryReader()
    message = reader.read(data, message_class)
    return Document(name, message, reader.places, (located(name, 0, found) for found in reader.problems))
