"""Two workers under load, swaps, backend restarts and a kill: `python -m loadtest.benchmarks.soak [SECONDS]`.

Calls come over TLS, by HTTP/2 and HTTP/1.1, with tokens, and a tenth of them are traced.
Each round ends with the load stopped, so that its calls can be reconciled exactly with what the backends
wrote down and what the proxy counted. Exits with 1 if they cannot, or if memory or descriptors grow.
"""

import asyncio
import contextlib
import itertools
import os
import re
import signal
import statistics
import sys
from collections import Counter
from time import monotonic
from typing import Any, NamedTuple

import aiohttp
import click

from loadtest.benchmarks import harness
from loadtest.benchmarks.harness import MATCHGATE, Json, Processes, extension, free_port
from loadtest.benchmarks.soak_peers import BLOCKED_TENANT, CUT, Call, Load
from loadtest.benchmarks.versus import credentials, policies, servers, setups

ROUNDS = 12
# Early, so that the replacement has warmed up before the rounds that are compared.
KILL_IN_ROUND = 2
SWAP_SECONDS = 0.25
# From the middle third of the rounds to the last third, over all three processes.
MAX_GROWTH_MIB = 4
MAX_GROWTH_DESCRIPTORS = 2
# Clients may go on starting calls on a dead worker's connections for this long.
NOTICE_SECONDS = 1.0

_COLUMNS = "round time sent OK denied unavail. cancel. cut ran counted MiB fds"
_STATUSES = ("OK", "PERMISSION_DENIED", "UNAVAILABLE", "CANCELLED", CUT)
# CANCELLED is a stopping grpcio server's answer to the calls that it has not begun.
_FROM_BACKENDS = ("OK", "UNAVAILABLE", "CANCELLED")
_GAUGES = ("active_calls", "active_connections", "upstream_active_calls", "upstream_pending_calls")


class Kill(NamedTuple):
    """What the worker counted between its last report and its death is lost with it."""

    reported: float
    died: float


def reconcile(calls: list[Call], ran: list[int], counted: Counter[str], kill: Kill | None) -> list[str]:
    """What does not add up in one round."""
    runs, answered = Counter(ran), Counter(call.status for call in calls)
    at_risk = {
        call.number
        for call in calls
        if kill
        and call.ended >= kill.reported
        and call.started <= kill.died + NOTICE_SECONDS * (call.status == CUT)
    }

    def is_explained(call: Call) -> bool:
        if call.status == CUT:
            return call.number in at_risk
        return call.status in (("PERMISSION_DENIED",) if call.is_blocked else _FROM_BACKENDS)

    wrong = {
        "ran twice": sum(count > 1 for count in runs.values()),
        "ran without being sent": len(runs.keys() - {call.number for call in calls}),
        "ended with OK without running": sum(c.status == "OK" and c.number not in runs for c in calls),
        "ran although forbidden": sum(call.is_blocked and call.number in runs for call in calls),
        "ended in a way that no fault explains": sum(not is_explained(call) for call in calls),
    }
    problems = [f"{count} calls {what}" for what, count in wrong.items() if count]
    certain = Counter(call.status for call in calls if call.number not in at_risk)
    if certain - counted or counted.total() > len(calls):
        problems.append(f"the proxy counted {dict(counted)}, and clients saw {dict(answered)}")
    if answered["OK"] < len(calls) / 2:
        problems.append("fewer than half of the calls ended with OK")
    if kill:
        print(
            f"      killed a worker: of {len(at_risk)} calls open between its last report and its death, "
            f"{len(calls) - counted.total()} are not in the metrics and {answered[CUT]} were cut"
        )
    return problems


def growth(samples: list[float]) -> float:
    third = len(samples) // 3
    return statistics.median(samples[-third:]) - statistics.median(samples[third : 2 * third])


def _print_row(*cells: object) -> None:
    print("".join(f"{cell:>9}" for cell in cells), flush=True)


def _policy(version: int) -> Json:
    def action(verdict: str) -> Json:
        return {"action": extension(verdict, "envoy.config.rbac.v3.Action", name=verdict, action=verdict)}

    tenant = extension("tenant", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name="x-tenant")
    names = [BLOCKED_TENANT, *(f"tenant-{version}-{at}" for at in range(20))]
    tree = {"input": tenant, "exact_match_map": {"map": dict.fromkeys(names, action("DENY"))}}
    matcher = {"matcher_tree": tree, "on_no_match": action("ALLOW")}
    return extension("policy", "envoy.extensions.filters.http.rbac.v3.RBAC", matcher=matcher)


class Soak:
    def __init__(self, processes: Processes, pause: float) -> None:
        self._processes = processes
        self._port, self._admin = free_port(), free_port()
        self._versions = itertools.count()
        self._ledger = processes.folder / "ledger"
        self._backends = {port: self._start_backend(port) for port in (free_port(), free_port())}
        ports = {name: free_port() for name in servers.NAMES}
        processes.start([sys.executable, "-m", servers.__name__, *ports.values()], ports["backend"])
        self._collector = harness.cluster("collector", ports["collector"])
        credentials.tokens()
        command = [MATCHGATE, "run", "-c", self._write_config(), "--concurrency", 2, "--log-level", "error"]
        self._proxy = processes.start(command, self._admin)
        self._load = Load(self._port, pause)

    async def run(self, seconds: float) -> list[str]:
        problems: list[str] = []
        memory: list[float] = []
        descriptors: list[float] = []
        answered: Counter[str] = Counter()
        before: Counter[str] = Counter()
        began = monotonic()
        _print_row(*_COLUMNS.split())
        for number in range(1, ROUNDS + 1):
            calls, kill = await self._round(number, seconds / ROUNDS)
            if not await self._comes_to_rest():
                problems.append(f"round {number}: a gauge did not return to zero, or a worker is missing")
            after, ran = await self._metric("calls_total", "status"), self._take_ledger()
            counted, before = after - before, after
            family = [self._proxy, *self._proxy.children()]
            memory.append(sum(each.memory_info().rss for each in family) / (1 << 20))
            descriptors.append(sum(each.num_fds() for each in family))
            seen = Counter(call.status for call in calls)
            answered += seen
            statuses = [seen[status] for status in _STATUSES]
            elapsed, mib = f"{monotonic() - began:.0f} s", f"{memory[-1]:.1f}"
            _print_row(
                number, elapsed, len(calls), *statuses, len(ran), counted.total(), mib, descriptors[-1]
            )
            problems += [f"round {number}: {each}" for each in reconcile(calls, ran, counted, kill)]

        swaps = await self._metric("config_reloads_total", "outcome")
        restarts = (await self._metric("worker_restarts_total")).total()
        print(f"sent {answered.total()} calls: {dict(answered)}")
        print(f"swaps {dict(swaps)}; backend restarts {ROUNDS}; worker restarts {restarts}")
        exported = (await self._metric("exported_total")).total()
        print(f"spans exported {exported}")
        if not exported:
            problems.append("no span was exported")
        if list(+swaps) != ["accepted"] or restarts != 1:
            problems.append("every swap should be accepted, and exactly one worker should restart")
        for what, samples, limit in (
            ("memory in MiB", memory, MAX_GROWTH_MIB),
            ("descriptors", descriptors, MAX_GROWTH_DESCRIPTORS),
        ):
            print(f"growth of {what}: {growth(samples):+.1f} (target: at most {limit})")
            if growth(samples) > limit:
                problems.append(f"{what} grew")
        return problems

    async def _round(self, number: int, seconds: float) -> tuple[list[Call], Kill | None]:
        stop, kill = asyncio.Event(), None
        async with asyncio.TaskGroup() as tasks, contextlib.AsyncExitStack() as cleanup:
            cleanup.callback(stop.set)
            load = tasks.create_task(asyncio.to_thread(self._load.run, stop.is_set))
            tasks.create_task(self._keep_swapping(stop))
            await asyncio.sleep(seconds / 3)
            if number == KILL_IN_ROUND:
                kill = await self._kill_worker()
            await asyncio.gather(
                asyncio.to_thread(self._restart_backend, number), asyncio.sleep(seconds * 2 / 3)
            )
        return load.result(), kill

    async def _keep_swapping(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            self._write_config()
            self._proxy.send_signal(signal.SIGHUP)
            await asyncio.sleep(SWAP_SECONDS)

    def _write_config(self) -> str:
        """Each version has new rules, and every fourth a new pool for each backend."""
        version = next(self._versions)
        outliers = {"interval": "0.1s", "base_ejection_time": "0.2s", "max_ejection_percent": 50}
        cluster = harness.cluster(
            "backend", *self._backends, connect_timeout=f"{10 + version // 4}s", outlier_detection=outliers
        )
        filters = [policies.web(), policies.jwt(), _policy(version)]
        log = setups.json_log(os.devnull)
        listener = harness.listener(self._port, filters, access_log=[log], **setups.traced(10).manager)
        listener["filter_chains"][0]["transport_socket"] = setups.server_tls()
        resources = {"listeners": [listener], "clusters": [cluster, self._collector]}
        config = {"admin": {"address": harness.address(self._admin)}, "static_resources": resources}
        self._processes.write("draft", config)
        return str((self._processes.folder / "draft").replace(self._processes.folder / "soak.json"))

    def _start_backend(self, port: int) -> Any:
        return self._processes.start(
            [sys.executable, "-m", "loadtest.benchmarks.soak_peers", port, self._ledger], port
        )

    def _restart_backend(self, number: int) -> None:
        """Each backend in turn, gracefully and by a kill in turn."""
        port = list(self._backends)[number % 2]
        self._backends[port].send_signal(signal.SIGKILL if number // 2 % 2 else signal.SIGTERM)
        self._backends[port].wait(30)
        self._backends[port] = self._start_backend(port)

    async def _kill_worker(self) -> Kill:
        """The one with more connections, so that it has calls."""
        worker = max(self._proxy.children(), key=lambda each: each.num_fds())
        reported = monotonic()
        await self._metric("workers")
        worker.kill()
        await asyncio.to_thread(worker.wait, 30)
        return Kill(reported, monotonic())

    async def _comes_to_rest(self) -> bool:
        for _ in range(200):
            gauges = [(await self._metric(name)).total() for name in ("workers", *_GAUGES)]
            # One from each worker to each backend and the collector; replaced pools must have closed.
            pooled = (await self._metric("upstream_active_connections")).total()
            if gauges[0] == 2 and not any(gauges[1:]) and pooled <= 6:
                return True
            await asyncio.sleep(0.1)
        return False

    def _take_ledger(self) -> list[int]:
        with self._ledger.open("r+b") as ledger:
            numbers = list(map(int, ledger))
            ledger.truncate(0)
        return numbers

    async def _metric(self, name: str, label: str = "") -> Counter[str]:
        """The sums by one label's value."""
        async with aiohttp.request("GET", f"http://127.0.0.1:{self._admin}/stats/prometheus") as response:
            text = await response.text()
        sums: Counter[str] = Counter()
        for labels, value in re.findall(rf"^matchgate_{name}(\{{.*\}})? (\S+)$", text, re.MULTILINE):
            sums[dict(re.findall(r'(\w+)="([^"]*)"', labels)).get(label, "")] += int(float(value))
        return sums


@click.command(help=__doc__)
@click.argument("seconds", type=click.FloatRange(ROUNDS, 86400), default=120)
@click.option(
    "--pause", type=click.FloatRange(0, 1), default=0, help="Seconds that each caller rests after a call."
)
def main(seconds: float, pause: float) -> None:
    with Processes() as processes:
        problems = asyncio.run(Soak(processes, pause).run(seconds))
    print("\n".join(f"FAILED: {each}" for each in problems) or "every call is accounted for")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
