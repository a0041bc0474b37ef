"""Free ports, and waiting on conditions."""

import asyncio
import itertools
import os
import random
import socket
import time

# Below the ephemeral range, so that no outgoing connection takes a port before its server binds. Each of
# pytest's workers has its own share for the same reason, and goes round it from a random start.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_PORTS = range(11000, 32000)[_WORKER % _WORKERS :: _WORKERS]
_turns = itertools.count(random.SystemRandom().randrange(len(_PORTS)))


def free_port():
    while True:
        port = _PORTS[next(_turns) % len(_PORTS)]
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def accepts_connections(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what="the condition", timeout=30):
    """Polls until `condition()` is truthy, and returns that value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


async def until(condition, what="the condition", timeout=30):
    """`wait_until` on an event loop."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        await asyncio.sleep(0.001)
    return value


async def settle():
    """Lets the callbacks and tasks that are ready run, and those that they start."""
    for _ in range(20):
        await asyncio.sleep(0)
