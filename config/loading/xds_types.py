"""What the xDS protocol says about each resource type."""

from dataclasses import dataclass

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.route.v3.route_pb2 import RouteConfiguration
from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import Secret
from envoy.service.runtime.v3.rtds_pb2 import Runtime
from google.protobuf.message import Message
from google.protobuf.wrappers_pb2 import StringValue

from config.loading.kinds import Key, Kind
from filters.core.reading.errors import Where

WILDCARD = "*"
# These are subscribed to as a whole, and a state-of-the-world response deletes those that it leaves out.
WILDCARD_KINDS = (Kind.CLUSTER, Kind.LISTENER)

ADS_SERVICE = "envoy.service.discovery.v3.AggregatedDiscoveryService"


@dataclass(frozen=True, slots=True)
class Api:
    short_name: str  # in metrics, logs and the status
    noun: str  # starts the path of an error
    message: type[Message]
    service: str
    method: str  # follows `Stream` or `Delta`
    rest_name: str


def _api(
    short_name: str, noun: str, message: type[Message], package: str, subject: str, rest_name: str
) -> Api:
    service = f"envoy.service.{package}.v3.{subject}DiscoveryService"
    return Api(short_name, noun, message, service, f"{subject}s", rest_name)


# In the order in which a client asks for them, and a server sends them.
APIS = {
    Kind.RUNTIME: Api(
        "rtds", "runtime", Runtime, "envoy.service.runtime.v3.RuntimeDiscoveryService", "Runtime", "runtime"
    ),
    Kind.SECRET: _api("sds", "secret", Secret, "secret", "Secret", "secrets"),
    Kind.CLUSTER: _api("cds", "cluster", Cluster, "cluster", "Cluster", "clusters"),
    Kind.ENDPOINTS: _api("eds", "endpoints", ClusterLoadAssignment, "endpoint", "Endpoint", "endpoints"),
    Kind.EXTENSION: _api(
        "ecds", "extension", TypedExtensionConfig, "extension", "ExtensionConfig", "extension_configs"
    ),
    Kind.LISTENER: _api("lds", "listener", Listener, "listener", "Listener", "listeners"),
    Kind.ROUTES: _api("rds", "route_config", RouteConfiguration, "route", "Route", "routes"),
}

MESSAGES = {kind: api.message for kind, api in APIS.items()} | {Kind.SETTINGS: Bootstrap}

_BY_NAME = {kind.value: kind for kind in APIS}


def kind_of(type_url: str) -> Kind | None:
    return _BY_NAME.get(type_url.rpartition("/")[2])


def name_in(data: bytes) -> str:
    """Every type has its name in field 1, so the rest need not be decoded. Raises `DecodeError`."""
    return StringValue.FromString(data).value


def path_of(key: Key) -> str:
    """Such as `listener["main"]`."""
    return Where(APIS[key.kind].noun if key.kind in APIS else "bootstrap").key(key.name).path
