"""The overload manager of one process. Workers count connections together, and split the heap evenly."""

import asyncio
import contextlib
import gc
import logging
import mmap
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from config.resources.process.overload import (
    NO_LIMIT,
    REJECT_CONNECTIONS,
    SHRINK_HEAP,
    STOP_REQUESTS,
    ListenerLimits,
    Overload,
)
from filters.core.base.metrics import Gauge, Metrics
from proxy.downstream.port import Port
from proxy.net.headcounts import ALL_CONNECTIONS
from proxy.net.network import OpenCounts

SHRINK_INTERVAL = 10.0

_log = logging.getLogger(__name__)


class OverloadManager:
    def __init__(self, counts: OpenCounts, workers: int, metrics: Metrics) -> None:
        self._counts, self._workers, self._metrics = counts, workers, metrics
        self._settings = Overload()
        self._ports: list[Port] = []
        self._active: set[str] = set()
        self._gauges: dict[str, Gauge] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._next_shrink = 0.0

    def apply(self, settings: Overload, ports: Iterable[Port]) -> None:
        """After each swap."""
        self._settings, self._ports = settings, list(ports)
        by_listener: dict[str, list[Port]] = {}
        for port in self._ports:
            limits = port.state.listener.limits
            siblings = by_listener.setdefault(port.state.listener.name, [])
            siblings.append(port)
            is_limited = settings != Overload() or limits.max_connections != NO_LIMIT
            port.refusal = partial(self._refusal, limits, siblings) if is_limited else None
        self._refresh()

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _refusal(self, limits: ListenerLimits, ports: list[Port]) -> str:
        """Why a new connection is to be closed, or nothing."""
        if REJECT_CONNECTIONS in self._active and not limits.bypasses_manager:
            return "overload"
        settings, total = self._settings, self._counts.headcounts.total
        is_exempt = limits.ignores_global_limit or (
            limits.bypasses_manager and not settings.limit_is_from_runtime
        )
        over_global = not is_exempt and total(ALL_CONNECTIONS) >= settings.max_connections
        over_own = sum(total(port.headcount_key) for port in ports) >= limits.max_connections
        return "too_many_connections" if over_global or over_own else ""

    def _refresh(self) -> None:
        self.close()
        levels = self._settings.heap_levels
        heap = heap_bytes() * self._workers if levels else 0
        active = {action for action, level in levels.items() if heap >= level}
        for action in active ^ self._active:
            _log.warning("overload: %s %s", action, "applies" if action in active else "no longer applies")
            self._gauges[action] = self._metrics.gauge(
                "matchgate_overload_active", "Workers in which an overload action applies.", action=action
            )
            self._gauges[action].value = int(action in active)
        self._active = active
        for port in self._ports:
            state = port.state
            state.service.is_overloaded = (
                STOP_REQUESTS in active and not state.listener.limits.bypasses_manager
            )
        if SHRINK_HEAP in active and time.monotonic() >= self._next_shrink:
            self._next_shrink = time.monotonic() + SHRINK_INTERVAL
            shrink_heap()
        if levels:
            self._timer = asyncio.get_running_loop().call_later(
                self._settings.refresh_interval, self._refresh
            )


def heap_bytes() -> int:
    """The resident memory that no file backs, or 0 where Linux's figures cannot be read."""
    try:
        _, resident, shared, *_ = map(int, Path("/proc/self/statm").read_bytes().split())
    except OSError:
        return 0
    return (resident - shared) * mmap.PAGESIZE


def shrink_heap() -> None:
    import ctypes

    gc.collect()
    # Only glibc has it, and others give memory back unasked.
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
