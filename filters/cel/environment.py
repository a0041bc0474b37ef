"""What the names in an expression mean."""

import functools
import importlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from google.protobuf import descriptor_pool

from filters.cel import overloads, tree, types
from filters.cel.attribute import Attributes
from filters.cel.tree import Node
from filters.cel.types import Type

_WELL_KNOWN_FILES = ("any", "duration", "empty", "field_mask", "struct", "timestamp", "wrappers")


class Referent(NamedTuple):
    kind: Literal["local", "variable", "attributes", "constant"]
    name: str  # in full
    type: Type
    value: Any = None  # of a constant: a type or an enum's number


def new_pool() -> Any:
    """A descriptor pool that holds protobuf's well-known types and nothing else."""
    pool: Any = descriptor_pool.DescriptorPool()
    for name in _WELL_KNOWN_FILES:
        pool.AddSerializedFile(
            importlib.import_module(f"google.protobuf.{name}_pb2").DESCRIPTOR.serialized_pb
        )
    return pool


_well_known_pool = functools.cache(new_pool)


@dataclass(frozen=True, eq=False)
class Environment:
    """The compiled function takes the call, then a value for each of `variables`."""

    attributes: Attributes
    unrestricted: bool = False
    variables: Mapping[str, Type] = field(default_factory=dict)
    pool: Any = None  # where message and enum names are found; by default only the well-known types
    container: str = ""  # the protobuf package that names are relative to
    functions: overloads.Functions = field(default_factory=lambda: overloads.STANDARD)
    # Where no verdict rests on it: a part that can never work is a warning, as Envoy loads it.
    is_lenient: bool = False
    has_switches: bool = False  # `cel_config` has lifted a restriction
    engine: str = "compiled"
    # Compiled shapes: see `template.py`.
    templates: dict[Any, Any] = field(default_factory=dict)

    def resolve(self, node: Node, local_names: Collection[str]) -> Referent | None:
        """What a name or a chain of selections refers to as a whole. None for a mere field of something."""
        name = tree.dotted_name(node)
        if name is None:
            return None
        first = name.partition(".")[0]
        if first in local_names:
            return Referent("local", name, types.DYN) if node.kind == tree.NAME else None
        is_field = node.kind == tree.SELECT and (first in self.attributes or first in self.variables)
        for candidate in self._candidates(name):
            if candidate in self.variables:
                return Referent("variable", candidate, self.variables[candidate])
            if candidate in self.attributes:
                return Referent("attributes", candidate, types.map_of(types.STRING, types.DYN))
            if candidate in types.NAMED_TYPES:
                return Referent("constant", candidate, types.TYPE, types.NAMED_TYPES[candidate])
            if self.unrestricted and candidate in types.LIBRARY_TYPES:
                return Referent("constant", candidate, types.TYPE, types.LIBRARY_TYPES[candidate])
            if not is_field and (constant := self._protobuf_constant(candidate)) is not None:
                return constant
        return None

    def is_metered(self, root: Node) -> bool:
        """Whether its work can outgrow its input, so that it needs a cost budget."""
        may_grow = self.unrestricted or self.has_switches
        return any(
            (may_grow and (node.kind == tree.MACRO or node.name == "_+_")) or self.calls_library(node)
            for node in tree.walk(root)
        )

    def calls_library(self, node: Node) -> bool:
        is_call = node.kind in (tree.CALL, tree.METHOD)
        found = self.functions.get((node.name, node.kind == tree.METHOD)) if is_call else None
        return found is not None and found[0].is_of_library

    def find_message(self, name: str) -> Any | None:
        return self._find_in_scope("FindMessageTypeByName", name)

    def find_enum(self, name: str) -> Any | None:
        return self._find_in_scope("FindEnumTypeByName", name)

    def _find_in_scope(self, method: str, name: str) -> Any | None:
        found = (self._find(method, candidate) for candidate in self._candidates(name))
        return next((descriptor for descriptor in found if descriptor is not None), None)

    def _candidates(self, name: str) -> Iterator[str]:
        scope = "" if name.startswith(".") else self.container
        while scope:
            yield f"{scope}.{name}"
            scope = scope.rpartition(".")[0]
        yield name.removeprefix(".")

    def _protobuf_constant(self, name: str) -> Referent | None:
        if (descriptor := self._find("FindMessageTypeByName", name)) is not None:
            return Referent("constant", name, types.TYPE, Type("message", (), descriptor))
        enum_name, _, member = name.rpartition(".")
        enum = self._find("FindEnumTypeByName", enum_name)
        numbers = {} if enum is None else {value.name: value.number for value in enum.values}
        return Referent("constant", name, types.INT, numbers[member]) if member in numbers else None

    def _find(self, method: str, name: str) -> Any | None:
        try:
            found = getattr(self.pool or _well_known_pool(), method)(name)
        except KeyError:
            return None
        return found if found.full_name == name else None
