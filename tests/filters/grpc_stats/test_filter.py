"""grpc_stats between grpcio clients and a grpcio backend."""

import random
from types import SimpleNamespace

import pytest

from filters.core.base.framing import frame
from filters.core.base.message_counts import FrameCount
from filters.core.base.metrics import Counter, Metrics
from filters.grpc_stats.methods import MAX_FAILING_METHODS, MAX_METHODS, OTHER, MethodTable
from tests.support import configs
from tests.support.admin import fetch, metric
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.policies import deny_if
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port

CALLS = "matchgate_grpc_calls_total"
LISTED = {"services": [{"name": "a.B", "method_names": ["Listed"]}]}


def stats(name="stats", **fields):
    return configs.extension(name, "envoy.extensions.filters.http.grpc_stats.v3.FilterConfig", **fields)


@pytest.fixture(scope="module")
def proxy():
    deny = deny_if("'deny' in request.headers")
    chains = {
        "all": [deny, stats(stats_for_all_methods=True, enable_upstream_stats=True)],
        "listed": [stats(individual_method_stats_allowlist=LISTED), deny],
        "twice": [stats(), stats("dots", stats_for_all_methods=True, replace_dots_in_grpc_service_name=True)],
    }
    ports, admin = {name: free_port() for name in chains}, free_port()
    routes = [configs.route("/dead.", "dead"), configs.route()]
    listeners = [configs.listener(ports[name], chain, routes, name) for name, chain in chains.items()]
    with EchoBackend() as backend:
        clusters = [configs.cluster("backend", backend.port), configs.cluster("dead", free_port())]
        with run_matchgate(configs.bootstrap(listeners, clusters, admin)) as process:
            yield SimpleNamespace(admin=admin, **ports)
            assert "Traceback" not in process.log


def test_a_served_method_has_its_statuses_messages_and_times(proxy):
    with channel_to(proxy.all) as channel:
        unary(channel, "/a.B/Served", metadata={"deny": "1"})
        unary(channel, "/a.B/Served", bytes(100_000))
        unary(channel, "/a.B/Served", metadata={"fail-with": "5"})
        unary(channel, "/a.B/Served", metadata={"deny": "1"})
    own = {"listener": "all", "grpc_service": "a.B", "grpc_method": "Served"}
    statuses = ("OK", "NOT_FOUND", "PERMISSION_DENIED")
    assert [metric(proxy.admin, CALLS, status=status, **own) for status in statuses] == [1, 1, 1]
    assert metric(proxy.admin, CALLS, listener="all", grpc_method=OTHER, status="PERMISSION_DENIED") == 1
    assert metric(proxy.admin, "matchgate_grpc_response_messages_total", **own) == 1
    assert metric(proxy.admin, "matchgate_grpc_call_duration_seconds_count", **own) == 3
    assert metric(proxy.admin, "matchgate_grpc_upstream_duration_seconds_count", **own) == 2


def test_a_stream_is_counted_while_it_is_open(proxy):
    with channel_to(proxy.all) as channel:
        stream = OpenStream(channel, "/a.B/Chat", {"repeat": "2"})
        for _ in range(3):
            assert stream.echoes()
            stream.receive()
        names = [f"matchgate_grpc_{side}_messages_total" for side in ("request", "response")]
        assert [metric(proxy.admin, name, grpc_method="Chat") for name in names] == [3, 6]
        assert stream.finish() == "OK"


def test_a_method_that_no_backend_served_has_no_series(proxy):
    with channel_to(proxy.all) as channel:
        assert unary(channel, "/a.B/MadeUp1", metadata={"fail-with": "12"}).status == "UNIMPLEMENTED"
        assert unary(channel, "/dead.B/MadeUp2").status == "UNAVAILABLE"
        for code, status in (("1", "CANCELLED"), ("4", "DEADLINE_EXCEEDED")):
            assert unary(channel, "/a.B/MadeUp3", metadata={"fail-with": code}).status == status
        assert channel.unary_unary("/a.B/MadeUp5").future(b"", metadata=[("hang", "1")]).cancel()
        assert unary(channel, "/a.B/MadeUp4" + "x" * 200).status == "OK"
    assert "MadeUp" not in fetch(proxy.admin, "/metrics")[1]
    assert metric(proxy.admin, CALLS, grpc_method=OTHER, status="UNIMPLEMENTED") == 1


def test_an_allow_list_names_its_methods_from_the_start_and_no_others(proxy):
    with channel_to(proxy.listed) as channel:
        unary(channel, "/a.B/Listed", metadata={"deny": "1"})
        unary(channel, "/a.B/Unlisted")
    assert metric(proxy.admin, CALLS, grpc_method="Listed", status="PERMISSION_DENIED") == 1
    assert metric(proxy.admin, CALLS, listener="listed", grpc_method=OTHER, status="OK") == 1


def test_two_filters_each_count_by_their_own_config(proxy):
    with channel_to(proxy.twice) as channel:
        unary(channel, "/a.B/C")
    for labels in ({"filter": "stats", "grpc_service": OTHER}, {"filter": "dots", "grpc_service": "a_B"}):
        assert metric(proxy.admin, "matchgate_grpc_request_messages_total", listener="twice", **labels) == 1


def test_methods_that_only_fail_cannot_crowd_out_the_others():
    table = MethodTable(Metrics(), {}, False, False)
    for number in range(2 * MAX_METHODS):
        table.learn(b"/a.B/Failing%d" % number, has_failed=True)
    assert len(table.by_path) == MAX_FAILING_METHODS
    learnt = [table.learn(b"/a.B/Real%d" % number, has_failed=False) for number in range(MAX_METHODS + 1)]
    assert learnt.index(table.other) == MAX_METHODS


def test_frames_are_counted_wherever_the_chunks_end():
    dice = random.Random(1)
    for count in range(100):
        body = b"".join(frame(dice.randbytes(dice.choice([0, 1, 5, 300, 70_000]))) for _ in range(count % 9))
        frames, at = FrameCount(Counter()), 0
        while at < len(body):
            size = dice.choice([0, 1, 2, 7, 20_000])
            frames.feed(body[at : at + size])
            at += size
        assert frames.counter.value == count % 9
