"""Signals, stuck workers and blocked output, at the worst times."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.support import configs
from tests.support.admin import fetch, metric
from tests.support.backend import OpenStream, channel_to, unary
from tests.support.policies import deny_if
from tests.support.processes import MATCHGATE, Process, run_matchgate
from tests.support.waiting import accepts_connections, free_port, wait_until

# Its settings make a build wait for a file, or end every worker that builds it.
FILTER = """
import os, pathlib, sys, time

SETTINGS = {"wait_for": "", "fatal": False}

def on_settings(settings):
    if "worker" not in sys.argv[0]:
        return
    if settings["fatal"]:
        os._exit(3)
    if settings["wait_for"]:
        _wait_for(settings["wait_for"])

def _wait_for(gate):
    pathlib.Path(gate + ".waiting").touch()
    while not os.path.exists(gate):
        time.sleep(0.01)

def on_request_headers(call):
    call.count("seen")
    if call.path.endswith("Version"):
        call.deny("ABORTED", "first")
"""
IMPATIENT = """
from proxy.cli.main import main
from proxy.process.workers import supervisor
supervisor.MAX_SILENT_SECONDS = 3
main()
"""


class Rig:
    def __init__(self, backend, folder):
        self.port, self.admin, self.backend = free_port(), free_port(), backend
        self.file, self.gate = folder / "gate.py", folder / "gate"
        self.file.write_text(FILTER)
        self.flags = ["--concurrency", "2", "--filter", f"test.Gate={self.file}"]

    def config(self, *filters, **settings):
        gate = configs.extension("gate", "xds.type.v3.TypedStruct", type_url="test.Gate", value=settings)
        listener = configs.listener(self.port, [gate, *filters])
        return configs.bootstrap([listener], [configs.cluster("backend", self.backend.port)], self.admin)

    def call(self, method="/test.Echo/Say"):
        with channel_to(self.port) as channel:
            return unary(channel, method)

    def wait_for_the_build(self):
        wait_until(self.gate.with_suffix(".waiting").exists, "a worker to be in the build")


@pytest.fixture
def rig(backend, tmp_path):
    rig = Rig(backend, tmp_path)
    yield rig
    rig.gate.touch()


def reload(proxy, config):
    proxy.write_config(config)
    proxy.popen.send_signal(signal.SIGHUP)


def workers_of(proxy):
    return psutil.Process(proxy.popen.pid).children()


def test_a_config_that_kills_the_workers_is_refused_and_their_successors_run_the_same_code(rig):
    with run_matchgate(rig.config(), *rig.flags) as proxy:
        assert [rig.call().status for _ in range(6)] == ["OK"] * 6
        assert metric(rig.admin, "matchgate_python_events_total", event="seen") == 6
        rig.file.write_text(FILTER.replace('"first"', '"second"'))
        reload(proxy, rig.config(fatal=True))
        wait_until(lambda: "every worker died" in proxy.log, "the refusal")
        wait_until(lambda: metric(rig.admin, "matchgate_workers") == 2, "new workers")
        assert rig.call("/test.Echo/Version").details == "first"
        assert metric(rig.admin, "matchgate_python_events_total", event="seen") == 7


def test_a_worker_killed_in_a_swap_and_sigterm_in_the_next(rig):
    with run_matchgate(rig.config(), *rig.flags) as proxy:
        denial = deny_if("request.path == '/test.Echo/Say'")
        reload(proxy, rig.config(denial, wait_for=str(rig.gate)))
        rig.wait_for_the_build()
        workers_of(proxy)[0].kill()
        rig.gate.touch()
        wait_until(lambda: "reloaded" in proxy.log and metric(rig.admin, "matchgate_workers") == 2)
        assert {rig.call().status for _ in range(10)} == {"PERMISSION_DENIED"}

        with channel_to(rig.port) as channel:
            stream = OpenStream(channel)
            assert stream.echoes()
            rig.gate = rig.gate.with_name("second")
            reload(proxy, rig.config(wait_for=str(rig.gate)))
            rig.wait_for_the_build()
            proxy.popen.terminate()
            wait_until(lambda: not accepts_connections(rig.port), "the port to close")
            proxy.popen.send_signal(signal.SIGHUP)
            assert stream.echoes() and stream.finish() == "OK"
        assert proxy.popen.wait(60) == 0
        assert "Traceback" not in proxy.log


def test_sigterm_does_not_wait_for_a_start_that_hangs(rig):
    with run_matchgate(rig.config(wait_for=str(rig.gate)), *rig.flags, ports=[]) as proxy:
        rig.wait_for_the_build()
        workers = workers_of(proxy)
        proxy.popen.terminate()
        assert proxy.popen.wait(60) == 0
        assert not any(worker.is_running() for worker in workers)
        assert "Traceback" not in proxy.log


def test_a_stuck_worker_is_replaced(rig):
    with Process([sys.executable, "-c", IMPATIENT, "run", *rig.flags], [rig.admin], rig.config()) as proxy:
        stuck = workers_of(proxy)[0]
        stuck.suspend()
        try:
            reload(proxy, rig.config(deny_if("true")))
            wait_until(lambda: "reloaded" in proxy.log, "the swap")
            assert f"worker {stuck.pid} has not answered" in proxy.log
            wait_until(lambda: metric(rig.admin, "matchgate_workers") == 2)
            assert {rig.call().status for _ in range(10)} == {"PERMISSION_DENIED"}
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                stuck.kill()


def test_workers_that_stop_or_die_in_a_drain(rig):
    with run_matchgate(rig.config(), *rig.flags, "--drain-time", "0.1") as proxy:
        stuck, dead = workers_of(proxy)
        stuck.suspend()
        proxy.popen.terminate()
        dead.kill()
        assert proxy.popen.wait(60) == 0
        assert not stuck.is_running()
        assert "Traceback" not in proxy.log


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_a_signal_before_the_proxy_serves(rig, number):
    rig.file.write_text(f"{FILTER}\n_wait_for({str(rig.gate)!r})")
    with run_matchgate(rig.config(), *rig.flags[2:], ports=[]) as proxy:
        rig.wait_for_the_build()
        proxy.popen.send_signal(number)
        rig.gate.touch()
        if number == signal.SIGHUP:
            wait_until(lambda: "reloaded" in proxy.log, "the reload")
            assert fetch(rig.admin, "/ready")[0] == 200
            proxy.popen.terminate()
        assert proxy.popen.wait(60) == 0


def test_the_log_reaches_a_pipe_up_to_its_last_line():
    port = free_port()
    command = [MATCHGATE, "run", "--upstream", "127.0.0.1:1", "--listen", f"127.0.0.1:{port}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as proxy:
        try:
            assert "serves on" in proxy.stderr.readline()
            proxy.terminate()
            assert "draining" in proxy.communicate(timeout=60)[1]
        finally:
            proxy.kill()


def test_output_that_nobody_reads_holds_up_neither_calls_nor_the_exit(backend, tmp_path):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while os.write(writer, b"x" * 4096):
            pass
    os.set_blocking(writer, True)
    port, path = free_port(), tmp_path / "config.json"
    log = configs.extension("stdout", "envoy.extensions.access_loggers.stream.v3.StdoutAccessLog")
    listener = configs.listener(port, access_log=[log])
    path.write_text(json.dumps(configs.bootstrap([listener], [configs.cluster("backend", backend.port)])))
    with subprocess.Popen([MATCHGATE, "run", "-c", path], stdout=writer, stderr=writer) as proxy:
        try:
            wait_until(lambda: accepts_connections(port))
            with channel_to(port) as channel:
                assert [unary(channel).status for _ in range(3)] == ["OK"] * 3
            proxy.terminate()
            assert proxy.wait(60) == 0
        finally:
            proxy.kill()
            os.close(reader)
            os.close(writer)
