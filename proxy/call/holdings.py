"""The bytes that a call holds, as the limit on buffers counts them."""

from collections.abc import Callable

from filters.core.base.headers import Headers
from filters.core.chain.exchange import Exchange
from proxy.call.tunnel import Tunnel
from proxy.net.buffers import UNCOUNTED_BYTES, Holding
from proxy.upstream.request import UpstreamRequest


def holdings_of(
    call: Exchange,
    upstream: UpstreamRequest | None,
    tunnel: Tunnel | None,
    last_activity: float,
    shed: Callable[[], object],
) -> list[Holding]:
    found: list[Holding] = []
    held = call.outlet.buffered_bytes + sum(
        flow.buffered_bytes for flow in (call.request_flow, call.response_flow) if flow is not None
    )
    if tunnel is not None:
        held += tunnel.held_bytes
    if upstream is not None and upstream.stream is None:
        held += upstream.kept_bytes
    elif upstream is not None and upstream.kept_bytes:
        found.append(Holding(upstream.kept_bytes, upstream.stop_keeping, harmless=True))
    # Headers stay for the life of a call, so they do not show that it is stuck.
    moved_at = last_activity if held > UNCOUNTED_BYTES else 0.0
    for headers in (call.request_headers, call.response_headers):
        if headers is not None and (size := held_by(headers)) > UNCOUNTED_BYTES:
            held += size
    if held:
        found.append(Holding(held, shed, False, moved_at))
    return found


def held_by(headers: Headers) -> int:
    return sum(map(len, headers.index)) + sum(map(len, headers.index.values()))
