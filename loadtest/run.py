"""`make loadtest`: locust against the demo stack while its matchers are swapped, or against your own host."""

import argparse
import importlib.util
import itertools
import subprocess
import sys
import time
from pathlib import Path

from proxy.tools.demo.stack import DemoError, exemption_for, running_stack

_SWAP_PAUSE_SECONDS = 0.5


def _locust(host: str, options: argparse.Namespace, extra: list[str]) -> "subprocess.Popen[bytes]":
    options.report.parent.mkdir(parents=True, exist_ok=True)
    command = [
        sys.executable,
        "-m",
        "locust",
        "-f",
        Path(__file__).with_name("locustfile.py"),
        "--host",
        host,
    ]
    command += ["--headless", "--only-summary", "--html", options.report, "--stop-timeout", "30"]
    command += ["--users", options.users, "--spawn-rate", options.users, "--run-time", options.seconds]
    if options.processes:
        command += ["--processes", options.processes, "--master-bind-host", "127.0.0.1"]
    return subprocess.Popen([*map(str, command), *extra], stdin=subprocess.DEVNULL)


def _against_the_demo(options: argparse.Namespace, extra: list[str]) -> int:
    swaps = 0
    with (
        running_stack(concurrency=options.concurrency) as stack,
        _locust(f"127.0.0.1:{stack.ports['proxy']}", options, extra) as locust,
    ):
        for number in itertools.takewhile(lambda _: locust.poll() is None, itertools.count()):
            # A new matcher each time, with the same verdicts for the tenants that locust plays.
            stack.push(exemption_for(["acme", "free", f"visitor-{number}"]))
            swaps += 1
            time.sleep(_SWAP_PAUSE_SECONDS)
    print(f"The matchers were swapped {swaps} times under this load.")
    return locust.returncode


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other flags go to locust.", allow_abbrev=False
    )
    parser.add_argument("--host", help="HOST:PORT of a proxy that is already running")
    parser.add_argument("--users", type=_positive, default=20, help="each has a connection (default: 20)")
    parser.add_argument("--seconds", type=_positive, default=30, help="how long to run (default: 30)")
    parser.add_argument("--processes", type=int, help="run a locust master with this many workers")
    parser.add_argument("--concurrency", type=_positive, default=1, help="workers of the demo's proxy")
    parser.add_argument("--report", type=Path, default=Path("reports/loadtest.html"), help="the HTML report")
    options, extra = parser.parse_known_args()
    if importlib.util.find_spec("locust") is None:
        sys.exit("error: locust is not installed; run `make loadtest`, or `pip install '.[loadtest]'`")
    started = time.time()
    try:
        status = (
            _locust(options.host, options, extra).wait()
            if options.host
            else _against_the_demo(options, extra)
        )
    except (DemoError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
    has_report = options.report.exists() and options.report.stat().st_mtime >= started
    print(("FAILED." if status else "Passed.") + (f" The report is {options.report}." if has_report else ""))
    sys.exit(status)


if __name__ == "__main__":
    main()
