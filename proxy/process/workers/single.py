"""With one worker there is no supervisor: the process serves by itself."""

from functools import partial
from typing import Any

from config.build.snapshot import Snapshot
from filters.core.base.metrics import Metrics
from proxy.admin.reports import Topic, inspect, off_the_loop
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.limits import ServeOptions
from proxy.process.old_objects import OldObjects
from proxy.process.runtime import Runtime


class SingleProcess:
    """Has the interface of `Supervisor`."""

    is_serving = True

    def __init__(self, options: ServeOptions, metrics: Metrics) -> None:
        self.services = Runtime(options, metrics)
        self.install = self.services.install
        self.drain = self.services.drain
        self.close = self.services.close
        self.withdrawal = Withdrawal()
        self._metrics = metrics
        self._workers = metrics.gauge("matchgate_workers", "Worker processes that serve.")

    @property
    def snapshot(self) -> Snapshot:
        return self.services.generation.snapshot

    async def start(self) -> None:
        self._workers.value = 1
        OldObjects(self.services.network).watch()

    async def inspect(self, topic: Topic) -> list[Any]:
        runtime = self.services
        return [
            await off_the_loop(partial(inspect, topic, runtime.generation, runtime.all_ports, self._metrics))
        ]

    async def withdraw(self, withdrawal: Withdrawal) -> None:
        self.withdrawal = withdrawal
        self.services.withdraw(withdrawal)

    def reopen_logs(self) -> None:
        """There is no other process to tell."""
