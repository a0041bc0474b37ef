"""From the store to the proxy: choose, build, install, and reject what does not fit."""

import logging
import time
from collections.abc import Awaitable, Callable, Container
from functools import partial

from config.build.builder import Builder
from config.build.snapshot import Snapshot
from config.loading.kinds import Key, Kind, Resource, ResourceErrors
from config.loading.xds_types import APIS, WILDCARD, path_of
from config.resources.sources import GrpcServer, Server
from config.xds.background import in_background
from config.xds.retiring import retire
from config.xds.store import Store
from config.xds.transport import peer_log
from config.xds.warming import Entries, Entry
from filters.core.base.metrics import Metrics
from filters.core.base.sparse_log import SparseLog
from filters.core.reading.errors import ConfigError, Problem

logger = logging.getLogger(__name__)

Install = Callable[[Snapshot], Awaitable[None]]


class Swapper:
    """One swap runs at a time."""

    def __init__(self, store: Store, builder: Builder, install: Install, metrics: Metrics) -> None:
        self.snapshot = Snapshot()
        self._store = store
        self._builder = builder
        self._install = install
        self._log = peer_log(logger)
        self._swaps = metrics.counter("matchgate_config_swaps_total", "Configs that went live.")

    async def swap_all(self, lost: Container[Server], starting: bool) -> None:
        """Builds afresh, so that files are read again. Raises ConfigError, and then nothing has changed."""
        await self._apply(*await in_background(partial(self._plan, lost, starting)), always=True)

    async def swap_what_fits(self, lost: Container[Server], starting: bool) -> None:
        while True:
            chosen, resources = await in_background(partial(self._plan, lost, starting))
            try:
                return await self._apply(chosen, resources, always=False)
            except ConfigError as error:
                if not await in_background(partial(self._reject, chosen, error)):
                    self._log.warning(f"the config could not be swapped: {error}")
                    return None

    def _plan(self, lost: Container[Server], starting: bool) -> tuple[Entries, dict[Key, Resource]]:
        store = self._store
        chosen, timed_out = store.plan(time.monotonic(), lost, starting)
        for key in timed_out:
            what = f"the first {APIS[key.kind].short_name} response" if key.name == WILDCARD else path_of(key)
            self._log.warning(f"{what} did not come within its initial_fetch_timeout; going on without it")
        # Of two that clash, the builder blames the later.
        ordered = sorted(chosen.items(), key=lambda pair: store.live.get(pair[0]) is not pair[1])
        resources = {key: entry.resource for key, entry in ordered}
        for server in {source.server for source in store.needed().values()}:
            if isinstance(server, GrpcServer):
                resources |= {each.key: each for each in server.own_clusters}
        return chosen, resources

    async def _apply(self, chosen: Entries, resources: dict[Key, Resource], always: bool) -> None:
        try:
            if (snapshot := await in_background(partial(self._build, resources, always))) is not None:
                await self._install(snapshot)
                retire(self.snapshot)
                self.snapshot = snapshot
                self._swaps.value += 1
        except ConfigError as error:
            raise error.with_traceback(None) from None
        except Exception as error:
            raise internal_error(error, self._log) from None
        await in_background(partial(self._store.commit, chosen))

    def _build(self, resources: dict[Key, Resource], always: bool) -> Snapshot | None:
        if not always and resources == self.snapshot.resources:
            return None
        return self._builder.build(resources, dynamic_clusters=Kind.CLUSTER in self._store.sources.wildcards)

    def _reject(self, chosen: Entries, error: ConfigError) -> bool:
        """Blames new versions only: those named, or else those built with them, or else all."""
        store = self._store
        fresh = {
            key for key, each in chosen.items() if store.wanted.get(key) is each is not store.live.get(key)
        }
        named = error.by_resource if isinstance(error, ResourceErrors) else {}
        culprits = (fresh & named.keys()) or (fresh & _joined_with(named, chosen)) or fresh
        for key in culprits:
            entry: Entry = chosen[key]
            store.reject(entry, named.get(key, error))
            if entry.resource.static or entry.answered:
                self._log.warning(f"{path_of(key)} was rejected once it had warmed: {entry.error}")
        return bool(culprits)


def internal_error(error: Exception, log: SparseLog) -> ConfigError:
    """A fault of Matchgate's own costs the update that brought it out, and nothing more."""
    log.error(f"applying config failed: {error!r}", error)
    return ConfigError(Problem("", f"internal error: {error!r}"))


def _joined_with(named: Container[Key], entries: Entries) -> set[Key]:
    """The resources that are built together with those. A cluster is only ever looked up by name."""
    pairs = (
        (key, need) for key, each in entries.items() for need in each.needs if need.kind is not Kind.CLUSTER
    )
    return {each for key, need in pairs if key in named or need in named for each in (key, need)}
