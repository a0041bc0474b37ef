"""CPU per call of a Python filter in Matchgate, beside the same logic as an ext_proc server behind Envoy.

Run as `python -m loadtest.benchmarks.python_filter`. It needs h2load, nghttpd and Envoy.
"""

import asyncio
import contextlib
import json
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import grpc
import psutil
import yaml
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse

from filters.framing import PREFIX_BYTES, frame

ROUNDS = 3
BODY = frame(b"x" * 100)

_EXAMPLES = Path(__file__).parents[2] / "examples"
_MATCHGATE = Path(sys.executable).parent / "matchgate"
_ENVOY = Path(os.environ.get("ENVOY", Path(sys.prefix) / "envoy/envoy/_bin/envoy"))
_EXT_PROC = "type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor"


async def _process(requests: AsyncIterator[Any], context: Any) -> AsyncIterator[Any]:
    """What examples/filters/tenants.py does."""
    async for request in requests:
        if request.HasField("request_headers"):
            headers = request.request_headers.headers.headers
            passes = any(h.key == "x-tenant" and h.raw_value in (b"acme", b"globex") for h in headers)
        else:
            passes = len(request.request_body.body) <= PREFIX_BYTES + 1024
        kind = request.WhichOneof("request") if passes else "immediate_response"
        yield ProcessingResponse(**{kind: {} if passes else {"status": {"code": 403}}})


async def _serve_processor(port: str) -> None:
    method = grpc.stream_stream_rpc_method_handler(
        _process, ProcessingRequest.FromString, ProcessingResponse.SerializeToString
    )
    service = "envoy.service.ext_proc.v3.ExternalProcessor"
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(service, {"Process": method})])
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    await server.wait_for_termination()


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _start(stack: contextlib.ExitStack, port: int, *command: object) -> psutil.Process:
    quiet = subprocess.DEVNULL
    process = stack.enter_context(subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet))
    stack.callback(process.kill)
    deadline = time.monotonic() + 30
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return psutil.Process(process.pid)
        time.sleep(0.05)
    raise SystemExit(f"did not start: {' '.join(map(str, command))}")


def _write_config(path: Path, port: int, backend: int, filters: list[Any] | None, side: int = 0) -> Path:
    """The example, with `filters` in place of the Python filter if they are given."""
    text = (_EXAMPLES / "python_filter.yaml").read_text()
    ports = {"10000": port, "50051": backend}
    config = yaml.safe_load(re.sub(r"(?<=port_value: )\d+", lambda found: str(ports[found[0]]), text))
    resources = config["static_resources"]
    manager = resources["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
    del manager["route_config"]["virtual_hosts"][0]["routes"][:-1]
    if filters is not None:
        manager["http_filters"][:-1] = filters
    if side:
        endpoint = {"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": side}}}}
        assignment = {"cluster_name": "processor", "endpoints": [{"lb_endpoints": [endpoint]}]}
        resources["clusters"].append(
            {**resources["clusters"][0], "name": "processor", "load_assignment": assignment}
        )
    path.write_text(json.dumps(config))
    return path


def _answered(folder: Path, port: int, calls: int, tenant: str) -> int:
    """How many of the calls the backend answered. A denial has no body."""
    headers = ("content-type: application/grpc", "te: trailers", f"x-tenant: {tenant}")
    command = ["h2load", f"-n{calls}", "-c8", "-m16", "-d", str(folder / "a.B" / "C")]
    command += [*(f"-H{header}" for header in headers), f"http://127.0.0.1:{port}/a.B/C"]
    report = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
    data = re.search(r"\((\d+)\) data", report)
    return int(data[1]) // len(BODY) if data else -1


def _measure(name: str, folder: Path, port: int, calls: int, processes: Sequence[psutil.Process]) -> float:
    if "no filter" not in name and _answered(folder, port, 128, "stranger") != 0:
        raise SystemExit(f"{name}: an unknown tenant got in")
    costs = []
    for _ in range(ROUNDS):
        before = [sum(process.cpu_times()[:2]) for process in processes]
        if _answered(folder, port, calls, "acme") != calls:
            raise SystemExit(f"{name}: not every call was answered")
        spent = [sum(process.cpu_times()[:2]) - then for process, then in zip(processes, before, strict=True)]
        costs.append([seconds / calls * 1e6 for seconds in spent])
    parts = [statistics.median(column) for column in zip(*costs, strict=True)]
    print(f"{name:36}{' + '.join(f'{part:.0f}' for part in parts)} µs of CPU per call")
    return float(sum(parts))


def main() -> None:
    if not (shutil.which("h2load") and shutil.which("nghttpd")):
        raise SystemExit("h2load and nghttpd are needed; they come with nghttp2")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "a.B").mkdir()
        (folder / "a.B" / "C").write_bytes(BODY)
        backend = _free_port()
        nghttpd = ("nghttpd", "--no-tls", "-a127.0.0.1", "-m1000", "--trailer", "grpc-status: 0")
        _start(stack, backend, *nghttpd, "-d", folder, backend)

        flag = f"acme.Tenants={_EXAMPLES / 'filters' / 'tenants.py'}"
        variants: dict[str, list[Any] | None] = {"Matchgate, no filter": [], "Matchgate, Python filter": None}
        for name, filters in variants.items():
            config = _write_config(folder / "matchgate.json", port := _free_port(), backend, filters)
            proxy = _start(stack, port, _MATCHGATE, "run", "-c", config, "--filter", flag)
            ours = _measure(name, folder, port, 10_000, [proxy])
        if not _ENVOY.exists():
            raise SystemExit("Envoy is not installed, so there is nothing to compare with")

        side = _free_port()
        processor = _start(stack, side, sys.executable, "-m", "loadtest.benchmarks.python_filter", side)
        ext_proc = {
            "@type": _EXT_PROC,
            "grpc_service": {"envoy_grpc": {"cluster_name": "processor"}},
            "message_timeout": "10s",
            "processing_mode": {"request_body_mode": "BUFFERED", "response_header_mode": "SKIP"},
        }
        filters = [{"name": "ext_proc", "typed_config": ext_proc}]
        config = _write_config(folder / "envoy.json", port := _free_port(), backend, filters, side)
        envoy = _start(stack, port, _ENVOY, "--disable-hot-restart", "--concurrency", 1, "-c", config)
        theirs = _measure("Envoy + ext_proc server in grpcio", folder, port, 2000, [envoy, processor])
    print(f"The Python filter costs {ours / theirs:.2f}x as much (target: under 1)")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        asyncio.run(_serve_processor(sys.argv[1]))
    else:
        main()
