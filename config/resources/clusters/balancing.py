"""A cluster's load-balancing policy, in its older and its typed form."""

from dataclasses import dataclass, field, replace
from math import floor, isqrt

from envoy.config.cluster.v3.cluster_pb2 import Cluster, LoadBalancingPolicy
from envoy.config.core.v3.base_pb2 import RuntimeDouble
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.load_balancing_policies.common.v3.common_pb2 import (
    ConsistentHashingLbConfig,
    LocalityLbConfig,
    SlowStartConfig,
)
from envoy.extensions.load_balancing_policies.least_request.v3.least_request_pb2 import LeastRequest
from envoy.extensions.load_balancing_policies.maglev.v3.maglev_pb2 import Maglev
from envoy.extensions.load_balancing_policies.override_host.v3.override_host_pb2 import OverrideHost
from envoy.extensions.load_balancing_policies.random.v3.random_pb2 import Random
from envoy.extensions.load_balancing_policies.ring_hash.v3.ring_hash_pb2 import RingHash
from envoy.extensions.load_balancing_policies.round_robin.v3.round_robin_pb2 import RoundRobin
from envoy.extensions.load_balancing_policies.wrr_locality.v3.wrr_locality_pb2 import WrrLocality
from envoy.type.v3.percent_pb2 import Percent

from config.resources.clusters import steering
from config.resources.clusters.quantities import read_percent
from config.resources.clusters.steering import HostSource, LoadReports, WeightedRoundRobin
from filters.core.reading import runtime
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of, type_name, unpack, unsupported_type
from filters.core.reading.values import bounded, enum_name, seconds, wrapped

# A ring is built on the event loop, so its size is capped below Envoy's 8M.
MAX_RING_SIZE = 65536
# How much of a Maglev table one call may wait for. The default table fits, twice over.
MAGLEV_SLOTS_PER_CALL = 1 << 17
_EVERY_HOST = 2**32 - 1

_Common = Cluster.CommonLbConfig
_SLOW_START = "slow_start_window aggression min_weight_percent"
_ZONE_AWARE = "routing_enabled min_cluster_size fail_traffic_on_panic"

FIELDS = Fields(
    {
        Cluster: "lb_policy load_balancing_policy common_lb_config round_robin_lb_config "
        "least_request_lb_config ring_hash_lb_config maglev_lb_config",
        _Common: "healthy_panic_threshold locality_weighted_lb_config zone_aware_lb_config "
        "ignore_new_hosts_until_first_hc close_connections_on_host_set_change consistent_hashing_lb_config",
        _Common.ZoneAwareLbConfig: _ZONE_AWARE,
        _Common.ConsistentHashingLbConfig: "use_hostname_for_hashing",
        Cluster.RoundRobinLbConfig: "slow_start_config",
        Cluster.LeastRequestLbConfig: "choice_count active_request_bias slow_start_config",
        Cluster.RingHashLbConfig: "minimum_ring_size maximum_ring_size",
        Cluster.MaglevLbConfig: "table_size",
        Cluster.SlowStartConfig: _SLOW_START,
        LoadBalancingPolicy: "policies",
        LoadBalancingPolicy.Policy: "typed_extension_config",
        TypedExtensionConfig: "name typed_config",
        RoundRobin: "locality_lb_config slow_start_config",
        Random: "locality_lb_config",
        LeastRequest: "choice_count active_request_bias selection_method slow_start_config "
        "locality_lb_config",
        RingHash: "minimum_ring_size maximum_ring_size hash_function locality_weighted_lb_config "
        "use_hostname_for_hashing consistent_hashing_lb_config",
        Maglev: "table_size locality_weighted_lb_config consistent_hashing_lb_config",
        WrrLocality: "endpoint_picking_policy",
        LocalityLbConfig: "locality_weighted_lb_config zone_aware_lb_config",
        LocalityLbConfig.ZoneAwareLbConfig: f"{_ZONE_AWARE} force_locality_direct_routing force_local_zone "
        "locality_basis",
        LocalityLbConfig.ZoneAwareLbConfig.ForceLocalZone: "min_size",
        ConsistentHashingLbConfig: "use_hostname_for_hashing",
        SlowStartConfig: _SLOW_START,
        RuntimeDouble: "default_value runtime_key",
        Percent: "value",
    },
    steering.FIELDS,
)

_TYPED = {
    RoundRobin: "ROUND_ROBIN",
    LeastRequest: "LEAST_REQUEST",
    Random: "RANDOM",
    RingHash: "RING_HASH",
    Maglev: "MAGLEV",
}
# Each of these holds another policy, which can only be one that comes later here.
_HOLDERS = [OverrideHost, WrrLocality]
_Typed = RoundRobin | LeastRequest | Random | RingHash | Maglev
_Older = (
    Cluster.RoundRobinLbConfig
    | Cluster.LeastRequestLbConfig
    | Cluster.RingHashLbConfig
    | Cluster.MaglevLbConfig
)


@dataclass(frozen=True, slots=True)
class SlowStart:
    window: float
    aggression: float = 1.0
    least_share: float = 0.1


@dataclass(frozen=True, slots=True)
class ZoneAware:
    share: float = 1.0  # of the calls
    min_hosts: int = 6
    fails_in_panic: bool = False
    forced_from: int = 0  # with this many healthy hosts, the proxy's own zone takes every call; 0 is never
    by_weight: bool = False


@dataclass(frozen=True, slots=True)
class Balancing:
    policy: str = "ROUND_ROBIN"
    panic_threshold: float = 0.5
    by_locality: bool = False
    zone_aware: ZoneAware = field(default_factory=ZoneAware)
    ignores_unchecked: bool = False
    reconnects_on_change: bool = False
    slow_start: SlowStart | None = None
    choice_count: int = 2
    active_call_bias: float = 1.0
    min_ring_size: int = 1024
    max_ring_size: int = MAX_RING_SIZE
    table_size: int = 65537
    hashes_hostname: bool = False
    load_reports: LoadReports | None = None
    host_sources: tuple[HostSource, ...] = ()

    @property
    def is_hashing(self) -> bool:
        return self.policy in ("RING_HASH", "MAGLEV")


def read_balancing(cluster: Cluster, where: Where) -> Balancing:
    common, at_common = cluster.common_lb_config, where / "common_lb_config"
    balancing = Balancing(
        panic_threshold=_whole_percent(read_percent(common, "healthy_panic_threshold", at_common, 0.5)),
        ignores_unchecked=common.ignore_new_hosts_until_first_hc,
        reconnects_on_change=common.close_connections_on_host_set_change,
    )
    if cluster.HasField("load_balancing_policy"):
        for name in ("locality_weighted_lb_config", "zone_aware_lb_config", "consistent_hashing_lb_config"):
            if any(each.name == name for each, _ in common.ListFields()):
                (at_common / name).warn(
                    "load_balancing_policy overrides this; Envoy refuses the two together"
                )
        return _read_typed(cluster.load_balancing_policy, where / "load_balancing_policy", balancing, 0)
    policy = enum_name(cluster, "lb_policy", where, " ".join(_TYPED.values()))
    hashes_hostname = common.consistent_hashing_lb_config.use_hostname_for_hashing
    balancing = _with_locality(
        replace(balancing, policy=policy, hashes_hostname=hashes_hostname), common, at_common
    )
    if policy == "RANDOM":
        return balancing
    name = f"{policy.lower()}_lb_config"
    return _with_settings(balancing, getattr(cluster, name), where / name)


def _read_typed(policies: LoadBalancingPolicy, where: Where, balancing: Balancing, depth: int) -> Balancing:
    settings, where = _first_known(policies, where / "policies", depth)
    if isinstance(settings, OverrideHost):
        inner = _read_typed(settings.fallback_policy, where / "fallback_policy", balancing, 1)
        return replace(inner, host_sources=steering.read_host_sources(settings, where))
    if isinstance(settings, WrrLocality):
        inner = _read_typed(settings.endpoint_picking_policy, where / "endpoint_picking_policy", balancing, 2)
        return replace(inner, by_locality=True)
    if isinstance(settings, WeightedRoundRobin):
        slow_start = _read_slow_start(settings.slow_start_config, where / "slow_start_config")
        return replace(
            balancing, slow_start=slow_start, load_reports=steering.read_load_reports(settings, where)
        )
    balancing = replace(balancing, policy=_TYPED[type(settings)])
    if isinstance(settings, RingHash | Maglev):
        balancing = replace(
            balancing,
            by_locality=settings.HasField("locality_weighted_lb_config"),
            hashes_hostname=settings.consistent_hashing_lb_config.use_hostname_for_hashing,
        )
    else:
        balancing = _with_locality(balancing, settings.locality_lb_config, where / "locality_lb_config")
    return _with_settings(balancing, settings, where)


def _first_known(
    policies: LoadBalancingPolicy, where: Where, depth: int
) -> tuple[_Typed | WeightedRoundRobin | WrrLocality | OverrideHost, Where]:
    types = [*_TYPED, WeightedRoundRobin, *_HOLDERS[depth:]]
    known = [name_of(policy_type) for policy_type in types]
    name = ""
    for at, entry in enumerate(policies.policies):
        place = where / at / "typed_extension_config" / "typed_config"
        name = type_name(entry.typed_extension_config.typed_config, place)
        if name in known:
            settings = unpack(entry.typed_extension_config.typed_config, place, types)
            FIELDS.check(settings, place)
            return settings, place
    raise where.error(unsupported_type(name, known))


def _with_locality(balancing: Balancing, holder: LocalityLbConfig | _Common, where: Where) -> Balancing:
    config, where = holder.zone_aware_lb_config, where / "zone_aware_lb_config"
    zone_aware = ZoneAware(
        _whole_percent(read_percent(config, "routing_enabled", where, 1.0)),
        wrapped(config, "min_cluster_size", 6),
        config.fail_traffic_on_panic,
    )
    if isinstance(config, LocalityLbConfig.ZoneAwareLbConfig):
        is_forced = config.force_locality_direct_routing or config.HasField("force_local_zone")
        zone_aware = replace(
            zone_aware,
            forced_from=max(1, config.force_local_zone.min_size.value) if is_forced else 0,
            by_weight=enum_name(config, "locality_basis", where) == "HEALTHY_HOSTS_WEIGHT",
        )
    return replace(
        balancing, by_locality=holder.HasField("locality_weighted_lb_config"), zone_aware=zone_aware
    )


def _with_settings(balancing: Balancing, settings: _Typed | _Older, where: Where) -> Balancing:
    if isinstance(
        settings, RoundRobin | LeastRequest | Cluster.RoundRobinLbConfig | Cluster.LeastRequestLbConfig
    ):
        slow_start = _read_slow_start(settings.slow_start_config, where / "slow_start_config")
        balancing = replace(balancing, slow_start=slow_start)
    if isinstance(settings, LeastRequest | Cluster.LeastRequestLbConfig):
        count = bounded(settings, "choice_count", where, 2, 2)
        if (
            isinstance(settings, LeastRequest)
            and enum_name(settings, "selection_method", where) == "FULL_SCAN"
        ):
            count = _EVERY_HOST
        bias = (
            runtime.double(settings.active_request_bias) if settings.HasField("active_request_bias") else 1.0
        )
        if not 0 <= bias <= 20:
            raise (where / "active_request_bias").error("this must be from 0 to 20")
        return replace(balancing, choice_count=count, active_call_bias=bias)
    if isinstance(settings, RingHash | Cluster.RingHashLbConfig):
        return _with_ring(balancing, settings, where)
    if isinstance(settings, Maglev | Cluster.MaglevLbConfig):
        size = bounded(settings, "table_size", where, 65537, 2, 5000011)
        if any(size % divisor == 0 for divisor in range(2, isqrt(size) + 1)):
            raise (where / "table_size").error("this must be a prime number")
        if size > MAGLEV_SLOTS_PER_CALL:
            (where / "table_size").warn(
                f"above {MAGLEV_SLOTS_PER_CALL}, up to {size // MAGLEV_SLOTS_PER_CALL} calls after each "
                "change of hosts may miss their key's host, and filling the table holds up calls"
            )
        return replace(balancing, table_size=size)
    return balancing


def _with_ring(
    balancing: Balancing, settings: RingHash | Cluster.RingHashLbConfig, where: Where
) -> Balancing:
    if isinstance(settings, RingHash):
        enum_name(settings, "hash_function", where, "DEFAULT_HASH XX_HASH")
        if settings.use_hostname_for_hashing:
            balancing = replace(balancing, hashes_hostname=True)
    smallest = bounded(settings, "minimum_ring_size", where, 1024, 1, 8 << 20)
    largest = bounded(settings, "maximum_ring_size", where, 8 << 20, smallest, 8 << 20)
    if smallest > MAX_RING_SIZE:
        (where / "minimum_ring_size").warn(f"a ring has at most {MAX_RING_SIZE} entries in Matchgate")
    return replace(
        balancing, min_ring_size=min(smallest, MAX_RING_SIZE), max_ring_size=min(largest, MAX_RING_SIZE)
    )


def _read_slow_start(config: SlowStartConfig | Cluster.SlowStartConfig, where: Where) -> SlowStart | None:
    aggression = runtime.double(config.aggression) if config.HasField("aggression") else 1.0
    if not aggression > 0:
        raise (where / "aggression").error("this must be above 0")
    window = seconds(config, "slow_start_window", where)
    least_share = read_percent(config, "min_weight_percent", where, 0.1)
    return SlowStart(window, aggression, least_share) if window else None


def _whole_percent(share: float) -> float:
    return floor(round(share * 100, 6)) / 100
