"""`matchgate envoy` and the health check filter, beside real Envoy."""

import http.client
import json
import re
import socket
import time
import urllib.error
import urllib.request

import pytest
from click.testing import CliRunner

from filters.core.base.framing import frame as grpc_message
from proxy.cli.main import main
from proxy.downstream.withdrawal import Withdrawal
from tests.support import configs, frames
from tests.support.admin import fetch, fetch_json
from tests.support.frames import RawClient, RawServer
from tests.support.processes import ENVOY, MATCHGATE, Process, run_matchgate
from tests.support.waiting import accepts_connections, free_port, wait_until

PROGRAMS = ["matchgate", "envoy"]
GATEWAY_QUERY = r"//stats?filter=^listener\..*\.downstream_cx_active$&format=json"
CONTOUR_QUERY = r"/stats/prometheus?filter=^http\..*\.downstream_cx_active$"


def start(program, config, ports, *flags):
    """With each flag and its value in one argument, as Envoy Gateway and Contour pass them."""
    if program == "envoy" and not ENVOY.exists():
        pytest.skip("real Envoy is not installed; `make test` installs it")
    command = [ENVOY] if program == "envoy" else [MATCHGATE, "envoy"]
    command += ["--service-cluster edge", "--service-node one", f"--config-yaml {json.dumps(config)}"]
    command += ["--log-level warn", "--component-log-level misc:error", "--cpuset-threads"]
    return Process([*command, "--disable-hot-restart", "--drain-strategy immediate", *flags], ports)


def health_check(path, **fields):
    return configs.extension(
        f"health{path}",
        "envoy.extensions.filters.http.health_check.v3.HealthCheck",
        **{
            "pass_through_mode": False,
            "headers": [{"name": ":path", "string_match": {"exact": path}}],
            **fields,
        },
    )


def get(port, path):
    with RawClient(port) as client:
        request = [(":method", "GET"), (":scheme", "http"), (":path", path), (":authority", "localhost")]
        client.send(frames.headers(1, request, end=True))
        headers = client.response(1).headers
    return int(headers[":status"]), {name: headers[name] for name in headers if "health" in name}


def open_stream(port):
    client = RawClient(port)
    client.request(1, body=grpc_message(b"open"), end=False)
    client.expect(frames.DATA, 1)
    return client


@pytest.mark.parametrize("program", PROGRAMS)
def test_envoy_gateways_shutdown_under_an_open_stream(backend, program):
    port, ready, egress, admin = (free_port() for _ in range(4))
    listeners = [
        configs.listener(port),
        {**configs.listener(ready, [health_check("/ready")], name="ready"), "stat_prefix": "probe"},
        {**configs.listener(egress, name="egress"), "drain_type": "MODIFY_ONLY"},
    ]
    config = configs.bootstrap(listeners, [configs.cluster("backend", backend.port)], admin)
    checked = {"x-envoy-upstream-healthchecked-cluster": "edge"}

    def connections():
        stats = fetch_json(admin, GATEWAY_QUERY)["stats"]
        return {
            each["name"].split(".down")[0]: each["value"]
            for each in stats
            if not re.search("admin|worker", each["name"])
        }

    def gets_goaway(target):
        with RawClient(target) as client:
            client.request(1, body=grpc_message(b"hi"))
            seen = [client.read()]
            while not (seen[-1].kind == frames.HEADERS and seen[-1].end):
                seen.append(client.read())
            assert seen[-1].headers["grpc-status"] == "0"
            return any(each.kind == frames.GOAWAY for each in seen)

    with start(
        program, config, [admin, port, ready, egress], "--concurrency 2", "--drain-time-s 60"
    ) as proxy:
        assert get(ready, "/ready") == (200, checked)
        with open_stream(port) as client:
            idle = {f"listener.127.0.0.1_{egress}": 0, "listener.probe": 0}
            wait_until(lambda: connections() == {**idle, f"listener.127.0.0.1_{port}": 1})
            assert [gets_goaway(port), gets_goaway(egress)] == [False, False]

            assert fetch(admin, "/healthcheck/fail")[0] == 405
            assert fetch(admin, "/healthcheck/fail", {}) == (200, "OK\n")
            assert fetch(admin, "/ready") == (503, "DRAINING\n")
            assert get(ready, "/ready") == (503, {**checked, "x-envoy-immediate-health-check-fail": "true"})
            assert [gets_goaway(port), gets_goaway(egress)] == [True, False]
            assert fetch(admin, "/healthcheck/ok", {}) == (200, "OK\n")
            assert (get(ready, "/ready"), gets_goaway(port)) == ((200, checked), False)

            assert fetch(admin, "/drain_listeners?graceful&skip_exit", {}) == (200, "OK\n")
            wait_until(lambda: gets_goaway(port) and gets_goaway(egress))
            client.send(frames.data(1, grpc_message(b"last"), end=True))
            assert client.response(1).grpc_status == 0
        wait_until(lambda: not any(connections().values()))
        assert fetch(admin, "/drain_listeners?skip_exit", {}) == (200, "OK\n")
        assert gets_goaway(port)
        assert fetch(admin, "/drain_listeners", {}) == (200, "OK\n")
        wait_until(lambda: not accepts_connections(port))
        proxy.popen.terminate()
        assert proxy.popen.wait(30) == 0


@pytest.mark.parametrize("program", PROGRAMS)
def test_contours_shutdown_on_a_unix_socket_and_each_kind_of_health_check(backend, tmp_path, program):
    port, path, served = free_port(), str(tmp_path / "admin.sock"), []

    def script(peer):
        while True:
            request = peer.expect(frames.HEADERS)
            served.append(request.headers[":path"])
            peer.send(frames.headers(request.stream_id, [(":status", "418")], end=True))

    def admin(method, target):
        connection = http.client.HTTPConnection("unix")
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(path)
        connection.request(method, target)
        with connection.sock, connection.getresponse() as response:
            return response.read().decode()

    def needing(path, cluster, percent):
        return health_check(path, cluster_min_healthy_percentages={cluster: {"value": percent}})

    cases = [
        (needing("/half", "half", 50.9), 200),
        (needing("/most", "half", 51), 503),
        (needing("/missing", "missing", 0), 503),
        (needing("/empty", "empty", 1), 503),
        (needing("/any", "empty", 0), 200),
        (health_check("/through", pass_through_mode=True), 418),
        (health_check("/cached", pass_through_mode=True, cache_time="600s"), 418),
    ]
    paths = [each["name"].removeprefix("health") for each, _ in cases]
    half = configs.cluster("half", 1, 2)
    half["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["health_status"] = "UNHEALTHY"
    with RawServer(script) as teapot:
        clusters = [configs.cluster("backend", teapot.port), half, configs.cluster("empty")]
        config = configs.bootstrap([configs.listener(port, [each for each, _ in cases])], clusters)
        config["admin"] = {"address": {"pipe": {"path": path, "mode": 0o644}}}
        flags = ["--concurrency 1", f"--admin-address-path {tmp_path}/address"]
        with start(program, config, [port], *flags, "--base-id 7") as proxy:
            wait_until(lambda: (tmp_path / "address").exists() and (tmp_path / "address").read_text() == path)
            assert [get(port, each)[0] for each in paths * 2] == [status for _, status in cases] * 2
            assert served == ["/through", "/cached", "/through"]
            with RawClient(port) as client:
                client.sync()
                line = 'envoy_http_downstream_cx_active{envoy_http_conn_manager_prefix="main"} 1\n'
                wait_until(lambda: line in admin("GET", CONTOUR_QUERY))
            assert set(re.findall(r"^\w+", admin("GET", CONTOUR_QUERY), re.M)) == {line.partition("{")[0]}
            assert admin("POST", "/healthcheck/fail") == "OK\n"
            assert {get(port, each)[0] for each in paths} == {503}
            assert admin("POST", "/quitquitquit") == "OK\n"
            assert proxy.popen.wait(30) == 0


def test_matchgate_run_has_no_route_that_changes_it(backend):
    admin = free_port()
    with run_matchgate(configs.bootstrap([], [], admin)):
        for path in ("/healthcheck/fail", "/drain_listeners", "/quitquitquit"):
            assert fetch(admin, path, {})[0] == 404
        assert fetch(admin, "/ready") == (200, "LIVE\n")


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ([], 0, "' OK"),
        (["--config-yaml", "static_resources: {clusters: [{name: backend}]}"], 1, "is named 'backend' too"),
        (["--config-yaml admin: {adress: 1}"], 1, "--config-yaml:1"),
        (["--restart-epoch 0", "--base-id", "3", "--service-node", "--mode serve"], 0, "' OK"),
        (["--restart-epoch", "1"], 2, "there is no hot restart"),
        (["--allow-unknown-static-fields"], 2, "--allow-unknown-static-fields is not supported"),
        (["--stats-tag a:b"], 2, "--stats-tag is not supported"),
        (["--component-log-level", "http:loud"], 2, "'http:loud' is not a name"),
        (["--log-format", "%Q"], 2, "%Q is not supported"),
    ],
)
def test_validating_and_refusing(tmp_path, arguments, status, text):
    (tmp_path / "c.json").write_text(json.dumps(configs.bootstrap([], [configs.cluster("backend", 1)])))
    result = CliRunner().invoke(
        main, ["envoy", "-c", str(tmp_path / "c.json"), "--mode validate", *arguments]
    )
    assert (result.exit_code, text in result.output) == (status, True), result.output


def test_the_log_has_the_asked_place_layout_and_levels(tmp_path):
    admin, log = free_port(), tmp_path / "log"
    flags = [f"--log-path {log}", '--log-format {"%l":"%j"}', "--component-log-level admin:info"]
    with start("matchgate", configs.bootstrap([], [], admin), [admin], "--concurrency 1", *flags) as proxy:
        request = urllib.request.Request(f"http://127.0.0.1:{admin}/quitquitquit", b"", {"origin": "null"})
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        assert fetch(admin, "/stats?filter=(")[0] == 400
        assert fetch(admin, "/stats?filter=server.live") == (200, "server.live: 1\n")
        proxy.popen.terminate()
        assert (proxy.popen.wait(30), proxy.log) == (0, "")
    assert json.loads(log.read_text()) == {"info": f"admin serves on 127.0.0.1:{admin}"}


def test_a_gradual_drain_takes_a_growing_share():
    halfway = Withdrawal(drain_began=time.monotonic() - 5000, drain_seconds=10_000)
    assert halfway.is_spreading and halfway.share_to_drain(False) == pytest.approx(0.5, abs=0.01)
