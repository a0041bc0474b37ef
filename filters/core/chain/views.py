"""What a filter may know of a call's surroundings."""

from typing import NamedTuple, Protocol

from envoy.config.core.v3.base_pb2 import Metadata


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


class ClusterSettings(Protocol):
    @property
    def alt_stat_name(self) -> str: ...


class ClusterView(Protocol):
    @property
    def spec(self) -> ClusterSettings: ...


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
