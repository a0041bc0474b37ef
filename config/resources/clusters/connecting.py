"""A cluster's sockets: how they are set up, and how many a host has."""

from dataclasses import dataclass

from envoy.config.cluster.v3.circuit_breaker_pb2 import CircuitBreakers
from envoy.config.cluster.v3.cluster_pb2 import Cluster, UpstreamConnectionOptions
from envoy.config.core.v3.address_pb2 import BindConfig, SocketAddress, TcpKeepalive

from filters.core.reading.addresses import normal_ip
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, wrapped

FIELDS = Fields(
    {
        Cluster: "upstream_connection_options upstream_bind_config preconnect_policy "
        "per_connection_buffer_limit_bytes",
        UpstreamConnectionOptions: "tcp_keepalive",
        TcpKeepalive: "keepalive_probes keepalive_time keepalive_interval",
        BindConfig: "source_address",
        SocketAddress: "address port_value protocol",
        Cluster.PreconnectPolicy: "per_upstream_preconnect_ratio",
        CircuitBreakers: "per_host_thresholds",
    }
)

_NO_LIMIT = 2**32


@dataclass(frozen=True, slots=True)
class Connecting:
    # Idle, interval and probes, where zero is the system's default. By default TCP notices a dead peer after
    # about a minute and a half, whatever the backend thinks of pings.
    tcp_keepalive: tuple[int, int, int] | None = (60, 10, 3)
    source: tuple[str, int] | None = None
    write_buffer: int = 0  # zero is the proxy's default
    preconnect_ratio: float = 1.0
    max_per_host: int = _NO_LIMIT


def read_connecting(cluster: Cluster, where: Where) -> Connecting:
    ratio = wrapped(cluster.preconnect_policy, "per_upstream_preconnect_ratio", 1.0)
    if not 1 <= ratio <= 3:
        raise (where / "preconnect_policy" / "per_upstream_preconnect_ratio").error("this is from 1 to 3")
    return Connecting(
        _read_tcp_keepalive(cluster.upstream_connection_options),
        _read_source(cluster.upstream_bind_config, where / "upstream_bind_config"),
        cluster.per_connection_buffer_limit_bytes.value,
        ratio,
        _read_max_per_host(cluster.circuit_breakers, where / "circuit_breakers"),
    )


def _read_tcp_keepalive(options: UpstreamConnectionOptions) -> tuple[int, int, int] | None:
    if not options.HasField("tcp_keepalive"):
        return Connecting().tcp_keepalive
    tcp = options.tcp_keepalive
    if any(not given.value for _, given in tcp.ListFields()):
        return None
    return tcp.keepalive_time.value, tcp.keepalive_interval.value, tcp.keepalive_probes.value


def _read_source(config: BindConfig, where: Where) -> tuple[str, int] | None:
    source, where = config.source_address, where / "source_address"
    if not (source.address or source.port_value):
        return None
    enum_name(source, "protocol", where, "TCP")
    if (host := normal_ip(source.address)) is None:
        raise (where / "address").error("this must be an IP address")
    if source.port_value > 65535:
        raise (where / "port_value").error("a port is at most 65535")
    return host, source.port_value


def _read_max_per_host(breakers: CircuitBreakers, where: Where) -> int:
    found = []
    for at, limits in enumerate(breakers.per_host_thresholds):
        place = where / "per_host_thresholds" / at
        for field, _ in limits.ListFields():
            if field.name not in ("priority", "max_connections", "track_remaining"):
                raise (place / field.name).error("only max_connections can be limited for each host")
        if enum_name(limits, "priority", place) == "DEFAULT":
            found.append(wrapped(limits, "max_connections", _NO_LIMIT))
    return found[0] if found else _NO_LIMIT
