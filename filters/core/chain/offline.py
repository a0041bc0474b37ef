"""Services for a config that is only checked or explained, and so never makes a side call."""

from dataclasses import dataclass
from typing import NoReturn

from filters.core.base.channel import Channel, GrpcTarget, HttpClient
from filters.core.base.export import Destination
from filters.core.chain.context import Exporter, Health


@dataclass(frozen=True, slots=True)
class _Unreachable:
    target: GrpcTarget

    def open(self, *arguments: object, **options: object) -> NoReturn:
        raise RuntimeError("no side server can be reached from here")

    request = open


class OfflineServices:
    shared_memory_fd: int | None = None
    health = Health()

    def channel(self, target: GrpcTarget) -> Channel:
        return _Unreachable(target)

    def http_client(self, cluster: str) -> HttpClient:
        return _Unreachable(GrpcTarget(cluster, b""))

    def exporter(self, destination: Destination) -> Exporter:
        return Exporter()
