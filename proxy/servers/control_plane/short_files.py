"""The short files in a control plane's folder."""

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from google.protobuf import any_pb2

from config.build.bootstrap import as_short_file
from config.loading.document import read_file
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError, Problem

if TYPE_CHECKING:
    from config.short.document import ShortDocument


class ShortFiles:
    def __init__(self, paths: list[Path]) -> None:
        self._documents: dict[Path, ShortDocument] = {}
        self._unreadable: dict[Path, ConfigError] = {}
        self._key_sets: set[Path] = set()
        for path in paths:
            # One that cannot be opened is reported with the other files.
            with contextlib.suppress(ConfigError):
                self._read(path, read_file(path))
        self.inlined_files = {
            path: stamp for each in self._documents.values() for path, stamp in each.files.items()
        }
        self._inlined = {os.path.realpath(path) for path in self.inlined_files}

    def _read(self, path: Path, data: bytes) -> None:
        try:
            if (document := as_short_file(data, path, "fleet")) is not None:
                self._documents[path] = document
            elif _is_key_set(data):
                self._key_sets.add(path)
        except ConfigError as error:
            self._unreadable[path] = error

    def takes(self, path: Path) -> bool:
        """Whether it is a short file, a file that one names, or a key set that none names any more."""
        is_own = path in self._documents or path in self._unreadable or path in self._key_sets
        return is_own or os.path.realpath(path) in self._inlined

    def resources(self, path: Path) -> Iterator[tuple["ShortDocument", any_pb2.Any, str]]:
        """Each with its path in the expansion. Raises ConfigError."""
        if path in self._unreadable:
            raise self._unreadable[path]
        if (document := self._documents.get(path)) is None:
            return
        if document.problems:
            raise ConfigError(*document.problems)
        for field in ("listeners", "clusters"):
            for at, resource in enumerate(getattr(document.message.static_resources, field)):
                packed = any_pb2.Any()
                packed.Pack(resource, deterministic=True)
                yield document, packed, f"static_resources.{field}[{at}]"

    def options(self, given: Options) -> Options:
        """Those under which the proxies have to run."""
        needs_flag = any(document.unrestricted for document in self._documents.values())
        return replace(given, cel_unrestricted=True) if needs_flag else given

    def warnings(self) -> list[Problem]:
        found: list[Problem] = []
        for document in self._documents.values():
            form = document.form
            found += document.warnings
            found += (
                document.at(s, "this needs --cel-unrestricted on the proxies") for s in document.unrestricted
            )
            if form.admin:
                found.append(document.at(form.admin.spot, "xDS cannot set this; each proxy's bootstrap does"))
            if form.tls:
                found.append(document.at(form.tls.spot, "each proxy reads these files from its own disk"))
        return found


def _is_key_set(data: bytes) -> bool:
    with contextlib.suppress(ValueError, RecursionError):
        return (
            b'"keys"' in data and isinstance(content := json.loads(data), dict) and list(content) == ["keys"]
        )
    return False
