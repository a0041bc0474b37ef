"""How well three proxies and two quota servers on one Redis hold a global limit under uneven load.

Run as `python -m loadtest.benchmarks.quota`. It needs `redis-server`.
"""

import asyncio
import json
import shutil
import time
from collections.abc import Sequence
from typing import Any

import grpc
import yaml

from loadtest.benchmarks.harness import MATCHGATE, ROOT, Processes, free_port

LIMIT = 200  # calls a second, over all proxies
TOLERANCE = 0.10
SETTLING_SECONDS = 5
MEASURED_SECONDS = 12
# The calls a second that each proxy is offered.
PHASES = {"uneven load": (400, 150, 50), "the load reversed": (50, 150, 400)}
# The quota server of each proxy.
SERVER_OF = (0, 1, 1)

_EXAMPLE = ROOT / "examples" / "quota.yaml"


def _proxy_config(port: int, backend_port: int, quota_port: int) -> str:
    ports = {10000: port, 50051: backend_port, 50052: quota_port}
    text = json.dumps(yaml.safe_load(_EXAMPLE.read_text()))
    return json.dumps(json.loads(text, object_hook=lambda node: _moved(node, ports)))


def _moved(node: dict[str, Any], ports: dict[int, int]) -> dict[str, Any]:
    return {**node, "port_value": ports[node["port_value"]]} if "port_value" in node else node


def _start_fleet(processes: Processes, backend_port: int) -> list[int]:
    redis = free_port()
    flags = ["--bind", "127.0.0.1", "--port", redis, "--save", "", "--dir", processes.folder]
    processes.start(["redis-server", *flags], redis)
    limits = processes.write("limits.json", {"limits": [{"requests": LIMIT}]})
    servers, proxies = [], []
    for _ in range(2):
        servers.append(port := free_port())
        flags = ["-c", limits, "--listen", f"127.0.0.1:{port}", "--redis", f"redis://127.0.0.1:{redis}"]
        processes.start([MATCHGATE, "quota-server", *flags], port)
    for server in SERVER_OF:
        proxies.append(port := free_port())
        config = processes.write(f"{port}.json", _proxy_config(port, backend_port, servers[server]))
        processes.start([MATCHGATE, "run", "-c", config, "--log-level", "warning"], port)
    return proxies


async def _offer(port: int, rate: int) -> list[grpc.StatusCode]:
    """Calls at a steady rate, and returns the statuses of the calls made after settling."""
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        method = channel.unary_unary("/bench.Echo/Say")
        calls, start = [], time.monotonic()
        for number in range(rate * (SETTLING_SECONDS + MEASURED_SECONDS)):
            await asyncio.sleep(start + number / rate - time.monotonic())
            calls.append(method(b"", metadata=[("x-tenant", "acme")], timeout=10))
        if (late := time.monotonic() - start - SETTLING_SECONDS - MEASURED_SECONDS) > 0.5:
            raise SystemExit(f"the load fell {late:.1f} s behind; this machine is too busy to measure")
        return [await call.code() for call in calls[rate * SETTLING_SECONDS :]]


async def _measure(name: str, rates: Sequence[int], proxies: Sequence[int]) -> bool:
    statuses = await asyncio.gather(*map(_offer, proxies, rates))
    allowed = [each.count(grpc.StatusCode.OK) / MEASURED_SECONDS for each in statuses]
    expected = (grpc.StatusCode.OK, grpc.StatusCode.RESOURCE_EXHAUSTED)
    failed = sum(status not in expected for each in statuses for status in each)
    error = sum(allowed) / LIMIT - 1
    print(f"{name}: offered {' + '.join(map(str, rates))} calls/s")
    print(f"  allowed {' + '.join(f'{rate:.1f}' for rate in allowed)} = {sum(allowed):.1f} calls/s")
    print(f"  {error:+.1%} from the limit of {LIMIT} (target: within {TOLERANCE:.0%}); {failed} calls failed")
    return abs(error) <= TOLERANCE and not failed


async def _run() -> bool:
    async def echo(request: bytes, context: Any) -> bytes:
        return request

    handlers = {"Say": grpc.unary_unary_rpc_method_handler(echo)}
    backend_port = free_port()
    with Processes() as processes:
        proxies = _start_fleet(processes, backend_port)
        backend = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("bench.Echo", handlers)])
        backend.add_insecure_port(f"127.0.0.1:{backend_port}")
        await backend.start()
        results = [await _measure(name, rates, proxies) for name, rates in PHASES.items()]
        await backend.stop(None)
    return all(results)


def main() -> None:
    if shutil.which("redis-server") is None:
        print("skipped: redis-server is not installed")
    elif not asyncio.run(_run()):
        raise SystemExit("a target was missed")


if __name__ == "__main__":
    main()
