"""Logs `check`'s warnings about policy that cannot work, once a config serves."""

import asyncio
import logging

from config.build.bootstrap import Bootstrap
from config.xds.manager import ConfigManager
from filters.core.reading.errors import Problem

# The search shares the interpreter with the calls, so a larger config is left to `check`.
MAX_SURVEYED_BYTES = 128 << 10

_log = logging.getLogger(__name__)


async def warn_of_each_config(manager: ConfigManager) -> None:
    """Not in the thread that builds config, so that no swap waits for it."""
    while await manager.loaded.wait():
        manager.loaded.clear()
        try:
            warnings = await asyncio.to_thread(_survey, manager.bootstrap)
        except Exception:
            _log.exception("the search for policy that cannot work failed")
            continue
        for warning in warnings:
            _log.warning("%s", warning)


def _survey(bootstrap: Bootstrap) -> list[Problem]:
    size = sum(listener.ByteSize() for listener in bootstrap.message.static_resources.listeners)
    if not 0 < size <= MAX_SURVEYED_BYTES:
        return []
    from config.report.warnings.survey import policy_warnings

    return bootstrap.locate(policy_warnings(bootstrap.message))
