"""Zone-aware routing: as many calls as possible stay in the proxy's zone, while all hosts get equal load."""

from typing import NamedTuple

from config.resources.clusters.balancing import ZoneAware
from config.resources.clusters.endpoints import Zone
from proxy.upstream.host import Host


class Fleet(NamedTuple):
    """This proxy's zone, and all the proxies that call the same backends: the hosts of the local cluster."""

    zone: Zone
    proxies: list[Host]
    is_in_panic: bool


def by_zone(hosts: list[Host]) -> dict[Zone, list[Host]]:
    groups: dict[Zone, list[Host]] = {}
    for host in hosts:
        groups.setdefault(host.endpoint.locality, []).append(host)
    return groups


def zone_shares(hosts: list[Host], settings: ZoneAware, fleet: Fleet) -> dict[Zone, float]:
    """Each zone's share of this proxy's calls. Empty where zones are to play no part."""
    healthy = [host for host in hosts if host.is_healthy]
    proxy_zones = by_zone(fleet.proxies)
    if (
        len(by_zone(hosts)) < 2
        or len(healthy) < settings.min_hosts
        or not any(fleet.zone)
        or fleet.zone not in proxy_zones
        or (len(proxy_zones) < 2 and not settings.forced_from)
    ):
        return {}
    supply = _spread(healthy, settings.by_weight)
    demand = _spread([proxy for proxy in fleet.proxies if proxy.is_healthy], settings.by_weight)
    own_supply, own_demand = supply.get(fleet.zone, 0.0), demand.get(fleet.zone, 0.0)
    is_forced = 0 < settings.forced_from <= len(by_zone(healthy).get(fleet.zone, ()))
    if is_forced or (own_supply and own_supply >= own_demand):
        return {fleet.zone: 1.0}
    kept = own_supply / own_demand if own_supply else 0.0
    # The rest goes where that zone's own proxies leave room.
    spare = {zone: share - demand.get(zone, 0.0) for zone, share in supply.items()}
    spare = {zone: room for zone, room in spare.items() if room > 0}
    shares = {zone: (1 - kept) * room / sum(spare.values()) for zone, room in spare.items()}
    return shares | {fleet.zone: kept} if kept else shares


def _spread(hosts: list[Host], by_weight: bool) -> dict[Zone, float]:
    sizes = {
        zone: sum(host.endpoint.weight for host in members) if by_weight else len(members)
        for zone, members in by_zone(hosts).items()
    }
    total = sum(sizes.values())
    return {zone: size / total for zone, size in sizes.items()}
