"""A cluster's `outlier_detection`."""

from dataclasses import dataclass

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.cluster.v3.outlier_detection_pb2 import OutlierDetection

from config.resources.clusters.quantities import read_period
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded, positive_seconds, seconds, wrapped

FIELDS = Fields(
    {
        OutlierDetection: "consecutive_5xx enforcing_consecutive_5xx consecutive_gateway_failure "
        "enforcing_consecutive_gateway_failure interval base_ejection_time max_ejection_time "
        "max_ejection_percent always_eject_one_host enforcing_success_rate success_rate_minimum_hosts "
        "success_rate_request_volume success_rate_stdev_factor enforcing_failure_percentage "
        "failure_percentage_threshold failure_percentage_minimum_hosts failure_percentage_request_volume "
        "split_external_local_origin_errors consecutive_local_origin_failure "
        "enforcing_consecutive_local_origin_failure enforcing_local_origin_success_rate "
        "enforcing_failure_percentage_local_origin max_ejection_time_jitter "
        "successful_active_health_check_uneject_host",
    }
)


@dataclass(frozen=True, slots=True)
class ErrorRules:
    """For one kind of error. An `enforce_*` is the chance, from 0 to 1, that a host so found is ejected."""

    in_a_row: int
    enforce_in_a_row: float
    enforce_success_rate: float
    enforce_failure_share: float


@dataclass(frozen=True, slots=True)
class Outliers:
    errors: ErrorRules
    local_errors: ErrorRules | None  # if failures to get any response are counted apart
    consecutive_gateway_errors: int
    enforce_gateway_errors: float
    interval: float
    base_ejection_time: float
    max_ejection_time: float
    ejection_jitter: float
    max_ejected_share: float
    always_eject_one: bool
    returns_by_check: bool
    success_rate_hosts: int
    success_rate_volume: int
    success_rate_deviations: float
    failure_share: float
    failure_share_hosts: int
    failure_share_volume: int


def read_outliers(cluster: Cluster, where: Where) -> Outliers | None:
    if not cluster.HasField("outlier_detection"):
        return None
    message, where = cluster.outlier_detection, where / "outlier_detection"

    def share(field: str, default: int) -> float:
        return bounded(message, field, where, default, 0, 100) / 100

    base = positive_seconds(message, "base_ejection_time", where, 30.0)
    longest = positive_seconds(message, "max_ejection_time", where, max(base, 300.0))
    if longest < base:
        (where / "max_ejection_time").warn(
            "this is below base_ejection_time, which holds; Envoy refuses that"
        )
    local_errors = ErrorRules(
        wrapped(message, "consecutive_local_origin_failure", 5),
        share("enforcing_consecutive_local_origin_failure", 100),
        share("enforcing_local_origin_success_rate", 100),
        share("enforcing_failure_percentage_local_origin", 0),
    )
    return Outliers(
        ErrorRules(
            wrapped(message, "consecutive_5xx", 5),
            share("enforcing_consecutive_5xx", 100),
            share("enforcing_success_rate", 100),
            share("enforcing_failure_percentage", 0),
        ),
        local_errors if message.split_external_local_origin_errors else None,
        wrapped(message, "consecutive_gateway_failure", 5),
        share("enforcing_consecutive_gateway_failure", 0),
        read_period(message, "interval", where, 10.0),
        base,
        max(base, longest),
        seconds(message, "max_ejection_time_jitter", where),
        share("max_ejection_percent", 10),
        message.always_eject_one_host.value,
        wrapped(message, "successful_active_health_check_uneject_host", True),
        wrapped(message, "success_rate_minimum_hosts", 5),
        wrapped(message, "success_rate_request_volume", 100),
        wrapped(message, "success_rate_stdev_factor", 1900) / 1000,
        share("failure_percentage_threshold", 85),
        wrapped(message, "failure_percentage_minimum_hosts", 5),
        wrapped(message, "failure_percentage_request_volume", 50),
    )
