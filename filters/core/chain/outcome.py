"""How a call has gone so far, in Envoy's terms."""

from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.chain.exchange import Exchange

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
        status_from_http(response_code(call)) if (code := status_text(call)) is None else parse_status(code)
    )


def status_text(call: Exchange) -> bytes | None:
    blocks = call.response_trailers, call.response_headers
    return next((b.index[b"grpc-status"] for b in blocks if b and b"grpc-status" in b.index), None)


def code_details(call: Exchange) -> str | None:
    if call.local_reply is not None:
        return call.local_reply.reason
    if call.record.client_left:
        return "downstream_remote_disconnect"
    return None if call.response_headers is None else "via_upstream"


def attempt_count(call: Exchange) -> int:
    return 0 if call.record.upstream is None else call.record.upstream.attempt_count
