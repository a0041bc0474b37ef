"""Running one workload on each proxy in turn."""

import contextlib
import os
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import uvloop

from loadtest.benchmarks.harness import Processes, free_port
from loadtest.benchmarks.versus import clients, contenders, wire
from loadtest.benchmarks.versus.clients import Run
from loadtest.benchmarks.versus.servers import NAMES
from loadtest.benchmarks.versus.traffic import MESSAGE, Traffic
from loadtest.benchmarks.versus.workloads import Workload

# By proxy, then by name: "cpu", "p50" and "p99" in µs, "rate" per second, "rss" in MiB, "each" in KiB.
Figures = dict[str, dict[str, float]]

# The h2 engine gets this share of the calls, to take about as long.
_H2_SHARE = 0.1


class _Meter:
    """The CPU time, user and system, and the memory that a process takes during a `with` block."""

    def __init__(self, process: Any) -> None:
        self._process = process
        self.cpu = self.grown = self.rss = 0.0

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        cpu, rss = self._cpu_seconds(), self._process.memory_info().rss
        yield
        self.cpu, self.rss = self._cpu_seconds() - cpu, self._process.memory_info().rss
        self.grown = self.rss - rss

    def _cpu_seconds(self) -> float:
        if sys.platform == "linux":
            # The id of another process's CPU clock. What psutil reads moves in steps of 10 ms.
            return time.clock_gettime(~self._process.pid << 3 | 2)
        return float(sum(self._process.cpu_times()[:2]))


def split_cores() -> set[int] | None:
    """Keeps this process, and so the load and the servers, off one core, which it returns for the proxies."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        return None
    os.sched_setaffinity(0, cores[:-1])
    return {cores[-1]}


def measure(workload: Workload, rounds: int, scale: float, proxy_cores: set[int] | None) -> Figures:
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with Processes() as processes:
        servers, body = _start_servers(workload, processes)
        running: dict[str, contenders.Contender] = {}
        names = contenders.names_for(workload)
        for _ in range(rounds):
            for name in list(names):
                count = int(workload.count * scale * (_H2_SHARE if name == contenders.H2_ENGINE else 1))
                # Memory that was freed is reused, so only a new process shows what streams take.
                if name not in running or workload.load == "idle":
                    if name in running:
                        running[name].process.kill()
                    try:
                        running[name] = contenders.start(name, workload, servers, processes, proxy_cores)
                        _warm_up(workload, running[name], count, body)
                    except (SystemExit, clients.UnansweredError):
                        if name != contenders.OTHER_BUILD:
                            raise
                        print(f"{name} cannot serve this, and is left out", file=sys.stderr)
                        names.remove(name)
                        continue
                for figure, value in _one_round(workload, running[name], count, servers, body).items():
                    samples[name][figure].append(value)
    return {
        name: {f: statistics.median(values) for f, values in each.items()} for name, each in samples.items()
    }


def _start_servers(workload: Workload, processes: Processes) -> tuple[dict[str, int], Path]:
    body = processes.folder / "bench.Echo" / "Say"
    body.parent.mkdir()
    body.write_bytes(wire.grpc_message(os.urandom(1 << 20)) if workload.load == "large" else MESSAGE)
    if workload.load in ("h2load", "large"):
        port = free_port()
        options = [
            "--no-tls",
            "-a",
            "127.0.0.1",
            "-m",
            1000,
            "-w",
            24,
            "-W",
            26,
            "--trailer",
            "grpc-status: 0",
        ]
        processes.start(["nghttpd", *options, "-d", processes.folder, port], port)
        return {"backend": port}, body
    servers = {name: free_port() for name in NAMES}
    command = [sys.executable, "-m", "loadtest.benchmarks.versus.servers", *servers.values()]
    processes.start(command, servers["backend"])
    return servers, body


def _warm_up(workload: Workload, proxy: contenders.Contender, count: int, body: Path) -> None:
    if workload.load == "idle":
        uvloop.run(clients.unary(proxy.port, 1000, Traffic(), contextlib.nullcontext))
    else:
        _run(workload, proxy.port, max(count // 5, 128), body, contextlib.nullcontext)


def _run(workload: Workload, port: int, count: int, body: Path, meter: clients.Measure) -> Run:
    match workload.load:
        case "h2load":
            return clients.h2load(port, count, body, meter)
        case "large":
            return clients.h2load(port, count, body, meter, streams=1)
        case "messages":
            load = clients.messages
        case "idle":
            load = clients.idle_streams
        case "handshakes":
            load = clients.handshakes
        case "unary" | "serial":
            load = clients.unary
    return uvloop.run(load(port, count, workload.traffic, meter))


def _one_round(
    workload: Workload, proxy: contenders.Contender, count: int, servers: dict[str, int], body: Path
) -> dict[str, float]:
    meter = _Meter(proxy.process)
    run = _run(workload, proxy.port, count, body, meter)
    figures = {"rss": meter.rss / (1 << 20)}
    if workload.load == "idle":
        return {**figures, "each": meter.grown / run.count / 1024}
    figures |= {"cpu": meter.cpu / run.count * 1e6, "rate": run.count / run.seconds}
    if workload.load == "serial":
        direct = _percentiles(
            _run(workload, servers["backend"], count, body, contextlib.nullcontext).latencies
        )
        figures |= {name: value - direct[name] for name, value in _percentiles(run.latencies).items()}
    return figures


def _percentiles(latencies: list[float]) -> dict[str, float]:
    cuts = statistics.quantiles(latencies, n=100)
    return {"p50": cuts[49] * 1e6, "p99": cuts[98] * 1e6}
