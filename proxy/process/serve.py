"""The life of `matchgate run`: start, signals, drain and exit."""

import asyncio
import contextlib
import importlib
import logging
import signal
from collections.abc import Coroutine
from dataclasses import replace
from functools import partial

import uvloop

from config.build.bootstrap import Bootstrap
from config.build.snapshot import Snapshot
from config.xds.manager import ConfigManager
from filters.core.base.metrics import Metrics
from filters.core.reading.errors import ConfigError
from proxy.net.limits import ServeOptions
from proxy.process.advice import warn_of_each_config
from proxy.process.settings import ConfigFlags, WorkerSettings
from proxy.process.setup import prepare_process
from proxy.process.signals import STOPS, Signals, ignore_signals
from proxy.process.workers.single import SingleProcess
from proxy.process.workers.supervisor import Supervisor
from proxy.telemetry.log_files import reopen_logs

_log = logging.getLogger(__name__)


def serve(bootstrap: Bootstrap, flags: ConfigFlags, options: ServeOptions) -> None:
    """Returns after a drain. Raises ConfigError if the proxy cannot start."""
    prepare_process(options)
    try:
        uvloop.run(_serve(bootstrap, flags.suited_to(bootstrap), options))
    finally:
        ignore_signals()


async def _serve(bootstrap: Bootstrap, flags: ConfigFlags, options: ServeOptions) -> None:
    metrics = Metrics()
    node, tracing = bootstrap.message.node, bootstrap.message.tracing
    workers: Supervisor | SingleProcess
    if options.concurrency > 1:
        workers = Supervisor(
            WorkerSettings(
                flags,
                options,
                node.SerializeToString(),
                bootstrap.cluster_defaults,
                tracing.SerializeToString(),
            ),
            metrics,
        )
    else:
        workers = SingleProcess(options, metrics)
    environment = replace(flags.environment(workers.services), metrics=metrics, node=node, tracing=tracing)

    async def install(snapshot: Snapshot) -> None:
        await _note_first_config(manager, workers)
        await workers.install(snapshot)

    manager = ConfigManager(bootstrap, environment, install, options.state_dir)
    stops: asyncio.Queue[None] = asyncio.Queue()
    hangup, draining = asyncio.Event(), asyncio.Event()

    def reopen_all_logs() -> None:
        reopen_logs()
        workers.reopen_logs()

    on_stop = dict.fromkeys(STOPS, partial(stops.put_nowait, None))
    Signals({**on_stop, signal.SIGHUP: hangup.set, signal.SIGUSR1: reopen_all_logs}, options.drain_time)

    async with contextlib.AsyncExitStack() as cleanup:
        cleanup.push_async_callback(workers.close)
        cleanup.push_async_callback(manager.close)
        await workers.start()
        if not await _unless_stopped(manager.start(), stops):
            await _unless_stopped(workers.drain(options.drain_time), stops)
            return
        cleanup.callback(asyncio.create_task(_enter_service(manager, workers)).cancel)
        if bootstrap.admin is not None:
            # Imported now, and in a thread, so that calls are served without waiting for aiohttp.
            await asyncio.to_thread(importlib.import_module, "proxy.admin.envoy_server")
            from proxy.admin.envoy_server import EnvoyAdminServer
            from proxy.admin.server import AdminServer

            server = EnvoyAdminServer if options.envoy else AdminServer
            admin = server(bootstrap.admin, manager, workers, draining, metrics, options)
            cleanup.push_async_callback(admin.close)
            try:
                await admin.start()
            except ConfigError as error:
                raise ConfigError(*bootstrap.locate(error.problems)) from None
        cleanup.callback(asyncio.create_task(warn_of_each_config(manager)).cancel)
        if options.watch:
            manager.watch()
        reloading = asyncio.create_task(_reload_on(hangup, manager))
        await stops.get()

        reloading.cancel()
        draining.set()
        _log.info("draining for up to %g s", options.drain_time)
        await _unless_stopped(workers.drain(options.drain_time), stops)


async def _note_first_config(manager: ConfigManager, workers: Supervisor | SingleProcess) -> None:
    if not (manager.has_whole_config or workers.withdrawal.awaits_first_config):
        await workers.withdraw(replace(workers.withdrawal, awaits_first_config=True))


async def _enter_service(manager: ConfigManager, workers: Supervisor | SingleProcess) -> None:
    await manager.ready.wait()
    if workers.withdrawal.awaits_first_config:
        await workers.withdraw(replace(workers.withdrawal, awaits_first_config=False))


async def _unless_stopped(work: Coroutine[None, None, None], stops: asyncio.Queue[None]) -> bool:
    """False if a signal came first, and then the work is cancelled."""
    working, stopped = asyncio.create_task(work), asyncio.create_task(stops.get())
    await asyncio.wait([working, stopped], return_when=asyncio.FIRST_COMPLETED)
    if not stopped.cancel():
        working.cancel()
        await asyncio.gather(working, return_exceptions=True)
        return False
    working.result()
    return True


async def _reload_on(hangup: asyncio.Event, manager: ConfigManager) -> None:
    while await hangup.wait():
        hangup.clear()
        await manager.reload()
