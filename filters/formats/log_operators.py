"""The format operators that only a finished call has a value for."""

from collections.abc import Callable, Mapping

from filters.core.base.status import Status
from filters.core.chain.exchange import Exchange
from filters.core.reading.format_strings import Getter, Operator, plain
from filters.formats import substitution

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
    "upstream_reset": "UR",
    "overload": "OM",
    "buffer_overflow": "OM",
    "drop_overload": "DO",
    "filter_config_not_found": "NFCF",
    "ext_authz": "UAEX",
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

FLAGS = frozenset({*_FLAGS.values(), "DR"})


def response_flag(call: Exchange) -> str | None:
    if call.local_reply is None:
        return "DR" if call.record.client_left else None
    reason = call.local_reply.reason
    return next((flag for start, flag in _FLAGS.items() if reason.startswith(start)), None)


def _details(call: Exchange) -> str | None:
    if call.local_reply is not None:
        return call.local_reply.reason
    if not call.request_headers.fields:  # a connection, in its listener's log
        return None
    return "downstream_remote_disconnect" if call.record.client_left else "via_upstream"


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
    return lambda call: None if (status := call.grpc_status) is None else spell(status)


OPERATORS: Mapping[str, Operator] = {
    **substitution.OPERATORS,
    "BYTES_RECEIVED": plain(lambda call: call.record.bytes_received),
    "BYTES_SENT": plain(lambda call: call.record.bytes_sent),
    "DURATION": plain(lambda call: call.record.milliseconds),
    "GRPC_STATUS": _grpc_status,
    "GRPC_STATUS_NUMBER": plain(_grpc_status("NUMBER")),
    "RESPONSE_FLAGS": plain(response_flag),
    "RESPONSE_CODE_DETAILS": plain(_details),
    "UPSTREAM_HOST": plain(lambda call: call.record.upstream_host),
    "UPSTREAM_REMOTE_ADDRESS": plain(lambda call: call.record.upstream_host),
    "UPSTREAM_REQUEST_ATTEMPT_COUNT": plain(lambda call: call.record.attempt_count),
    "UPSTREAM_TRANSPORT_FAILURE_REASON": plain(lambda call: call.record.upstream_detail or None),
}
