"""What can keep a call from going on, apart from its filters: as it arrives, and as it leaves."""

from typing import Final

from filters.core.base.headers import Field
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading.values import sampled
from filters.routing.paths import BAD_AUTHORITY, NOT_PLAIN, claims_grpc, is_authority, is_plain
from proxy.call import replies
from proxy.call.generation import Service
from proxy.stream.stream import Stream
from proxy.upstream.cluster import Cluster

_CONTINUE: Final[list[Field]] = [(b":status", b"100", False)]


def count_in(call: Exchange, service: Service) -> Reply | None:
    """Counts a new call, even one that it refuses for lack of room."""
    counts = service.network.open_counts
    counts.calls += 1
    service.generation.calls += 1
    service.stats.active_calls.value += 1
    by_address = counts.calls_by_address
    if by_address is not None and not by_address.add(
        call.connection.source_address, call.connection.source_port
    ):
        return replies.TOO_MANY_FROM_ADDRESS
    if counts.calls > counts.max_calls:
        return replies.TOO_MANY_CALLS
    return replies.OVERLOADED if service.is_overloaded else None


def count_out(call: Exchange, service: Service) -> None:
    counts = service.network.open_counts
    counts.calls -= 1
    if counts.calls_by_address is not None:
        counts.calls_by_address.remove(call.connection.source_address, call.connection.source_port)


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
