"""Listening sockets: a restart, a stopped worker, their settings, and running out of descriptors."""

import contextlib
import os
import resource
import signal
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from filters.core.base.framing import frame as grpc_message
from tests.support import configs
from tests.support.admin import fetch, metric
from tests.support.backend import OpenStream, channel_to, unary
from tests.support.frames import DATA, RawClient
from tests.support.processes import PROXIES, run_matchgate
from tests.support.waiting import free_port, wait_until


def call_on(client):
    client.request(1, body=grpc_message(b"hi"))
    return client.response(1).grpc_status


def fresh_call(port, timeout=30):
    """Unlike grpcio, it would not hide a refused connection by trying again."""
    with RawClient(port, timeout=timeout) as client:
        return call_on(client)


def bootstrap(backend, *listeners, admin=None):
    return configs.bootstrap(listeners, [configs.cluster("backend", backend.port)], admin)


def connections_on(process, port):
    return sum(c.laddr.port == port and c.status == "ESTABLISHED" for c in process.net_connections("tcp"))


@pytest.mark.parametrize(("before", "after"), [("1", "2"), ("2", "1")])
def test_a_restart_refuses_no_connection(backend, tmp_path, before, after):
    port, admin, path = free_port(), free_port(), str(tmp_path / "socket")
    main = {**configs.listener(port), "additional_addresses": [{"address": {"pipe": {"path": path}}}]}
    config, done = bootstrap(backend, main, admin=admin), threading.Event()

    def hammer():
        outcomes = set()
        while not done.is_set():
            outcomes.add(fresh_call(port))
        return outcomes

    with run_matchgate(config, "--concurrency", before) as old, channel_to(port) as channel:
        stream = OpenStream(channel)
        assert stream.echoes()
        with ThreadPoolExecutor() as pool, contextlib.ExitStack() as cleanup:
            outcomes = pool.submit(hammer)
            new = cleanup.enter_context(run_matchgate(config, "--concurrency", after))
            cleanup.callback(done.set)
            wait_until(lambda: "admin serves" in new.log)
            old.popen.terminate()
            wait_until(lambda: "draining" in old.log)
            assert {fetch(admin, "/ready") for _ in range(10)} == {(200, "LIVE\n")}
            assert stream.echoes() and stream.finish() == "OK"
            assert old.popen.wait(30) == 0
            done.set()
            assert outcomes.result() == {0}
            with channel_to(f"unix:{path}") as by_path:
                assert unary(by_path).status == "OK"


def test_a_successor_may_start_in_the_middle_of_a_drain(backend):
    port, admin = free_port(), free_port()
    config = bootstrap(backend, configs.listener(port), admin=admin)
    with run_matchgate(config) as old, channel_to(port) as channel:
        stream = OpenStream(channel)
        assert stream.echoes()
        old.popen.terminate()
        wait_until(lambda: fetch(admin, "/ready")[0] == 503)
        with run_matchgate(config) as new:
            wait_until(lambda: "admin serves" in new.log)
            assert {fetch(admin, "/ready")[0] for _ in range(10)} == {200}
            assert stream.echoes() and fresh_call(port) == 0


@pytest.mark.parametrize("name", PROXIES)
def test_reuse_port_says_whether_another_program_can_listen_too(backend, name):
    shared = {
        True: [{}, {"enable_reuse_port": True}, {"reuse_port": True}],
        False: [{"enable_reuse_port": False}, {"enable_reuse_port": False, "reuse_port": True}],
    }
    cases = [(free_port(), fields, expected) for expected, each in shared.items() for fields in each]
    listeners = [{**configs.listener(port, name=str(port)), **fields} for port, fields, _ in cases]
    with PROXIES[name](bootstrap(backend, *listeners)):
        for port, fields, expected in cases:
            with socket.socket() as other:
                other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
                with contextlib.suppress(OSError):
                    other.bind(("127.0.0.1", port))
                assert (other.getsockname()[1] == port) == expected, fields


def test_exact_balance_and_a_worker_that_stops(backend):
    spread, exact, admin = free_port(), free_port(), free_port()
    balanced = {**configs.listener(exact, name="exact"), "connection_balance_config": {"exact_balance": {}}}
    config = bootstrap(backend, configs.listener(spread), balanced, admin=admin)
    with run_matchgate(config, "--concurrency", "2", ports=[admin]) as proxy, contextlib.ExitStack() as open_:
        workers = psutil.Process(proxy.popen.pid).children()
        for pairs in range(1, 9):
            for _ in range(2):
                assert call_on(open_.enter_context(RawClient(exact))) == 0
            assert [connections_on(worker, exact) for worker in workers] == [pairs, pairs]

        workers[0].suspend()
        open_.callback(workers[0].resume)
        # Those that the kernel has already queued for it are served too, long before it is killed.
        waiting = [open_.enter_context(RawClient(port, timeout=15)) for port in [spread] * 16 + [exact] * 2]
        assert set(map(call_on, waiting)) == {0}
        assert f"worker {workers[0].pid} does not answer" in proxy.log
        workers[0].resume()
        wait_until(
            lambda: call_on(open_.enter_context(RawClient(spread))) or connections_on(workers[0], spread)
        )

        # One that is told to leave has an open stream to wait for, and takes no connection meanwhile.
        while connections_on(workers[0], spread) != 2:
            (held := open_.enter_context(RawClient(spread))).request(1, body=grpc_message(b"hi"), end=False)
            held.expect(DATA, 1)
        workers[0].terminate()
        wait_until(lambda: not any(c.status == "LISTEN" for c in workers[0].net_connections()))
        assert {fresh_call(spread, timeout=15) for _ in range(16)} == {0}
        assert metric(admin, "matchgate_worker_restarts_total") == 0


def test_idle_clients_leave_descriptors_for_logs_backends_and_admin(backend, tmp_path):
    port, admin, path = free_port(), free_port(), tmp_path / "log"
    log = configs.extension("log", "envoy.extensions.access_loggers.file.v3.FileAccessLog", path=str(path))
    config = bootstrap(backend, configs.listener(port, access_log=[log]), admin=admin)
    few = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))}
    with run_matchgate(config, **few) as proxy, RawClient(port) as early, contextlib.ExitStack() as idle:
        early.sync()
        for target in [port] * 120 + [admin] * 60:
            idle.enter_context(socket.create_connection(("127.0.0.1", target)))
            if target == admin:
                assert fetch(admin, "/ready")[0] == 200
        wait_until(lambda: metric(admin, "matchgate_connection_errors_total", cause="out_of_descriptors"))
        path.rename(tmp_path / "rotated")
        assert call_on(early) == 0
        wait_until(lambda: path.exists() and "/test.Echo/Say" in path.read_text())
        assert proxy.log.count("cannot accept connections") == 1


def test_a_live_socket_follows_its_settings(backend, tmp_path):
    port, path = free_port(), tmp_path / "socket"

    def config(mode, **fields):
        extra = [{"address": {"pipe": {"path": str(path), "mode": mode}}}]
        return bootstrap(backend, {**configs.listener(port), "additional_addresses": extra, **fields})

    def reload(expected, new):
        count = proxy.log.count(expected)
        proxy.write_config(new)
        proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: proxy.log.count(expected) > count, expected)

    with run_matchgate(config(0o666)) as proxy:
        reload("keeps its old enable_reuse_port", config(0o600, enable_reuse_port=False))
        wait_until(lambda: stat.S_IMODE(os.stat(path).st_mode) == 0o600)
        impossible = {"level": socket.IPPROTO_TCP, "name": socket.TCP_KEEPIDLE, "int_value": 0}
        reload("Invalid argument", config(0o666, socket_options=[impossible]))
        assert stat.S_IMODE(os.stat(path).st_mode) == 0o600
        assert fresh_call(port) == 0
