"""The hosts that a call names for itself, under the policy `override_host` or by its session."""

from collections.abc import Mapping, Sequence

from config.resources.clusters.steering import HostSource
from filters.core.base.call import Call
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import Address, normal_ip, split_host_and_port
from proxy.upstream.host import Host

MAX_NAMED_HOSTS = 16  # further ones are not read


def named_hosts(
    call: Exchange, sources: Sequence[HostSource], hosts: Mapping[Address, Host]
) -> list[Host] | None:
    """One for each attempt, in the order of the sources. Only the cluster's own hosts count.

    None if the call insists on a host that it cannot have.
    """
    text = ",".join(filter(None, (_value_of(source, call) for source in sources)))
    entries = text.split(",", MAX_NAMED_HOSTS)[:MAX_NAMED_HOSTS]
    found = [host for entry in entries if (host := _host_at(entry, hosts))]
    wanted = call.record.wanted_host
    if wanted is None:
        return found
    host = _host_at(wanted.address, hosts)
    if host is not None and host.is_available:
        return [host] * MAX_NAMED_HOSTS if wanted.is_strict else [host, *found]
    return None if wanted.is_strict else found


def _host_at(text: str, hosts: Mapping[Address, Host]) -> Host | None:
    address = split_host_and_port(text.strip()[:64])
    return hosts.get(Address(normal_ip(address.host) or "", address.port)) if address else None


def _value_of(source: HostSource, call: Call) -> str:
    if isinstance(source, bytes):
        return call.request_headers.get(source, "")
    value: object = call.metadata
    for key in source:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, str) else ""
