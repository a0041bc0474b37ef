"""The hosts that a call names for itself, under the policy `override_host`."""

from collections.abc import Mapping, Sequence

from config.resources.clusters.steering import HostSource
from filters.core.base.call import Call
from filters.core.reading.addresses import Address, normal_ip, split_host_and_port
from proxy.upstream.host import Host

MAX_NAMED_HOSTS = 16  # further ones are not read


def named_hosts(call: Call, sources: Sequence[HostSource], hosts: Mapping[Address, Host]) -> list[Host]:
    """One for each attempt, in the order of the sources. Only the cluster's own hosts count."""
    text = ",".join(filter(None, (_value_of(source, call) for source in sources)))
    found = []
    for entry in text.split(",", MAX_NAMED_HOSTS)[:MAX_NAMED_HOSTS]:
        address = split_host_and_port(entry.strip()[:64])
        if address and (host := hosts.get(Address(normal_ip(address.host) or "", address.port))):
            found.append(host)
    return found


def _value_of(source: HostSource, call: Call) -> str:
    if isinstance(source, bytes):
        return call.request_headers.get(source, "")
    value: object = call.metadata
    for key in source:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, str) else ""
