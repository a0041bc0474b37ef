"""Freeing a large snapshot without holding up the event loop."""

import asyncio
import gc
import sys
from functools import partial
from typing import Any

from config.build.snapshot import Snapshot
from config.xds.background import in_background

# A snapshot of more config than this takes milliseconds to free.
LARGE_SNAPSHOT_BYTES = 256 << 10
LARGE_SNAPSHOT_RESOURCES = 1000
CHECK_INTERVAL = 0.2

# One task looks after them all, so that long streams under many old snapshots cost no timer each.
_retired: list[list[Snapshot]] = []
_tasks: set[asyncio.Task[None]] = set()


def retire(snapshot: Snapshot) -> None:
    """For a snapshot that was replaced, once only. It is freed soon after all else has let go of it."""
    resources = snapshot.resources
    if len(resources) > LARGE_SNAPSHOT_RESOURCES or (
        sum(len(resource.data) for resource in resources.values()) > LARGE_SNAPSHOT_BYTES
    ):
        _retired.append([snapshot])
        if all(task.done() for task in _tasks):
            task = asyncio.create_task(_free_when_unused())
            _tasks.add(task)
            task.add_done_callback(_tasks.discard)


async def _free_when_unused() -> None:
    alone = [object()]
    while _retired:
        unused = [box for box in _retired if sys.getrefcount(box[0]) <= sys.getrefcount(alone[0])]
        for box in unused:
            # Filters' state may hold objects of the event loop, so it is let go of here.
            shared = box[0].shared
            try:
                await in_background(partial(dismantle, [box.pop()]))
            finally:
                _retired[:] = filter(None, _retired)
            del shared
        if not unused:
            await asyncio.sleep(CHECK_INTERVAL)


def dismantle(box: list[Any]) -> None:
    """Frees object by object, from the top down. What something else refers to is left whole."""
    item: Any = object()
    unshared = sys.getrefcount(item)
    while box:
        item = box.pop()
        if sys.getrefcount(item) == unshared:
            box += gc.get_referents(item)
