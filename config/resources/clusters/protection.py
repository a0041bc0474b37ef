"""What keeps calls away from a failing backend: health checks, outlier detection and circuit breakers."""

from dataclasses import dataclass

from envoy.config.cluster.v3.circuit_breaker_pb2 import CircuitBreakers
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.cluster.v3.outlier_detection_pb2 import OutlierDetection
from envoy.config.core.v3.health_check_pb2 import HealthCheck
from envoy.type.v3.percent_pb2 import Percent
from google.protobuf.message import Message

from filters.core.base.headers import is_valid_value
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, enum_name, positive_seconds, required, seconds, wrapped

# Envoy's clock has no finer step, and a shorter period would be a busy loop.
MIN_PERIOD_SECONDS = 0.001

FIELDS = Fields(
    {
        HealthCheck: "timeout interval interval_jitter unhealthy_interval unhealthy_threshold "
        "healthy_threshold grpc_health_check",
        HealthCheck.GrpcHealthCheck: "service_name authority",
        OutlierDetection: "consecutive_5xx enforcing_consecutive_5xx consecutive_gateway_failure "
        "enforcing_consecutive_gateway_failure interval base_ejection_time max_ejection_time "
        "max_ejection_percent always_eject_one_host enforcing_success_rate success_rate_minimum_hosts "
        "success_rate_request_volume success_rate_stdev_factor enforcing_failure_percentage "
        "failure_percentage_threshold failure_percentage_minimum_hosts failure_percentage_request_volume",
        CircuitBreakers: "thresholds",
        CircuitBreakers.Thresholds: "priority max_connections max_pending_requests max_requests "
        "max_retries retry_budget",
        CircuitBreakers.Thresholds.RetryBudget: "budget_percent min_retry_concurrency",
        Percent: "value",
    }
)


@dataclass(frozen=True, slots=True)
class HealthChecks:
    timeout: float
    interval: float
    jitter: float
    unhealthy_interval: float
    unhealthy_threshold: int
    healthy_threshold: int
    service: str
    authority: bytes


@dataclass(frozen=True, slots=True)
class Outliers:
    """An `enforce_*` is the chance, from 0 to 1, that a host found that way is ejected."""

    consecutive_errors: int
    enforce_errors: float
    consecutive_gateway_errors: int
    enforce_gateway_errors: float
    interval: float
    base_ejection_time: float
    max_ejection_time: float
    max_ejected_share: float
    always_eject_one: bool
    enforce_success_rate: float
    success_rate_hosts: int
    success_rate_volume: int
    success_rate_deviations: float
    enforce_failure_share: float
    failure_share: float
    failure_share_hosts: int
    failure_share_volume: int


@dataclass(frozen=True, slots=True)
class Breakers:
    max_connections: int = 1024
    max_pending: int = 1024
    max_requests: int = 1024
    max_retries: int = 3
    retry_share: float = 0.0  # of the open calls; the larger of this and `max_retries` holds


def read_percent(message: Message, field: str, where: Where, default: float) -> float:
    """A `Percent` field, from 0 to 1."""
    value = wrapped(message, field, default * 100)
    if not 0 <= value <= 100:
        raise (where / field).error("a percentage is from 0 to 100")
    return value / 100


def read_period(message: Message, field: str, where: Where, default: float | None = None) -> float:
    period = positive_seconds(message, field, where, default)
    if period < MIN_PERIOD_SECONDS:
        raise (where / field).error("this must be at least 0.001s")
    return period


def read_health_checks(cluster: Cluster, where: Where) -> HealthChecks | None:
    if not cluster.health_checks:
        return None
    if len(cluster.health_checks) > 1:
        raise (where / "health_checks" / 1).error("a cluster can have only one health check")
    check, where = cluster.health_checks[0], where / "health_checks" / 0
    grpc: HealthCheck.GrpcHealthCheck = required(check, "grpc_health_check", where)
    authority = (grpc.authority or cluster.name).encode()
    if not is_valid_value(authority):
        raise (where / "grpc_health_check" / "authority").error("this cannot be sent as an :authority")
    interval = read_period(check, "interval", where)
    return HealthChecks(
        positive_seconds(check, "timeout", where),
        interval,
        seconds(check, "interval_jitter", where),
        read_period(check, "unhealthy_interval", where, interval),
        required(check, "unhealthy_threshold", where).value,
        required(check, "healthy_threshold", where).value,
        grpc.service_name,
        authority,
    )


def read_outliers(cluster: Cluster, where: Where) -> Outliers | None:
    if not cluster.HasField("outlier_detection"):
        return None
    message, where = cluster.outlier_detection, where / "outlier_detection"

    def share(field: str, default: int) -> float:
        return bounded(message, field, where, default, 0, 100) / 100

    base = positive_seconds(message, "base_ejection_time", where, 30.0)
    return Outliers(
        wrapped(message, "consecutive_5xx", 5),
        share("enforcing_consecutive_5xx", 100),
        wrapped(message, "consecutive_gateway_failure", 5),
        share("enforcing_consecutive_gateway_failure", 0),
        read_period(message, "interval", where, 10.0),
        base,
        max(base, positive_seconds(message, "max_ejection_time", where, 300.0)),
        share("max_ejection_percent", 10),
        message.always_eject_one_host.value,
        share("enforcing_success_rate", 100),
        wrapped(message, "success_rate_minimum_hosts", 5),
        wrapped(message, "success_rate_request_volume", 100),
        wrapped(message, "success_rate_stdev_factor", 1900) / 1000,
        share("enforcing_failure_percentage", 0),
        share("failure_percentage_threshold", 85),
        wrapped(message, "failure_percentage_minimum_hosts", 5),
        wrapped(message, "failure_percentage_request_volume", 50),
    )


def read_breakers(cluster: Cluster, where: Where) -> Breakers:
    usual = Breakers()
    # Routes have no priority here, so only the thresholds of the default one can apply.
    for at, limits in enumerate(cluster.circuit_breakers.thresholds):
        place = where / "circuit_breakers" / "thresholds" / at
        if enum_name(limits, "priority", place) != "DEFAULT":
            continue
        retries, share = wrapped(limits, "max_retries", usual.max_retries), 0.0
        if limits.HasField("retry_budget"):
            retries = wrapped(limits.retry_budget, "min_retry_concurrency", 3)
            share = read_percent(limits.retry_budget, "budget_percent", place / "retry_budget", 0.2)
        return Breakers(
            wrapped(limits, "max_connections", usual.max_connections),
            wrapped(limits, "max_pending_requests", usual.max_pending),
            wrapped(limits, "max_requests", usual.max_requests),
            retries,
            share,
        )
    return usual
