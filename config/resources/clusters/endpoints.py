"""A `ClusterLoadAssignment`."""

from dataclasses import dataclass

from envoy.config.core.v3.base_pb2 import Locality
from envoy.config.endpoint.v3 import endpoint_components_pb2 as components
from envoy.config.endpoint.v3.endpoint_components_pb2 import LbEndpoint, LocalityLbEndpoints
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment

from filters.core.reading import addresses
from filters.core.reading.addresses import Address, read_address
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import FRACTION_FIELDS, bounded, enum_name, fraction, required

MAX_PRIORITY = 128

FIELDS = Fields(
    {
        ClusterLoadAssignment: "cluster_name endpoints policy",
        ClusterLoadAssignment.Policy: "overprovisioning_factor drop_overloads",
        ClusterLoadAssignment.Policy.DropOverload: "category drop_percentage",
        LocalityLbEndpoints: "locality lb_endpoints load_balancing_weight priority",
        LbEndpoint: "endpoint health_status load_balancing_weight",
        components.Endpoint: "address hostname",
        Locality: "region zone sub_zone",
    },
    addresses.FIELDS,
    FRACTION_FIELDS,
)


@dataclass(frozen=True, slots=True)
class Endpoint:
    address: Address
    hostname: str = ""
    weight: int = 1
    priority: int = 0
    locality: int = 0  # the position of its group in the assignment
    locality_weight: int = 0
    healthy: bool = True  # by the control plane's word


@dataclass(frozen=True, slots=True)
class Assignment:
    endpoints: tuple[Endpoint, ...] = ()
    overprovisioning: float = 1.4
    drop_share: float = 0.0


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
                endpoints.append(
                    _read_endpoint(entry, at_group / "lb_endpoints" / at, group, position, allow_names)
                )
    problems.raise_if_any()
    policy, at_policy = message.policy, where / "policy"
    kept = 1.0
    for at, drop in enumerate(policy.drop_overloads):
        kept *= 1 - fraction(drop, "drop_percentage", at_policy / "drop_overloads" / at, 0.0)
    factor = bounded(policy, "overprovisioning_factor", at_policy, 140, 1)
    return Assignment(tuple(endpoints), factor / 100, 1 - kept)


def _read_endpoint(
    entry: LbEndpoint, where: Where, group: LocalityLbEndpoints, position: int, allow_names: bool
) -> Endpoint:
    endpoint: components.Endpoint = required(entry, "endpoint", where)
    # The only metadata that would change where a call goes.
    if "hash_key" in entry.metadata.filter_metadata.get("envoy.lb", ()):
        raise (where / "metadata").error("Matchgate does not support hash_key in envoy.lb")
    return Endpoint(
        read_address(endpoint.address, where / "endpoint" / "address", allow_names=allow_names),
        endpoint.hostname,
        bounded(entry, "load_balancing_weight", where, 1, 1),
        group.priority,
        position,
        group.load_balancing_weight.value,
        enum_name(entry, "health_status", where) in ("UNKNOWN", "HEALTHY"),
    )
