"""Warnings about the addresses that a config listens on."""

from collections.abc import Iterator, Mapping

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.address_pb2 import SocketAddress
from envoy.config.listener.v3.listener_components_pb2 import FilterChain
from envoy.config.listener.v3.listener_pb2 import Listener

from config.report.warnings.scene import Scene, ports_of
from filters.core.reading.addresses import join_address, normal_ip
from filters.core.reading.errors import Where


def check_addresses(bootstrap: Bootstrap, where: Where) -> None:
    by_port: dict[int, list[tuple[SocketAddress, Where]]] = {}
    for address, place in _addresses(bootstrap, where):
        if address.port_value:
            by_port.setdefault(address.port_value, []).append((address, place))
    for port, sharing in by_port.items():
        wide = [address for address, _ in sharing if _host(address) in ("0.0.0.0", "::")]
        for address, place in sharing:
            if other := next(
                (each for each in wide if each is not address and _includes(each, address)), None
            ):
                place.warn(
                    f"{join_address(other.address, port)} is listened on too, and includes this address, so "
                    "one of the two cannot open or loses calls to the other; give one another port"
                )


def check_chain_port(listener: Listener, chain: FilterChain, where: Where) -> None:
    match, ports = chain.filter_chain_match, ports_of(listener)
    if match.HasField("destination_port") and ports and match.destination_port.value not in ports:
        (where / "filter_chain_match" / "destination_port").warn(
            f"the listener has no such port, so no connection takes this chain; write {min(ports)}"
        )


def check_loops(scene: Scene, clusters: Mapping[str, Cluster]) -> None:
    own = scene.listener.address.socket_address
    hosts = {_host(own)} | ({"127.0.0.1", "localhost"} if _host(own) in ("0.0.0.0", "127.0.0.1") else set())
    looping = {
        name
        for name, cluster in clusters.items()
        for group in cluster.load_assignment.endpoints
        for each in group.lb_endpoints
        if (address := each.endpoint.address.socket_address).port_value == own.port_value != 0
        and _host(address) in hosts
    }
    for route, where in scene.routes:
        # With a rewrite, the call may take another route the second time.
        is_unchanged = not any("rewrite" in field.name for field, _ in route.route.ListFields())
        if route.route.cluster in looping and is_unchanged and not route.request_headers_to_add:
            (where / "route" / "cluster").warn(
                "this backend is the listener itself, so calls go round in a circle; use the service's port"
            )


def _addresses(bootstrap: Bootstrap, where: Where) -> Iterator[tuple[SocketAddress, Where]]:
    for at, listener in enumerate(bootstrap.static_resources.listeners):
        place = where / "static_resources" / "listeners" / at
        yield listener.address.socket_address, place / "address"
        for index, more in enumerate(listener.additional_addresses):
            yield more.address.socket_address, place / "additional_addresses" / index / "address"
    yield bootstrap.admin.address.socket_address, where / "admin" / "address"


def _host(address: SocketAddress) -> str:
    return normal_ip(address.address) or address.address


def _includes(wide: SocketAddress, other: SocketAddress) -> bool:
    return (":" in wide.address) == (":" in other.address) or (":" in wide.address and wide.ipv4_compat)
