"""Answers a load balancer's health checks for the proxy itself, or passes them to the backend."""

from time import monotonic

from envoy.extensions.filters.http.health_check.v3.health_check_pb2 import HealthCheck
from envoy.type.v3.percent_pb2 import Percent

from filters.core.base.call import Call
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, Step
from filters.core.chain.exchange import Exchange
from filters.core.reading import string_match
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_matcher
from filters.core.reading.values import required, seconds

_DEGRADED = b"x-envoy-degraded"
_PASSED = Reply(200, reason="health_check_ok")
_FAILED = Reply(503, reason="health_check_failed")


class HealthCheckFilter(Filter):
    def __init__(self, config: HealthCheck, where: Where, context: BuildContext) -> None:
        self._passes_through: bool = required(config, "pass_through_mode", where).value
        self._cache_time = seconds(config, "cache_time", where)
        if self._cache_time and not self._passes_through:
            raise (where / "cache_time").error("this needs pass_through_mode")
        self._tests = read_each(config.headers, where / "headers", read_header_matcher)
        self._minimums: dict[str, int] = {}
        for name, percent in sorted(config.cluster_min_healthy_percentages.items()):
            if not 0 <= percent.value <= 100:
                raise (
                    (where / "cluster_min_healthy_percentages").key(name).error("this must be from 0 to 100")
                )
            self._minimums[name] = int(percent.value)
        self._health = context.environment.services.health
        self._own_cluster = context.environment.node.cluster.encode()
        self._cached: Reply | None = None
        self._cached_until = 0.0

    def on_request_headers(self, call: Exchange) -> Verdict:
        if not self._is_check(call):
            return None
        call.record.is_health_check = call.state[self] = True
        return self._answer()

    def on_response_headers(self, call: Exchange) -> Verdict:
        headers = call.response_headers
        assert headers is not None
        if self._health.is_failing:
            headers.set(b"x-envoy-immediate-health-check-fail", b"true")
        if not (call.record.is_health_check and self in call.state):
            return None
        headers.set(b"x-envoy-upstream-healthchecked-cluster", self._own_cluster)
        if self._cache_time and (call.local_reply is None or "health_check" not in call.local_reply.reason):
            degraded = ((_DEGRADED, b"", False),) if _DEGRADED in headers.index else ()
            status = int(headers.index[b":status"])
            self._cached = Reply(status, reason="health_check_cached", headers=degraded)
            self._cached_until = monotonic() + self._cache_time
        return None

    def explain(self, call: Call) -> list[Step]:
        if not self._is_check(call):
            return [Step("health_check", "this is not a health check", {"matched": False})]
        text = "it passes unless the proxy is failing" if self._passes_through else "the proxy answers it"
        return [Step("health_check", f"this is a health check; {text}", {"matched": True})]

    def _is_check(self, call: Call) -> bool:
        return all(test(call.request_headers) for test in self._tests)

    def _answer(self) -> Reply | None:
        if self._health.is_failing:
            return _FAILED
        if self._passes_through:
            return self._cached if monotonic() < self._cached_until else None
        for name, minimum in self._minimums.items():
            if (counts := self._health.count_hosts(name)) is None:
                return Reply(503, reason="health_check_failed_no_cluster_found")
            available, total = counts
            if minimum and not total:
                return Reply(503, reason="health_check_failed_cluster_empty")
            if 100 * available < minimum * total:
                return Reply(503, reason="health_check_failed_cluster_unhealthy")
        return Reply(200, reason="health_check_ok_cluster_healthy") if self._minimums else _PASSED


FILTER_TYPE = FilterType(
    "envoy.filters.http.health_check",
    HealthCheck,
    HealthCheckFilter,
    Fields(
        {
            HealthCheck: "pass_through_mode cache_time cluster_min_healthy_percentages headers",
            Percent: "value",
        },
        string_match.FIELDS,
    ),
)
