"""`--concurrency N`: several processes that act as one proxy."""

import signal
import socket

import psutil
import pytest

from proxy.servers.control_plane.server import ControlPlane
from tests.support import configs
from tests.support.admin import fetch, fetch_json, metric
from tests.support.backend import OpenStream, channel_to, unary
from tests.support.policies import allowance, deny_if
from tests.support.processes import MATCHGATE, Process, run_matchgate
from tests.support.waiting import accepts_connections, free_port, wait_until

LISTENER = "envoy.config.listener.v3.Listener"


def fresh_call(target, **options):
    """On a connection of its own, which the kernel gives to any worker."""
    with channel_to(target) as channel:
        return unary(channel, **options).status


def workers_of(process):
    return psutil.Process(process.popen.pid).children()


def start(backend, filters=(), *flags):
    port, admin = free_port(), free_port()
    config = configs.bootstrap(
        [configs.listener(port, filters)], [configs.cluster("backend", backend.port)], admin
    )
    process = run_matchgate(config, "--concurrency", "2", *flags)
    process.port, process.admin, process.config = port, admin, config
    return process


def test_workers_share_a_port_a_rate_limit_and_their_metrics(backend):
    with start(backend, [allowance(25)]) as proxy:
        statuses = [fresh_call(proxy.port) for _ in range(40)]
        assert statuses == ["OK"] * 25 + ["UNAVAILABLE"] * 15
        to_backend = [c for w in workers_of(proxy) for c in w.net_connections() if backend.port in c.raddr]
        assert len(to_backend) == 2
        assert metric(proxy.admin, "matchgate_calls_total", status="OK") == 25
        assert metric(proxy.admin, "matchgate_call_duration_seconds_count") == 40
        (bucket,) = fetch_json(proxy.admin, "/explain?path=/a.B/C")["steps"][2]["steps"]
        assert bucket["facts"]["remaining"] == 0


def test_a_killed_worker_is_replaced_with_the_current_config_and_loses_no_counts(backend):
    with start(backend) as proxy:
        assert [fresh_call(proxy.port) for _ in range(10)] == ["OK"] * 10
        proxy.config["static_resources"]["listeners"] = [configs.listener(proxy.port, [deny_if("true")])]
        proxy.write_config(proxy.config)
        proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: metric(proxy.admin, "matchgate_config_reloads_total", outcome="accepted"))
        for restarts, worker in enumerate(workers_of(proxy), 1):
            worker.kill()
            wait_until(lambda n=restarts: metric(proxy.admin, "matchgate_worker_restarts_total") == n)
            assert fresh_call(proxy.port) == "PERMISSION_DENIED"
            wait_until(lambda: metric(proxy.admin, "matchgate_workers") == 2)
        assert {fresh_call(proxy.port) for _ in range(10)} == {"PERMISSION_DENIED"}
        assert metric(proxy.admin, "matchgate_calls_total", status="OK") == 10


def test_one_subscription_serves_all_workers_and_the_ack_means_that_all_obey(backend):
    port, events = free_port(), []
    with ControlPlane(on_event=events.append) as plane:
        ads = {"api_type": "GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}
        clusters = [configs.cluster("backend", backend.port), configs.cluster("xds", plane.port)]
        config = configs.bootstrap(
            [], clusters, dynamic_resources={"ads_config": ads, "lds_config": {"ads": {}}}
        )
        plane.publish([configs.typed(LISTENER, **configs.listener(port))])
        with run_matchgate(config, "--concurrency", "2", ports=[port]), channel_to(port) as channel:
            stream = OpenStream(channel)
            for verdict, status in (("true", "PERMISSION_DENIED"), ("false", "OK")):
                assert stream.echoes()
                plane.publish([configs.typed(LISTENER, **configs.listener(port, [deny_if(verdict)]))])
                assert plane.wait_for_answers() == []
                assert {fresh_call(port) for _ in range(10)} == {status}
            assert stream.finish() == "OK"
    assert sum(getattr(event, "connected", False) for event in events) == 1


def test_sigterm_drains_every_worker_and_exits_with_zero(backend):
    with start(backend) as proxy, channel_to(proxy.port) as channel:
        workers, stream = workers_of(proxy), OpenStream(channel)
        assert stream.echoes()
        proxy.popen.terminate()
        wait_until(lambda: not accepts_connections(proxy.port), "the port to close")
        assert fetch(proxy.admin, "/ready") == (503, "DRAINING\n")
        assert stream.echoes()
        assert stream.finish() == "OK"
        assert proxy.popen.wait(60) == 0
        assert not any(worker.is_running() for worker in workers)
        assert "ERROR" not in proxy.log


def test_workers_leave_when_the_supervisor_is_killed(backend):
    with start(backend) as proxy:
        proxy.popen.kill()
        wait_until(lambda: not accepts_connections(proxy.port), "the workers to leave")
        assert "Traceback" not in proxy.log


def test_a_port_that_another_process_shares_is_still_in_use(backend):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as other:
        config = configs.bootstrap(
            [configs.listener(other.getsockname()[1])], [configs.cluster("backend", 1)]
        )
        with run_matchgate(config, "--concurrency", "2", ports=[]) as proxy:
            assert proxy.popen.wait(60) == 1
            assert "already in use" in proxy.log


@pytest.mark.parametrize("concurrency", ["1", "2"])
def test_a_unix_socket_from_a_folder_that_holds_a_config_module(backend, tmp_path, concurrency):
    (tmp_path / "config.py").write_text("raise SystemExit('the wrong config')")
    admin = free_port()
    flags = ["--upstream", f"127.0.0.1:{backend.port}", "--listen", "unix:s", "--admin", f"127.0.0.1:{admin}"]
    with Process([MATCHGATE, "run", *flags, "--concurrency", concurrency], [admin], cwd=tmp_path):
        assert fresh_call(f"unix:{tmp_path}/s") == "OK"
