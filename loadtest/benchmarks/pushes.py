"""What pushes to many clusters cost the event loop. Run as `python -m loadtest.benchmarks.pushes`.

The proxy runs in this process, and its server in another. A call waits for as long as the loop does not turn.
That is measured in the process's CPU time, so that other programs on the machine do not count.
"""

import asyncio
import json
import statistics
import time
from dataclasses import replace
from multiprocessing.connection import Connection

import uvloop
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment

from config.build.bootstrap import read_bootstrap
from config.build.snapshot import Snapshot
from config.loading.document import parse_document
from config.loading.kinds import Key, Kind
from config.xds.manager import ConfigManager
from filters.core.base.metrics import Metrics
from loadtest.benchmarks.harness import cluster
from loadtest.benchmarks.swaps import child
from proxy.net.limits import ServeOptions
from proxy.process.runtime import Runtime
from proxy.process.settings import ConfigFlags
from proxy.process.setup import prepare_process
from proxy.servers.control_plane.catalog import Served, catalog_of
from proxy.servers.control_plane.server import ControlPlane

CLUSTERS = 2000
HOSTS = 4
OLD_SNAPSHOTS = 200


def _served(name: str, timeout: int, port: int) -> list[Served]:
    message = Cluster(name=name, type=Cluster.EDS)
    message.eds_cluster_config.eds_config.ads.SetInParent()
    message.connect_timeout.seconds = timeout
    assignment = ClusterLoadAssignment(cluster_name=name)
    group = assignment.endpoints.add()
    for at in range(HOSTS):
        address = group.lb_endpoints.add().endpoint.address.socket_address
        address.address, address.port_value = "127.0.0.1", port + at
    return [
        Served(Key(Kind.CLUSTER, name), message.SerializeToString(), str(timeout)),
        Served(Key(Kind.ENDPOINTS, name), assignment.SerializeToString(), str(port)),
    ]


def _run_server(pipe: Connection) -> None:
    """Each order has the number of clusters, their timeout, their port, and the port of the first."""
    with ControlPlane() as plane:
        pipe.send(plane.port)
        rest: dict[tuple[int, ...], list[Served]] = {}
        while True:
            count, timeout, port, first_port = pipe.recv()
            if (count, timeout, port) not in rest:
                served = [each for at in range(1, count) for each in _served(f"c{at}", timeout, port)]
                rest = {(count, timeout, port): served}
            plane.publish_catalog(catalog_of(_served("c0", timeout, first_port) + rest[count, timeout, port]))
            pipe.send(plane.wait_for_answers(timeout=120))


class _Proxy:
    def __init__(self, server: Connection, options: ServeOptions) -> None:
        self._server = server
        metrics = Metrics()
        self.runtime = Runtime(options, metrics)
        self.install_seconds = 0.0
        ads = {"api_type": "DELTA_GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}
        config = {
            "static_resources": {"clusters": [cluster("xds", server.recv())]},
            "dynamic_resources": {"ads_config": ads, "cds_config": {"ads": {}}},
        }
        bootstrap = read_bootstrap(parse_document(json.dumps(config).encode(), "a.json", Bootstrap))
        environment = replace(ConfigFlags().environment(self.runtime), metrics=metrics)
        self.manager = ConfigManager(bootstrap, environment, self._install)

    async def push(self, *order: int) -> float:
        """Returns the longest time for which the loop did not turn."""
        self._server.send(order)
        longest = 0.0
        while not self._server.poll():
            longest = max(longest, await _stall())
        if errors := self._server.recv():
            raise SystemExit(f"the proxy refused a push: {errors[0]}")
        return longest

    async def _install(self, snapshot: Snapshot) -> None:
        started = time.thread_time()
        await self.runtime.install(snapshot)
        self.install_seconds = time.thread_time() - started


async def _stall() -> float:
    started = time.process_time()
    await asyncio.sleep(0.001)
    return time.process_time() - started


async def _measure(server: Connection, options: ServeOptions) -> None:
    proxy = _Proxy(server, options)
    await proxy.manager.start()
    await proxy.manager.ready.wait()
    steps = {
        "adding": (CLUSTERS, 1, 1000, 1000),
        "changing": (CLUSTERS, 2, 1000, 1000),
        "moving the hosts of": (CLUSTERS, 2, 2000, 2000),
        "removing": (1, 2, 2000, 2000),
    }
    for step, order in steps.items():
        longest = max([await proxy.push(*order), *[await _stall() for _ in range(500)]])
        print(f"longest stall, {step} {CLUSTERS:,} clusters: {longest * 1e3:.0f} ms (target: at most 50)")
    costs = []
    for at in range(OLD_SNAPSHOTS):
        await proxy.push(CLUSTERS // 10, 2, 2000, 3000 + at)
        # As a stream does that stays open.
        proxy.runtime.generation.calls += 1
        costs.append(proxy.install_seconds * 1e3)
    print(
        f"installing EDS among {CLUSTERS // 10} clusters: {statistics.median(costs[:20]):.2f} ms, and "
        f"{statistics.median(costs[-20:]):.2f} ms with {OLD_SNAPSHOTS} old snapshots held (target: the same)"
    )
    await proxy.manager.close()
    await proxy.runtime.close()


def main() -> None:
    options = ServeOptions(log_level="error")
    prepare_process(options)
    with child(_run_server) as server:
        uvloop.run(_measure(server, options))


if __name__ == "__main__":
    main()
