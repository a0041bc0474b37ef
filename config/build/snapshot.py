"""A whole config, built and ready to serve."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from config.loading.kinds import Key, Kind, Resources
from config.resources.clusters.cluster import ClusterSpec
from config.resources.listeners.listener import Listener
from config.resources.process.settings import Settings
from filters.core.chain.context import Shared
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problem


@dataclass(frozen=True, slots=True)
class Snapshot:
    listeners: Mapping[str, Listener] = field(default_factory=dict)
    clusters: Mapping[str, ClusterSpec] = field(default_factory=dict)
    shared: Mapping[Hashable, Shared] = field(default_factory=dict)
    resources: Resources = field(default_factory=dict)  # what it was built from
    files: Stamps = field(default_factory=dict)  # what it read, as each file was then
    warnings: tuple[Problem, ...] = ()
    reloads: int = 0  # how many there had been
    settings: Settings = field(default_factory=Settings, kw_only=True)
    file_contents: Sequence[tuple[Key, Mapping[str, bytes]]] = field(default=(), kw_only=True)

    def resources_with_files(self) -> Resources:
        """For another process to build the same from, whatever has become of the files."""
        resources = dict(self.resources)
        for key, files in self.file_contents:
            merged = dict(resources[key].files) | dict(files)
            resources[key] = replace(resources[key], files=tuple(sorted(merged.items())))
        return resources

    def changes_more_than_endpoints(self, earlier: "Snapshot") -> bool:
        old, new = earlier.resources, self.resources
        return any(old.get(key) != new.get(key) for key in {*old, *new} if key.kind is not Kind.ENDPOINTS)
