"""What has ended is freed at once. The proxy runs the cycle collector seldom, and here not at all."""

import gc
from collections import Counter

import pytest

from proxy.net import network
from proxy.net.limits import ServeOptions
from tests.support import configs, frames, scripted
from tests.support.frames import RawClient
from tests.support.in_process import InProcess
from tests.support.policies import deny_if
from tests.support.scripted import Scripted
from tests.support.waiting import free_port, wait_until

CALLS = {"ProxyCall", "UpstreamRequest", "Attempts", "Http2Stream"}
CONNECTIONS = {"ClientConnection", "BackendConnection", "Http2Engine"}
CONFIG = {
    "Snapshot",
    "Generation",
    "Listener",
    "ConnectionManager",
    "Cluster",
    "Host",
    "Pool",
    "OutlierDetector",
}


@pytest.fixture
def alive():
    """Counts the objects made since the test began."""

    def count(names):
        kinds = Counter(map(type, gc.get_objects(0)))
        ours = ("proxy.", "config.")
        return {
            k.__name__: n for k, n in kinds.items() if k.__name__ in names and k.__module__.startswith(ours)
        }

    gc.disable()
    gc.collect(0)
    yield count
    gc.enable()


def expect(alive, names, counts):
    try:
        wait_until(lambda: alive(names) == counts, timeout=10)
    except AssertionError:
        assert alive(names) == counts


@pytest.mark.parametrize("engine", ["fast", "h2"])
def test_calls_and_connections_however_they_end(alive, engine):
    cues = [None, scripted.refuse, scripted.go_away, scripted.answer(14), None, scripted.reset]
    cues += [scripted.ignore, scripted.begin_response, scripted.hang_up, scripted.ignore]
    policy = {"retry_on": "unavailable", "per_try_timeout": "100s"}
    routes = [
        configs.route("/down/", "down"),
        configs.route("/mute/", "mute"),
        configs.route(action={"retry_policy": policy}),
    ]
    with Scripted(cues) as backend, Scripted(max_concurrent_streams=0) as mute:
        clusters = [
            configs.cluster("backend", backend.port),
            configs.cluster("down", free_port()),
            configs.cluster("mute", mute.port, connect_timeout="1s"),
        ]
        with InProcess(*clusters, routes=routes, options=ServeOptions(engine=engine)) as proxy:
            with RawClient(proxy.port) as client:
                plan = [
                    ("/a/b", "", 0),
                    ("/a/b", "", 0),
                    ("/a/b", "", 14),
                    ("/a/b", "200m", 4),
                    ("/a/b", "200m", 4),
                ]
                plan += [("/a/b", "", 14), ("/down/b", "", 14), ("/mute/b", "", 14), ("//", "", 13)]
                for number, (path, timeout, status) in enumerate(plan):
                    client.request(2 * number + 1, path, extra=[("grpc-timeout", timeout)])
                    assert client.response(2 * number + 1).grpc_status == status
                expect(alive, CALLS, {})
                client.request(101)
                wait_until(lambda: len(backend.requests) == len(cues))
                assert alive(CALLS)["ProxyCall"] == 1
            for greeting in (b"", b"GET / HTTP/1.1\r\n", frames.PREFACE + frames.ping()):
                with RawClient(proxy.port, greet=False) as client:
                    client.send(greeting)
            backend.peers[-1].close()
            expect(alive, CALLS | CONNECTIONS, {})


def test_a_replaced_config_even_under_an_idle_connection(alive, monkeypatch):
    monkeypatch.setattr(network, "TICK_SECONDS", 0.01)
    check = {
        "timeout": "9s",
        "interval": "9s",
        "unhealthy_threshold": 1,
        "healthy_threshold": 1,
        "grpc_health_check": {},
    }
    with Scripted() as backend:
        watched = configs.cluster(
            "backend", backend.port, type="STRICT_DNS", health_checks=[check], outlier_detection={}
        )
        with InProcess(watched, filters=[deny_if("false")]) as proxy:
            assert proxy.call().status == "OK"
            proxy.swap(configs.cluster("other", backend.port), routes=[configs.route(cluster="other")])
            expect(alive, CONFIG, dict.fromkeys(CONFIG - {"OutlierDetector"}, 1))
            expect(alive, CONNECTIONS, {"ClientConnection": 1, "Http2Engine": 1})
            assert not [each for each in proxy.metrics.samples() if ("cluster", "backend") in each.labels]
