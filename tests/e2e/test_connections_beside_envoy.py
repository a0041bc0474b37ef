"""What a peer sees of a connection's faults and settings. Each case has its own listener and cluster."""

import contextlib
import json
import socket
import time
from types import SimpleNamespace

import pytest

from filters.core.base.framing import frame as grpc_message
from tests.support import configs, frames, scripted
from tests.support.backend import channel_to, unary
from tests.support.frames import GOAWAY, PING, RawClient, grpc_request
from tests.support.processes import PROXIES
from tests.support.scripted import Scripted, always
from tests.support.waiting import free_port, wait_until

BEFORE = "upstream connect error or disconnect/reset before headers. "
EARLY, LATE = "upstream_reset_before_response_started", "upstream_reset_after_response_started"


def interim(status):
    def cue(peer, stream_id):
        peer.send(frames.headers(stream_id, [(":status", status)]))
        peer.send(frames.grpc_reply(stream_id, grpc_message(b"fine")))

    return cue


def malformed(peer, stream_id):
    peer.send(frames.headers(stream_id, [(":status", "200"), ("connection", "close")]))


def after_beginning(cue):
    def late(peer, stream_id):
        scripted.begin_response(peer, stream_id)
        peer.sync()
        cue(peer, stream_id)

    return late


class LateSettings(Scripted):
    def _serve(self, peer):
        time.sleep(0.6)
        super()._serve(peer)


def common(**fields):
    ((name, options),) = configs.http2_options().items()
    return {"typed_extension_protocol_options": {name: options | {"common_http_protocol_options": fields}}}


def http2(**fields):
    return {"http2_protocol_options": fields}


INSPECTOR = configs.extension("tls", "envoy.extensions.filters.listener.tls_inspector.v3.TlsInspector")
IDLE = {"common_http_protocol_options": {"idle_timeout": "0.2s"}}
RETRY = {"routes": [configs.route(cluster="retried", action={"retry_policy": {"retry_on": "reset"}})]}
CASES = {
    "closed": {"cue": scripted.hang_up},
    "reset": {"cue": scripted.reset},
    "malformed": {"cue": malformed},
    "retried": {"cue": scripted.reset, "manager": RETRY},
    "closed_late": {"cue": after_beginning(scripted.hang_up)},
    "reset_late": {"cue": after_beginning(scripted.reset)},
    "too_long": {"cue": scripted.ignore, "cluster": common(max_stream_duration="0.1s")},
    "100": {"cue": interim("100")},
    "103": {"cue": interim("103")},
    "late_settings": {"backend": LateSettings, "cluster": {"connect_timeout": "0.25s"}},
    "bound": {
        "cluster": {"upstream_bind_config": {"source_address": {"address": "127.0.0.9", "port_value": 0}}}
    },
    "per_host": {
        "cue": scripted.ignore,
        "cluster": {
            "typed_extension_protocol_options": configs.http2_options(max_concurrent_streams=1),
            "circuit_breakers": {"per_host_thresholds": [{"max_connections": 2}]},
        },
    },
    "waiting": {
        "cluster": {
            "typed_extension_protocol_options": configs.http2_options(max_concurrent_streams=1),
            "circuit_breakers": {"thresholds": [{"max_connections": 1, "max_requests": 2}]},
        },
    },
    "preconnect": {
        "cue": scripted.ignore,
        "cluster": {
            "typed_extension_protocol_options": configs.http2_options(max_concurrent_streams=1),
            "preconnect_policy": {"per_upstream_preconnect_ratio": 3},
        },
    },
    "drain": {"manager": IDLE | {"drain_timeout": "0.3s", "delayed_close_timeout": "0s"}},
    "delayed_close": {"manager": IDLE | {"drain_timeout": "0.01s", "delayed_close_timeout": "0.3s"}},
    "headers": {"manager": {"request_headers_timeout": "0.1s"}},
    "strict": {"manager": http2(override_stream_error_on_invalid_http_message=False)},
    "lenient": {
        "manager": http2(override_stream_error_on_invalid_http_message=True)
        | {"stream_error_on_invalid_http_message": False}
    },
    "few_replies": {"manager": http2(max_outbound_control_frames=20)},
    "many_replies": {"manager": http2(max_outbound_control_frames=5000)},
    "keepalive": {"manager": http2(connection_keepalive={"interval": "0.05s", "timeout": "30s"})},
    "inspector": {"listener": {"listener_filters": [INSPECTOR], "listener_filters_timeout": "0.1s"}},
}


@pytest.fixture(scope="module", params=PROXIES)
def rig(request, tmp_path_factory):
    log = tmp_path_factory.mktemp("log") / "access"
    fields = {"path": "%REQ(:PATH)%", "flags": "%RESPONSE_FLAGS%", "details": "%RESPONSE_CODE_DETAILS%"}
    kind = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
    logs = [configs.extension("file", kind, path=str(log), log_format={"json_format": fields})]
    ports, backends, listeners, clusters = {}, {}, [], []
    with contextlib.ExitStack() as stack:
        for name, case in CASES.items():
            ports[name] = free_port()
            backends[name] = stack.enter_context(case.get("backend", Scripted)(always(case.get("cue"))))
            manager = {"routes": [configs.route(cluster=name)], "access_log": logs} | case.get("manager", {})
            listeners.append(configs.listener(ports[name], name=name, **manager) | case.get("listener", {}))
            clusters.append(configs.cluster(name, backends[name].port, **case.get("cluster", {})))
        flags = ["--file-flush-interval-msec", "10"] if request.param == "envoy" else []
        stack.enter_context(PROXIES[request.param](configs.bootstrap(listeners, clusters), *flags))
        yield SimpleNamespace(ports=ports, backends=backends, log=log)


def call(rig, name):
    with channel_to(rig.ports[name]) as channel:
        return unary(channel, f"/test.Echo/{name}")


def logged(rig, name):
    def find():
        lines = rig.log.read_text().split("\n")[:-1]
        return next((json.loads(line) for line in lines if f'/{name}"' in line), None)

    line = wait_until(find)
    return ",".join(flag for flag in line["flags"].split(",") if flag != "URX"), line["details"]


@pytest.mark.parametrize(
    ("name", "words", "flag", "tag"),
    [
        ("closed", "reset reason: connection termination", "UC", "connection_termination"),
        ("reset", "reset reason: remote reset", "UR", "remote_reset"),
        ("malformed", "reset reason: protocol error", "UPE", "protocol_error"),
        ("retried", "retried and the latest reset reason: remote reset", "UR", "remote_reset"),
    ],
)
def test_a_reset_is_named_by_its_cause(rig, name, words, flag, tag):
    outcome = call(rig, name)
    assert (outcome.status, outcome.details) == ("UNAVAILABLE", BEFORE + words)
    assert logged(rig, name) == (flag, f"{EARLY}{{{tag}}}")


@pytest.mark.parametrize(
    ("name", "flag", "tag"),
    [("closed_late", "UC", "connection_termination"), ("reset_late", "UR", "remote_reset")],
)
def test_a_reset_in_mid_response_is_too(rig, name, flag, tag):
    assert call(rig, name).status != "OK"
    assert logged(rig, name) == (flag, f"{LATE}{{{tag}}}")


def test_a_cluster_limits_how_long_a_stream_lasts(rig):
    outcome = call(rig, "too_long")
    assert (outcome.status, outcome.details) == ("UNAVAILABLE", "upstream max stream duration reached")
    assert logged(rig, "too_long") == ("UMSDR", "upstream_max_stream_duration_reached")


@pytest.mark.parametrize("name", ["100", "103", "late_settings"])
def test_a_backend_that_is_unusual_but_right_is_served(rig, name):
    assert call(rig, name).status == "OK"


def test_connections_come_from_the_bound_address(rig):
    assert call(rig, "bound").status == "OK"
    assert rig.backends["bound"].peers[0].socket.getpeername()[0] == "127.0.0.9"


def test_a_host_gets_no_more_connections_than_its_limit(rig):
    backend = rig.backends["per_host"]
    with RawClient(rig.ports["per_host"]) as client:
        client.send(*(frames.headers(n, grpc_request()) for n in (1, 3, 5)))
        wait_until(lambda: len(backend.requests) >= 2)
        client.send(frames.reset(1))
        wait_until(lambda: len(backend.requests) == 3)
        assert len(backend.peers) == 2


def test_calls_that_wait_do_not_count_toward_max_requests(rig):
    with RawClient(rig.ports["waiting"]) as client:
        ids = range(1, 11, 2)
        client.send(*(frames.headers(n, grpc_request()) for n in ids))
        client.sync()
        client.send(*(frames.data(n, end=True) for n in ids))
        assert {client.response(n).grpc_status for n in ids} == {0}


def test_connections_are_opened_ahead_of_calls(rig):
    backend = rig.backends["preconnect"]
    with RawClient(rig.ports["preconnect"]) as client:
        client.request(1)
        wait_until(lambda: backend.requests and len(backend.peers) >= 3)
        assert len(backend.peers) == 3


def test_calls_are_served_between_the_two_goaways_of_a_drain(rig):
    with RawClient(rig.ports["drain"]) as client:
        started = time.monotonic()
        assert client.expect(GOAWAY).number == 2**31 - 1
        client.sync()
        client.request(1)
        assert client.response(1).grpc_status == 0
        assert client.expect(GOAWAY).number == 1
        assert time.monotonic() - started > 0.45


def test_a_client_is_given_time_to_close_first(rig):
    started = time.monotonic()
    with RawClient(rig.ports["delayed_close"]) as client:
        assert [each.kind for each in client.read_until_closed()].count(GOAWAY) == 2
    assert time.monotonic() - started > 0.49


def test_headers_that_never_end_are_timed_out(rig):
    with RawClient(rig.ports["headers"], timeout=5) as client:
        client.send(frames.frame(frames.HEADERS, 0, 1, frames.literal_block(grpc_request())))
        ending = client.expect((GOAWAY, frames.HEADERS, frames.RST_STREAM))
        assert ending.kind == GOAWAY


@pytest.mark.parametrize(("name", "kind"), [("strict", GOAWAY), ("lenient", frames.RST_STREAM)])
def test_a_malformed_request_costs_what_the_config_says(rig, name, kind):
    with RawClient(rig.ports[name]) as client:
        client.request(1, extra=[("connection", "close")])
        seen = next(
            (each for each in iter(client.read, None) if each.kind in (GOAWAY, frames.RST_STREAM)), None
        )
        assert (seen.kind if seen else GOAWAY) == kind


def test_the_limit_on_unsent_replies_can_be_lowered_and_raised(rig):
    with RawClient(rig.ports["few_replies"]) as client:
        client.send(frames.ping() * 100)
        with pytest.raises(ConnectionError):
            client.response(1)
    with RawClient(rig.ports["many_replies"]) as client:
        client.send(frames.ping() * 3000)
        client.sync()
        client.request(1)
        assert client.response(1).grpc_status == 0


def test_keepalive_pings_come_on_a_busy_connection_too(rig):
    with RawClient(rig.ports["keepalive"]) as client:
        pings, deadline = 0, time.monotonic() + 20
        while pings < 3:
            assert time.monotonic() < deadline
            client.send(frames.ping())
            while not client.expect(PING).flags & frames.ACK:
                pings += 1
            time.sleep(0.02)


def test_a_silent_client_has_as_long_as_the_listener_filters(rig):
    with socket.create_connection(("127.0.0.1", rig.ports["inspector"]), 5) as client:
        assert client.recv(1) == b""
