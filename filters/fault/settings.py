"""Reads what each fault is, and how likely, from config, the runtime values and the request's headers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from envoy.extensions.filters.common.fault.v3.fault_pb2 import FaultDelay, FaultRateLimit
from envoy.extensions.filters.http.fault.v3.fault_pb2 import FaultAbort, HTTPFault
from envoy.type.v3.percent_pb2 import FractionalPercent

from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.reading import runtime
from filters.core.reading.errors import Where
from filters.core.reading.values import fraction, positive_seconds, required

_Effect = TypeVar("_Effect")
_WHOLE = {FractionalPercent.TEN_THOUSAND: 10_000, FractionalPercent.MILLION: 1_000_000}
_HTTP_STATUSES = range(200, 600)


@dataclass(frozen=True, slots=True)
class Fault(Generic[_Effect]):
    effect: Callable[[Headers], _Effect | None]  # None where the request does not ask for it
    share: Callable[[Headers], float]


def read_delay(config: HTTPFault, where: Where) -> Fault[float] | None:
    """Its effect is in seconds."""
    if not config.HasField("delay"):
        return None
    delay, where = config.delay, where / "delay"
    header = b"x-envoy-fault-delay-request" if delay.HasField("header_delay") else b""
    fixed = None if header else int(positive_seconds(delay, "fixed_delay", where) * 1000)
    instead = runtime.number(config.delay_duration_runtime or "fault.http.delay.fixed_duration_ms", -1)

    def effect(headers: Headers) -> float | None:
        asked = _number(headers, header) if header else fixed
        return None if asked is None else (asked if instead < 0 else instead) / 1000 or None

    key = config.delay_percent_runtime or "fault.http.delay.fixed_delay_percent"
    return Fault(effect, _read_share(delay, key, header, where))


def read_abort(config: HTTPFault, where: Where) -> Fault[Reply] | None:
    if not config.HasField("abort"):
        return None
    abort, where = config.abort, where / "abort"
    kind = abort.WhichOneof("error_type")
    if kind is None:
        raise where.error("one of http_status, grpc_status and header_abort is required")
    if kind == "http_status" and abort.http_status not in _HTTP_STATUSES:
        raise (where / kind).error("this must be from 200 to 599")
    if abort.grpc_status >= len(Status):
        raise (where / kind).error(f"this must be from 0 to {len(Status) - 1}")
    header = b"x-envoy-fault-abort-request" if kind == "header_abort" else b""
    http_instead = runtime.number(config.abort_http_status_runtime or "fault.http.abort.http_status", -1)
    grpc_instead = runtime.number(config.abort_grpc_status_runtime or "fault.http.abort.grpc_status", -1)
    fixed_http = abort.http_status or None
    fixed_grpc = abort.grpc_status if kind == "grpc_status" else None

    def effect(headers: Headers) -> Reply | None:
        http = _number(headers, header) if header else fixed_http
        if http is not None and http in _HTTP_STATUSES:
            return _abort(http_instead if http_instead in _HTTP_STATUSES else http, None)
        grpc = _number(headers, b"x-envoy-fault-abort-grpc-request") if header else fixed_grpc
        if grpc is None:
            return None
        grpc = grpc if grpc_instead < 0 else grpc_instead
        return _abort(200, Status(grpc) if grpc < len(Status) else Status.UNKNOWN)

    key = config.abort_percent_runtime or "fault.http.abort.abort_percent"
    return Fault(effect, _read_share(abort, key, header, where))


def read_rate_limit(config: HTTPFault, where: Where) -> Fault[int] | None:
    """Its effect is in KiB per second."""
    if not config.HasField("response_rate_limit"):
        return None
    limit, where = config.response_rate_limit, where / "response_rate_limit"
    header = b"x-envoy-fault-throughput-response" if limit.HasField("header_limit") else b""
    fixed = None if header else required(limit.fixed_limit, "limit_kbps", where / "fixed_limit")
    key = config.response_rate_limit_percent_runtime or "fault.http.rate_limit.response_percent"
    return Fault(
        lambda headers: fixed or _number(headers, header) or None, _read_share(limit, key, header, where)
    )


def _read_share(
    message: FaultAbort | FaultDelay | FaultRateLimit, key: str, header: bytes, where: Where
) -> Callable[[Headers], float]:
    """A header can lower the configured share. A runtime value replaces both."""
    configured = fraction(message, "percentage", where, 0.0)
    instead = runtime.share(key, -1.0)
    if instead >= 0 or not header:
        return lambda headers: configured if instead < 0 else instead
    whole, name = _WHOLE.get(message.percentage.denominator, 100), header + b"-percentage"
    return lambda headers: configured if (n := _number(headers, name)) is None else min(configured, n / whole)


def _number(headers: Headers, name: bytes) -> int | None:
    value = headers.index.get(name, b"").partition(b",")[0]
    return int(value) if len(value) <= 18 and value.isdigit() else None


def _abort(http_status: int, grpc_status: Status | None) -> Reply:
    return Reply(http_status, b"fault filter abort", "fault_filter_abort", grpc_status)
