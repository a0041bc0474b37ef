"""What a large, busy proxy makes a call wait. Run as `python -m loadtest.benchmarks.stalls`."""

import contextlib
import itertools
import json
import ssl
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import click
import trustme

from config.loading.kinds import Kind
from filters.core.chain.context import Options
from loadtest.benchmarks.harness import (
    MATCHGATE,
    Json,
    Processes,
    address,
    cluster,
    extension,
    free_port,
    listener,
)
from loadtest.benchmarks.stall_peers import HOSTS, Client, run_backend, run_caller
from loadtest.benchmarks.swaps import child
from proxy.servers.control_plane.catalog import Served, catalog_of, prepare_all
from proxy.servers.control_plane.server import ControlPlane

CLUSTERS = 2000
HOSTS_PER_CLUSTER = 4
IDLE_STREAMS = 30_000
STREAMS_PER_CONNECTION = 100
OLD_SNAPSHOTS = 1000
TLS_CONNECTIONS = 200
EDS_UPDATES = 100

MAX_WAIT_MS = 50
MAX_IDLE_TLS_KIB = 300
MAX_EDS_COST_RATIO = 2

_ADMIN_PATHS = ("/stats/prometheus", "/clusters", "/xds", "/config_dump", "/")
_CHECK = {
    "interval": "10s",
    "timeout": "10s",
    "healthy_threshold": 1,
    "unhealthy_threshold": 3,
    "grpc_health_check": {},
}
_UNLIMITED = {"thresholds": [{"max_requests": 1 << 20, "max_pending_requests": 1 << 20}]}

_http = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class _Fleet:
    """The resources of one proxy, and changes to them."""

    def __init__(self, plane: ControlPlane, backend_port: int) -> None:
        self._plane, self._backend_port = plane, backend_port
        self._served: dict[object, Served] = {}
        self._changes = itertools.count(1)

    def add_clusters(self, count: int, **fields: Any) -> None:
        for number in range(count):
            self._put_cluster(number, **fields)
            self._put_endpoints(number, 1)

    def put_listener(self, port: int, **chain_fields: Any) -> None:
        """Another one each time. Idle streams go to the first cluster, and calls to their own backend."""
        main = listener(port)
        main["filter_chains"][0] |= chain_fields
        manager = main["filter_chains"][0]["filters"][0]["typed_config"]
        manager["stream_idle_timeout"] = "3600s"
        manager["http2_protocol_options"] = dict.fromkeys(
            ("initial_stream_window_size", "initial_connection_window_size"), 4 << 20
        )
        idle = {"cluster": "cluster-0", "timeout": "0s"}
        route = {"name": f"version-{next(self._changes)}", "match": {"prefix": "/idle."}, "route": idle}
        manager["route_config"]["virtual_hosts"][0]["routes"].insert(0, route)
        self._put(Kind.LISTENER, main)

    def change_endpoints(self) -> None:
        self._put_endpoints(1, next(self._changes))

    def change_cluster(self) -> None:
        self._put_cluster(1, connect_timeout=f"{next(self._changes)}s")

    def push(self) -> None:
        self._plane.publish_catalog(catalog_of(self._served.values()))
        if errors := self._plane.wait_for_answers(timeout=300):
            raise SystemExit(f"the proxy refused a push: {errors[0]}")

    def _put_cluster(self, number: int, **fields: Any) -> None:
        source = {"type": "EDS", "eds_cluster_config": {"eds_config": {"ads": {}}}}
        each = cluster(f"cluster-{number}", circuit_breakers=_UNLIMITED, **source, **fields)
        del each["load_assignment"]
        self._put(Kind.CLUSTER, each)

    def _put_endpoints(self, number: int, weight: int) -> None:
        hosts = (HOSTS[(number + at) % len(HOSTS)] for at in range(HOSTS_PER_CLUSTER))
        endpoints = [
            {"endpoint": {"address": address(self._backend_port, host)}, "load_balancing_weight": weight}
            for host in hosts
        ]
        self._put(
            Kind.ENDPOINTS, {"cluster_name": f"cluster-{number}", "endpoints": [{"lb_endpoints": endpoints}]}
        )

    def _put(self, kind: Kind, resource: Json) -> None:
        (served,) = prepare_all([{"@type": kind.type_url, **resource}], Options())[kind].values()
        self._served[served.key] = served


@dataclass(frozen=True)
class _Rig:
    proxy: Any
    fleet: _Fleet
    port: int
    admin_port: int
    cleanup: contextlib.ExitStack

    def client(self, tls: ssl.SSLContext | None = None) -> Client:
        return self.cleanup.enter_context(contextlib.closing(Client(self.port, tls)))

    def fetch(self, path: str) -> bytes:
        with _http.open(f"http://127.0.0.1:{self.admin_port}{path}", timeout=300) as response:
            return bytes(response.read())


@contextlib.contextmanager
def _rig(command: str) -> Iterator[_Rig]:
    with Processes() as processes:
        hosts_port, backend_port = (processes.enter_context(child(run_backend)).recv() for _ in range(2))
        port, admin_port = free_port(), free_port()
        plane = processes.enter_context(ControlPlane())
        ads = {"api_type": "DELTA_GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}
        bootstrap = {
            "admin": {"address": address(admin_port)},
            "static_resources": {"clusters": [cluster("xds", plane.port), cluster("backend", backend_port)]},
            "dynamic_resources": {"ads_config": ads, "lds_config": {"ads": {}}, "cds_config": {"ads": {}}},
        }
        path = processes.write("bootstrap.json", bootstrap)
        proxy = processes.start([command, "run", "-c", path, "--log-level", "error"], admin_port)
        yield _Rig(proxy, _Fleet(plane, hosts_port), port, admin_port, processes)


def _longest_wait(caller: Connection, title: str, work: Callable[[], object]) -> float:
    caller.send("start")
    caller.recv()
    work()
    caller.send("stop")
    waits = sorted(caller.recv())
    median, longest = waits[len(waits) // 2] * 1e3, waits[-1] * 1e3
    print(f"  {title}: {len(waits):,} calls, median {median:.1f} ms, longest {longest:.0f} ms")
    return float(longest)


def _stalls(rig: _Rig, scale: float, seconds: float) -> bool:
    clusters = max(2, round(CLUSTERS * scale))
    connections = max(1, round(IDLE_STREAMS * scale / STREAMS_PER_CONNECTION))
    rig.fleet.add_clusters(clusters, health_checks=[_CHECK])
    rig.fleet.put_listener(rig.port)
    rig.fleet.push()
    deadline = time.monotonic() + 120
    while any(h["health_flags"] for c in json.loads(rig.fetch("/clusters"))["clusters"] for h in c["hosts"]):
        if time.monotonic() > deadline:
            raise SystemExit("the hosts did not pass their health checks")
        time.sleep(1)
    idle = [rig.client() for _ in range(connections)]
    for client in idle:
        client.open_streams(STREAMS_PER_CONNECTION)
    print(
        f"{clusters:,} clusters, {clusters * HOSTS_PER_CLUSTER:,} checked hosts and "
        f"{connections * STREAMS_PER_CONNECTION:,} idle streams (target: no call waits over {MAX_WAIT_MS} ms)"
    )

    def scrape() -> None:
        for path in _ADMIN_PATHS:
            rig.fetch(path)

    def push() -> None:
        for change in (rig.fleet.change_endpoints, rig.fleet.change_cluster):
            change()
            rig.fleet.push()

    def repeat(*steps: Callable[[], None]) -> Callable[[], object]:
        def loop(step: Callable[[], None]) -> None:
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                step()
                time.sleep(0.2)

        return lambda: list(ThreadPoolExecutor().map(loop, steps))

    with child(run_caller, rig.port) as caller:
        longest = max(
            _longest_wait(caller, "left alone", lambda: time.sleep(seconds)),
            _longest_wait(caller, "scraped", repeat(scrape)),
            _longest_wait(caller, "pushed to", repeat(push)),
            _longest_wait(caller, "scraped and pushed to", repeat(scrape, push)),
        )
    for client in idle:
        client.call()  # which fails if one of its streams was ended
    return longest <= MAX_WAIT_MS


def _idle_tls_memory(rig: _Rig, scale: float) -> bool:
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    context.set_alpn_protocols(["h2"])
    pem = {"inline_string": authority.issue_cert("localhost").private_key_and_cert_chain_pem.bytes().decode()}
    common = {"tls_certificates": [{"certificate_chain": pem, "private_key": pem}], "alpn_protocols": ["h2"]}
    name = "envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext"
    rig.fleet.add_clusters(1)
    rig.fleet.put_listener(rig.port, transport_socket=extension("tls", name, common_tls_context=common))
    rig.fleet.push()

    def memory_after(connections: int) -> int:
        for _ in range(connections):
            rig.client(context).call(1 << 20)
        time.sleep(2)
        return int(rig.proxy.memory_info().rss)

    count = max(20, round(TLS_CONNECTIONS * scale))
    before = memory_after(10)
    kib = (memory_after(count) - before) / count / 1024
    print(f"an idle TLS connection after 1 MiB each way: {kib:.0f} KiB (target: under {MAX_IDLE_TLS_KIB})")
    return kib < MAX_IDLE_TLS_KIB


def _eds_under_old_snapshots(rig: _Rig, scale: float) -> bool:
    def cost() -> float:
        before = sum(rig.proxy.cpu_times()[:2])
        for _ in range(EDS_UPDATES):
            rig.fleet.change_endpoints()
            rig.fleet.push()
        return float(sum(rig.proxy.cpu_times()[:2]) - before) / EDS_UPDATES * 1e3

    rig.fleet.add_clusters(50)
    rig.fleet.put_listener(rig.port)
    rig.fleet.push()
    alone, snapshots, client = cost(), max(1, round(OLD_SNAPSHOTS * scale)), rig.client()
    for number in range(1, snapshots + 1):
        client.open_streams(1)
        rig.fleet.put_listener(rig.port)
        rig.fleet.push()
        if number % STREAMS_PER_CONNECTION == 0:
            client = rig.client()
    burdened = cost()
    print(
        f"CPU for an EDS update: {alone:.1f} ms alone, {burdened:.1f} ms with streams of {snapshots:,} old "
        f"snapshots (target: the same; fails at {MAX_EDS_COST_RATIO} times)"
    )
    return burdened < MAX_EDS_COST_RATIO * alone


@click.command()
@click.option("--scale", type=click.FloatRange(0, min_open=True), default=1.0, help="Multiplies every size.")
@click.option("--seconds", type=click.FloatRange(1), default=20.0, help="The length of each phase.")
@click.option("--matchgate", "command", default=MATCHGATE, help="The program to measure.")
def main(scale: float, seconds: float, command: str) -> None:
    with _rig(command) as rig:
        passed = _stalls(rig, scale, seconds)
    for measure in (_idle_tls_memory, _eds_under_old_snapshots):
        with _rig(command) as rig:
            passed &= measure(rig, scale)
    if not passed:
        raise SystemExit("error: a target was missed")


if __name__ == "__main__":
    main()
