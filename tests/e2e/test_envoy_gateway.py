"""Envoy Gateway's and Contour's part in a pod's life, played to `matchgate envoy` and to real Envoy."""

import gzip
import http.client
import json
import re
import socket

import pytest
from google.protobuf.any_pb2 import Any

from config.loading.types import find_message_class
from filters.core.base.framing import frame
from tests.support import configs
from tests.support import envoy_gateway as eg
from tests.support.admin import fetch, fetch_json, metric
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.certificates import Pki
from tests.support.processes import ENVOY, MATCHGATE, Process
from tests.support.snapshot_server import SnapshotServer
from tests.support.waiting import accepts_connections, free_port, wait_until
from tests.support.web_client import Ask, send
from tests.support.xds_server import (
    CDS,
    EDS,
    LDS,
    RDS,
    RTDS,
    SDS,
    eds_cluster,
    grpc_api,
    packed,
    rds_listener,
)

PROGRAMS = ["matchgate", "envoy"]
GET = "/lib.Books/Get"
NEWER_FIELD = b"\xc0\xbb\x01\x01"  # number 3000, set to 1


def start(program, arguments, admin_ports, *own_flags):
    if program == "matchgate":
        return Process([MATCHGATE, "envoy", *arguments, *own_flags], admin_ports)
    if not ENVOY.exists():
        pytest.skip("real Envoy is not installed; `make test` installs it")
    # Outside a pod, two Envoys would share their memory.
    return Process([ENVOY, *arguments, "--disable-hot-restart", "--file-flush-interval-msec 20"], admin_ports)


def control_plane(gateway, backend, pki=None, **changes):
    snapshot = {
        LDS: [gateway.ready_listener(), gateway.listener()],
        RDS: [gateway.routes()],
        CDS: [gateway.cluster()],
        EDS: [eg.endpoints(eg.RULE, backend.port), eg.endpoints(eg.FLEET, gateway.port)],
        SDS: gateway.secrets(),
    }
    pki = pki or gateway.pki
    credentials = pki.issue("control.test").server_credentials(clients=pki)
    return SnapshotServer(snapshot | changes, port=gateway.xds, credentials=credentials)


def client_of(gateway):
    names = [("grpc.ssl_target_name_override", "books.test"), ("grpc.default_authority", "books.test:443")]
    return channel_to(gateway.port, gateway.pki.credentials(), names)


def probe(port):
    return accepts_connections(port) and fetch(port, "/ready")[0]


def over(sock, method, path, body=None, headers=None):
    connection = http.client.HTTPConnection("books.test")
    connection.sock = sock
    with sock:
        connection.request(method, path, body, headers or {})
        with connection.getresponse() as response:
            return response.status, response.getheader("grpc-status"), response.read()


def web_call(gateway, path):
    plain = socket.create_connection(("127.0.0.1", gateway.port), 30)
    context = gateway.pki.client_context()
    context.set_alpn_protocols(["http/1.1"])
    sock = context.wrap_socket(plain, server_hostname="books.test")
    return over(sock, "POST", path, frame(b"dune"), {"content-type": "application/grpc-web+proto"})


def open_connections(gateway):
    """The sum that the shutdown manager waits on."""
    query = r"//stats?filter=^listener\..*\.downstream_cx_active$&format=json"
    skipped = re.compile(rf"admin|worker|_{gateway.metrics}|_{gateway.ready}")
    stats = fetch_json(gateway.admin, query)["stats"]
    assert stats
    return sum(each["value"] for each in stats if not skipped.search(each["name"]))


def with_newer_field(message, type_name):
    """Adds it to each message of that type, at any depth."""
    if isinstance(message, Any):
        inner = find_message_class(message.type_url.rpartition("/")[2]).FromString(message.value)
        message.value = with_newer_field(inner, type_name).SerializeToString()
    elif message.DESCRIPTOR.name == type_name:
        message.MergeFromString(NEWER_FIELD)
    for field, value in message.ListFields():
        if field.message_type and not field.message_type.GetOptions().map_entry:
            for each in value if field.is_repeated else [value]:
                with_newer_field(each, type_name)
    return message


@pytest.fixture
def gateway(tmp_path):
    gateway = eg.Gateway(tmp_path)
    gateway.mount_identity(gateway.pki)
    return gateway


@pytest.fixture
def backends(gateway):
    credentials = gateway.pki.issue("backend.test").server_credentials()
    with EchoBackend(credentials=credentials) as first, EchoBackend(credentials=credentials) as second:
        yield first, second


def check_calls(program, gateway, channel):
    statuses = [unary(channel, path).status for path in (GET, "/lib.Books/Burn", "/lib.Bookshop/Get")]
    assert statuses == ["OK", "PERMISSION_DENIED", "UNIMPLEMENTED"]
    status, _, body = web_call(gateway, GET)
    assert (status, body.startswith(frame(b"dune")), b"grpc-status:0" in body) == (200, True, True)
    # Envoy's RBAC, ahead of grpc_web, takes the call for plain HTTP. To a client both are PERMISSION_DENIED.
    denial = (403, None) if program == "envoy" else (200, "7")
    assert web_call(gateway, "/lib.Books/Burn")[:2] == denial


def check_observers(gateway):
    scrape = send(gateway.metrics, Ask("/stats/prometheus", b"", {"accept-encoding": "gzip"}, "GET"), "1.1")
    assert re.search(r"^envoy_server_live(\{\})? 1$", gzip.decompress(scrape.body).decode(), re.M)
    assert fetch(gateway.metrics, "/config_dump")[0] == 404

    def lines():
        whole = (gateway.folder / "access.log").read_text().split("\n")[:-1]
        return [each for each in map(json.loads, whole) if each["upstream_host"]]

    wait_until(lambda: len(lines()) == 2)
    facts = "protocol", "response_code_details", "requested_server_name", "route_name", "upstream_cluster"
    assert sorted(tuple(map(line.get, facts)) for line in lines()) == [
        (protocol, "via_upstream", "books.test", f"{eg.RULE}/match/0", eg.RULE)
        for protocol in ("HTTP/1.1", "HTTP/2")
    ]


def check_newer_fields(program, gateway, server, proxy):
    def verdict(type_name):
        newer = with_newer_field(packed(LDS, gateway.listener()), type_name)
        return server.verdict_on(LDS, gateway.ready_listener(), newer)

    assert verdict("Listener") == ""
    if program == "envoy":
        wait_until(lambda: fetch(gateway.admin, "/stats?filter=dynamic_unknown")[1].endswith(": 1\n"))
        return
    assert metric(gateway.metrics, "matchgate_xds_unknown_fields_total") == 1
    assert "field number 3000 of Listener is newer than Matchgate" in proxy.log
    assert "http_filters[0]" in verdict("RBAC")
    assert "transport_socket" in verdict("CommonTlsContext")
    assert verdict("HttpConnectionManager") == ""


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_pods_life_under_envoy_gateway(program, gateway, backends):
    first, second = backends
    with start(program, gateway.arguments(), [gateway.admin]) as proxy, client_of(gateway) as channel:
        assert (fetch(gateway.admin, "/ready")[0], probe(gateway.ready)) == (503, False)
        with control_plane(gateway, first, **{RDS: []}) as server:
            wait_until(lambda: server.stream().names(RDS))
            # The probe's listener needs nothing more, but must not pass before the route does.
            if program == "matchgate":
                wait_until(lambda: probe(gateway.ready))
            assert probe(gateway.ready) != 200
            server.set(RDS, gateway.routes())
            wait_until(lambda: probe(gateway.ready) == 200)
            check_calls(program, gateway, channel)
            check_observers(gateway)
            (ads,) = server.streams
            node = ads.requests[0].node
            assert (ads.delta, node.id, node.cluster, node.locality.zone) == (True, eg.POD, eg.FLEET, "a")
            assert not any(each.HasField("node") for each in ads.requests[1:])
            assert server.nacks == []

            stream = OpenStream(channel, "/lib.Books/Chat")
            assert stream.echoes()
            moved = eg.endpoints(eg.RULE, second.port), eg.endpoints(eg.FLEET, gateway.port)
            assert server.verdict_on(EDS, *moved) == ""
            wait_until(lambda: unary(channel, GET).status == "OK" and second.calls)
            check_newer_fields(program, gateway, server, proxy)
            assert stream.echoes()

        assert fetch(gateway.admin, "/healthcheck/fail", {})[0] == 200
        assert fetch(gateway.admin, "/drain_listeners?graceful&skip_exit", {})[0] == 200
        assert probe(gateway.ready) == 503
        # Until the load balancer notices, new connections come, and are served.
        with client_of(gateway) as late:
            assert unary(late, GET).status == "OK"
        wait_until(lambda: open_connections(gateway) == 1)
        assert (stream.echoes(), stream.finish()) == (True, "OK")
        channel.close()
        wait_until(lambda: open_connections(gateway) == 0)
        proxy.popen.terminate()
        assert proxy.popen.wait(30) == 0


def test_a_pod_outlasts_its_control_plane_and_that_ones_authority(gateway, backends):
    first, second = backends
    flags = "--state-dir", gateway.folder / "state"
    with (
        control_plane(gateway, first),
        start("matchgate", gateway.arguments(), [gateway.admin], *flags, "--concurrency", "1") as proxy,
    ):
        wait_until(lambda: probe(gateway.ready) == 200)
        assert "failed" not in proxy.log
        wait_until((gateway.folder / "state" / "xds-state.jsonl").exists)
    with (
        start("matchgate", gateway.arguments(), [gateway.admin], *flags) as proxy,
        client_of(gateway) as channel,
    ):
        wait_until(lambda: probe(gateway.ready) == 200, timeout=10)
        check_calls("matchgate", gateway, channel)
        assert "serving 8 saved resources" in proxy.log
        stream = OpenStream(channel, "/lib.Books/Chat")
        assert stream.echoes()
        gateway.mount_identity(renewed := Pki())
        with control_plane(gateway, second, renewed, **{LDS: [gateway.listener()]}) as server:
            wait_until(lambda: metric(gateway.admin, "matchgate_xds_saved_resources") == 0)
            wait_until(lambda: not accepts_connections(gateway.ready))
            assert (unary(channel, GET).status, len(second.calls), server.nacks) == ("OK", 1, [])
            assert (stream.echoes(), stream.finish()) == (True, "OK")


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_pods_life_under_contour(program, backend, tmp_path):
    """One stream for each type, runtime values by RTDS, and an admin server on a Unix socket."""
    port, health, xds, pipe = free_port(), free_port(), free_port(), {"path": str(tmp_path / "admin")}
    source = {"api_config_source": grpc_api(), "resource_api_version": "V3"}
    own = {"name": "admin", "load_assignment": configs.load_assignment("admin", 1)}
    own["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] = {"pipe": pipe}
    layers = [
        {"name": "dynamic", "rtds_layer": {"name": "dynamic", "rtds_config": source}},
        {"name": "admin", "admin_layer": {}},
    ]
    config = configs.bootstrap(
        [],
        [configs.cluster("xds", xds), own],
        admin={"address": {"pipe": {**pipe, "mode": 0o644}}},
        dynamic_resources={"lds_config": source, "cds_config": source},
        layered_runtime={"layers": layers},
    )
    (tmp_path / "envoy.json").write_text(json.dumps(config))
    arguments = ["-c", tmp_path / "envoy.json", "--service-cluster contour", "--service-node pod"]
    keep_alive = [{"level": socket.SOL_SOCKET, "name": socket.SO_KEEPALIVE, "int_value": 1, "state": 2}]
    ingress = {**rds_listener(port, source=source), "socket_options": keep_alive}
    ingress["filter_chains"][0]["filters"][0]["typed_config"]["stat_prefix"] = "ingress_http"
    # Its regex is too large without the runtime layer.
    canary = {"safe_regex": {"regex": "/[a-zA-Z./]{1,200}"}}
    canary["runtime_fraction"] = {"default_value": {"numerator": 0}, "runtime_key": "canary"}
    values = {"re2.max_program_size.error_level": 1 << 20, "re2.max_program_size.warn_level": 1000}
    snapshot = {
        RTDS: [{"name": "dynamic", "layer": values | {"canary": 100}}],
        LDS: [ingress, configs.listener(health, routes=[configs.route("/ready", "admin")], name="health")],
        RDS: [configs.route_config([configs.route(match=canary)])],
        CDS: [eds_cluster("backend", source)],
        EDS: [configs.load_assignment("backend", backend.port)],
    }

    def admin(method, path):
        sock = socket.socket(socket.AF_UNIX)
        sock.connect(pipe["path"])
        return over(sock, method, path)[2].decode()

    def connections():
        text = admin("GET", r"/stats/prometheus?filter=^http\..*\.downstream_cx_active$")
        return int(re.search(r'^envoy_http_downstream_cx_active\{.*"ingress_http"\} (\d+)$', text, re.M)[1])

    with (
        SnapshotServer(snapshot, port=xds) as server,
        start(program, [*arguments, "--log-level info", "--concurrency 1"], []) as proxy,
    ):
        wait_until(lambda: probe(health) == 200)
        with channel_to(port) as channel:
            stream = OpenStream(channel)
            assert (stream.echoes(), server.nacks) == (True, [])
            assert server.stream(method="RuntimeDiscoveryService/StreamRuntime").names(RTDS) == {"dynamic"}
            assert server.verdict_on(RTDS, {"name": "dynamic", "layer": values}) == ""
            wait_until(lambda: unary(channel).status == "UNIMPLEMENTED")
            assert admin("POST", "/healthcheck/fail") == "OK\n"
            assert probe(health) == 503
            wait_until(lambda: connections() == 1)
            assert (stream.echoes(), stream.finish()) == (True, "OK")
        wait_until(lambda: connections() == 0)
        proxy.popen.terminate()
        assert proxy.popen.wait(30) == 0
