"""Keeps the proxy's config current: from xDS, from the bootstrap file, and from certificate files."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from config.build.bootstrap import Bootstrap, load_bootstrap
from config.build.builder import Builder
from config.loading.kinds import Key, Kind, Reference, Resource, Resources
from config.loading.xds_types import APIS, path_of
from config.resources.sources import Server, Sources
from config.xds.background import freeze_heap, in_background
from config.xds.replies import Replies
from config.xds.saved_state import SavedState
from config.xds.status import describe_failure, describe_servers, describe_types, states
from config.xds.store import Failure, Receipt, Store
from config.xds.subscriptions import Subscriptions, names_by_server
from config.xds.swapper import Install, Swapper, internal_error
from config.xds.transport import Names, peer_log
from config.xds.updates import Contents, Update, unreadable
from config.xds.watching import POLL_INTERVAL, FileChanges, may_pass
from filters.core.base.metrics import Gauge
from filters.core.chain.api import Environment
from filters.core.reading.data_source import UNREAD
from filters.core.reading.errors import ConfigError, Problem

logger = logging.getLogger(__name__)


class ConfigManager:
    """`install` makes a snapshot live, or raises ResourceErrors and changes nothing."""

    def __init__(
        self, bootstrap: Bootstrap, environment: Environment, install: Install, state_dir: Path | None = None
    ) -> None:
        self.ready = asyncio.Event()
        self.loaded = asyncio.Event()  # set each time that a bootstrap has gone live
        self.bootstrap = bootstrap
        self._environment = environment
        self._builder = Builder(environment, bootstrap.cluster_defaults)
        self._store = Store(self._references, environment.options.ignore_newer_fields)
        self._saved: SavedState | None = None
        if state_dir is not None:
            self._saved = SavedState(state_dir, bootstrap.message.node, self._store, environment.metrics)
        self._swapper = Swapper(self._store, self._builder, install, environment.metrics)
        self._subscriptions = Subscriptions(bootstrap.message.node, environment, self)
        self._replies = Replies(environment.metrics)
        self._log = peer_log(logger)
        self._inbox: list[Update] = []
        self._wake = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._lock = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []
        self._warned: frozenset[Problem] = frozenset()
        self._reload_error: Failure | None = None
        self._is_watching = False
        self._gauges: dict[tuple[Kind, str], Gauge] = {}
        self._bootstrap_changes = FileChanges()
        self._bootstrap_changes.poll(filter(None, [bootstrap.path]))
        self._reloads = {
            outcome: environment.metrics.counter(
                "matchgate_config_reloads_total", "Reloads of the bootstrap.", outcome=outcome
            )
            for outcome in ("accepted", "rejected")
        }

    @property
    def resources(self) -> Resources:
        """What the live snapshot was built from."""
        return self._swapper.snapshot.resources

    @property
    def has_whole_config(self) -> bool:
        """As `ready`, but already during the swap that completes the first config."""
        return self.ready.is_set() or self._store.is_complete

    async def start(self) -> None:
        """Returns once the static resources that need nothing from xDS are live. Raises ConfigError."""
        freeze_heap()
        async with self._lock:
            await self._load(self.bootstrap, self._builder)
            # Before any server is asked, as a delta server has to be told what is held.
            if self._saved is not None:
                await in_background(partial(self._saved.restore, self._take))
                await self._swapper.swap_what_fits(*self._circumstances())
            await self._after_swap(time.monotonic())
        self._tasks += asyncio.create_task(self._run()), asyncio.create_task(self._watch_data_files())
        self._tasks.append(asyncio.create_task(self._watch_schema()))

    async def reload(self, *, unasked: bool = False, is_retry: bool = False, same_text: bool = False) -> bool:
        """Reads the bootstrap and certificate files again. After a mistake, logs it and returns False.

        `unasked` is for a change that was only noticed, and so may be half written. With `same_text`,
        only the files that the bootstrap names are read again.
        """
        async with self._lock:
            try:
                bootstrap = self.bootstrap
                if same_text:
                    bootstrap = await in_background(bootstrap.renewed)
                elif bootstrap.path is not None:
                    bootstrap = await in_background(partial(load_bootstrap, bootstrap.path))
                if unasked:
                    _refuse_losing_every_listener(self.bootstrap, bootstrap)
                # A builder of its own, as the live one would forget the dynamic resources.
                await self._load(bootstrap, Builder(self._environment))
                await self._after_swap(time.monotonic())
            except Exception as caught:
                error = caught if isinstance(caught, ConfigError) else internal_error(caught, self._log)
                if is_retry and self._reload_error is not None and self._reload_error.error == str(error):
                    return False
                logger.error("the config was not reloaded, and the last good one serves:\n%s", error)
                self._reload_error = Failure("", str(error))
                self._wake.set()
            else:
                logger.info("reloaded the config")
                self._reload_error = None
            self._reloads["rejected" if self._reload_error else "accepted"].value += 1
            return self._reload_error is None

    def watch(self) -> None:
        """From now on, reloads when the bootstrap file changes."""
        self._is_watching = True
        if self.bootstrap.path is not None:
            self._tasks.append(asyncio.create_task(self._watch_bootstrap(self.bootstrap.path)))

    def status(self) -> dict[str, Any]:
        """Takes microseconds for each resource, and may be called from any thread."""
        return {
            "ready": self.ready.is_set(),
            "reload_error": describe_failure(self._reload_error),
            "servers": describe_servers(list(self._subscriptions.transports.values())),
            "types": describe_types(self._store, self._replies.types),
        }

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._subscriptions.update({})
        if self._saved is not None:
            await self._saved.close()
        if self._timer is not None:
            self._timer.cancel()

    def deliver(self, update: Update) -> None:
        self._inbox.append(update)
        self._wake.set()

    def versions(self, server: Server, kind: Kind) -> Mapping[str, str]:
        held = {
            k.name: e for k, e in dict(self._store.wanted).items() if k.kind is kind and e.server == server
        }
        # A server can report the removal of a listener or cluster only if it is told that it is held.
        return {name: entry.version for name, entry in held.items() if entry.version or entry.is_root}

    def live_versions(self) -> dict[Key, str]:
        return {key: entry.version for key, entry in self._store.live.items()}

    def connection_changed(self) -> None:
        self._wake.set()

    async def _load(self, bootstrap: Bootstrap, checker: Builder) -> None:
        if not self._environment.options.cel_unrestricted:
            _refuse_wider_cel(bootstrap)
        store = self._store
        before = store.sources, dict(store.wanted)
        # While it is held, the matchers that it compiled are not compiled again.
        layers = {key: each for key, each in self.resources.items() if key.kind is Kind.RUNTIME}
        checked = await in_background(partial(bootstrap.build_static, checker, layers))
        try:
            _refuse_fixed_changes(self.bootstrap, bootstrap)
            sources = Sources(bootstrap.message, bootstrap.resources)
            await in_background(partial(self._builder.consult, {**layers, **bootstrap.resources}))
            await in_background(partial(store.set_static, sources, bootstrap.resources))
            self._environment.reloads.count += 1
            await self._swapper.swap_all(*self._circumstances())
        except ConfigError as error:
            store.restore(*before)
            await in_background(partial(self._builder.consult, self.resources))
            raise ConfigError(*bootstrap.locate(error.problems)) from None
        self.bootstrap = bootstrap
        for warning in bootstrap.locate([*bootstrap.warnings, *sources.warnings, *checked.warnings]):
            logger.warning("%s", warning)
        self._warned |= set(checked.warnings)
        self.loaded.set()

    async def _run(self) -> None:
        while True:
            await self._wake.wait()
            async with self._lock:
                self._wake.clear()
                await self._take_updates()

    async def _take_updates(self) -> None:
        updates, self._inbox, started = self._inbox, [], time.monotonic()
        receipts, expired = await in_background(
            lambda: ([self._receive(update) for update in updates], self._store.expire(started))
        )
        for entry in expired:
            self._log.warning(f"{path_of(entry.resource.key)} was dropped, as its ttl ran out")
            if entry.server in self._subscriptions.transports:
                self._subscriptions.transports[entry.server].forget_version(entry.resource.key.kind)
        await self._swapper.swap_what_fits(*self._circumstances())
        for update, receipt in zip(updates, receipts, strict=True):
            self._replies.add(update, receipt, self._store.waits.shortest_timeout, time.monotonic())
        await self._after_swap(started)

    def _receive(self, update: Update) -> Receipt:
        if self._saved is not None:
            self._saved.note_answer(update.server)
        try:
            return self._take(update.server, update.read())
        except Exception as error:
            return Receipt(unreadable(update.kind, internal_error(error, self._log).problems))

    def _take(self, server: Server, contents: Contents) -> Receipt:
        receipt = self._store.receive(server, contents)
        if contents.kind is Kind.RUNTIME:
            # What follows it in the inbox may need its values.
            self._builder.consult({key: entry.resource for key, entry in self._store.wanted.items()})
        return receipt

    def _references(self, resource: Resource) -> list[Reference]:
        try:
            return self._builder.references(resource)
        except ConfigError:
            raise
        except Exception as error:
            (problem,) = internal_error(error, self._log).problems
            raise ConfigError(Problem(resource.path, problem.cause)) from None

    def _circumstances(self) -> tuple[frozenset[Server], bool]:
        starting = not self.ready.is_set()
        return frozenset() if starting else self._subscriptions.lost, starting

    async def _after_swap(self, inbox_emptied_at: float) -> None:
        """Subscribes and answers. An ACK is not overdue while what it waits for may be in the inbox."""
        names, counts, deadline = await in_background(self._survey)
        self._subscriptions.update(names, self._store.warming - self._store.live.keys())
        if self._store.is_complete:
            self.ready.set()
        self._update_gauges(counts)
        if self._saved is not None:
            await self._saved.save()
        self._replies.send_due(self._store.warming, inbox_emptied_at)
        if self._timer is not None:
            self._timer.cancel()
        if upcoming := [each for each in (deadline, self._replies.next_deadline) if each is not None]:
            delay = max(min(upcoming) - time.monotonic(), 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._wake.set)

    def _survey(self) -> tuple[dict[Server, Names], Counter[tuple[Kind, str]], float | None]:
        store, warnings = self._store, self._swapper.snapshot.warnings
        for warning in self.bootstrap.locate(each for each in warnings if each not in self._warned):
            self._log.warning(str(warning))
        self._warned = frozenset(warnings)
        if self._saved is not None:
            self._saved.survey(self.has_whole_config)
        counts = Counter((key.kind, state) for key, state in states(store))
        return names_by_server(store.needed()), counts, store.start_clocks(time.monotonic())

    def _update_gauges(self, counts: Counter[tuple[Kind, str]]) -> None:
        for kind, state in counts.keys() - self._gauges.keys():
            self._gauges[kind, state] = self._environment.metrics.gauge(
                "matchgate_xds_resources",
                "Resources, by their state.",
                type=APIS[kind].short_name,
                state=state,
            )
        for labels, gauge in self._gauges.items():
            gauge.value = counts[labels]

    async def _watch_bootstrap(self, path: Path) -> None:
        changes, tried = self._bootstrap_changes, None
        while True:
            await asyncio.sleep(POLL_INTERVAL)
            if await asyncio.to_thread(changes.poll, [path]):
                await self.reload(unasked=True, is_retry=changes.latest == tried)
                tried = changes.latest
                if self._reload_error is not None and may_pass(self._reload_error.error):
                    changes.retry()

    async def _watch_schema(self) -> None:
        """A short file's expansion holds its schema, and so is made again when that changes."""
        changes = FileChanges(reported={})
        while True:
            await asyncio.sleep(POLL_INTERVAL)
            if self.bootstrap.short is None or not (files := self.bootstrap.short.files):
                continue
            if await asyncio.to_thread(changes.poll, files) and changes.latest != files:
                # Under --watch, an edit that was refused may have been waiting for this schema.
                await self.reload(unasked=True, same_text=not self._is_watching)

    async def _watch_data_files(self) -> None:
        changes = FileChanges(reported={})
        while True:
            await asyncio.sleep(POLL_INTERVAL)
            if not (files := self._swapper.snapshot.files):
                continue
            if await asyncio.to_thread(changes.poll, files) and changes.latest != files:
                async with self._lock:
                    try:
                        await self._swapper.swap_all(*self._circumstances())
                    except ConfigError as error:
                        located = ConfigError(*self.bootstrap.locate(error.problems))
                        self._log.warning(f"changed files were not applied: {located}")
                    await self._after_swap(0.0)
                if UNREAD in self._swapper.snapshot.files.values():
                    changes.retry()


def _refuse_losing_every_listener(old: Bootstrap, new: Bootstrap) -> None:
    had, has = (each.message.static_resources.listeners for each in (old, new))
    if had and not (has or new.document.problems or new.message.dynamic_resources.HasField("lds_config")):
        cause = "it has no listeners, so it may be half written; SIGHUP applies it as it is"
        raise ConfigError(Problem(new.document.name, cause))


def _refuse_wider_cel(new: Bootstrap) -> None:
    if new.short is not None and (spots := new.short.unrestricted):
        cause = "this needs a restart, as the proxy started on a long file and without --cel-unrestricted"
        raise ConfigError(*(new.short.at(spot, cause) for spot in spots))


def _refuse_fixed_changes(old: Bootstrap, new: Bootstrap) -> None:
    names = ["node", "dynamic_resources", "admin", "cluster_manager"]
    names += ["typed_dns_resolver_config", "dns_resolution_config", "use_tcp_for_dns_lookups"]
    if fixed := [name for name in names if getattr(old.message, name) != getattr(new.message, name)]:
        raise ConfigError(*(Problem(name, "changing this needs a restart") for name in fixed))
