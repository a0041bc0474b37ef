"""Settings of the whole process, for the supervisor and each worker alike."""

import contextlib
import gc
import logging
import resource
import sys

from config.xds.background import SWITCH_INTERVAL
from proxy.net.limits import ServeOptions
from proxy.telemetry.log_files import own_log_handler


def prepare_process(options: ServeOptions) -> None:
    _prepare_log(options)
    with contextlib.suppress(ValueError, OSError):
        hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    # Or a thread that renders a report would hold up each step of a call for 5 ms.
    sys.setswitchinterval(SWITCH_INTERVAL)
    # Calls make no reference cycles, so the collector's usual pace would be wasted work. A young pass
    # must still stay small, since all calls wait for it.
    gc.set_threshold(25_000, 0, 100)


def _prepare_log(options: ServeOptions) -> None:
    envoy = options.envoy
    handler = own_log_handler(str(envoy.log_path) if envoy and envoy.log_path else None)
    if envoy is not None:
        for name, level in envoy.log_levels:
            logging.getLogger(name).setLevel(level.upper())
        if envoy.log_format is not None:
            from proxy.telemetry.envoy_log_format import EnvoyFormatter

            handler.setFormatter(EnvoyFormatter(envoy.log_format, envoy.escapes_log))
    logging.basicConfig(
        level=options.log_level.upper(), format="%(asctime)s %(levelname)s %(message)s", handlers=[handler]
    )
