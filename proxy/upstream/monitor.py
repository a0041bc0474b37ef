"""What keeps a cluster's hosts current: new config, DNS look-ups and health checks."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from config.resources.clusters.cluster import ClusterSpec
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.pacing import Pacer

if TYPE_CHECKING:
    from proxy.upstream.dns import Answers, NameFollower
    from proxy.upstream.health.checker import HealthChecker


class ClusterMonitor:
    """Every change of the cluster's config goes through here."""

    def __init__(self, cluster: Cluster, pacer: Pacer, write_log: Callable[[str, str], None]) -> None:
        self.cluster = cluster
        # Set once names have been looked up and every host has had its first health check.
        self.warm = asyncio.Event()
        self._pacer = pacer
        self._write_log = write_log
        self._spec = cluster.spec  # as far as it has been applied
        self._names: NameFollower | None = None
        self._answers: Answers = {}  # they outlast a change of config
        self._has_news = False
        self._checker: HealthChecker | None = None
        self._rehearsal: ClusterMonitor | None = None  # of the config that `catch_up` is to apply
        self._start()

    def must_warm_for(self, spec: ClusterSpec) -> bool:
        """Whether new config brings names or checked hosts of which nothing is known. EDS never waits."""
        old = self._spec
        if spec is old or spec.eds_name or (spec.dns is None and spec.health_checks is None):
            return False
        addresses = {endpoint.address for endpoint in old.assignment.endpoints}
        return _lookup_of(old) != _lookup_of(spec) or any(
            endpoint.address not in addresses for endpoint in spec.assignment.endpoints
        )

    def update_soon(self, spec: ClusterSpec, rehearsal: "ClusterMonitor | None") -> None:
        """Costs next to nothing, yet no call meets the old config again. `catch_up` does the work."""
        cluster = self.cluster
        self._end_rehearsal()
        cluster.spec, cluster.catch_up, self._rehearsal = spec, self.catch_up, rehearsal
        cluster.rebalance()

    def catch_up(self) -> None:
        cluster = self.cluster
        if cluster.catch_up is None:
            return
        old, spec = self._spec, cluster.spec
        self._spec, cluster.catch_up = spec, None
        if self._names is not None and (old.dns, old.assignment) != (spec.dns, spec.assignment):
            self._names.close()
            self._names = None
        if self._checker is not None and (old.health_checks, old.transport) != (
            spec.health_checks,
            spec.transport,
        ):
            self._checker.close()
            self._checker = None
        cluster.update(spec)
        rehearsal = self._rehearsal
        if rehearsal is not None:
            self._answers.update(rehearsal._answers)
        self._start()
        if rehearsal is not None and rehearsal._checker is not None and self._checker is not None:
            self._checker.take_over(rehearsal._checker)
        self._end_rehearsal()

    def close(self) -> None:
        for part in (self._names, self._checker):
            if part is not None:
                part.close()
        self._names = self._checker = None
        self._end_rehearsal()
        self.cluster.close()

    def _end_rehearsal(self) -> None:
        if self._rehearsal is not None:
            self._rehearsal.close()
            self._rehearsal = None

    def _start(self) -> None:
        spec, cluster = self._spec, self.cluster
        if spec.dns is not None:
            is_same = self._names is not None
            if self._names is None:
                from proxy.upstream.dns import NameFollower

                endpoints = spec.assignment.endpoints
                self._names = NameFollower(endpoints, spec.dns, self._answers, self._pacer, self._on_news)
            cluster.set_endpoints(self._names.endpoints(), is_same and not spec.dns.logical)
        if spec.health_checks is not None and self._checker is None:
            from proxy.upstream.health.checker import HealthChecker

            settings = spec.health_checks
            self._checker = HealthChecker(cluster, settings, self._pacer, self._write_log, self._on_verdict)
        self._match_checks()

    def _on_news(self) -> None:
        # The answers that come together cost one update.
        if not self._has_news:
            self._has_news = True
            self._pacer.soon(self._apply_answers)

    def _apply_answers(self) -> None:
        self._has_news = False
        self.catch_up()
        if self._names is not None and self._spec.dns is not None:
            self.cluster.set_endpoints(self._names.endpoints(), not self._spec.dns.logical)
            self._match_checks()

    def _on_verdict(self, host: Host) -> None:
        if host.is_removed and not host.passes_checks:
            self.cluster.drop(host)
            self._match_checks()
        self._note_if_warm()

    def _match_checks(self) -> None:
        if self._checker is not None:
            self._checker.match_hosts()
        self._note_if_warm()

    def _note_if_warm(self) -> None:
        awaits_names = self._has_news or (self._names is not None and self._names.awaited)
        awaits_checks = self._checker is not None and self._checker.unchecked
        if not (self._spec.waits_until_warm and (awaits_names or awaits_checks)):
            self.warm.set()


def _lookup_of(spec: ClusterSpec) -> object:
    return spec.dns and (spec.dns.family, spec.dns.resolver)
