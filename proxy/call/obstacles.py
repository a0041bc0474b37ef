"""What can keep a call from going on, apart from its filters: as it arrives, and as it leaves."""

from typing import Final

from filters.core.base.headers import Field
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading.values import sampled
from filters.routing.paths import BAD_AUTHORITY, NOT_PLAIN, claims_grpc, is_authority, is_plain
from proxy.stream.stream import Stream
from proxy.upstream.cluster import Cluster

_CONTINUE: Final[list[Field]] = [(b":status", b"100", False)]


def answer_expectation(call: Exchange, stream: Stream) -> None:
    if call.request_headers.index[b"expect"].lower() == b"100-continue":
        call.request_headers.remove(b"expect")
        if not (call.is_grpc and call.protocol == "HTTP/2"):
            stream.send_interim(_CONTINUE)


def recheck_target(
    call: Exchange, admitted_path: bytes | None, admitted_authority: bytes | None
) -> Reply | None:
    """A filter or the route may have changed what admission had checked."""
    headers = call.request_headers
    path, authority = headers.index.get(b":path", b""), headers.index.get(b":authority", b"")
    if path is not admitted_path and (call.is_grpc or claims_grpc(headers)) and not is_plain(path):
        return NOT_PLAIN
    if authority is not admitted_authority and not is_authority(authority):
        return BAD_AUTHORITY
    return None


def is_dropped(cluster: Cluster) -> bool:
    share = cluster.spec.assignment.drop_share
    if not (share and sampled(share)):
        return False
    cluster.stats.failures["dropped"].value += 1
    return True
