"""The modules in a filter's folder. They come first for that filter, and nothing else can see them.

They are loaded under a package of their own, and they and the filter get an `__import__` that looks there.
"""

import builtins
import hashlib
import importlib
import os
import re
import sys
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_PREFIX = "matchgate_neighbours_"
_OUR_PACKAGE = Path(__file__).resolve().parents[1]
_FOR_FILTERS = "filters.python."


class Neighbours:
    """`texts` remembers the files that have been read, and stands in for them from then on."""

    def __init__(self, folder: Path, texts: dict[str, bytes]) -> None:
        self._folder, self.texts = str(folder), texts
        self._package = _PREFIX + hashlib.sha256(os.fsencode(folder)).hexdigest()[:12]
        self._is_in_use = False
        self._is_ours = folder.resolve() == _OUR_PACKAGE.parent
        self._file_of = cache(self._find_file)

    def builtins_for(self, file: str) -> dict[str, Any]:
        """A module never finds itself, so a filter named redis.py can import redis."""
        own = os.path.realpath(file)

        def import_module(name: str, package: str | None = None) -> ModuleType:
            return importlib.import_module(self._full_name(name, own), package)

        def import_(
            name: str,
            globals: Mapping[str, object] | None = None,
            locals: Mapping[str, object] | None = None,
            fromlist: Sequence[str] | None = (),
            level: int = 0,
        ) -> ModuleType:
            # Only C code passes an empty list, and it wants a module of its own.
            full = name if level or fromlist == [] else self._full_name(name, own)
            module = builtins.__import__(full, globals, locals, fromlist or (), level)
            if module is importlib:
                module = ModuleType(module.__name__)
                vars(module).update(vars(importlib), import_module=import_module)
                vars(module)["__getattr__"] = lambda attribute: getattr(importlib, attribute)
            elif full != name and not fromlist:
                module = sys.modules[f"{self._package}.{name.partition('.')[0]}"]
            return module

        return {**vars(builtins), "__import__": import_}

    def _full_name(self, name: str, importer: str) -> str:
        top = name.partition(".")[0]
        file = self._file_of(top) if top and not name.startswith(_FOR_FILTERS) else None
        if file is None or file == importer:
            return name
        if not self._is_in_use:
            self._is_in_use = True
            _FINDER.serve(self._package, self._folder, self)
        return f"{self._package}.{name}"

    def _find_file(self, name: str) -> str | None:
        """Of the neighbour with that name, unless it is to be imported in the usual way."""
        if name in sys.builtin_module_names or (self._is_ours and name in ("config", "filters", "proxy")):
            return None
        importlib.invalidate_caches()
        if (spec := PathFinder.find_spec(name, [self._folder])) is None:
            return None
        if spec.origin is None:
            # As in Python, a folder with no __init__.py yields to any module of its name.
            is_taken = name in sys.modules or find_spec(name) is not None
            return None if is_taken else os.path.join(self._folder, name)
        file, loaded = os.path.realpath(spec.origin), getattr(sys.modules.get(name), "__file__", None)
        # A test that has imported it expects the filter to see the same one.
        return None if loaded and os.path.realpath(loaded) == file else file


def without_package(text: str) -> str:
    """An error's text, with each neighbour named as its user names it."""
    return re.sub(rf"{_PREFIX}\w+\.", "", text)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, neighbours: Neighbours) -> None:
        super().__init__(name, path)
        self._neighbours = neighbours

    def get_code(self, fullname: str) -> CodeType:
        texts = self._neighbours.texts
        if self.path not in texts:
            texts[self.path] = self.get_data(self.path)
        return compile(texts[self.path], self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._neighbours.builtins_for(self.path)
        super().exec_module(module)


class _Finder:
    def __init__(self) -> None:
        self._served: dict[str, Neighbours] = {}

    def serve(self, package: str, folder: str, neighbours: Neighbours) -> None:
        """Like a filter, its neighbours start afresh whenever it is loaded."""
        if not self._served:
            sys.meta_path.insert(0, self)
        self._served[package] = neighbours
        for name in [name for name in sys.modules if name.startswith(package)]:
            del sys.modules[name]
        spec = ModuleSpec(package, None, is_package=True)
        spec.submodule_search_locations = [folder]
        sys.modules[package] = module_from_spec(spec)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        neighbours = self._served.get(name.partition(".")[0])
        spec = None if neighbours is None else PathFinder.find_spec(name, path)
        if neighbours and spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path, neighbours)
        return spec


_FINDER = _Finder()
