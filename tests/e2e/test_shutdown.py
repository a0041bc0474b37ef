"""Processes that end under open calls: the proxy at SIGTERM, and a backend at SIGKILL."""

import sys

import pytest

from filters.core.base.framing import frame as grpc_message
from proxy.net.limits import ServeOptions
from tests.support import configs, frames
from tests.support.backend import EchoBackend, OpenStream, channel_to
from tests.support.frames import RawClient
from tests.support.in_process import InProcess
from tests.support.processes import ROOT, Process, run_matchgate
from tests.support.waiting import accepts_connections, free_port, wait_until

pytestmark = pytest.mark.parametrize("engine", ["fast", "h2"])

_BACKEND = """
import signal, sys
from tests.support.backend import EchoBackend
with EchoBackend(port=int(sys.argv[1])):
    signal.pause()
"""


def start(port, backend, *flags):
    config = configs.bootstrap([configs.listener(port)], [configs.cluster("backend", backend.port)])
    return run_matchgate(config, *flags)


def test_sigterm_lets_open_calls_finish_and_then_exits_with_zero(engine, backend):
    port = free_port()
    with start(port, backend, "--http2-engine", engine) as proxy, RawClient(port) as client:
        client.request(1, body=grpc_message(b"open"), end=False)
        client.expect(frames.DATA, 1)
        proxy.popen.terminate()
        client.acknowledge = False
        assert client.expect(frames.GOAWAY).number == 2**31 - 1
        # This call crossed the first GOAWAY on the wire.
        client.request(3, body=grpc_message(b"late"))
        client.send(frames.ping(client.expect(frames.PING).payload, ack=True))
        assert client.expect(frames.GOAWAY).number == 3
        assert not accepts_connections(port)
        assert client.response(3).body == grpc_message(b"late")
        client.send(frames.data(1, grpc_message(b"more"), end=True))
        assert client.response(1).grpc_status == 0
        assert proxy.popen.wait(20) == 0
        assert "ERROR" not in proxy.log


def test_calls_that_outlast_the_drain_time_end_with_a_status(engine, backend):
    port = free_port()
    with (
        start(port, backend, "--http2-engine", engine, "--drain-time", "0.1") as proxy,
        channel_to(port) as channel,
    ):
        stream = OpenStream(channel)
        assert stream.echoes()
        proxy.popen.terminate()
        assert (stream.call.code().name, stream.call.details()) == (
            "UNAVAILABLE",
            "the proxy is shutting down",
        )
        assert proxy.popen.wait(20) == 0
        assert backend.calls[0].ended.wait(20)


def test_a_killed_backend_fails_only_its_own_calls_and_may_come_back(engine, backend):
    port = free_port()
    clusters = [configs.cluster("backend", backend.port), configs.cluster("doomed", port)]
    routes = [configs.route("/test.Doomed/", "doomed"), configs.route()]
    with (
        Process([sys.executable, "-c", _BACKEND, port], [port], cwd=ROOT) as doomed,
        InProcess(*clusters, routes=routes, options=ServeOptions(engine=engine)) as proxy,
    ):
        bystander, victim = OpenStream(proxy.channel), OpenStream(proxy.channel, "/test.Doomed/Chat")
        assert bystander.echoes() and victim.echoes()
        doomed.popen.kill()
        assert victim.call.code().name == "UNAVAILABLE"
        wait_until(lambda: not accepts_connections(port))
        assert "connection failure" in proxy.call("/test.Doomed/Say").details
        with EchoBackend(port=port):
            assert proxy.call("/test.Doomed/Say").status == "OK"
        assert bystander.echoes() and bystander.finish() == "OK"
