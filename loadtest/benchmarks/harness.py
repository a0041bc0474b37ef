"""Child processes and config parts for the benchmarks."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from proxy.tools.demo.stack import free_port

__all__ = ["free_port"]

ROOT = Path(__file__).parents[2]
MATCHGATE = str(Path(sys.executable).with_name("matchgate"))
ENVOY = Path(os.environ.get("ENVOY", Path(sys.prefix) / "envoy/envoy/_bin/envoy"))

# Where `make bench` installs Matchgate as a user's pip does, compiled if there is a compiler.
INSTALLED = Path(sys.prefix) / "installed"

Json = dict[str, Any]


class Processes(contextlib.ExitStack):
    """Child processes that end with the `with` block, and a folder for their files."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))

    def write(self, name: str, content: str | Json) -> str:
        path = self.folder / name
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return str(path)

    def start(self, command: Sequence[object], port: int | None, cores: set[int] | None = None) -> Any:
        """Returns the `psutil.Process` once `port` accepts connections."""
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=ROOT,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            preexec_fn=None if cores is None else lambda: os.sched_setaffinity(0, cores),
        )
        self.enter_context(process)
        self.callback(process.kill)
        if port is not None:
            wait_for_port(port, psutil.Process(process.pid))
        return psutil.Process(process.pid)


def wait_for_port(port: int, process: Any) -> None:
    name, deadline = process.name(), time.monotonic() + 120
    while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise SystemExit(f"error: {name} did not open port {port}")


def extension(name: str, type_name: str, /, **fields: Any) -> Json:
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/{type_name}", **fields}}


def address(port: int, host: str = "127.0.0.1") -> Json:
    return {"socket_address": {"address": host, "port_value": port}}


def cluster(name: str, *ports: int, **fields: Any) -> Json:
    options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    http2 = extension(options, options, explicit_http_config={"http2_protocol_options": {}})["typed_config"]
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(port)}} for port in ports]}]
    return {
        "name": name,
        "typed_extension_protocol_options": {options: http2},
        "load_assignment": {"cluster_name": name, "endpoints": endpoints},
        **fields,
    }


def listener(port: int, filters: Sequence[Json] = (), routes: Sequence[Json] = (), **fields: Any) -> Json:
    """Without `routes`, it sends every call to the cluster "backend"."""
    routes = list(routes) or [{"match": {"prefix": "/"}, "route": {"cluster": "backend"}}]
    manager = extension(
        "http",
        "envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="main",
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[*filters, extension("router", "envoy.extensions.filters.http.router.v3.Router")],
        **fields,
    )
    return {"name": "main", "address": address(port), "filter_chains": [{"filters": [manager]}]}
