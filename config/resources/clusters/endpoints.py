"""A `ClusterLoadAssignment`."""

from dataclasses import dataclass

from envoy.config.core.v3.base_pb2 import Locality, Metadata
from envoy.config.endpoint.v3 import endpoint_components_pb2 as components
from envoy.config.endpoint.v3.endpoint_components_pb2 import LbEndpoint, LocalityLbEndpoints
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment

from filters.core.base.headers import is_valid_value
from filters.core.reading import addresses
from filters.core.reading.addresses import Address, read_address
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import FRACTION_FIELDS, bounded, enum_name, fraction, required

MAX_PRIORITY = 128

FIELDS = Fields(
    {
        ClusterLoadAssignment: "cluster_name endpoints policy",
        ClusterLoadAssignment.Policy: "overprovisioning_factor drop_overloads weighted_priority_health",
        ClusterLoadAssignment.Policy.DropOverload: "category drop_percentage",
        LocalityLbEndpoints: "locality lb_endpoints load_balancing_weight priority metadata",
        LbEndpoint: "endpoint health_status load_balancing_weight metadata",
        components.Endpoint: "address hostname health_check_config additional_addresses",
        components.Endpoint.AdditionalAddress: "address",
        components.Endpoint.HealthCheckConfig: "port_value hostname address disable_active_health_check",
        Locality: "region zone sub_zone",
        Metadata: "filter_metadata typed_filter_metadata",
    },
    addresses.FIELDS,
    FRACTION_FIELDS,
)

Zone = tuple[str, str, str]  # a `Locality`: region, zone and sub-zone

_STATUSES = {"UNKNOWN": "HEALTHY", "TIMEOUT": "UNHEALTHY"}


@dataclass(frozen=True, slots=True)
class CheckTarget:
    """Where a host's health checks go, if not where its calls do."""

    address: Address | None = None
    port: int = 0
    authority: bytes = b""
    disabled: bool = False


_AS_CALLS = CheckTarget()


@dataclass(frozen=True, slots=True)
class Endpoint:
    address: Address
    hostname: str = ""
    weight: int = 1
    priority: int = 0
    locality: Zone = ("", "", "")
    locality_weight: int = 0
    status: str = "HEALTHY"  # or DEGRADED, DRAINING or UNHEALTHY, by the control plane's word
    fallbacks: tuple[Address, ...] = ()  # tried if `address` takes no connection
    check: CheckTarget = _AS_CALLS
    metadata: Metadata | None = None
    locality_metadata: Metadata | None = None

    @property
    def healthy(self) -> bool:
        return self.status in ("HEALTHY", "DEGRADED")

    @property
    def hash_key(self) -> str:
        """What stands for the host in consistent hashing, if its metadata says."""
        if self.metadata is None or "envoy.lb" not in self.metadata.filter_metadata:
            return ""
        values = self.metadata.filter_metadata["envoy.lb"].fields
        return values["hash_key"].string_value if "hash_key" in values else ""


@dataclass(frozen=True, slots=True)
class Assignment:
    endpoints: tuple[Endpoint, ...] = ()
    overprovisioning: float = 1.4
    drop_share: float = 0.0
    weighs_health: bool = False  # a level's health counts weights, not hosts


def zone_of(locality: Locality) -> Zone:
    return locality.region, locality.zone, locality.sub_zone


def read_assignment(message: ClusterLoadAssignment, where: Where, *, allow_names: bool = False) -> Assignment:
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    endpoints = []
    for position, group in enumerate(message.endpoints):
        at_group = where / "endpoints" / position
        if group.priority > MAX_PRIORITY:
            problems.add((at_group / "priority").error(f"a priority is at most {MAX_PRIORITY}"))
        for at, entry in enumerate(group.lb_endpoints):
            with problems:
                endpoints.append(_read_endpoint(entry, at_group / "lb_endpoints" / at, group, allow_names))
    problems.raise_if_any()
    policy, at_policy = message.policy, where / "policy"
    kept = 1.0
    for at, drop in enumerate(policy.drop_overloads):
        kept *= 1 - fraction(drop, "drop_percentage", at_policy / "drop_overloads" / at, 0.0)
    factor = bounded(policy, "overprovisioning_factor", at_policy, 140, 1)
    return Assignment(tuple(endpoints), factor / 100, 1 - kept, policy.weighted_priority_health)


def _read_endpoint(
    entry: LbEndpoint, where: Where, group: LocalityLbEndpoints, allow_names: bool
) -> Endpoint:
    endpoint: components.Endpoint = required(entry, "endpoint", where)
    at_endpoint = where / "endpoint"
    status = enum_name(entry, "health_status", where)
    fallbacks = tuple(
        read_address(other.address, at_endpoint / "additional_addresses" / at / "address")
        for at, other in enumerate(endpoint.additional_addresses)
    )
    address = read_address(endpoint.address, at_endpoint / "address", allow_names=allow_names)
    if fallbacks and (allow_names or any(each.is_unix for each in (address, *fallbacks))):
        raise (at_endpoint / "additional_addresses").error(
            "this is for IP addresses in STATIC and EDS clusters"
        )
    return Endpoint(
        address,
        endpoint.hostname,
        bounded(entry, "load_balancing_weight", where, 1, 1),
        group.priority,
        zone_of(group.locality),
        group.load_balancing_weight.value,
        _STATUSES.get(status, status),
        fallbacks,
        _read_check_target(endpoint, at_endpoint / "health_check_config"),
        entry.metadata if entry.HasField("metadata") else None,
        group.metadata if group.HasField("metadata") else None,
    )


def _read_check_target(endpoint: components.Endpoint, where: Where) -> CheckTarget:
    if not endpoint.HasField("health_check_config"):
        return _AS_CALLS
    config = endpoint.health_check_config
    if config.port_value > 65535:
        raise (where / "port_value").error("a port is at most 65535")
    if not is_valid_value(config.hostname.encode()):
        raise (where / "hostname").error("this cannot be sent as an :authority")
    address = read_address(config.address, where / "address") if config.HasField("address") else None
    return CheckTarget(
        address, config.port_value, config.hostname.encode(), config.disable_active_health_check
    )
