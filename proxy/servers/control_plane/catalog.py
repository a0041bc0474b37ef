"""One whole set of resources, ready to be sent."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from google.protobuf import any_pb2, json_format
from google.protobuf.message import Message

from config.loading.kinds import Key, Kind
from config.loading.types import import_types_in
from config.loading.xds_types import APIS, kind_of, name_in
from filters.core.chain.context import Options
from filters.core.reading.errors import Problems, Where
from filters.core.reading.typed import decode, unsupported_type
from proxy.servers.control_plane.cel import check_expressions


@dataclass(frozen=True, slots=True)
class Served:
    key: Key
    data: bytes
    version: str  # a digest of `data`, so it means the same after a restart
    # For a cluster, the name of its endpoints. Envoy wants them again whenever the cluster changes.
    endpoints: str = ""

    def packed(self) -> any_pb2.Any:
        return any_pb2.Any(type_url=self.key.kind.type_url, value=self.data)


Catalog = Mapping[Kind, Mapping[str, Served]]


def catalog_of(resources: Iterable[Served]) -> Catalog:
    catalog: dict[Kind, dict[str, Served]] = {kind: {} for kind in APIS}
    for served in resources:
        catalog[served.key.kind][served.key.name] = served
    return catalog


def version_of(resources: Iterable[Served]) -> str:
    return _digest("".join(sorted(served.version for served in resources)).encode())


def key_of(packed: any_pb2.Any, where: Where) -> Key:
    kind = kind_of(packed.type_url)
    if kind is None:
        raise where.error(unsupported_type(packed.type_url.rpartition("/")[2], [each.value for each in APIS]))
    if not (name := name_in(packed.value)):
        raise (where / ("cluster_name" if kind is Kind.ENDPOINTS else "name")).error("a name is required")
    return Key(kind, name)


def prepare(packed: any_pb2.Any, where: Where, options: Options) -> Served:
    key = key_of(packed, where)
    message = decode(APIS[key.kind].message, packed.value, where)
    data = check_expressions(message, where, options)
    endpoints = (message.eds_cluster_config.service_name or key.name) if isinstance(message, Cluster) else ""
    return Served(key, data, _digest(data), endpoints)


def prepare_all(resources: Iterable[Message | dict[str, Any]], options: Options) -> Catalog:
    """Each resource is a message, or its JSON form with an "@type". Raises `ConfigError`."""
    prepared: dict[Key, Served] = {}
    problems = Problems()
    for at, resource in enumerate(resources):
        where = Where("resources") / at
        with problems:
            served = prepare(_pack(resource, where), where, options)
            if prepared.setdefault(served.key, served) is not served:
                raise where.error(f"{served.key.name!r} is given more than once")
    problems.raise_if_any()
    return catalog_of(prepared.values())


def _pack(resource: Message | dict[str, Any], where: Where) -> any_pb2.Any:
    packed = any_pb2.Any()
    if not isinstance(resource, dict):
        packed.Pack(resource)
        return packed
    import_types_in(resource)
    try:
        return json_format.ParseDict(resource, packed)
    except json_format.ParseError as error:
        raise where.error(str(error).partition("\n")[0]) from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
