"""The overload manager and the runtime's limits on connections, beside Envoy."""

import contextlib

import psutil
import pytest

from tests.support import configs
from tests.support.admin import fetch
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.http1_peers import Client
from tests.support.processes import PROXIES, run_matchgate
from tests.support.waiting import free_port, wait_until

MONITORS = "envoy.extensions.resource_monitors."
HEAP = "envoy.resource_monitors.fixed_heap"
CONNECTIONS = configs.extension(
    "envoy.resource_monitors.global_downstream_max_connections",
    MONITORS + "downstream_connections.v3.DownstreamConnectionsConfig",
    max_active_downstream_connections=2,
)
LISTENERS = {
    "main": {},
    "ignores": {"ignore_global_conn_limit": True},
    "bypasses": {"bypass_overload_manager": True},
}


@contextlib.contextmanager
def running(proxy, **fields):
    """Gives a function that makes a call on a new connection, which stays open."""
    ports = {name: free_port() for name in LISTENERS}
    listeners = [{**configs.listener(ports[name], name=name), **own} for name, own in LISTENERS.items()]
    with EchoBackend() as backend, contextlib.ExitStack() as channels:
        admin = free_port()
        config = configs.bootstrap(listeners, [configs.cluster("backend", backend.port)], **fields)
        config["admin"] = {"address": configs.address(admin), "ignore_global_conn_limit": True}
        # Only the admin port is probed, since a probe that closes late would upset the count.
        with PROXIES[proxy](config, ports=[admin]):
            wait_until(lambda: fetch(admin, "/ready")[0] == 200)
            yield (lambda name: unary(channels.enter_context(channel_to(ports[name])))), channels.close


def static_layer(values):
    return {"layered_runtime": {"layers": [{"name": "static", "static_layer": values}]}}


@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize(
    ("fields", "bypassing"),
    [
        ({"overload_manager": {"resource_monitors": [CONNECTIONS]}}, "OK"),
        (static_layer({"overload": {"global_downstream_max_connections": 2}}), "UNAVAILABLE"),
        (static_layer({"envoy.resource_limits.listener.main.connection_limit": 2}), "OK"),
    ],
    ids=["monitor", "global key", "listener key"],
)
def test_connections_over_the_limit_are_closed(proxy, fields, bypassing):
    with running(proxy, **fields) as (call, close_all):
        for _ in range(2):
            # The connections to the admin port may still count.
            wait_until(lambda: call("main").status == "OK")
        assert [call(name).status for name in LISTENERS] == ["UNAVAILABLE", "OK", bypassing]
        close_all()
        wait_until(lambda: call("main").status == "OK")


@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize("action", ["stop_accepting_requests", "reject_incoming_connections"])
def test_an_action_applies_from_its_share_of_the_heap(proxy, action):
    def triggered(name, value):
        return {
            "name": f"envoy.overload_actions.{name}",
            "triggers": [{"name": HEAP, "threshold": {"value": value}}],
        }

    (idle,) = {"stop_accepting_requests", "reject_incoming_connections"} - {action}
    manager = {
        "refresh_interval": "0.05s",
        "resource_monitors": [
            configs.extension(HEAP, MONITORS + "fixed_heap.v3.FixedHeapConfig", max_heap_size_bytes=1 << 36)
        ],
        "actions": [triggered("shrink_heap", 1e-6), triggered(action, 1e-6), triggered(idle, 0.5)],
    }
    with running(proxy, overload_manager=manager) as (call, _):
        wait_until(lambda: call("main").status == "UNAVAILABLE")
        assert (call("ignores").details == "envoy overloaded") == (action == "stop_accepting_requests")
        assert call("bypasses").status == "OK"


def test_workers_count_connections_together_and_a_dead_one_frees_its_places():
    ports = {name: free_port() for name in ("chain", "listener", "global")}
    routes = [{"match": {"prefix": "/"}, "direct_response": {"status": 200}}]
    listeners = [
        {**configs.listener(port, (), routes, name), "ignore_global_conn_limit": name != "global"}
        for name, port in ports.items()
    ]
    kind = "envoy.extensions.filters.network.connection_limit.v3.ConnectionLimit"
    chain = listeners[0]["filter_chains"][0]
    chain["filters"].insert(0, configs.extension("limit", kind, stat_prefix="limit", max_connections=5))
    ranges = [{"address_prefix": f"127.0.{at}.0", "prefix_len": 24} for at in range(9)]
    chain["filter_chain_match"] = {"source_prefix_ranges": ranges}
    limits = {
        "envoy.resource_limits.listener.listener.connection_limit": 5,
        "overload.global_downstream_max_connections": 15,
    }
    config = configs.bootstrap(listeners, [], **static_layer(limits))
    with run_matchgate(config, "--concurrency", "2") as proxy, contextlib.ExitStack() as clients:

        def is_served(port):
            return clients.enter_context(Client(port)).ask(b"GET / HTTP/1.1\r\nhost: h\r\n\r\n") is not None

        def fill(port):
            for _ in range(5):
                wait_until(lambda: is_served(port))
            assert not any(is_served(port) for _ in range(12))

        for port in ports.values():
            fill(port)
        for worker in psutil.Process(proxy.popen.pid).children():
            worker.kill()
        fill(ports["chain"])
