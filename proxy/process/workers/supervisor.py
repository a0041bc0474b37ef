"""Runs the workers: it gives each the same config, restarts one that dies, and sums what they report.

A swap has two steps. Every worker builds the new snapshot, and only if all succeed are they told to serve it.
"""

import asyncio
import contextlib
import logging
import os
import pickle
from collections.abc import Awaitable
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from config.build.snapshot import Snapshot
from config.loading.kinds import Key, ResourceErrors, Resources
from filters.core.base.metrics import Metrics, Sample
from filters.core.reading.errors import ConfigError, Problem
from proxy.admin.reports import Topic
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.headcounts import clear_row
from proxy.process.runtime import MAX_FLUSH_SECONDS, Runtime
from proxy.process.settings import WorkerSettings
from proxy.process.workers.child import Child, WorkerGoneError
from proxy.process.workers.dealer import Dealer, anonymous_file
from proxy.process.workers.totals import Totals

# A worker that takes longer over a step of a swap is killed and started again.
MAX_SWAP_SECONDS = 300.0
MAX_REPORT_SECONDS = 5.0
# A worker that drains for this much longer than it was told to is killed.
MAX_DRAIN_OVERRUN_SECONDS = 3.0
# A worker that is silent this long is killed, which frees the clients that it holds.
MAX_SILENT_SECONDS = 30.0
# The wait before a restart doubles from the first to the second while a worker keeps dying young.
RESTART_SECONDS = (0.1, 10.0)

_Result = TypeVar("_Result")

_log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, settings: WorkerSettings, metrics: Metrics) -> None:
        self._settings = settings
        self._metrics = metrics
        self._shared_memory, self._headcounts = anonymous_file(), anonymous_file()
        # It has clusters but no listeners: the way to the management servers. It maps the workers' buckets,
        # so that an explanation tells what is left in them.
        self.services = Runtime(settings.options, metrics, self._shared_memory)
        self.snapshot = Snapshot()
        self._resources: Resources = {}  # the snapshot's, as workers get them
        self._dealer = Dealer(settings.options.concurrency)
        self._children: set[Child] = set()  # those that serve, or are about to
        self._started: set[Child] = set()
        self._keepers: list[asyncio.Task[None]] = []
        self._swapping = asyncio.Lock()
        self._totals = Totals()
        self.withdrawal = Withdrawal()
        self._workers = metrics.gauge("matchgate_workers", "Worker processes that serve.")
        self._restarts = metrics.counter("matchgate_worker_restarts_total", "Workers that died.")

    @property
    def is_serving(self) -> bool:
        return bool(self._children)

    async def start(self) -> None:
        for slot in range(self._settings.options.concurrency):
            child = await self._start_child(slot)
            self._children.add(child)
            self._keepers.append(asyncio.create_task(self._keep(child)))
        self._workers.value = len(self._children)

    async def install(self, snapshot: Snapshot) -> None:
        async with self._swapping:
            children, resources = list(self._children), snapshot.resources_with_files()
            results = await asyncio.gather(
                *(self._step(c, self._prepare(c, resources, snapshot.reloads)) for c in children)
            )
            if error := _refusal(results):
                raise error
            # Only now, or connections would wait in the new sockets for as long as the build takes.
            self._dealer.addresses.follow(snapshot, self._dealer.addresses.open_new(snapshot))
            self._dealer.deal_among(self._children)
            self._resources = resources
            self.snapshot = snapshot
            await self.services.install(_clusters_alone(snapshot))
            await asyncio.gather(*(self._step(c, self._commit(c)) for c in children if c in self._children))

    async def inspect(self, topic: Topic) -> list[Any]:
        children = [child for child in self._children if child.is_answering]
        questions = (child.ask("inspect", topic, timeout=MAX_REPORT_SECONDS) for child in children)
        answers = await asyncio.gather(*questions, return_exceptions=True)
        reports = {
            child: [item for batch in batches for item in pickle.loads(batch)]
            for child, batches in zip(children, answers, strict=True)
            if isinstance(batches, list)
        }
        if topic == "metrics":
            return [self._sum(reports)]
        return list(reports.values())

    async def withdraw(self, withdrawal: Withdrawal) -> None:
        """A worker that does not answer in time obeys once it runs again."""
        self.withdrawal = withdrawal
        if withdrawal.stops_listening:
            self._dealer.close()
        told = (child.ask("withdraw", withdrawal, timeout=MAX_REPORT_SECONDS) for child in self._started)
        await asyncio.gather(*told, return_exceptions=True)

    async def drain(self, seconds: float) -> None:
        self._stop_keeping()
        self._dealer.close()
        await self._drain_workers(seconds)

    def reopen_logs(self) -> None:
        for child in self._started:
            child.reopen_logs()

    async def close(self) -> None:
        self._stop_keeping()
        self._dealer.close()
        await self._drain_workers(0)
        for child in self._started:
            child.terminate()
        await self._until_ended(MAX_FLUSH_SECONDS + 3)
        for child in self._started:
            child.kill()
        await self._until_ended(1)
        await self.services.close()
        os.close(self._shared_memory)
        os.close(self._headcounts)

    async def _drain_workers(self, seconds: float) -> None:
        """Also one that has just been started again, which may have calls before it counts as serving."""

        async def drain(child: Child) -> None:
            try:
                await child.ask("drain", seconds, timeout=seconds + MAX_DRAIN_OVERRUN_SECONDS)
            except (WorkerGoneError, TimeoutError):
                child.kill()

        await asyncio.gather(*map(drain, self._started))

    async def _until_ended(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*(child.ended() for child in self._started)), seconds)

    def _sum(self, reports: dict[Child, list[Sample]]) -> list[Sample]:
        for child, samples in reports.items():
            if child in self._children:
                self._totals.update(child, samples)
        self._totals.update(self, self._metrics.samples())
        return self._totals.samples()

    def _stop_keeping(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()

    async def _start_child(self, slot: int) -> Child:
        child = await Child.start(self._settings, self._shared_memory, self._headcounts, slot)
        self._started.add(child)
        return child

    async def _keep(self, child: Child) -> None:
        delay = RESTART_SECONDS[0]
        while True:
            born = monotonic()
            if await child.falls_silent(MAX_SILENT_SECONDS, partial(self._on_silence_change, child)):
                _log.error("worker %d has not answered for %g s", child.pid, MAX_SILENT_SECONDS)
                child.kill()
            status = await child.ended()
            clear_row(self._headcounts, child.slot)
            self._started.discard(child)
            self._dismiss(child)
            self._restarts.value += 1
            is_young = monotonic() - born < RESTART_SECONDS[1]
            delay = min(2 * delay, RESTART_SECONDS[1]) if is_young else RESTART_SECONDS[0]
            _log.error("worker %d ended with status %d; another starts in %g s", child.pid, status, delay)
            child = await self._replacement(child.slot, delay)
            async with self._swapping:
                await self._step(child, self._catch_up(child))

    async def _replacement(self, slot: int, delay: float) -> Child:
        while True:
            await asyncio.sleep(delay)
            try:
                return await self._start_child(slot)
            except OSError as error:
                _log.error("cannot start a worker: %s", error.strerror)
                delay = RESTART_SECONDS[1]

    async def _catch_up(self, child: Child) -> None:
        await child.ask("withdraw", self.withdrawal, timeout=MAX_SWAP_SECONDS)
        if errors := await self._prepare(child, self._resources, self.snapshot.reloads):
            raise ResourceErrors(errors)
        await self._commit(child)
        self._children.add(child)
        self._count_workers()

    async def _prepare(self, child: Child, resources: Resources, reloads: int) -> dict[Key, ConfigError]:
        changed = [each for key, each in resources.items() if child.resources.get(key) != each]
        removed = [key for key in child.resources if key not in resources]
        errors: dict[Key, ConfigError] = await child.ask(
            "prepare", changed, removed, reloads, timeout=MAX_SWAP_SECONDS
        )
        return errors

    async def _commit(self, child: Child) -> None:
        await child.ask("commit", timeout=MAX_SWAP_SECONDS)
        held = self._dealer.addresses.by_address
        child.resources = self._resources
        child.addresses = {address: child.addresses.get(address, set()) for address in held}
        child.scoreboards &= held.keys()
        await self._dealer.deal_to(child)

    async def _step(self, child: Child, step: Awaitable[_Result]) -> _Result | None:
        """A worker that fails a step must not go on with the old config, so it is replaced."""
        try:
            return await step
        except (WorkerGoneError, TimeoutError, OSError, ConfigError) as error:
            if not isinstance(error, WorkerGoneError):
                _log.error(
                    "worker %d cannot take the config: %s", child.pid, str(error) or "it does not answer"
                )
            child.kill()
            self._dismiss(child)
            return None

    def _dismiss(self, child: Child) -> None:
        self._children.discard(child)
        self._totals.retire(child)
        self._count_workers()

    def _count_workers(self) -> None:
        self._workers.value = len(self._children)
        self._dealer.deal_among(self._children)

    def _on_silence_change(self, child: Child) -> None:
        if child.is_answering:
            _log.info("worker %d answers again", child.pid)
        else:
            _log.warning(
                "worker %d does not answer, or is leaving; the others take its new connections", child.pid
            )
        self._count_workers()


def _refusal(results: list[dict[Key, ConfigError] | None]) -> ConfigError | None:
    """Why a config cannot go live, from what each worker made of it. None stands for a worker that died."""
    if errors := next(filter(None, results), None):
        return ResourceErrors(errors)
    if results and all(result is None for result in results):
        # Their successors would die of it too, and nothing would serve.
        return ConfigError(Problem("", "every worker died while it built this config"))
    return None


def _clusters_alone(snapshot: Snapshot) -> Snapshot:
    """Without health checks, which would add to what the workers send to every backend."""
    clusters = {
        name: spec if spec.health_checks is None else replace(spec, health_checks=None)
        for name, spec in snapshot.clusters.items()
    }
    return Snapshot(clusters=clusters)
