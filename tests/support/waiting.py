"""Free ports, and waiting on conditions."""

import asyncio
import random
import socket
import time

_random = random.SystemRandom()
_handed_out = set()


def free_port():
    """Below the ephemeral range, so that no outgoing connection takes it before its server binds."""
    while True:
        port = _random.randrange(11000, 32000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _handed_out:
            _handed_out.add(port)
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
