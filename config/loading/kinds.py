"""Raw config resources, from a file or from xDS, before they are built into a snapshot."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from envoy.config.core.v3.config_source_pb2 import ConfigSource

from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.file_copies import Copies


class Kind(Enum):
    """A resource type, by the full name of its message."""

    LISTENER = "envoy.config.listener.v3.Listener"
    ROUTES = "envoy.config.route.v3.RouteConfiguration"
    CLUSTER = "envoy.config.cluster.v3.Cluster"
    ENDPOINTS = "envoy.config.endpoint.v3.ClusterLoadAssignment"
    SECRET = "envoy.extensions.transport_sockets.tls.v3.Secret"
    EXTENSION = "envoy.config.core.v3.TypedExtensionConfig"
    RUNTIME = "envoy.service.runtime.v3.Runtime"
    # Not of xDS: the part of the bootstrap that holds for the whole process.
    SETTINGS = "envoy.config.bootstrap.v3.Bootstrap"

    @property
    def type_url(self) -> str:
        return f"type.googleapis.com/{self.value}"


class Key(NamedTuple):
    """Two sources may each have a resource of one name, and those are two resources."""

    kind: Kind
    name: str
    # Empty for the usual source: the bootstrap for a secret, and ADS for the other types that are named.
    source: str = ""


SETTINGS = Key(Kind.SETTINGS, "settings")


@dataclass(frozen=True, slots=True)
class Resource:
    """One resource. It is held as bytes, which are immutable, cheap to compare and easy to send on."""

    key: Key
    data: bytes
    # Where its errors start: `static_resources.listeners[0]` in a file, `listener["name"]` over xDS.
    path: str
    static: bool = False  # from the bootstrap
    files: Copies = ()  # only in a worker


Resources = Mapping[Key, Resource]


@dataclass(frozen=True, slots=True)
class Reference:
    """A resource that another one needs."""

    key: Key
    # Where to fetch it from; None for clusters and static secrets.
    source: ConfigSource | None = None
    # The place of the source, or else of the name.
    where: Where = field(default_factory=Where, compare=False)
    # Unless xDS could still bring it, its absence is an error.
    required: bool = False
    # Whether the resource that names it waits for it before going live.
    warms: bool = True

    def __post_init__(self) -> None:
        if self.source is not None:
            source = _identify(self.source, self.key.kind, self.where)
            object.__setattr__(self, "key", self.key._replace(source=source))


def _identify(source: ConfigSource, kind: Kind, where: Where) -> str:
    """The same in every process, and whatever the source's timeout. Saved state holds it."""
    match source.WhichOneof("config_source_specifier"):
        case "ads":
            return "ads" if kind is Kind.SECRET else ""
        case "self":
            # Listeners and clusters may come from different servers.
            return f"self:{where.path.partition('[')[0]}"
        case "api_config_source":
            data = source.api_config_source.SerializeToString(deterministic=True)
        case _:
            data = f"{source.path or source.path_config_source.path}\0".encode()
            data += source.path_config_source.watched_directory.path.encode()
    return hashlib.sha256(data).hexdigest()[:32]


class ResourceErrors(ConfigError):
    """Errors, by the resource at fault, so that the other resources can still be applied."""

    def __init__(self, by_resource: Mapping[Key, ConfigError]) -> None:
        super().__init__(*(problem for error in by_resource.values() for problem in error.problems))
        self.by_resource = by_resource
