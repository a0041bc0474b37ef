"""The bootstrap file: the static resources, and where the dynamic ones come from."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from envoy.config.bootstrap.v3 import bootstrap_pb2
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import Locality, Node
from envoy.config.core.v3.config_source_pb2 import ApiConfigSource, ConfigSource
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import Secret

from config.build.builder import Builder
from config.build.snapshot import Snapshot
from config.loading.document import Document, load_document
from config.loading.kinds import Key, Kind, Resource, Resources
from config.resources import admin as admin_reader
from config.resources.admin import Admin, read_admin
from config.resources.clusters import defaults
from config.resources.clusters.defaults import ClusterDefaults, read_cluster_defaults
from config.resources.process import settings
from config.resources.sources import check_sources
from filters.core.reading import addresses
from filters.core.reading.errors import ConfigError, Problem, Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields

FIELDS = Fields(
    {
        bootstrap_pb2.Bootstrap: "node static_resources dynamic_resources admin",
        bootstrap_pb2.Bootstrap.StaticResources: "listeners clusters secrets",
        bootstrap_pb2.Bootstrap.DynamicResources: "lds_config cds_config ads_config",
        Node: "id cluster metadata locality user_agent_name user_agent_version client_features",
        Locality: "region zone sub_zone",
        **dict.fromkeys((Listener, Cluster, Secret, ConfigSource, ApiConfigSource), CHECKED_BY_READER),
    },
    admin_reader.FIELDS,
    settings.FIELDS,
    defaults.FIELDS,
)

_STATIC = {"listeners": Kind.LISTENER, "clusters": Kind.CLUSTER, "secrets": Kind.SECRET}


@dataclass(frozen=True, slots=True)
class Bootstrap:
    """Fit for use once `build_static` has passed, which reports its `problems` with its resources'."""

    document: Document[bootstrap_pb2.Bootstrap]
    path: Path | None
    resources: Resources
    admin: Admin | None
    problems: tuple[Problem, ...]
    warnings: tuple[Problem, ...]
    cluster_defaults: ClusterDefaults

    @property
    def message(self) -> bootstrap_pb2.Bootstrap:
        return self.document.message

    @property
    def has_dynamic_clusters(self) -> bool:
        return self.message.dynamic_resources.HasField("cds_config")

    def build_static(self, builder: Builder, layers: Resources | None = None) -> Snapshot:
        """A snapshot of the static resources. Raises ConfigError with every mistake and its line.

        `layers` are the runtime layers that have come by RTDS.
        """
        resources = {**self.resources, **(layers or {})}
        problems = list(self.problems)
        builder.consult(resources)
        try:
            check_sources(self.message, self.resources, builder.references)
        except ConfigError as error:
            problems += error.problems
        try:
            snapshot = builder.build(resources, dynamic_clusters=self.has_dynamic_clusters)
        except ConfigError as error:
            problems += error.problems
        problems = [problem for problem in problems if not self.document.explains(problem)]
        if problems or self.document.problems:
            raise ConfigError(*self.document.problems, *self.locate(problems))
        return snapshot

    def locate(self, problems: Iterable[Problem]) -> list[Problem]:
        """Puts the file and line before each problem whose place is in this file."""
        own = tuple(self.message.DESCRIPTOR.fields_by_name)
        return [self.document.locate(p) if p.path.startswith(own) else p for p in problems]


def load_bootstrap(path: Path) -> Bootstrap:
    """Raises ConfigError only if the file cannot be read at all."""
    return read_bootstrap(load_document(path, bootstrap_pb2.Bootstrap), path)


def read_bootstrap(document: Document[bootstrap_pb2.Bootstrap], path: Path | None = None) -> Bootstrap:
    message, where = document.message, Where()
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    cluster_defaults = ClusterDefaults()
    with problems:
        cluster_defaults = read_cluster_defaults(message, where)
    admin = None
    with problems:
        admin = read_admin(message.admin, where / "admin")
    resources: dict[Key, Resource] = {}
    for field, kind in _STATIC.items():
        for at, item in enumerate(getattr(message.static_resources, field)):
            place = where / "static_resources" / field / at
            key = Key(kind, item.name or _name_for(item, place))
            if key in resources:
                problems.add((place / "name").error(f"{resources[key].path} is named {key.name!r} too"))
                key = Key(kind, place.path)
            resources[key] = Resource(key, item.SerializeToString(deterministic=True), place.path, True)
    if (whole := settings.settings_resource(message)) is not None:
        resources[whole.key] = whole
    try:
        problems.raise_if_any()
        found: tuple[Problem, ...] = ()
    except ConfigError as error:
        found = error.problems
    return Bootstrap(document, path, resources, admin, found, tuple(where.warnings), cluster_defaults)


def _name_for(item: Listener | Cluster | Secret, where: Where) -> str:
    """A listener may go without a name. It is then known by its address, which stays put across reloads."""
    if not isinstance(item, Listener):
        return where.path
    socket = item.address.socket_address
    return item.address.pipe.path or str(addresses.Address(socket.address, socket.port_value)) or where.path
