"""The Python filters of a process: those given by `--filter`, and installed ones.

Config can only choose among these by name. It never supplies a file or a module.
"""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from google.protobuf import any_pb2

from filters.core.chain.api import FilterType, Registry
from filters.core.reading.errors import ConfigError, Problem, Problems, Where
from filters.core.reading.typed import type_name, unsupported_type

if TYPE_CHECKING:
    from filters.python.neighbours import Neighbours

ENTRY_POINT_GROUP = "matchgate.filters"

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]*")
_RESERVED = ("matchgate.", "envoy.", "xds.", "udpa.", "google.")


class PythonRegistry(Registry):
    """Looks at installed packages only when config names a type that nothing else provides."""

    def __init__(
        self,
        built_in: Sequence[Sequence[str]],
        flags: Iterable[str] = (),
        texts: dict[str, bytes] | None = None,
    ) -> None:
        super().__init__(built_in, _load_files(flags, texts))

    def find(self, typed_config: any_pb2.Any, where: Where) -> FilterType:
        self._install(type_name(typed_config, where), where)
        return super().find(typed_config, where)

    def find_for_route(self, typed_config: any_pb2.Any, where: Where) -> FilterType:
        self._install(type_name(typed_config, where), where)
        return super().find_for_route(typed_config, where)

    def knows(self, name: str) -> bool:
        return super().knows(name) or (_is_valid_name(name) and name in self._installed)

    @cached_property
    def _installed(self) -> dict[str, set[str]]:
        from importlib.metadata import entry_points

        modules: dict[str, set[str]] = {}
        for entry in entry_points(group=ENTRY_POINT_GROUP):
            modules.setdefault(entry.name, set()).add(entry.value)
        return modules

    def _install(self, name: str, where: Where) -> None:
        if super().knows(name) or not _is_valid_name(name):
            return
        if name not in self._installed:
            cause = unsupported_type(name, [*self._by_config, *self._installed])
            raise where.error(f"{cause} (a Python filter needs --filter {name}=PATH, or to be installed)")
        from filters.python.filter import filter_type_of
        from filters.python.source import load_module

        module, *others = sorted(self._installed[name])
        if others:
            raise where.error(f"both {module} and {others[0]} are installed as the filter {name}")
        if ":" in module:
            raise where.error(f"the entry point {name} must name a module, not {module}")
        try:
            filter_type = filter_type_of(load_module(name, module))
        except ConfigError as error:
            raise ConfigError(*(Problem(where.path, str(problem)) for problem in error.problems)) from None
        self._by_config[name] = self._by_route_config[name] = filter_type


def _is_valid_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None and not name.startswith(_RESERVED)


def _load_files(flags: Iterable[str], texts: dict[str, bytes] | None) -> list[FilterType]:
    problems = Problems()
    loaded: dict[str, FilterType] = {}
    folders: dict[Path, Neighbours] = {}
    for flag in flags:
        from filters.python.filter import filter_type_of
        from filters.python.source import load_file

        name, _, path = flag.partition("=")
        where = Where(f"--filter {flag}")
        with problems:
            if not path:
                raise where.error("expected NAME=PATH, such as acme.Tenants=tenants.py")
            if not _is_valid_name(name):
                raise where.error(
                    "a name starts with a letter, holds only letters, digits and _.-, and does not start "
                    "with " + " or ".join(_RESERVED)
                )
            if name in loaded:
                raise where.error(f"the name {name} is used twice")
            loaded[name] = filter_type_of(load_file(name, Path(path), texts, folders))
    problems.raise_if_any()
    return list(loaded.values())
