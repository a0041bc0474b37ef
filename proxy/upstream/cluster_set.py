"""All the clusters of a process, through a swap: `prepare`, `commit` and `settle`.

Only `commit` has to run without a pause, and it does next to nothing for each cluster.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from config.resources.clusters.cluster import ClusterSpec
from config.xds.background import note_lasting
from filters.core.base.metrics import Metrics
from proxy.net.network import Network
from proxy.upstream.cluster import Cluster
from proxy.upstream.monitor import ClusterMonitor
from proxy.upstream.pacing import Pacer, Slices
from proxy.upstream.stats import ClusterStats

# A swap waits this long for the first DNS answers and health checks of new and changed clusters.
MAX_WARMING_SECONDS = 5.0


class ClusterSet:
    """`write_log` takes a path and a line."""

    def __init__(self, network: Network, metrics: Metrics, write_log: Callable[[str, str], None]) -> None:
        self.by_name: dict[str, Cluster] = {}
        self._network = network
        self._metrics = metrics
        self._write_log = write_log
        self._pacer = Pacer()
        self._monitors: dict[str, ClusterMonitor] = {}
        self._coming: Mapping[str, ClusterSpec] = {}
        # A changed cluster warms as a copy, while the real one serves.
        self._rehearsals: dict[str, ClusterMonitor] = {}
        self._changed: list[ClusterMonitor] = []

    async def prepare(self, specs: Mapping[str, ClusterSpec]) -> None:
        """Makes the new clusters, and waits until they and the changed ones are warm."""
        self._end_rehearsals()
        self._coming = specs
        warming, slices = [], Slices()
        for name, spec in specs.items():
            monitor = self._monitors.get(name)
            if monitor is None:
                monitor = self._monitors[name] = self._start(spec, ClusterStats(self._metrics, name))
                self.by_name[name] = monitor.cluster
                warming.append(monitor)
            elif monitor.cluster.spec is spec:
                continue
            elif monitor.must_warm_for(spec):
                self._rehearsals[name] = self._start(replace(spec, outliers=None), monitor.cluster.stats)
                warming.append(self._rehearsals[name])
            await slices.pause()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(MAX_WARMING_SECONDS):
                for monitor in warming:
                    await monitor.warm.wait()

    def commit(self) -> dict[str, Cluster]:
        """From here on, calls meet what was prepared."""
        specs, self._coming = self._coming, {}
        clusters = {name: self.by_name[name] for name in specs}
        for name, spec in specs.items():
            cluster = clusters[name]
            local = clusters.get(spec.local_cluster) if spec.local_cluster not in ("", name) else None
            if cluster.local_cluster is not local:
                cluster.local_cluster = local
                cluster.rebalance()
            if cluster.spec is not spec:
                monitor = self._monitors[name]
                monitor.update_soon(spec, self._rehearsals.pop(name, None))
                self._changed.append(monitor)
        self._end_rehearsals()
        return clusters

    async def settle(self) -> None:
        """Updates the changed clusters that no call has updated yet."""
        slices = Slices()
        while self._changed:
            self._changed.pop().catch_up()
            await slices.pause()

    def remove(self, names: Iterable[str]) -> None:
        for name in self.by_name.keys() & names:
            del self.by_name[name]
            self._pacer.first(self._monitors.pop(name).close)

    def close(self) -> None:
        self._end_rehearsals()
        self.remove(list(self.by_name))
        self._pacer.flush()

    def _start(self, spec: ClusterSpec, stats: ClusterStats) -> ClusterMonitor:
        note_lasting()
        return ClusterMonitor(Cluster(spec, self._network, stats), self._pacer, self._write_log)

    def _end_rehearsals(self) -> None:
        while self._rehearsals:
            self._pacer.first(self._rehearsals.popitem()[1].close)
