"""Keeping the books of a call: the counts of open ones, and at its end the metrics, logs and trace."""

from config.resources.access_log.reader import AccessLog
from filters.core.base.headers import Field
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.routing.route import Route
from proxy.call import replies
from proxy.call.generation import Service
from proxy.call.upstream_log import UpstreamLog
from proxy.telemetry.trace import CallTrace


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


def count_out(
    call: Exchange,
    service: Service,
    route: Route,
    arrived: list[Field],
    logs: tuple[AccessLog, ...],
    upstream_log: UpstreamLog | None,
    trace: CallTrace | None,
) -> None:
    """`arrived` is its headers before any filter changed them."""
    counts, generation = service.network.open_counts, service.generation
    counts.calls -= 1
    if counts.calls_by_address is not None:
        counts.calls_by_address.remove(call.connection.source_address, call.connection.source_port)
    try:
        service.stats.count_end(call)
        if call.local_reply is not None:
            service.stats.refusals.note(call, call.local_reply, arrived)
        if upstream_log is not None:
            upstream_log.on_end()
        generation.write_logs(logs, call)
        if trace is not None:
            trace.end(call, route.tracing)
    except Exception:
        service.network.report_bug("a call is missing from the access log or its trace")
    generation.calls -= 1
    if generation.on_last_call is not None and not generation.calls:
        generation.on_last_call()
