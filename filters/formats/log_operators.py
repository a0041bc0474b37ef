"""The format operators that tell how a call has gone so far, and where it went."""

from collections.abc import Callable, Mapping

from filters.core.base.call import Upstream
from filters.core.base.status import Status
from filters.core.chain.exchange import Exchange
from filters.core.chain.outcome import attempt_count, code_details, response_code, response_flags, status_text
from filters.core.reading.addresses import split_host_and_port
from filters.core.reading.format_strings import Getter, Operator, Value, constant, plain


def _camel(status: Status) -> str:
    return {Status.OK: "OK", Status.CANCELLED: "Canceled"}.get(status) or status.name.title().replace("_", "")


_SPELLINGS: dict[str, Callable[[Status], str | int]] = {
    "CAMEL_STRING": _camel,
    "SNAKE_STRING": lambda status: status.name,
    "NUMBER": int,
}


def _grpc_status(form: str) -> Getter:
    if (spell := _SPELLINGS.get(form or "CAMEL_STRING")) is None:
        raise ValueError("it takes CAMEL_STRING, SNAKE_STRING or NUMBER")
    spelled, unknown = {status: spell(status) for status in Status}, Status.UNKNOWN

    def get(call: Exchange) -> Value:
        if (status := call.grpc_status) is None:
            return None
        if call.response_headers_only or call.response_trailers is not None:
            # A code that has no name is shown as it came.
            code = status_text(call) if status is unknown else None
            if code is not None and code.isdigit() and len(code) < 10 and int(code) != status:
                return int(code)
        elif not call.finished:
            return None
        return spelled[status]

    return get


def _upstream(read: Callable[[Upstream], Value]) -> Operator:
    return plain(lambda call: None if (upstream := call.record.upstream) is None else read(upstream))


def _cluster_name(call: Exchange) -> str | None:
    return (call.route.cluster or None) if call.route else None


def _cluster_stat_name(call: Exchange) -> str | None:
    if (name := _cluster_name(call)) is None:
        return None
    cluster = call.clusters.get(name)
    return (cluster and cluster.spec.alt_stat_name) or name


def _host(address: str | None) -> str | None:
    return found.host if address and (found := split_host_and_port(address)) else address


def _port(address: str | None) -> int | None:
    return found.port if address and (found := split_host_and_port(address)) else None


def _address_operators(name: str, read: Callable[[Upstream], str | None]) -> dict[str, Operator]:
    return {
        f"{name}_ADDRESS": _upstream(read),
        f"{name}_ADDRESS_WITHOUT_PORT": _upstream(lambda upstream: _host(read(upstream))),
        f"{name}_PORT": _upstream(lambda upstream: _port(read(upstream))),
    }


OPERATORS: Mapping[str, Operator] = {
    "BYTES_RECEIVED": plain(lambda call: call.record.bytes_received),
    "BYTES_SENT": plain(lambda call: call.record.bytes_sent),
    "DURATION": plain(lambda call: call.record.milliseconds),
    "GRPC_STATUS": _grpc_status,
    "GRPC_STATUS_NUMBER": plain(_grpc_status("NUMBER")),
    "RESPONSE_CODE": plain(response_code),
    "RESPONSE_FLAGS": plain(lambda call: ",".join(response_flags(call)) or "-"),
    "RESPONSE_CODE_DETAILS": plain(code_details),
    # Envoy has a value only where a network filter or a connection's timer closes it. Here calls drain first.
    "CONNECTION_TERMINATION_DETAILS": plain(constant(None)),
    "REFUSING_FILTER": plain(lambda call: call.record.refused_by or None),
    "REFUSING_RULE": plain(lambda call: call.record.refusing_rule or None),
    "TRACE_ID": plain(lambda call: None if call.trace is None else call.trace.trace_id.decode()),
    "ACCESS_LOG_TYPE": plain(lambda call: call.record.occasion),
    "UPSTREAM_CLUSTER": plain(_cluster_stat_name),
    "UPSTREAM_CLUSTER_RAW": plain(_cluster_name),
    "UPSTREAM_HOST": _upstream(lambda upstream: upstream.host_address),
    "UPSTREAM_HOST_NAME": _upstream(lambda upstream: upstream.host_name or upstream.host_address),
    "UPSTREAM_HOST_NAME_WITHOUT_PORT": _upstream(
        lambda upstream: _host(upstream.host_name or upstream.host_address)
    ),
    **_address_operators("UPSTREAM_REMOTE", lambda upstream: upstream.host_address),
    **_address_operators("UPSTREAM_LOCAL", lambda upstream: upstream.local_address),
    "UPSTREAM_REQUEST_ATTEMPT_COUNT": plain(attempt_count),
    "DOWNSTREAM_TRANSPORT_FAILURE_REASON": plain(lambda call: call.record.tls_failure or None),
    "UPSTREAM_TRANSPORT_FAILURE_REASON": plain(lambda call: call.record.upstream_detail or None),
}
