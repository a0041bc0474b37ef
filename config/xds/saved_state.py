"""`--state-dir`: saving what xDS servers sent, and serving it again before they answer."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from envoy.config.core.v3.base_pb2 import Node

from config.loading.kinds import Key, Kind
from config.resources.sources import FileServer, Server
from config.xds.state_file import (
    FILE_NAME,
    Saved,
    UnusableStateError,
    prepare_folder,
    read_state,
    write_state,
)
from config.xds.store import Receipt, Store
from config.xds.transport import peer_log
from config.xds.updates import Contents, Item
from filters.core.base.metrics import Metrics
from filters.core.reading.errors import ConfigError, Problem

logger = logging.getLogger(__name__)

# The version of a resource until its server sends it. No server has this one, so each sends its own.
SAVED_VERSION = "(saved)"
# An ACK waits this long for the write, so that what a server was told outlasts a crash.
MAX_WRITE_WAIT = 1.0
# Endpoints and ttls change all the time, so they are written no more often than this.
MINOR_CHANGE_GAP = 1.0

Receive = Callable[[Server, Contents], Receipt]
# With expiry by the monotonic clock.
_State = dict[Key, tuple[bytes, float | None]]


class SavedState:
    def __init__(self, folder: Path, node: Node, store: Store, metrics: Metrics) -> None:
        self._folder, self._node, self._store = folder, node, store
        self._log = peer_log(logger)
        self._latest: _State | None = None
        self._unwritten: _State | None = None
        self._is_urgent = self._has_heard = False
        self._hurry = asyncio.Event()
        self._writer: asyncio.Task[None] | None = None
        self._serving = metrics.gauge(
            "matchgate_xds_saved_resources", "Resources from --state-dir that no server has sent since."
        )
        self._failures = metrics.counter("matchgate_xds_state_write_failures_total", "Failed state writes.")

    def restore(self, receive: Receive) -> None:
        """In the build thread. Raises ConfigError if the folder cannot be used."""
        path = self._folder / FILE_NAME
        try:
            prepare_folder(self._folder)
            found = read_state(self._folder, self._node)
        except OSError as error:
            raise ConfigError(
                Problem("--state-dir", f"cannot write to {self._folder}: {error.strerror}")
            ) from None
        except UnusableStateError as error:
            logger.warning("%s is ignored, as %s", path, error)
            return
        saved = {each.key: each for each in found or () if each.expires is None or each.expires > time.time()}
        if not saved:
            return
        store, count = self._store, len(saved)
        self._hand_over_named(saved, receive, Kind.RUNTIME)
        self._give_up_on_missing([Kind.RUNTIME])
        # Only once the runtime is settled does the store say which clusters it needs.
        store.plan(time.monotonic(), (), starting=True)
        for kind, source in store.sources.wildcards.items():
            if not isinstance(source.server, FileServer):
                self._hand_over(
                    saved, [key for key in saved if key.kind is kind], source.server, kind, receive
                )
        while any(self._hand_over_named(saved, receive, kind) for kind in Kind):
            pass
        self._give_up_on_missing(list(Kind))
        logger.warning(
            "serving %d saved resources from %s until their servers answer", count - len(saved), path
        )

    def note_answer(self, server: Server) -> None:
        """Until then the file stays as it is: what cannot serve now, as its port is taken, may next time."""
        self._has_heard |= not isinstance(server, FileServer)

    def survey(self, is_ready: bool) -> None:
        """In the build thread, after a swap. Before the proxy is ready, it has only a part of its config."""
        live = self._store.live
        serving = sum(entry.version == SAVED_VERSION for entry in live.values())
        if self._serving.value and not serving:
            logger.info("the saved resources have all been replaced or confirmed by their servers")
        self._serving.value = serving
        state = {
            key: (entry.resource.data, entry.expires)
            for key, entry in live.items()
            if entry.server is not None and not isinstance(entry.server, FileServer)
        }
        if is_ready and self._has_heard and state != self._latest:
            before = self._latest
            self._is_urgent = before is None or _beyond_endpoints(state) != _beyond_endpoints(before)
            self._latest = self._unwritten = state

    async def save(self) -> None:
        """After `survey`."""
        if self._unwritten is not None and (self._writer is None or self._writer.done()):
            self._writer = asyncio.create_task(self._write())
        if self._is_urgent:
            self._is_urgent = False
            await self.flush()

    async def flush(self) -> None:
        if self._writer is not None and not self._writer.done():
            self._hurry.set()
            await asyncio.wait([self._writer], timeout=MAX_WRITE_WAIT)

    async def close(self) -> None:
        await self.flush()
        if self._writer is not None:
            self._writer.cancel()

    async def _write(self) -> None:
        while self._unwritten is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._hurry.wait(), MINOR_CHANGE_GAP)
            self._hurry.clear()
            state = self._unwritten
            try:
                await asyncio.to_thread(self._write_now, state)
            except OSError as error:
                self._failures.value += 1
                self._log.warning(f"cannot save the xDS state in {self._folder}: {error.strerror}")
            else:
                if self._unwritten is state:
                    self._unwritten = None

    def _write_now(self, state: _State) -> None:
        offset = time.time() - time.monotonic()
        saved = [Saved(key, data, expires and expires + offset) for key, (data, expires) in state.items()]
        write_state(self._folder, self._node, saved)

    def _give_up_on_missing(self, kinds: list[Kind]) -> None:
        """What was missing when the state was saved is not waited for now."""
        store = self._store
        for key, source in store.needed().items():
            if key.kind in kinds and key not in store.wanted and not isinstance(source.server, FileServer):
                store.waits.give_up(key)

    def _hand_over_named(self, saved: dict[Key, Saved], receive: Receive, kind: Kind) -> bool:
        by_server: dict[Server, list[Key]] = {}
        for key, source in self._store.needed().items():
            if key.kind is kind and key in saved and not isinstance(source.server, FileServer):
                by_server.setdefault(source.server, []).append(key)
        for server, keys in by_server.items():
            self._hand_over(saved, keys, server, kind, receive)
        return bool(by_server)

    def _hand_over(
        self, saved: dict[Key, Saved], keys: list[Key], server: Server, kind: Kind, receive: Receive
    ) -> None:
        """As if the server had sent them, so they are checked like any others."""
        contents = Contents(kind, SAVED_VERSION)
        for key, data, expires in map(saved.pop, keys):
            contents.items[key.name] = Item(data, SAVED_VERSION, expires and expires - time.time())
        for problem in receive(server, contents).all_problems():
            self._log.warning(f"a saved resource is left out: {problem}")


def _beyond_endpoints(state: Mapping[Key, tuple[bytes, float | None]]) -> dict[Key, bytes]:
    return {key: data for key, (data, _) in state.items() if key.kind is not Kind.ENDPOINTS}
