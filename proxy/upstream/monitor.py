"""The tasks that keep a cluster's hosts current: DNS look-ups and health checks."""

import asyncio

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Endpoint
from proxy.upstream.cluster import Cluster
from proxy.upstream.dns import follow_names
from proxy.upstream.health import watch_health
from proxy.upstream.pool import Pool


class ClusterMonitor:
    """Every change of the cluster's config goes through here."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        # Set once names have been looked up and every host has had its first health check.
        self.warm = asyncio.Event()
        self._resolving: asyncio.Task[None] | None = None
        self._answers: dict[str, list[str]] = {}  # by name; they outlast a change of config
        # By pool, so that a host whose transport or name has changed is checked afresh.
        self._checks: dict[Pool, asyncio.Task[None]] = {}
        self._start()

    def update(self, spec: ClusterSpec) -> None:
        old = self.cluster.spec
        if old is spec:
            return
        if self._resolving is not None and (old.dns, old.assignment) != (spec.dns, spec.assignment):
            self._resolving.cancel()
            self._resolving = None
        while self._checks and old.health_checks != spec.health_checks:
            self._checks.popitem()[1].cancel()
        self.cluster.update(spec)
        self._start()

    def close(self) -> None:
        for task in filter(None, [self._resolving, *self._checks.values()]):
            task.cancel()
        self._resolving, self._checks = None, {}
        self.cluster.close()

    def _start(self) -> None:
        spec = self.cluster.spec
        self._match_checks()
        if spec.dns is None:
            self._note_if_warm()
        elif self._resolving is None:
            names = follow_names(spec.assignment.endpoints, spec.dns, self._answers, self._on_resolved)
            self._resolving = asyncio.create_task(names)

    def _on_resolved(self, endpoints: list[Endpoint]) -> None:
        self.cluster.set_endpoints(endpoints)
        self._match_checks()
        self._note_if_warm()

    def _match_checks(self) -> None:
        if (settings := self.cluster.spec.health_checks) is None:
            return
        hosts = {host.pool: host for host in self.cluster.hosts.values()}
        for pool in self._checks.keys() - hosts.keys():
            self._checks.pop(pool).cancel()
        for pool, host in hosts.items():
            if pool not in self._checks:
                checking = watch_health(self.cluster, host, settings, self._note_if_warm)
                self._checks[pool] = asyncio.create_task(checking)

    def _note_if_warm(self) -> None:
        if all(host.passes_checks is not None for host in self.cluster.hosts.values()):
            self.warm.set()
