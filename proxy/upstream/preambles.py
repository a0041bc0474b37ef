"""What a connection to a backend says before its first call. Only calls that agree on it can share one."""

from typing import NamedTuple

from config.resources.clusters.cluster import Transport
from config.resources.tls.contexts import can_be_sent
from filters.core.base.call import Connection
from filters.core.base.headers import Headers, to_text
from filters.core.reading.addresses import normal_ip, without_port
from proxy.net.proxy_protocol import Ends, write_header


class Preamble(NamedTuple):
    server_name: str = ""  # in place of the cluster's
    checked_name: str = ""  # the backend's certificate must have it
    proxy_header: bytes = b""


def preamble_of(settings: Transport, headers: Headers, client: Connection | None) -> Preamble:
    server_name = checked_name = ""
    if (naming := settings.naming) is not None and settings.tls is not None:
        named = headers.index.get(naming.header) or headers.index.get(b":authority", b"")
        host = to_text(without_port(named)).removeprefix("[").removesuffix("]")
        address = normal_ip(host)
        if naming.is_sent and address is None and can_be_sent(host):
            server_name = host
        if naming.is_checked:
            checked_name = address or host or "?"
    return Preamble(server_name, checked_name, b"" if client is None else _header_for(settings, client))


def own_header(version: int, sockname: object, peername: object) -> bytes:
    """For a connection that is the proxy's own, such as a health check's."""
    ends: Ends | None = None
    if version == 1 and isinstance(sockname, tuple) and isinstance(peername, tuple):
        ends = sockname[0], sockname[1], peername[0], peername[1]
    return write_header(version, ends)


def _header_for(settings: Transport, client: Connection) -> bytes:
    if (sent := settings.header) is None:
        return b""
    kinds = sent.passed_types - {kind for kind, _ in sent.added}
    tlvs = [*sent.added, *(tlv for tlv in client.proxy_tlvs if tlv[0] in kinds)]
    ends = client.source_address, client.source_port, client.destination_address, client.destination_port
    return write_header(sent.version, ends, tlvs)
