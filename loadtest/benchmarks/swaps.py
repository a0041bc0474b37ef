"""Config swaps under load, over ADS. Run as `python -m loadtest.benchmarks.swaps`."""

import contextlib
import json
import multiprocessing
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.rbac.v3 import rbac_pb2
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC
from envoy.extensions.filters.http.router.v3.router_pb2 import Router
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)
from envoy.type.matcher.v3.http_inputs_pb2 import HttpRequestHeaderMatchInput
from google.protobuf.json_format import ParseDict
from xds.type.matcher.v3.cel_pb2 import CelMatcher
from xds.type.matcher.v3.http_inputs_pb2 import HttpAttributesCelMatchInput
from xds.type.v3.cel_pb2 import CelExpression

from config.loading.document import parse_document
from config.loading.kinds import Key, Kind
from loadtest.benchmarks.harness import MATCHGATE, Processes, address, cluster, free_port
from loadtest.benchmarks.swap_load import STREAMS, Tally, run_backend, run_client
from proxy.servers.control_plane.catalog import Served, catalog_of
from proxy.servers.control_plane.server import ControlPlane

SWAPS = 1000
WARM_UP_SWAPS = 200
RULES_PER_SWAP = 20
LARGE_LOADS = 5


def _put(extension: Any, message: Any, name: str = "extension") -> None:
    extension.name = name
    extension.typed_config.Pack(message)


def _policy(rules: int, version: int) -> Any:
    """Exact, prefix and CEL rules, each of them new in every version. None matches the load's calls."""
    policy = RBAC()
    for at in range(rules):
        rule, tenant = policy.matcher.matcher_list.matchers.add(), f"tenant-{version}-{at}"
        _put(rule.on_match.action, rbac_pb2.Action(name=tenant, action=rbac_pb2.RBAC.DENY), tenant)
        predicate = rule.predicate.single_predicate
        if at % 4 == 3:
            text = f"request.headers['x-tenant'] == '{tenant}' && request.path.startsWith('/bench.')"
            _put(predicate.input, HttpAttributesCelMatchInput())
            _put(predicate.custom_match, CelMatcher(expr_match=CelExpression(cel_expr_string=text)))
        else:
            _put(predicate.input, HttpRequestHeaderMatchInput(header_name="x-tenant"))
            setattr(predicate.value_match, "prefix" if at % 4 == 2 else "exact", tenant)
    _put(policy.matcher.on_no_match.action, rbac_pb2.Action(name="others"))
    return policy


class _Pusher:
    def __init__(self, plane: ControlPlane, port: int, backend_port: int) -> None:
        self._plane, self._port, self._backend_port = plane, port, backend_port
        self._version = 0

    def prepare(self, rules: int) -> Callable[[], None]:
        """A swap that changes every rule. Every tenth also moves the route to a new cluster."""
        self._version += 1
        name = f"backend-{self._version // 10}"
        routes = [{"match": {"prefix": "/"}, "route": {"cluster": name, "timeout": "0s"}}]
        hosts = [{"name": "all", "domains": ["*"], "routes": routes}]
        manager = ParseDict(
            {"route_config": {"virtual_hosts": hosts}}, HttpConnectionManager(stat_prefix="main")
        )
        _put(manager.http_filters.add(), _policy(rules, self._version), "policy")
        _put(manager.http_filters.add(), Router(), "router")
        listener = ParseDict({"address": address(self._port)}, Listener(name="main"))
        _put(listener.filter_chains.add().filters.add(), manager)
        backend = parse_document(
            json.dumps(cluster(name, self._backend_port)).encode(), name, Cluster
        ).message
        # As they are, so that it is the proxy that compiles the CEL text.
        catalog = catalog_of(
            [
                Served(Key(Kind.LISTENER, "main"), listener.SerializeToString(), str(self._version)),
                Served(Key(Kind.CLUSTER, name), backend.SerializeToString(), name),
            ]
        )

        def push() -> None:
            self._plane.publish_catalog(catalog)
            if errors := self._plane.wait_for_answers(timeout=120):
                raise SystemExit(f"the proxy refused a swap: {errors[0]}")

        return push


@contextlib.contextmanager
def child(target: Callable[..., None], *arguments: Any) -> Iterator[Connection]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=target, args=(theirs, *arguments))
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


@contextlib.contextmanager
def _proxy(xds_port: int) -> Iterator[Any]:
    ads = {"api_type": "GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}
    bootstrap = {
        "static_resources": {"clusters": [cluster("xds", xds_port)]},
        "dynamic_resources": {"ads_config": ads, "lds_config": {"ads": {}}, "cds_config": {"ads": {}}},
    }
    with Processes() as processes:
        path = processes.write("bootstrap.json", bootstrap)
        yield processes.start([MATCHGATE, "run", "-c", path, "--log-level", "error"], None)


def _tally(client: Connection, last: bool = False) -> Tally:
    client.send(None if last else "tally")
    if not client.poll(60):
        raise SystemExit("the client did not answer")
    tally: Tally = client.recv()
    return tally


def _many_swaps(pusher: _Pusher, proxy: Any, client: Connection) -> Tally:
    started, memory = time.perf_counter(), []
    for number in range(1, SWAPS + 1):
        pusher.prepare(RULES_PER_SWAP)()
        if number % WARM_UP_SWAPS == 0:
            memory.append(proxy.memory_info().rss / (1 << 20))
    tally = _tally(client)
    print(
        f"{SWAPS:,} swaps in {time.perf_counter() - started:.1f} s, under {tally.calls:,} calls "
        f"and {tally.messages:,} messages on {STREAMS} open streams"
    )
    print(
        f"memory after each {WARM_UP_SWAPS}: {', '.join(f'{each:.1f}' for each in memory)} MiB (target: flat)"
    )
    return tally


def _large_loads(pusher: _Pusher, proxy: Any, client: Connection) -> list[Tally]:
    pushes = [pusher.prepare(10_000) for _ in range(LARGE_LOADS)]
    tallies = [_tally(client)]
    time.sleep(2)
    tallies.append(quiet := _tally(client))
    memory = []
    for push in pushes:
        push()
        time.sleep(1)  # in which the old config is freed
        memory.append(f"{proxy.memory_info().rss / (1 << 20):.0f}")
    tallies.append(loading := _tally(client))
    print(
        f"slowest of {loading.calls:,} calls over {LARGE_LOADS} loads of 10,000 changed rules: "
        f"{loading.slowest_call * 1e3:.0f} ms (target: at most 50); "
        f"with no load {quiet.slowest_call * 1e3:.0f} ms"
    )
    print(f"memory after each of them: {', '.join(memory)} MiB")
    return tallies


def _load_times(pusher: _Pusher) -> None:
    pusher.prepare(1)()
    for rules in (1000, 10_000, 100_000):
        push = pusher.prepare(rules)
        started = time.perf_counter()
        push()
        seconds = time.perf_counter() - started
        print(
            f"{rules:,} rules from push to ACK: {seconds:.2f} s, "
            f"{seconds / rules * 1e6:.0f} µs a rule (target: flat)"
        )


def main() -> None:
    port = free_port()
    with child(run_backend) as backend, ControlPlane() as plane, _proxy(plane.port) as proxy:
        pusher = _Pusher(plane, port, backend.recv())
        pusher.prepare(RULES_PER_SWAP)()
        with child(run_client, port) as client:
            tallies = [
                _tally(client),
                _many_swaps(pusher, proxy, client),
                *_large_loads(pusher, proxy, client),
            ]
            tallies.append(_tally(client, last=True))
        lost = [
            sum(each.failed_calls for each in tallies),
            sum(each.lost_messages for each in tallies),
            sum(each.cut_streams for each in tallies),
        ]
        print(
            "in all {} calls failed, {} messages were lost and {} streams were cut (target: 0)".format(*lost)
        )
        _load_times(pusher)
    if any(lost):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
