"""Runs locust against the demo stack while its matchers are swapped, or against a given host."""

import itertools
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from proxy.tools.demo.stack import exemption_for, running_stack

LOCUSTFILE = Path(__file__).with_name("scenario") / "locustfile.py"
_SWAP_PAUSE_SECONDS = 0.5


def start_locust(flags: Sequence[object]) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", "locust", "-f", LOCUSTFILE, *flags]
    return subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL)


def against_the_demo(flags: Sequence[object], concurrency: int) -> tuple[int, int]:
    """Locust's exit status, and how often the matchers were swapped."""
    swaps = 0
    with (
        running_stack(concurrency=concurrency) as stack,
        start_locust(["--host", f"127.0.0.1:{stack.ports['proxy']}", *flags]) as locust,
    ):
        for number in itertools.takewhile(lambda _: locust.poll() is None, itertools.count()):
            # A new matcher each time, with the same verdicts for the tenants that locust plays.
            stack.push(exemption_for(["acme", "free", f"visitor-{number}"]))
            swaps += 1
            time.sleep(_SWAP_PAUSE_SECONDS)
    return locust.returncode, swaps
