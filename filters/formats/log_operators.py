"""The format operators that tell how a call has gone so far, and where it went."""

from collections.abc import Callable, Mapping

from filters.core.base.call import Upstream
from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import split_host_and_port
from filters.core.reading.format_strings import Getter, Operator, Value, constant, plain

# Envoy's response flags, by the reason of a reply or the start of it.
_FLAGS = {
    "route_not_found": "NR",
    "filter_chain_not_found": "NR",
    "cluster_not_found": "NC",
    "no_healthy_upstream": "UH",
    "response_timeout": "UT",
    "upstream_per_try_timeout": "UT",
    "grpc_timeout": "DT",
    "max_duration_timeout": "DT",
    "stream_idle_timeout": "SI",
    "upstream_reset_before_response_started{remote_connection_failure}": "UF",
    "upstream_reset_before_response_started{overflow}": "UO",
    "upstream_reset_before_response_started{connection_timeout}": "UF",
    **{
        f"upstream_reset_{when}_response_started{{{kind}}}": flag
        for when in ("before", "after")
        for kind, flag in (("connection_termination", "UC"), ("protocol_error", "UPE"), ("local_reset", "LR"))
    },
    "upstream_reset": "UR",
    "upstream_max_stream_duration_reached": "UMSDR",
    "overload": "OM",
    "buffer_overflow": "OM",
    "drop_overload": "DO",
    "filter_config_not_found": "NFCF",
    "ext_authz": "UAEX",
    "fault_filter_abort": "FI",
    "health_check_failed": "LH",
    "local_rate_limited": "RL",
    "request_rate_limited": "RL",
    "rate_limited_by_quota": "RL",
    "rate_limiter_error": "RLSE",
    "path_not_plain": "DPE",
    "path_normalization_failed": "DPE",
    "host_mismatch": "DPE",
    "invalid_authority": "DPE",
    "missing_host_header": "DPE",
    "missing_path_rejected": "DPE",
}

FLAGS = frozenset({*_FLAGS.values(), "DC", "DI", "DR", "URX"})


def response_flags(call: Exchange) -> list[str]:
    record = call.record
    flags = list(record.flags)
    if record.upstream is not None and record.upstream.retries_used_up:
        flags.append("URX")
    if call.local_reply is not None:
        reason = call.local_reply.reason
        flags += [flag for start, flag in _FLAGS.items() if reason.startswith(start)][:1]
    elif record.client_left:
        flags.append("DC" if record.connection_lost else "DR")
    return flags


def response_code(call: Exchange) -> int:
    return 0 if call.response_headers is None else int(call.response_headers.index[b":status"])


def inferred_status(call: Exchange) -> Status:
    """The gRPC status, which for any other request follows from its response."""
    if (status := call.grpc_status) is not None:
        return status
    return (
        status_from_http(response_code(call)) if (code := _status_text(call)) is None else parse_status(code)
    )


def _status_text(call: Exchange) -> bytes | None:
    blocks = call.response_trailers, call.response_headers
    return next((b.index[b"grpc-status"] for b in blocks if b and b"grpc-status" in b.index), None)


def _details(call: Exchange) -> str | None:
    if call.local_reply is not None:
        return call.local_reply.reason
    if call.record.client_left:
        return "downstream_remote_disconnect"
    return None if call.response_headers is None else "via_upstream"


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

    def get(call: Exchange) -> Value:
        if (status := call.grpc_status) is None:
            return None
        if call.response_headers_only or call.response_trailers is not None:
            # A code that has no name is shown as it came.
            code = _status_text(call) if status is Status.UNKNOWN else None
            if code is not None and code.isdigit() and len(code) < 10 and int(code) != status:
                return int(code)
        elif not call.finished:
            return None
        return spell(status)

    return get


def _upstream(read: Callable[[Upstream], Value]) -> Operator:
    return plain(lambda call: None if (upstream := call.record.upstream) is None else read(upstream))


def _cluster_name(call: Exchange) -> str | None:
    return (call.route.cluster or None) if call.route else None


def _cluster_stat_name(call: Exchange) -> str | None:
    name = _cluster_name(call)
    cluster = call.clusters.get(name) if name else None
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


def _attempt_count(call: Exchange) -> int:
    return 0 if call.record.upstream is None else call.record.upstream.attempt_count


OPERATORS: Mapping[str, Operator] = {
    "BYTES_RECEIVED": plain(lambda call: call.record.bytes_received),
    "BYTES_SENT": plain(lambda call: call.record.bytes_sent),
    "DURATION": plain(lambda call: call.record.milliseconds),
    "GRPC_STATUS": _grpc_status,
    "GRPC_STATUS_NUMBER": plain(_grpc_status("NUMBER")),
    "RESPONSE_CODE": plain(response_code),
    "RESPONSE_FLAGS": plain(lambda call: ",".join(response_flags(call)) or "-"),
    "RESPONSE_CODE_DETAILS": plain(_details),
    # Envoy has a value only where a network filter or a connection's timer closes it. Here calls drain first.
    "CONNECTION_TERMINATION_DETAILS": plain(constant(None)),
    "UPSTREAM_CLUSTER": plain(_cluster_stat_name),
    "UPSTREAM_CLUSTER_RAW": plain(_cluster_name),
    "UPSTREAM_HOST": _upstream(lambda upstream: upstream.host_address),
    "UPSTREAM_HOST_NAME": _upstream(lambda upstream: upstream.host_name or upstream.host_address),
    "UPSTREAM_HOST_NAME_WITHOUT_PORT": _upstream(
        lambda upstream: _host(upstream.host_name or upstream.host_address)
    ),
    **_address_operators("UPSTREAM_REMOTE", lambda upstream: upstream.host_address),
    **_address_operators("UPSTREAM_LOCAL", lambda upstream: upstream.local_address),
    "UPSTREAM_REQUEST_ATTEMPT_COUNT": plain(_attempt_count),
    "DOWNSTREAM_TRANSPORT_FAILURE_REASON": plain(lambda call: call.record.tls_failure or None),
    "UPSTREAM_TRANSPORT_FAILURE_REASON": plain(lambda call: call.record.upstream_detail or None),
}
