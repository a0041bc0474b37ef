"""Finding a protobuf class by its full name, importing its module on demand."""

import importlib
import importlib.util
import pkgutil
from typing import Any

from google.protobuf import descriptor_pool, message_factory

_ROOTS = ("envoy", "xds", "udpa", "cel", "google")


def find_message_class(full_name: str) -> Any | None:
    """Imports nothing but generated `_pb2` modules of the xDS packages, whatever the name says."""
    found = _known_class(full_name)
    if found is not None:
        return found
    parts = full_name.split(".")
    if parts[0] not in _ROOTS or not all(part.isidentifier() for part in parts):
        return None
    package = ".".join(part for part in parts if not part[0].isupper())
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    for module in pkgutil.iter_modules(list(spec.submodule_search_locations or ()) if spec else []):
        if module.name.endswith("_pb2"):
            importlib.import_module(f"{package}.{module.name}")
    return _known_class(full_name)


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


def _known_class(full_name: str) -> Any | None:
    try:
        return message_factory.GetMessageClass(descriptor_pool.Default().FindMessageTypeByName(full_name))
    except KeyError:
        return None
