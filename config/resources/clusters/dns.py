"""How a DNS cluster's names are looked up, and how often."""

from dataclasses import dataclass

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.address_pb2 import Address
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.resolver_pb2 import DnsResolutionConfig, DnsResolverOptions
from envoy.extensions.clusters.dns.v3.dns_cluster_pb2 import DnsCluster
from envoy.extensions.network.dns_resolver.cares.v3.cares_dns_resolver_pb2 import CaresDnsResolverConfig
from envoy.extensions.network.dns_resolver.getaddrinfo.v3.getaddrinfo_dns_resolver_pb2 import (
    GetAddrInfoDnsResolverConfig,
)

from config.resources.clusters.quantities import read_period
from filters.core.reading import addresses
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import bounded, enum_name, lenient_seconds, or_default

_SHARED = (
    "dns_refresh_rate dns_lookup_family dns_failure_refresh_rate respect_dns_ttl dns_jitter "
    "typed_dns_resolver_config"
)

FIELDS = Fields(
    {
        Cluster: f"{_SHARED} dns_resolvers use_tcp_for_dns_lookups dns_resolution_config",
        DnsCluster: f"{_SHARED} all_addresses_in_single_endpoint",
        Cluster.RefreshRate: "base_interval max_interval",
        DnsCluster.RefreshRate: "base_interval max_interval",
        TypedExtensionConfig: "name typed_config",
        DnsResolutionConfig: "resolvers dns_resolver_options",
        DnsResolverOptions: "use_tcp_for_dns_lookups no_default_search_domain",
        # Each look-up has a channel of its own, which is all that the last three ask for.
        CaresDnsResolverConfig: "resolvers dns_resolver_options query_timeout_seconds query_tries "
        "rotate_nameservers udp_max_queries max_udp_channel_duration reinit_channel_on_timeout",
    },
    addresses.FIELDS,
)


@dataclass(frozen=True, slots=True)
class Resolver:
    servers: tuple[str, ...] = ()  # none stands for the system's
    over_tcp: bool = False
    searches: bool = True
    timeout: int = 5
    tries: int = 4
    rotates: bool = False
    is_getaddrinfo: bool = False


@dataclass(frozen=True, slots=True)
class Dns:
    refresh: float
    family: str  # AUTO, V4_ONLY, V6_ONLY, V4_PREFERRED or ALL
    logical: bool  # a name is one host, whatever the number of its addresses
    respects_ttl: bool = False
    jitter: float = 0.0
    failure_backoff: tuple[float, float] | None = None
    resolver: Resolver | None = None  # None leaves it to the bootstrap


def read_dns(settings: Cluster | DnsCluster, where: Where, *, logical: bool) -> Dns:
    backoff = None
    if settings.HasField("dns_failure_refresh_rate"):
        rate, at_rate = settings.dns_failure_refresh_rate, where / "dns_failure_refresh_rate"
        base = or_default(lambda: read_period(rate, "base_interval", at_rate, 5.0), 5.0, where)
        backoff = (
            base,
            or_default(lambda: read_period(rate, "max_interval", at_rate, 10 * base), 10 * base, where),
        )
    return Dns(
        read_period(settings, "dns_refresh_rate", where, 5.0),
        enum_name(settings, "dns_lookup_family", where).replace("UNSPECIFIED", "AUTO"),
        logical,
        settings.respect_dns_ttl,
        lenient_seconds(settings, "dns_jitter", where),
        backoff,
        read_resolver(settings, where),
    )


def read_resolver(holder: Cluster | DnsCluster | Bootstrap, where: Where) -> Resolver | None:
    """Of the three forms, the newest that is set holds."""
    if holder.HasField("typed_dns_resolver_config"):
        return _read_typed(holder.typed_dns_resolver_config, where / "typed_dns_resolver_config")
    if isinstance(holder, DnsCluster):
        return None
    if holder.HasField("dns_resolution_config"):
        config, where = holder.dns_resolution_config, where / "dns_resolution_config"
        options = config.dns_resolver_options
        servers = read_each(config.resolvers, where / "resolvers", _read_server)
        return Resolver(tuple(servers), options.use_tcp_for_dns_lookups, not options.no_default_search_domain)
    listed = holder.dns_resolvers if isinstance(holder, Cluster) else ()
    if listed or holder.use_tcp_for_dns_lookups:
        servers = read_each(listed, where / "dns_resolvers", _read_server)
        return Resolver(tuple(servers), holder.use_tcp_for_dns_lookups)
    return None


def _read_typed(extension: TypedExtensionConfig, where: Where) -> Resolver:
    where /= "typed_config"
    config: CaresDnsResolverConfig | GetAddrInfoDnsResolverConfig = unpack(
        extension.typed_config, where, [CaresDnsResolverConfig, GetAddrInfoDnsResolverConfig]
    )
    FIELDS.check(config, where)
    if isinstance(config, GetAddrInfoDnsResolverConfig):
        return Resolver(is_getaddrinfo=True)
    return Resolver(
        tuple(read_each(config.resolvers, where / "resolvers", _read_server)),
        config.dns_resolver_options.use_tcp_for_dns_lookups,
        not config.dns_resolver_options.no_default_search_domain,
        bounded(config, "query_timeout_seconds", where, 5, 1, 3600),
        bounded(config, "query_tries", where, 4, 1, 1000),
        config.rotate_nameservers,
    )


def _read_server(address: Address, where: Where) -> str:
    # A resolver's address may say UDP, which no other may.
    plain = Address()
    plain.CopyFrom(address)
    if not plain.HasField("socket_address"):
        raise where.error("a resolver needs an IP address")
    plain.socket_address.ClearField("protocol")
    return str(addresses.read_address(plain, where))
