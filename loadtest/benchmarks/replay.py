"""How fast `matchgate replay` reads a log, and in how much memory: `python -m loadtest.benchmarks.replay`."""

import json
import os
import random
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from loadtest.benchmarks.harness import MATCHGATE, ROOT, Processes

LINES = 100_000
TARGET_SECONDS = 10


def _write_log(path: Path, lines: int) -> None:
    """Of examples/short.yaml, with 600 methods, 5,000 tenants and a new client on each line."""
    dice = random.Random(0)
    with path.open("w") as log:
        for number in range(lines):
            entry = {
                "time": datetime.fromtimestamp(1.8e9 + number / 1000, UTC).isoformat(),
                "method": f"/shop.Orders/{dice.choice(['Get', 'Create', 'Delete'])}{dice.randrange(200)}",
                "http_method": "POST",
                "authority": "orders.shop.internal",
                "client": "10." + ".".join(map(str, dice.randbytes(3))),
                "status": "OK",
                "http_status": 200,
                "reason": "via_upstream",
                "headers": {"x-role": "admin", "x-tenant": f"tenant-{dice.randrange(5000)}"},
            }
            log.write(json.dumps(entry) + "\n")


def _replay(*arguments: object) -> tuple[float, float]:
    """Seconds, and the most memory in MiB."""
    started = time.perf_counter()
    process = subprocess.Popen([MATCHGATE, "replay", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("error: replay failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main() -> None:
    old, slowest = ROOT / "examples/short.yaml", 0.0
    with Processes() as processes:
        new = processes.write("new.yaml", old.read_text().replace("'admin'", "'owner'"))
        log = processes.folder / "calls.log"
        for lines, against in ((LINES // 5, []), (LINES, []), (LINES, ["--against", old])):
            _write_log(log, lines)
            seconds, mib = _replay("-c", new, *against, log)
            print(f"{lines:,} lines{', with --against' if against else ''}: {seconds:.1f} s, {mib:.0f} MiB")
            slowest = max(slowest, seconds)
    if slowest > TARGET_SECONDS:
        sys.exit(f"error: the target is {TARGET_SECONDS} s")


if __name__ == "__main__":
    main()
