"""When each host of a cluster is checked, and what its results add up to."""

import asyncio
import logging
import random
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Assignment, Endpoint
from config.resources.clusters.health_checks import GrpcCheck, HealthChecks, TcpCheck
from config.resources.clusters.protection import Breakers
from config.resources.clusters.quantities import MIN_PERIOD_SECONDS
from config.xds.background import note_lasting
from filters.core.base.metrics import Metrics
from proxy.upstream.cluster import Cluster
from proxy.upstream.health.events import event_line
from proxy.upstream.health.probe import Probe, Result, checked_endpoint
from proxy.upstream.health.requests import GrpcProbe, HttpProbe
from proxy.upstream.health.tcp import TcpProbe
from proxy.upstream.host import Host
from proxy.upstream.pacing import Pacer
from proxy.upstream.stats import ClusterStats

_NO_LIMIT = 1 << 31
_NO_BREAKERS = Breakers(max_connections=_NO_LIMIT, max_pending=_NO_LIMIT, max_requests=_NO_LIMIT)
# What the checks' own connections count, which nobody reads.
_UNSEEN_STATS = ClusterStats(Metrics(), "")

_log = logging.getLogger(__name__)


class HealthChecker:
    """`on_change` follows each change of a host's verdict. `write_log` takes a path and a line."""

    def __init__(
        self,
        cluster: Cluster,
        settings: HealthChecks,
        pacer: Pacer,
        write_log: Callable[[str, str], None],
        on_change: Callable[[Host], None],
    ) -> None:
        self.cluster = cluster
        self.settings = settings
        self.pacer = pacer
        self.on_change = on_change
        self.unchecked: set[Host] = set()
        self._write_log = write_log
        self._checks: dict[Host, _HostCheck] = {}

    def match_hosts(self) -> None:
        hosts = [host for host in self.cluster.hosts.values() if not host.endpoint.check.disabled]
        for host in self._checks.keys() - hosts:
            self._checks.pop(host).close()
        for host in hosts:
            if host not in self._checks:
                self._checks[host] = _HostCheck(self, host)
        self.unchecked = {host for host in hosts if host.passes_checks is None}

    def take_over(self, other: "HealthChecker") -> None:
        """For the hosts that are new here, goes on from the other's results and connections."""
        for theirs, check in other._checks.items():
            host = self.cluster.hosts.get(theirs.endpoint.address)
            if host is not None and host in self.unchecked and theirs.passes_checks is not None:
                self.unchecked.remove(host)
                self._checks[host].take_over(check)
        self.cluster.rebalance()

    def close(self) -> None:
        while self._checks:
            self._checks.popitem()[1].close()

    def log_event(self, host: Host, event: str, **facts: object) -> None:
        for log in self.settings.event_logs:
            self._write_log(
                log.path, event_line(self.cluster.spec.name, host.endpoint, self.settings, event, facts)
            )


class _HostCheck:
    """Between checks it waits in the pacer, which calls it."""

    __slots__ = (
        "_checker",
        "_contrary_results",
        "_host",
        "_is_closed",
        "_made_for",
        "_probe",
        "_task",
        "_ticket",
    )

    def __init__(self, checker: HealthChecker, host: Host) -> None:
        self._checker = checker
        self._host = host
        self._contrary_results = 0
        self._is_closed = False
        self._probe: Probe | None = None
        self._made_for: tuple[object, Endpoint] | None = None
        self._task: asyncio.Task[None] | None = None
        self._ticket = 0.0
        host.fail_check = self._on_told_to_fail
        if jitter := checker.settings.initial_jitter:
            self._begin_after(random.uniform(0, jitter))
        else:
            checker.pacer.soon(self)

    def close(self) -> None:
        self._is_closed = True
        self._host.fail_check = None
        self._checker.pacer.cancel(self._ticket)
        if self._task is not None:
            self._task.cancel()
            self._task = None
        if self._probe is not None:
            self._checker.pacer.first(self._probe.disconnect)

    def take_over(self, other: "_HostCheck") -> None:
        host, theirs = self._host, other._host
        host.passes_checks, host.check_fault = theirs.passes_checks, theirs.check_fault
        host.says_degraded, host.says_draining = theirs.says_degraded, theirs.says_draining
        if other._task is None:
            self._probe, self._made_for, other._probe = other._probe, other._made_for, None

    def _begin_after(self, delay: float) -> None:
        self._ticket = self._checker.pacer.later(delay, self)

    def __call__(self) -> None:
        if not self._is_closed:
            self._task = asyncio.create_task(self._check())

    async def _check(self) -> None:
        settings, probe = self._checker.settings, self._current_probe()
        try:
            async with asyncio.timeout(settings.timeout):
                result = await probe.ask()
        except TimeoutError:
            result = Result("NETWORK_TIMEOUT", "the check timed out")
        except Exception:
            self._checker.cluster.network.report_bug("a health check failed")
            result = Result("NETWORK", "internal error")
        # A timeout may be the connection's fault, and TCP can take many minutes to give up.
        if result.failure == "NETWORK_TIMEOUT" or not settings.reuses_connection:
            probe.disconnect()
        self._task = None
        self._record(result)
        if not self._is_closed:
            self._begin_after(self._interval(passed=not result.failure))

    def _current_probe(self) -> Probe:
        cluster, check = self._checker.cluster, self._checker.settings.probe
        endpoint = checked_endpoint(self._host.endpoint)
        transport = cluster.spec.transport.for_endpoint(endpoint, self._checker.settings.socket_labels)
        if transport.naming is not None:  # a check is not a call
            transport = replace(transport, naming=None)
        if self._probe is not None:
            if self._made_for == (transport, endpoint):
                return self._probe
            self._probe.disconnect()
        self._made_for = transport, endpoint
        note_lasting()
        spec = ClusterSpec(cluster.spec.name, Assignment((endpoint,)), None, transport, breakers=_NO_BREAKERS)
        alone, authority = Cluster(spec, cluster.network, _UNSEEN_STATS), endpoint.check.authority
        if isinstance(check, TcpCheck):
            self._probe = TcpProbe(alone.hosts[endpoint.address].pool, check)
        elif isinstance(check, GrpcCheck):
            self._probe = GrpcProbe(alone, authority, check)
        else:
            self._probe = HttpProbe(alone, authority, check)
        return self._probe

    def _on_told_to_fail(self) -> None:
        self._record(Result("PASSIVE", "a response asked for that", says_draining=True))

    def _record(self, result: Result) -> None:
        """The first result counts at once; later ones by threshold."""
        checker, host, settings = self._checker, self._host, self._checker.settings
        cluster, passed, is_first = checker.cluster, not result.failure, host.passes_checks is None
        before = host.passes_checks, host.says_degraded, host.says_draining
        cluster.stats.health_checks["passed" if passed else "failed"].value += 1
        host.check_fault = result.detail[:200]
        self._contrary_results = 0 if passed == host.passes_checks else self._contrary_results + 1
        threshold = settings.healthy_threshold if passed else settings.unhealthy_threshold
        turns = self._contrary_results > 0 and (
            is_first or result.is_certain or self._contrary_results >= threshold
        )
        if turns:
            host.passes_checks, self._contrary_results = passed, 0
            if not (is_first and passed):
                state = "healthy" if passed else f"unhealthy: {host.check_fault}"
                _log.info("cluster %r finds %s %s", cluster.spec.name, host.endpoint.address, state)
        if passed:
            self._record_pass(result, turns, is_first)
        else:
            host.says_draining |= result.says_draining and not host.passes_checks
            facts = {"failure_type": result.failure, "http_status_code": result.http_status}
            if turns and not is_first:
                checker.log_event(host, "eject_unhealthy_event", **facts)
            if is_first or settings.logs_each_failure:
                checker.log_event(host, "health_check_failure_event", **facts, first_check=is_first)
        if before != (host.passes_checks, host.says_degraded, host.says_draining):
            checker.unchecked.discard(host)
            cluster.rebalance()
            checker.on_change(host)

    def _record_pass(self, result: Result, turns: bool, is_first: bool) -> None:
        checker, host = self._checker, self._host
        if turns:
            host.says_draining, host.healthy_since = False, monotonic()
            checker.log_event(host, "add_healthy_event", first_check=is_first)
            if checker.cluster.outliers is not None:
                checker.cluster.outliers.note_recovery(host)
        elif checker.settings.logs_each_success:
            checker.log_event(host, "successful_health_check_event")
        if result.says_degraded != host.says_degraded:
            host.says_degraded = result.says_degraded
            checker.log_event(
                host, "degraded_healthy_host" if host.says_degraded else "no_longer_degraded_host"
            )

    def _interval(self, passed: bool) -> float:
        settings = self._checker.settings
        if self._contrary_results:
            interval = settings.healthy_edge_interval if passed else settings.unhealthy_edge_interval
        else:
            interval = settings.interval if passed else settings.unhealthy_interval
        if not self._checker.cluster.stats.connections.value:
            is_settled = passed and not self._contrary_results
            quiet = settings.no_traffic_healthy_interval if is_settled else settings.no_traffic_interval
            interval = max(quiet or interval, MIN_PERIOD_SECONDS)
        return (
            interval
            + random.uniform(0, interval * settings.jitter_share)
            + random.uniform(0, settings.jitter)
        )
