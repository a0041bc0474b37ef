"""Starting each proxy, with one worker and its default settings."""

import os
import shutil
from dataclasses import dataclass
from typing import Any

from loadtest.benchmarks import harness
from loadtest.benchmarks.harness import ENVOY, INSTALLED, MATCHGATE, Processes, free_port
from loadtest.benchmarks.versus.policies import PYTHON_FILTER_SOURCE
from loadtest.benchmarks.versus.setups import Setup
from loadtest.benchmarks.versus.workloads import Workload

OURS, UNCOMPILED, H2_ENGINE = "Matchgate", "Matchgate, uncompiled", "Matchgate, h2 engine"
THEIRS, HAPROXY, OTHER_BUILD = "Envoy", "HAProxy", "Matchgate, other build"
UNTRACED = "Matchgate, no tracing"
# A folder made by `pip install --no-deps --target`, to compare two versions in one run.
_OTHER_FOLDER = os.environ.get("BENCH_BESIDE", "")

_HAPROXY_CONFIG = """
global
  nbthread 1
  maxconn 1000
defaults
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
frontend main
  bind 127.0.0.1:{port} proto h2
  default_backend backend
backend backend
  server one 127.0.0.1:{backend} proto h2
"""


@dataclass(frozen=True, slots=True)
class Contender:
    name: str
    port: int
    process: Any


def names_for(workload: Workload) -> list[str]:
    names = [OURS, THEIRS, *([OTHER_BUILD] if _OTHER_FOLDER else [])]
    if workload.name in ("production", "unary"):
        names.append(UNCOMPILED)
    if workload.name == "unary":
        names += [H2_ENGINE, *([HAPROXY] if shutil.which("haproxy") else [])]
    if workload.name == "sampled":
        names.append(UNTRACED)
    return names


def start(
    name: str, workload: Workload, servers: dict[str, int], processes: Processes, cores: set[int] | None
) -> Contender:
    port = free_port()
    command: list[object]
    if name == HAPROXY:
        text = _HAPROXY_CONFIG.format(port=port, backend=servers["backend"])
        command = ["haproxy", "-q", "-f", processes.write(f"{port}.cfg", text)]
        return Contender(name, port, processes.start(command, port, cores))
    setup = {THEIRS: workload.envoy_setup, UNTRACED: Setup}.get(name) or workload.setup
    admin = free_port()
    config = setup().bootstrap(port, admin, servers, workload.traffic, str(processes.folder / f"{port}.log"))
    if name == THEIRS:
        command = [ENVOY, "--disable-hot-restart", "--concurrency", 1, "--log-level", "error"]
    else:
        folder = {UNCOMPILED: "", OTHER_BUILD: _OTHER_FOLDER}.get(name, INSTALLED)
        command = ["env", f"PYTHONPATH={folder}", MATCHGATE, "run"]
        command += ["--log-level", "error", "--http2-engine", "h2" if name == H2_ENGINE else "fast"]
        command += ["--filter", f"bench.Tenants={processes.write('tenants.py', PYTHON_FILTER_SOURCE)}"]
    process = processes.start([*command, "-c", processes.write(f"{port}.json", config)], port, cores)
    harness.wait_for_port(admin, process)
    return Contender(name, port, process)
