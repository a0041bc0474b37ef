"""A cluster's circuit breakers."""

from dataclasses import dataclass

from envoy.config.cluster.v3.circuit_breaker_pb2 import CircuitBreakers
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.type.v3.percent_pb2 import Percent

from config.resources.clusters.quantities import read_percent
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, wrapped

FIELDS = Fields(
    {
        CircuitBreakers: "thresholds",
        CircuitBreakers.Thresholds: "priority max_connections max_pending_requests max_requests "
        "max_retries retry_budget",
        CircuitBreakers.Thresholds.RetryBudget: "budget_percent min_retry_concurrency",
        Percent: "value",
    }
)


@dataclass(frozen=True, slots=True)
class Breakers:
    max_connections: int = 1024
    max_pending: int = 1024
    max_requests: int = 1024
    max_retries: int = 3
    retry_share: float = 0.0  # of the open calls; the larger of this and `max_retries` holds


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
