"""Health checks and outlier detection, in Matchgate and in real Envoy.

Each cluster has a steady backend and a tested one, `x`, whose checks go to a server of the case's own.
"""

import contextlib
import json
import socketserver
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import grpc
import pytest

from tests.support import authz, configs, scripted
from tests.support.backend import Server
from tests.support.certificates import Pki, upstream_tls
from tests.support.hosts import EDS, assignment, at, by_eds, group, routed
from tests.support.in_process import InProcess
from tests.support.processes import PROXIES
from tests.support.scripted import Named, Scripted, always, named_backends
from tests.support.waiting import free_port, wait_until

BOTH = ("steady", "x")
_RANGE_503 = [{"start": 503, "end": 504}]
_OK = [{"text": b"all".hex()}, {"text": b"well".hex()}]
_RIGHT_NAME = {"x-envoy-upstream-healthchecked-cluster": "shop-7"}
# The settings, the response, and who gets calls then.
HTTP = {
    "plain": ({}, (200, {}, b""), BOTH),
    "204": ({}, (204, {}, b""), ["steady"]),
    "expected": ({"expected_statuses": _RANGE_503}, (503, {}, b""), BOTH),
    "body": ({"receive": _OK}, (200, {}, b"all is well"), BOTH),
    "body-reversed": ({"receive": _OK}, (200, {}, b"well, all"), ["steady"]),
    "body-late": ({"receive": _OK, "response_buffer_size": 8}, (200, {}, b"all is well"), ["steady"]),
    "service": ({"service_name_matcher": {"prefix": "shop"}}, (200, _RIGHT_NAME, b""), BOTH),
    "other-service": ({"service_name_matcher": {"prefix": "bank"}}, (200, _RIGHT_NAME, b""), ["steady"]),
}
_PING = {"send": {"text": b"ping".hex()}, "receive": [{"text": b"pong".hex()}]}
_EJECT = {"max_ejection_percent": 50, "base_ejection_time": "1000s", "max_ejection_time": "1000s"}


class Web(ThreadingHTTPServer):
    """Answers `/NAME` with `responses[NAME]`."""

    def __init__(self, responses):
        self.responses, self.requests = responses, {name: [] for name in responses}
        super().__init__(("127.0.0.1", 0), WebHandler)

    def handle_error(self, *_):
        pass  # the proxy was stopped


class WebHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def do_GET(self):
        name, sent = self.path[1:], self.rfile.read(int(self.headers.get("content-length", 0)))
        status, headers, body = self.server.responses[name]
        seen = SimpleNamespace(method=self.command, headers=self.headers, body=sent, peer=self.client_address)
        self.server.requests[name].append(seen)
        self.send_response_only(status)
        for header in (headers | {"content-length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET


class Pong(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        self.reply, self.received = b"+pong", []
        super().__init__(("127.0.0.1", 0), None)

    def finish_request(self, peer, address):
        with contextlib.suppress(OSError):
            while data := peer.recv(1000):
                self.received.append(data)
                peer.sendall(self.reply)


class Health(Server):
    """Answers a check of a service with `statuses[service]`, which is a number or a gRPC status."""

    def __init__(self):
        self.statuses, self.checks = {}, {}
        super().__init__()

    def serve(self, method, requests, context):
        service = next(requests)[2:].decode()
        status = self.statuses.get(service, 1)
        self.checks.setdefault(service, []).append(dict(context.invocation_metadata()))
        if isinstance(status, grpc.StatusCode):
            context.abort(status, "")
        yield bytes([8, status])


class Moody(Server):
    """Calls to `/NAME/` meet `moods[NAME]`, if there is one."""

    def __init__(self):
        self.moods = {}
        super().__init__()

    def serve(self, method, requests, context):
        mood = self.moods.get(method.split("/")[1])
        if mood == "fail":
            context.abort(grpc.StatusCode.UNAVAILABLE, "failed")
        if mood == "leave":
            context.send_initial_metadata([("x-envoy-immediate-health-check-fail", "true")])
        yield b"x"


@contextlib.contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    with server:
        yield server
        server.shutdown()


def check(**fields):
    timing = {"timeout": "10s", "interval": "0.2s", "no_traffic_interval": "0.2s"}
    return [{**timing, "unhealthy_threshold": 1, "healthy_threshold": 1, **fields}]


@pytest.fixture(scope="module", params=PROXIES)
def rig(request, tmp_path_factory):
    events = tmp_path_factory.mktemp("health") / "events"
    others = ["request", "fresh", "retriable", "degraded", "events", "quiet", "edge", "slow-start"]
    responses = dict.fromkeys(others, (200, {}, b"")) | {name: case[1] for name, case in HTTP.items()}
    with contextlib.ExitStack() as stack:
        steady, x, health = map(stack.enter_context, (Named("steady"), Moody(), Health()))
        web, pong, behind = (stack.enter_context(serving(each)) for each in (Web(responses), Pong(), Pong()))
        raw = stack.enter_context(Scripted(always(scripted.answer(http_status=200))))
        pki = Pki()
        secure = stack.enter_context(Named("x", credentials=pki.issue("x.test").server_credentials()))

        def cluster(name, port, checks, target=(), **fields):
            hosts = group(
                at(steady.port, {"health_check_config": {"disable_active_health_check": True}}),
                at(x.port, {"health_check_config": {"port_value": port, **dict(target)}}),
            )
            return configs.cluster(name, load_assignment=assignment(hosts), health_checks=checks, **fields)

        def by_http(name, settings=(), target=(), fields=(), **timing):
            checks = check(http_health_check={"path": f"/{name}", **dict(settings)}, **timing)
            return cluster(name, web.server_address[1], checks, target, **dict(fields))

        def by_grpc(name, fields=(), **timing):
            settings = {"service_name": name, "initial_metadata": [authz.option("team", "a")]}
            return cluster(name, health.port, check(grpc_health_check=settings, **timing), **dict(fields))

        def by_tls(name, trusted):
            fields = {"transport_socket": upstream_tls(trusted), "health_checks": check(tcp_health_check={})}
            no_panic = {"healthy_panic_threshold": {"value": 0}}
            return configs.cluster(name, secure.port, common_lb_config=no_panic, **fields)

        def outlying(name, port, **settings):
            return configs.cluster(name, steady.port, port, outlier_detection=_EJECT | settings)

        request_settings = {
            "method": "POST",
            "host": "overridden",
            "send": {"text": b"hello".hex()},
            "request_headers_to_add": [authz.option("team", "a")],
            "request_headers_to_remove": ["user-agent"],
        }
        sink_type = "envoy.extensions.health_check.event_sinks.file.v3.HealthCheckEventFileSink"
        sink = configs.extension("file", sink_type, event_log_path=str(events))
        ejecting = _EJECT | {"consecutive_5xx": 1}
        split = {"split_external_local_origin_errors": True}
        slow_start = {
            "slow_start_config": {"slow_start_window": "100s", "min_weight_percent": {"value": 0.1}}
        }
        web.responses["slow-start"] = (503, {}, b"")
        clusters = [
            *(by_http(name, case[0]) for name, case in HTTP.items()),
            by_http("request", request_settings, {"hostname": "x.test"}),
            by_http("fresh", reuse_connection=False),
            by_http("retriable", {"retriable_statuses": _RANGE_503}, unhealthy_threshold=10_000),
            by_http("degraded"),
            by_http("events", event_logger=[sink]),
            by_http("quiet", no_traffic_healthy_interval="1000s"),
            by_http("edge", healthy_threshold=160, healthy_edge_interval="0.001s"),
            by_http("slow-start", fields={"round_robin_lb_config": slow_start}),
            by_grpc("not-found", unhealthy_threshold=10_000),
            by_grpc("returns", {"outlier_detection": ejecting}),
            by_grpc(
                "stays",
                {"outlier_detection": ejecting | {"successful_active_health_check_uneject_host": False}},
            ),
            by_grpc("leaves", interval="1000s", no_traffic_interval="1000s"),
            by_grpc("jitter", initial_jitter="0.05s"),
            cluster("h2", raw.port, check(http_health_check={"path": "/up", "codec_client_type": "HTTP2"})),
            cluster("connects", pong.server_address[1], check(tcp_health_check={})),
            cluster("refuses", free_port(), check(tcp_health_check={})),
            cluster("pong", pong.server_address[1], check(tcp_health_check=_PING, timeout="0.3s")),
            cluster(
                "proxied",
                behind.server_address[1],
                check(tcp_health_check=_PING | {"proxy_protocol_config": {"version": "V1"}}),
            ),
            by_tls("trusted", pki),
            by_tls("untrusted", Pki()),
            outlying("local", free_port(), **split, consecutive_local_origin_failure=2, consecutive_5xx=1),
            outlying("external", x.port, **split, consecutive_local_origin_failure=1, consecutive_5xx=3),
        ]
        proxy = stack.enter_context(routed(request.param, clusters))
        yield SimpleNamespace(**locals())


def more_of(seen, count=2):
    before = len(seen)
    wait_until(lambda: len(seen) >= before + count, "further checks")


@pytest.mark.parametrize("name", HTTP)
def test_an_http_response_is_judged(rig, name):
    assert rig.proxy.answers(name, 4).keys() == set(HTTP[name][2])


@pytest.mark.parametrize(
    ("name", "serving"),
    [
        ("h2", BOTH),
        ("jitter", BOTH),
        ("connects", BOTH),
        ("refuses", ["steady"]),
        ("trusted", ["x"]),
        ("untrusted", ["no healthy upstream"]),
    ],
)
def test_the_first_check_counts_at_once(rig, name, serving):
    assert rig.proxy.answers(name, 4).keys() == set(serving)


def test_what_a_check_sends(rig):
    plain, custom = rig.web.requests["plain"][0], rig.web.requests["request"][0]
    assert (plain.method, plain.headers["host"], plain.headers["user-agent"]) == ("GET", "plain", "Envoy/HC")
    assert (custom.method, custom.body, custom.headers["host"]) == ("POST", b"hello", "x.test")
    assert (custom.headers["team"], custom.headers["user-agent"]) == ("a", None)
    metadata = rig.health.checks["jitter"][0]
    assert (metadata["team"], metadata["user-agent"]) == ("a", "Envoy/HC")
    assert (rig.raw.requests[0][":path"], rig.raw.requests[0][":authority"]) == ("/up", "h2")
    assert rig.behind.received[0].startswith(b"PROXY TCP4 127.0.0.1 127.0.0.1 ")


def test_a_connection_is_reused_unless_that_is_turned_off(rig):
    requests = rig.web.requests
    wait_until(lambda: len(requests["plain"]) > 2 and len(requests["fresh"]) > 2)
    assert [len({each.peer for each in requests[name][:3]}) for name in ("plain", "fresh")] == [1, 3]


def test_a_cluster_without_traffic_has_its_own_interval(rig):
    wait_until(lambda: len(rig.web.requests["plain"]) > 2)
    assert len(rig.web.requests["quiet"]) == 1


def test_only_a_retriable_status_waits_for_the_threshold(rig):
    rig.web.responses["retriable"] = (503, {}, b"")
    more_of(rig.web.requests["retriable"])
    assert rig.proxy.answers("retriable", 4).keys() == set(BOTH)
    rig.web.responses["retriable"] = (500, {}, b"")
    rig.proxy.wait_for("retriable", "steady")


def test_not_found_is_believed_at_once(rig):
    rig.health.statuses["not-found"] = grpc.StatusCode.NOT_FOUND
    rig.proxy.wait_for("not-found", "steady")


def test_a_host_that_says_it_is_degraded_gets_only_the_overflow(rig):
    rig.web.responses["degraded"] = (200, {"x-envoy-degraded": "true"}, b"")
    more_of(rig.web.requests["degraded"])
    assert 0.15 < rig.proxy.answers("degraded", 200)["x"] / 200 < 0.44


def test_a_recovery_is_confirmed_at_the_edge_interval(rig):
    assert rig.proxy.answers("edge", 4).keys() == set(BOTH)
    rig.web.responses["edge"] = (500, {}, b"")
    rig.proxy.wait_for("edge", "steady")
    before = len(rig.web.requests["edge"])
    rig.web.responses["edge"] = (200, {}, b"")
    rig.proxy.wait_for("edge", *BOTH)  # at the usual interval, this would time out
    assert len(rig.web.requests["edge"]) >= before + 159


def test_a_host_that_has_just_recovered_starts_slowly(rig):
    wait_until(lambda: len(rig.web.requests["slow-start"]) > 10)
    rig.web.responses["slow-start"] = (200, {}, b"")
    wait_until(lambda: rig.proxy.answer("slow-start") == "x")
    assert rig.proxy.answers("slow-start", 40)["x"] < 17


def test_a_tcp_check_needs_the_right_answer(rig):
    rig.proxy.wait_for("pong", *BOTH)
    rig.pong.reply = b"busy"
    rig.proxy.wait_for("pong", "steady")


def test_a_response_can_fail_its_host(rig):
    rig.x.moods["leaves"] = "leave"
    rig.proxy.wait_for("leaves", "steady")


def test_an_ejected_host_comes_back_when_it_recovers_by_its_checks(rig):
    names = ("returns", "stays")
    for name in names:
        rig.x.moods[name] = "fail"
        rig.proxy.wait_for(name, "steady")
        del rig.x.moods[name]
    more_of(rig.health.checks["returns"])
    assert rig.proxy.answers("returns").keys() == {"steady"}
    for status in (2, 1):
        rig.health.statuses |= dict.fromkeys(names, status)
        more_of(rig.health.checks["stays"])
    rig.proxy.wait_for("returns", *BOTH)
    assert rig.proxy.answers("stays").keys() == {"steady"}


@pytest.mark.parametrize(("name", "failures"), [("local", 2), ("external", 3)])
def test_local_failures_are_counted_apart(rig, name, failures):
    rig.x.moods["external"] = "fail"
    assert 20 - rig.proxy.answers(name, 20)["steady"] == failures


def test_events_are_logged(rig):
    def events():
        return (
            [json.loads(line) for line in rig.events.read_text().splitlines()] if rig.events.exists() else []
        )

    wait_until(events, "the first check")
    rig.web.responses["events"] = (500, {}, b"")
    wait_until(lambda: len(events()) == 2)
    added, ejected = events()
    assert added["add_healthy_event"] == {"first_check": True}
    assert ejected["eject_unhealthy_event"] == {"failure_type": "ACTIVE", "http_status_code": 500}
    assert (ejected["cluster_name"], ejected["health_checker_type"]) == ("events", "HTTP")
    assert ejected["host"]["socket_address"]["port_value"] == rig.x.port


@pytest.mark.parametrize("at_once", [False, True])
def test_a_host_that_eds_removes_stays_while_it_passes_its_checks(at_once):
    fields = EDS | {"health_checks": check(grpc_health_check={}, interval="0.01s")}
    cluster = configs.cluster("backend", ignore_health_on_host_removal=at_once, **fields)
    with named_backends("ab") as (a, b), InProcess(cluster, resources=by_eds(group(at(a.port)))) as proxy:
        proxy.swap(cluster, resources=by_eds(group(at(b.port))))
        assert [host.is_removed for host in proxy.hosts] == [False] + [True] * (not at_once)
        a.health = 2
        wait_until(lambda: len(proxy.hosts) == 1)
        assert proxy.call().reply == b"b"


def test_a_changed_cluster_goes_live_with_its_new_hosts_checked():
    checks = check(grpc_health_check={})
    with named_backends("abc") as (a, b, c):
        c.health = 2
        with InProcess(configs.cluster("backend", a.port, health_checks=checks)) as proxy:
            proxy.swap(configs.cluster("backend", b.port, c.port, health_checks=checks))
            assert [host.passes_checks for host in proxy.hosts] == [True, False]


def test_a_clusters_name_is_made_a_valid_authority():
    name = "outbound|9000||authz"
    service = {"envoy_grpc": {"cluster_name": name}, "timeout": "9s"}
    with Scripted(always(scripted.answer(7))) as side:
        cluster = configs.cluster(name, side.port, health_checks=check(grpc_health_check={}))
        routes = [configs.route(cluster=name)]
        authz_filter = {"name": "authz", "typed_config": authz.ext_authz(grpc_service=service)}
        with InProcess(cluster, filters=[authz_filter], routes=routes) as proxy:
            proxy.call()
    assert {(each[":path"][-5:], each[":authority"]) for each in side.requests} == {
        ("Check", "outbound-9000-authz")
    }
    assert len({each[":path"] for each in side.requests}) == 2


@pytest.mark.parametrize(("ignores_new", "expected"), [(True, {b"a"}), (False, {b"a", b"b", b"c"})])
def test_hosts_that_await_their_first_check_cause_a_panic_unless_ignored(ignores_new, expected):
    fields = {
        "health_checks": check(grpc_health_check={}, initial_jitter="100000s"),
        "common_lb_config": {"ignore_new_hosts_until_first_hc": ignores_new},
        "wait_for_warm_on_init": False,
    }
    with named_backends("abc") as (a, b, c):
        unchecked = at(a.port, {"health_check_config": {"disable_active_health_check": True}})
        hosts = assignment(group(unchecked, at(b.port), at(c.port)))
        with InProcess(configs.cluster("backend", load_assignment=hosts, **fields)) as proxy:
            assert {proxy.call().reply for _ in range(6)} == expected
            assert not b.checks
