"""A worker process: it serves what the supervisor sends, and leaves when the supervisor does."""

import asyncio
import contextlib
import logging
import os
import pickle
import signal
import socket
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import uvloop
from envoy.config.core.v3.base_pb2 import Node
from envoy.config.trace.v3.http_tracer_pb2 import Tracing

from config.build.builder import Builder
from config.build.snapshot import Snapshot
from config.loading.kinds import Key, Resource, ResourceErrors
from config.xds.background import freeze_heap, in_background
from config.xds.retiring import retire
from filters.core.base.metrics import Metrics
from filters.core.reading.addresses import Address
from filters.core.reading.errors import ConfigError
from proxy.admin.reports import Topic, inspect, off_the_loop
from proxy.downstream.balance import Scoreboard, Turns
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.headcounts import SharedHeadcounts
from proxy.process.old_objects import OldObjects
from proxy.process.runtime import Runtime
from proxy.process.settings import WorkerSettings
from proxy.process.setup import prepare_process
from proxy.process.signals import STOPS, Signals, ignore_signals
from proxy.process.workers.link import Link
from proxy.telemetry.log_files import reopen_logs

# Pickling holds the interpreter lock, so a report is pickled this many items at a time.
_BATCH = 100

_log = logging.getLogger(__name__)


class Worker:
    """The public methods are what the supervisor can ask for."""

    def __init__(self, link: Link, settings: WorkerSettings, shared_memory_fd: int) -> None:
        self.stopping = asyncio.Event()
        self._link = link
        self._metrics = Metrics()
        self.runtime = Runtime(settings.options, self._metrics, shared_memory_fd)
        environment = settings.flags.environment(self.runtime)
        self._reloads = environment.reloads
        self._builder = Builder(
            replace(
                environment,
                metrics=self._metrics,
                node=Node.FromString(settings.node),
                tracing=Tracing.FromString(settings.tracing),
            ),
            settings.cluster_defaults,
        )
        self._prepared: Snapshot | None = None
        self._workers = settings.options.concurrency

    async def prepare(
        self, changed: list[Resource], removed: list[Key], reloads: int
    ) -> dict[Key, ConfigError]:
        """Builds the next snapshot and returns its errors. Nothing serves it until `commit`."""
        self._reloads.count = reloads
        resources = {**self.runtime.generation.snapshot.resources, **{each.key: each for each in changed}}
        for key in removed:
            del resources[key]
        try:
            # The supervisor has checked the references, and it knows whether CDS is in use.
            self._prepared = await in_background(
                partial(self._builder.build, resources, dynamic_clusters=True)
            )
            self.runtime.logs.check(self._prepared)
        except ResourceErrors as errors:
            return dict(errors.by_resource)
        return {}

    async def commit(self) -> None:
        snapshot, self._prepared = self._prepared, None
        assert snapshot is not None
        replaced = self.runtime.generation.snapshot
        await self.runtime.install_unbound(snapshot)
        retire(replaced)

    async def accept_on(self, address: Address, index: int) -> None:
        sock = socket.socket(fileno=self._link.receive_descriptor())
        if address in self.runtime.ports:
            self.runtime.ports[address].accept_on(index, sock)
        else:
            sock.close()

    async def stop_accepting_on(self, address: Address, index: int) -> None:
        if address in self.runtime.ports:
            self.runtime.ports[address].stop_accepting_on(index)

    async def take_turns(self, address: Address, slot: int) -> None:
        descriptor = self._link.receive_descriptor()
        if address in self.runtime.ports:
            self.runtime.ports[address].take_turns(Turns(Scoreboard(descriptor, self._workers), slot))
        os.close(descriptor)

    async def inspect(self, topic: Topic) -> list[bytes] | None:
        """None after a failure, which must not cost the worker its calls."""

        ports = self.runtime.all_ports

        def pickled() -> list[bytes]:
            report = inspect(topic, self.runtime.generation, ports, self._metrics)
            return [pickle.dumps(report[at : at + _BATCH]) for at in range(0, len(report), _BATCH)]

        try:
            return await off_the_loop(pickled)
        except Exception:
            _log.exception("a worker cannot report its %s", topic)
            return None

    async def ping(self) -> bool:
        """The answer shows that the event loop turns. False once a signal has told this worker to leave."""
        return not self.stopping.is_set()

    async def withdraw(self, withdrawal: Withdrawal) -> None:
        self.runtime.withdraw(withdrawal)

    async def drain(self, seconds: float) -> None:
        await self.runtime.drain(seconds)


async def _obey(link: Link, worker: Worker) -> None:
    async def answer(number: int, method: str, arguments: tuple[Any, ...]) -> None:
        link.send((number, await getattr(worker, method)(*arguments)))

    async with asyncio.TaskGroup() as answers:
        with contextlib.suppress(EOFError):
            while True:
                answers.create_task(answer(*await link.receive()))


async def _serve(
    stream_fd: int, channel_fd: int, shared_memory_fd: int, headcounts_fd: int, slot: int
) -> None:
    link = await Link.over(socket.socket(fileno=stream_fd), socket.socket(fileno=channel_fd))
    settings: WorkerSettings = await link.receive()
    prepare_process(settings.options)
    worker = Worker(link, settings, shared_memory_fd)
    headcounts = SharedHeadcounts(headcounts_fd, settings.options.concurrency, slot)
    worker.runtime.network.open_counts.headcounts = headcounts
    freeze_heap()
    OldObjects(worker.runtime.network).watch()
    stopping = worker.stopping
    Signals({**dict.fromkeys(STOPS, stopping.set), signal.SIGUSR1: reopen_logs}, settings.options.drain_time)
    obeying = asyncio.create_task(_obey(link, worker))
    obeying.add_done_callback(lambda _: stopping.set())
    await stopping.wait()
    await worker.runtime.drain(settings.options.drain_time)
    await worker.runtime.close()
    if obeying.done():
        obeying.result()


def main() -> None:
    try:
        uvloop.run(_serve(*map(int, sys.argv[1:])))
    except ConfigError as error:
        _log.error("a worker cannot start: %s", error)
        sys.exit(1)
    except EOFError:
        sys.exit(1)
    finally:
        ignore_signals()


if __name__ == "__main__":
    main()
