"""What a filter may know of a call's surroundings."""

from collections.abc import Sized
from typing import NamedTuple, Protocol

from envoy.config.core.v3.base_pb2 import Metadata, Node


class RouteView(Protocol):
    """What a filter may know of the chosen route."""

    @property
    def name(self) -> str: ...

    @property
    def virtual_host(self) -> str: ...

    @property
    def cluster(self) -> str: ...  # empty unless the route forwards

    @property
    def metadata(self) -> Metadata | None: ...

    @property
    def host_metadata(self) -> Metadata | None: ...


class Site(NamedTuple):
    """The node, listener and filter chain that took a call."""

    node: Node | None = None
    listener_metadata: Metadata | None = None
    direction: int = 0  # a `TrafficDirection`
    chain_name: str = ""
    chain_metadata: Metadata | None = None


NO_SITE = Site()


class ClusterSettings(Protocol):
    @property
    def alt_stat_name(self) -> str: ...

    @property
    def metadata(self) -> Metadata | None: ...


class ClusterView(Protocol):
    @property
    def spec(self) -> ClusterSettings: ...

    @property
    def hosts(self) -> Sized: ...


class HeaderLimits(Protocol):
    """The listener's, for one block of headers."""

    @property
    def max_header_count(self) -> int: ...

    @property
    def max_header_bytes(self) -> int: ...


class _Limits(NamedTuple):
    max_header_count: int
    max_header_bytes: int


USUAL_HEADER_LIMITS: HeaderLimits = _Limits(100, 60 << 10)
