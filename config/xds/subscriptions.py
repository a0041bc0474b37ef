"""The open transports: one for each server from which something is needed."""

from collections.abc import Container, Mapping
from importlib.metadata import version

from envoy.config.core.v3.base_pb2 import Node

from config.loading.kinds import Key, Kind
from config.loading.xds_types import WILDCARD, WILDCARD_KINDS
from config.resources.sources import GrpcServer, RestServer, Server, Source
from config.xds.grpc_stream import GrpcStream
from config.xds.polling import FilePoller, RestPoller
from config.xds.transport import Client, Names, Transport
from config.xds.updates import Receiver
from filters.core.chain.api import Environment

_FEATURES = ("xds.config.supports-resource-ttl", "xds.config.supports-resource-in-sotw")


def names_by_server(needed: Mapping[Key, Source]) -> dict[Server, Names]:
    names: dict[Server, dict[Kind, set[str]]] = {}
    for key, source in needed.items():
        name = WILDCARD if key.kind in WILDCARD_KINDS else key.name
        names.setdefault(source.server, {}).setdefault(key.kind, set()).add(name)
    return {
        server: {kind: frozenset(each) for kind, each in by_kind.items()} for server, by_kind in names.items()
    }


class Subscriptions:
    def __init__(self, node: Node, environment: Environment, receiver: Receiver) -> None:
        self._client = Client(_introduced(node), environment, receiver)
        self.transports: dict[Server, Transport] = {}

    @property
    def lost(self) -> frozenset[Server]:
        return frozenset(server for server, transport in self.transports.items() if transport.lost)

    def update(self, names: Mapping[Server, Names], not_yet_live: Container[Key] = ()) -> None:
        for server in self.transports.keys() - names.keys():
            self.transports.pop(server).close()
        for server, wanted in names.items():
            if server not in self.transports:
                # A try before its cluster has its secrets would only fail, and put off the next one.
                if isinstance(server, GrpcServer) and all(
                    Key(Kind.CLUSTER, target.cluster) in not_yet_live for target in server.targets
                ):
                    continue
                self.transports[server] = self._open(server)
            self.transports[server].subscribe(wanted)

    def _open(self, server: Server) -> Transport:
        if isinstance(server, GrpcServer):
            return GrpcStream(server, self._client)
        if isinstance(server, RestServer):
            return RestPoller(server, self._client)
        return FilePoller(server, self._client)


def _introduced(node: Node) -> Node:
    introduced = Node()
    introduced.CopyFrom(node)
    introduced.user_agent_name = node.user_agent_name or "matchgate"
    if node.WhichOneof("user_agent_version_type") is None:
        introduced.user_agent_version = version("matchgate")
    introduced.client_features.extend(each for each in _FEATURES if each not in node.client_features)
    return introduced
