"""The bootstrap file: the static resources, and where the dynamic ones come from."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from envoy.config.bootstrap.v3 import bootstrap_pb2
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import Locality, Node
from envoy.config.core.v3.config_source_pb2 import ApiConfigSource, ConfigSource
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.trace.v3.http_tracer_pb2 import Tracing
from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import Secret

from config.build.builder import Builder
from config.build.parsing import SILENT_ON_HTTP2
from config.build.snapshot import Snapshot
from config.loading.document import BINARY_SUFFIXES, TEXT_FORMAT_SUFFIXES, Document, parse_document, read_file
from config.loading.kinds import Key, Kind, Resource, Resources
from config.loading.source import UnreadableError, decode_text
from config.resources import admin as admin_reader
from config.resources.admin import Admin, read_admin
from config.resources.clusters import defaults
from config.resources.clusters.defaults import ClusterDefaults, read_cluster_defaults
from config.resources.process import settings
from config.resources.sources import check_sources
from filters.core.chain.api import Step
from filters.core.reading import addresses
from filters.core.reading.errors import ConfigError, Problem, Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields

if TYPE_CHECKING:
    from config.short.document import ShortDocument, Target

FIELDS = Fields(
    {
        bootstrap_pb2.Bootstrap: "node static_resources dynamic_resources tracing admin",
        bootstrap_pb2.Bootstrap.StaticResources: "listeners clusters secrets",
        bootstrap_pb2.Bootstrap.DynamicResources: "lds_config cds_config ads_config",
        Node: "id cluster metadata locality user_agent_name user_agent_version client_features",
        Tracing: CHECKED_BY_READER,
        Locality: "region zone sub_zone",
        **dict.fromkeys((Listener, Cluster, Secret, ConfigSource, ApiConfigSource), CHECKED_BY_READER),
    },
    admin_reader.FIELDS,
    settings.FIELDS,
    defaults.FIELDS,
)

_OPENTELEMETRY = "/envoy.config.trace.v3.OpenTelemetryConfig"
_STATIC = {"listeners": Kind.LISTENER, "clusters": Kind.CLUSTER, "secrets": Kind.SECRET}
# Spares nearly every bootstrap a second parse, and the import of the short file's reader.
_MAY_BE_SHORT = re.compile(r"""(?:^|[{,])[ \t]*["']?(?:matchgate|backends)["']?[ \t]*:""", re.M | re.I)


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
    short: "ShortDocument | None" = None  # the document, if it is a short file
    overlay: bootstrap_pb2.Bootstrap | None = None  # what flags merged over a short file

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
        found = [self.document.locate(p) if p.path.startswith(own) else p for p in problems]
        if self.short is None:
            return found
        # What it says once may stand in its expansion several times. Its `protocol: http1` is no oversight.
        return [problem for problem in dict.fromkeys(found) if problem.cause != SILENT_ON_HTTP2]

    def reword(self, steps: list[Step]) -> list[Step]:
        """An explanation or a description, in the words that the file used."""
        if self.short is None:
            return steps
        from config.short.wording import reword

        return reword(steps, self.short)

    def renewed(self) -> "Bootstrap":
        """The same text, with what the files that it names hold now."""
        short = self.short and as_short_file(self.short.data, Path(self.short.name), "matchgate")
        if short is None:
            return self
        if self.overlay is not None:
            short.message.MergeFrom(self.overlay)
        return replace(read_short(short, self.path), overlay=self.overlay)


def load_bootstrap(path: Path, target: "Target" = "matchgate") -> Bootstrap:
    """Reads either form. Raises ConfigError only if the file cannot be read at all."""
    return parse_bootstrap(read_file(path), path, target)


def parse_bootstrap(data: bytes, path: Path, target: "Target" = "matchgate") -> Bootstrap:
    if (short := as_short_file(data, path, target)) is None:
        return read_bootstrap(parse_document(data, str(path), bootstrap_pb2.Bootstrap), path)
    return read_short(short, path)


def read_short(short: "ShortDocument", path: Path | None = None) -> Bootstrap:
    bootstrap = read_bootstrap(short, path)
    return replace(bootstrap, short=short, warnings=short.warnings + bootstrap.warnings)


def as_short_file(data: bytes, path: Path, target: "Target") -> "ShortDocument | None":
    try:
        if path.suffix.lower() in BINARY_SUFFIXES + TEXT_FORMAT_SUFFIXES:
            return None
        if not _MAY_BE_SHORT.search(decode_text(data)):
            return None
    except UnreadableError:
        return None
    from config.short.document import parse_short

    return parse_short(data, path, target)


def read_bootstrap(document: Document[bootstrap_pb2.Bootstrap], path: Path | None = None) -> Bootstrap:
    message, where = document.message, Where()
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    cluster_defaults = ClusterDefaults()
    with problems:
        cluster_defaults = read_cluster_defaults(message, where)
    if message.HasField("tracing") and not message.tracing.http.typed_config.type_url.endswith(
        _OPENTELEMETRY
    ):
        (where / "tracing").warn("this field has no effect in Matchgate")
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
