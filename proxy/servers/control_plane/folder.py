"""A folder of resource files, read and checked as a whole."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from envoy.service.discovery.v3.discovery_pb2 import DiscoveryResponse
from google.protobuf import any_pb2

from config.build.builder import Builder
from config.loading.document import SUFFIXES, Document, load_documents
from config.loading.kinds import Key, Kind, Resource, ResourceErrors
from config.loading.xds_types import path_of
from config.resources.sources import FIELDS as SOURCE_FIELDS
from filters.core.chain.api import Environment
from filters.core.chain.context import Options
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import ConfigError, Problem, Problems, Where, did_you_mean
from proxy.servers.control_plane.advice import warnings_of
from proxy.servers.control_plane.catalog import Catalog, Served, catalog_of, key_of, prepare
from proxy.servers.control_plane.short_files import ShortFiles

MAX_FILES = 10_000


@dataclass(frozen=True, slots=True)
class _Found:
    document: Document[Any]
    packed: any_pb2.Any
    path: str

    def located(self, error: ConfigError) -> ConfigError:
        return ConfigError(*map(self.document.locate, error.problems))

    @property
    def place(self) -> str:
        return self.document.locate(Problem(self.path, "")).path


class Folder:
    """With `schema_only` it takes resources that Matchgate itself would refuse."""

    def __init__(self, path: Path, environment: Environment, schema_only: bool = False) -> None:
        self._path = path
        self._environment = environment
        self._schema_only = schema_only
        self._builders: dict[Options, Builder] = {}
        # The schemas and key sets that the short files named, as they were at the last load.
        self.inlined_files: Stamps = {}
        self._found: dict[Key, _Found] = {}
        self._prepared: dict[tuple[str, bytes], Served] = {}

    def files(self) -> list[Path]:
        """Hidden names are left out: editors' drafts, and the inner workings of a Kubernetes volume."""

        def refuse(error: OSError) -> None:
            raise ConfigError(Problem(str(error.filename), f"cannot read the folder: {error.strerror}"))

        files: list[Path] = []
        for parent, folders, names in os.walk(self._path, onerror=refuse, followlinks=True):
            folders[:] = [name for name in folders if not name.startswith(".")]
            files += (
                Path(parent, n) for n in names if n.lower().endswith(SUFFIXES) and not n.startswith(".")
            )
            if len(files) > MAX_FILES:
                raise ConfigError(Problem(str(self._path), f"there are more than {MAX_FILES} files"))
        return sorted(files)

    def load(self) -> tuple[Catalog, list[Problem]]:
        """The resources and the warnings. Raises `ConfigError`, with each mistake's file and line."""
        found, short = self._read()
        options = short.options(self._environment.options)
        warnings = short.warnings()
        if not self._schema_only:
            if options not in self._builders:
                self._builders[options] = Builder(replace(self._environment, options=options))
            warnings += _check(found, self._builders[options])
        problems = Problems()
        prepared = {}
        for each in found.values():
            content = each.packed.type_url, each.packed.value
            try:
                known = self._prepared.get(content)
                prepared[content] = known or prepare(each.packed, Where(each.path), options)
            except ConfigError as error:
                problems.add(each.located(error))
        problems.raise_if_any()
        self._found, self._prepared = found, prepared
        return catalog_of(prepared.values()), warnings

    def policy_warnings(self) -> list[Problem]:
        """Of the last good load. With `schema_only` nothing was built, so nothing can be told."""
        resources = {} if self._schema_only else {key: each.packed.value for key, each in self._found.items()}
        located = []
        for key, problem in warnings_of(resources):
            path = (self._found[key].path + problem.path).removeprefix(".")
            located.append(self._found[key].document.locate(Problem(path, problem.cause)))
        return list(dict.fromkeys(located))

    def _read(self) -> tuple[dict[Key, _Found], ShortFiles]:
        files = self.files()
        if not files:
            # More likely a wrong path or an unmounted volume than a wish to stop every node.
            cause = "there is no YAML or JSON file here; to serve nothing, add one with `resources: []`"
            raise ConfigError(Problem(str(self._path), cause))
        problems = Problems()
        found: dict[Key, _Found] = {}
        short = ShortFiles(files)
        self.inlined_files = short.inlined_files
        for path in files:
            with problems:
                for each in _resources_in(path, short):
                    try:
                        key = key_of(each.packed, Where(each.path))
                        if (first := found.setdefault(key, each)) is not each:
                            raise Where(each.path).error(f"{path_of(key)} is already at {first.place}")
                    except ConfigError as error:
                        problems.add(each.located(error))
        problems.raise_if_any()
        return found, short


def _resources_in(path: Path, short: ShortFiles) -> Iterator[_Found]:
    """A file lists its resources under `resources`, holds them bare, or is a short file."""
    if short.takes(path):
        yield from (_Found(*each) for each in short.resources(path))
        return
    lists, bare = load_documents(path, DiscoveryResponse), []
    if all(document.problems and not document.message.resources for document in lists):
        lists, bare = [], load_documents(path, any_pb2.Any)
    if mistakes := [problem for each in lists or bare for problem in each.problems]:
        raise ConfigError(*mistakes)
    yield from (_Found(document, document.message, "") for document in bare)
    for document in lists:
        for at, packed in enumerate(document.message.resources):
            yield _Found(document, packed, f"resources[{at}]")


def _check(found: dict[Key, _Found], builder: Builder) -> list[Problem]:
    """Builds the resources as a proxy would. Returns the warnings."""
    resources = {key: Resource(key, each.packed.value, each.path) for key, each in found.items()}
    problems = Problems()
    warnings: list[Problem] = []
    for key, resource in list(resources.items()):
        try:
            references = builder.references(resource)
        except ConfigError as error:
            problems.add(found[key].located(error))
            continue
        for reference in references:
            if reference.source is not None:
                try:
                    SOURCE_FIELDS.check(reference.source, reference.where)
                except ConfigError as error:
                    problems.add(found[key].located(error))
            # The folder has one resource of each name, by whatever source it is asked for.
            if (served := Key(reference.key.kind, reference.key.name)) in found:
                resources[reference.key] = replace(resources[served], key=reference.key)
                continue
            near = did_you_mean(reference.key.name, (k.name for k in found if k.kind is reference.key.kind))
            cause = f"{path_of(reference.key)} is not in this folder"
            source = reference.source
            if source is not None and (source.HasField("ads") or source.HasField("self")):
                problems.add(found[key].located(reference.where.error(cause + near)))
            elif source is None and reference.key.kind is Kind.CLUSTER:
                doubt = reference.where.error(f"{cause}, so each node's bootstrap must have it{near}")
                warnings += found[key].located(doubt).problems
    problems.raise_if_any()
    try:
        builder.build(resources, dynamic_clusters=True)
    except ResourceErrors as errors:
        for blamed, error_of_one in errors.by_resource.items():
            key = Key(blamed.kind, blamed.name)
            problems.add(found[key].located(error_of_one) if key in found else error_of_one)
    problems.raise_if_any()
    return warnings
