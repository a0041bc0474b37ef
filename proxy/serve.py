"""The life of a serving process: start, signals, drain and exit."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
from dataclasses import replace

import uvloop

from config.bootstrap import Bootstrap
from config.manager import ConfigManager
from filters.metrics import Metrics
from proxy.cli.options import Policy
from proxy.limits import ServeOptions
from proxy.runtime import Runtime

_log = logging.getLogger(__name__)


def serve(bootstrap: Bootstrap, policy: Policy, options: ServeOptions) -> None:
    """Returns after a drain. Raises ConfigError if the proxy cannot start."""
    prepare_process(options)
    uvloop.run(_serve(bootstrap, policy, options))


def prepare_process(options: ServeOptions) -> None:
    logging.basicConfig(level=options.log_level.upper(), format="%(asctime)s %(levelname)s %(message)s")
    with contextlib.suppress(ValueError, OSError):
        hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    # Calls make no reference cycles, so the collector's usual pace would be wasted work.
    gc.set_threshold(50_000, 10, 10)


async def _serve(bootstrap: Bootstrap, policy: Policy, options: ServeOptions) -> None:
    metrics = Metrics()
    runtime = Runtime(options, metrics)
    node_cluster = bootstrap.message.node.cluster
    environment = replace(policy.environment(runtime), metrics=metrics, node_cluster=node_cluster)
    manager = ConfigManager(bootstrap, environment, runtime.install)
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    try:
        await manager.start()
        if options.watch:
            manager.watch()
        while await signals.get() == signal.SIGHUP:
            await manager.reload()
        _log.info("draining for up to %g s", options.drain_time)
        draining = asyncio.create_task(runtime.drain(options.drain_time))
        hurry = asyncio.create_task(_next_stop_signal(signals))
        await asyncio.wait([draining, hurry], return_when=asyncio.FIRST_COMPLETED)
        draining.cancel()
        hurry.cancel()
    finally:
        await manager.close()
        await runtime.close()


async def _next_stop_signal(signals: asyncio.Queue[int]) -> None:
    while await signals.get() == signal.SIGHUP:
        pass
