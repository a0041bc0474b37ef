"""Finding a protobuf class by its full name, importing its module on demand."""

import functools
import importlib
import importlib.metadata
from collections.abc import Iterable
from typing import Any

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.message import Message

from filters.core.reading.later_fields import NEW_TYPES, new_class

_WELL_KNOWN = "any api duration empty field_mask source_context struct timestamp type wrappers"
# xds-protos ships a sample under this name, which the standard library's package hides.
_NOT_IMPORTABLE = "test."


def find_message_class(full_name: str) -> type[Message] | None:
    """Imports nothing but the generated modules of xds-protos and protobuf, whatever the name says."""
    if not (full_name.isascii() and full_name.replace(".", "_").isidentifier()):
        return None
    found = new_class(full_name) if full_name in NEW_TYPES else _known_class(full_name)
    # A module nearly always lives in the folder that its package names. If not, look ever further out.
    folder = full_name
    while found is None and (folder := folder.rpartition(".")[0]):
        for module in _modules_by_folder().get(folder, ()):
            importlib.import_module(module)
        found = _known_class(full_name)
    if found is None and full_name.partition(".")[0] in _roots() and full_name in message_names():
        return _known_class(full_name)
    return found


@functools.cache
def message_names() -> frozenset[str]:
    """Every message that `find_message_class` can find. Slow the first time, as it imports them all."""
    pending: list[Any] = []
    for modules in _modules_by_folder().values():
        for module in modules:
            pending += importlib.import_module(module).DESCRIPTOR.message_types_by_name.values()
    names = set()
    while pending:
        descriptor = pending.pop()
        if not descriptor.GetOptions().map_entry:
            names.add(descriptor.full_name)
            pending += descriptor.nested_types
    return frozenset(names)


def import_types_in(document: object) -> None:
    """Makes every `@type` in a JSON-like document known to protobuf."""
    pending = [document]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            if isinstance(type_url := node.get("@type"), str):
                find_message_class(type_url.rpartition("/")[2])
            pending += node.values()
        elif isinstance(node, list):
            pending += node


@functools.cache
def _modules_by_folder() -> dict[str, list[str]]:
    by_folder = {"google.protobuf": [f"google.protobuf.{name}_pb2" for name in _WELL_KNOWN.split()]}
    for path in _installed_files():
        module = path.removesuffix(".py").replace("/", ".")
        if path.endswith("_pb2.py") and not module.startswith(_NOT_IMPORTABLE):
            by_folder.setdefault(module.rpartition(".")[0], []).append(module)
    return by_folder


def _installed_files() -> Iterable[str]:
    # `Distribution.files` gives the same, at many times the cost to each start.
    record = importlib.metadata.distribution("xds-protos").read_text("RECORD") or ""
    return (line.partition(",")[0] for line in record.splitlines())


@functools.cache
def _roots() -> frozenset[str]:
    return frozenset(folder.partition(".")[0] for folder in _modules_by_folder())


def _known_class(full_name: str) -> type[Message] | None:
    try:
        return message_factory.GetMessageClass(descriptor_pool.Default().FindMessageTypeByName(full_name))
    except KeyError:
        return None
