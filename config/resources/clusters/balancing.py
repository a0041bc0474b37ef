"""A cluster's load-balancing policy, in its older and its typed form."""

from dataclasses import dataclass, replace

from envoy.config.cluster.v3.cluster_pb2 import Cluster, LoadBalancingPolicy
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.load_balancing_policies.common.v3.common_pb2 import LocalityLbConfig
from envoy.extensions.load_balancing_policies.least_request.v3.least_request_pb2 import LeastRequest
from envoy.extensions.load_balancing_policies.random.v3.random_pb2 import Random
from envoy.extensions.load_balancing_policies.ring_hash.v3.ring_hash_pb2 import RingHash
from envoy.extensions.load_balancing_policies.round_robin.v3.round_robin_pb2 import RoundRobin

from config.resources.clusters.protection import read_percent
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of, type_name, unpack, unsupported_type
from filters.core.reading.values import bounded, enum_name

# A ring is built on the event loop, so its size is capped below Envoy's 8M.
MAX_RING_SIZE = 65536

FIELDS = Fields(
    {
        Cluster.CommonLbConfig: "healthy_panic_threshold locality_weighted_lb_config",
        Cluster.RingHashLbConfig: "minimum_ring_size maximum_ring_size",
        Cluster.LeastRequestLbConfig: "choice_count",
        LoadBalancingPolicy: "policies",
        LoadBalancingPolicy.Policy: "typed_extension_config",
        TypedExtensionConfig: "name typed_config",
        RoundRobin: "locality_lb_config",
        Random: "locality_lb_config",
        LeastRequest: "choice_count locality_lb_config",
        RingHash: "minimum_ring_size maximum_ring_size hash_function locality_weighted_lb_config",
        LocalityLbConfig: "locality_weighted_lb_config",
    }
)

_TYPED = {RoundRobin: "ROUND_ROBIN", LeastRequest: "LEAST_REQUEST", Random: "RANDOM", RingHash: "RING_HASH"}


@dataclass(frozen=True, slots=True)
class Balancing:
    policy: str = "ROUND_ROBIN"
    panic_threshold: float = 0.5
    by_locality: bool = False
    choice_count: int = 2
    min_ring_size: int = 1024
    max_ring_size: int = MAX_RING_SIZE


def read_balancing(cluster: Cluster, where: Where) -> Balancing:
    common = cluster.common_lb_config
    panic = read_percent(common, "healthy_panic_threshold", where / "common_lb_config", 0.5)
    locality: RingHash | LocalityLbConfig | Cluster.CommonLbConfig
    if cluster.HasField("load_balancing_policy"):
        policy, settings, where = _first_known_policy(cluster, where / "load_balancing_policy" / "policies")
        locality = settings if isinstance(settings, RingHash) else settings.locality_lb_config
    else:
        policy = enum_name(cluster, "lb_policy", where, " ".join(_TYPED.values()))
        field = "ring_hash_lb_config" if policy == "RING_HASH" else "least_request_lb_config"
        settings, where, locality = getattr(cluster, field), where / field, common
    balancing = Balancing(policy, panic, locality.HasField("locality_weighted_lb_config"))
    if policy == "LEAST_REQUEST":
        return replace(balancing, choice_count=bounded(settings, "choice_count", where, 2, 2, 100))
    if policy == "RING_HASH":
        if isinstance(settings, RingHash):
            enum_name(settings, "hash_function", where, "DEFAULT_HASH XX_HASH")
        smallest = bounded(settings, "minimum_ring_size", where, 1024, 1, MAX_RING_SIZE)
        largest = bounded(settings, "maximum_ring_size", where, MAX_RING_SIZE, smallest, 8 << 20)
        return replace(balancing, min_ring_size=smallest, max_ring_size=min(largest, MAX_RING_SIZE))
    return balancing


def _first_known_policy(
    cluster: Cluster, where: Where
) -> tuple[str, RoundRobin | LeastRequest | Random | RingHash, Where]:
    known = [name_of(policy_type) for policy_type in _TYPED]
    name = ""
    for at, entry in enumerate(cluster.load_balancing_policy.policies):
        place = where / at / "typed_extension_config" / "typed_config"
        name = type_name(entry.typed_extension_config.typed_config, place)
        if name in known:
            settings = unpack(entry.typed_extension_config.typed_config, place, _TYPED)
            FIELDS.check(settings, place)
            return _TYPED[type(settings)], settings, place
    raise where.error(unsupported_type(name, known))
