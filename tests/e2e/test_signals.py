"""Signals that must not kill, signals that must, and files that vanish under a supervisor."""

import signal

import psutil
import pytest

from tests.support import configs
from tests.support.admin import fetch, metric
from tests.support.backend import channel_to, unary
from tests.support.certificates import Pki, downstream_tls
from tests.support.frames import RawClient
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

BLOCKING = """
import hashlib, re

def on_request_headers(call):
    print("blocking", flush=True)
    {}
"""


def file_log(path, **fields):
    name = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
    return configs.extension("log", name, path=str(path), **fields)


def test_sigusr1_reopens_the_logs_of_every_process(backend, tmp_path):
    port, admin, calls, requests = free_port(), free_port(), tmp_path / "calls", tmp_path / "admin"
    main = configs.listener(port, access_log=[file_log(calls)])
    config = configs.bootstrap([main], [configs.cluster("backend", backend.port)], admin)
    line = {"inline_string": "%REQ(:METHOD)% %REQ(:PATH)% %RESPONSE_CODE% %BYTES_SENT%\n"}
    config["admin"]["access_log"] = [file_log(requests, log_format={"text_format_source": line})]
    config["admin"]["allow_paths"] = [{"exact": "/ready"}, {"prefix": "/stats"}]
    with run_matchgate(config, "--concurrency", "2") as proxy:
        supervisor = psutil.Process(proxy.popen.pid)
        everyone = [supervisor, *supervisor.children()]

        def open_logs():
            return [[f.path for f in each.open_files() if str(tmp_path) in f.path] for each in everyone]

        expected = [[str(requests)], [str(calls)], [str(calls)]]
        wait_until(lambda: open_logs() == expected)
        for path in (calls, requests):
            path.rename(path.with_suffix(".1"))
        supervisor.send_signal(signal.SIGUSR1)
        wait_until(lambda: open_logs() == expected)

        for each in everyone:
            for number in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGPIPE):
                each.send_signal(number)
        assert [fetch(admin, path)[0] for path in ("/ready?a", "/clusters")] == [200, 403]
        wait_until(lambda: requests.read_text() == "GET /ready?a 200 5\nGET /clusters 403 14\n")
        wait_until(lambda: "reloaded" in proxy.log)
        assert metric(admin, "matchgate_workers") == 2
        assert metric(admin, "matchgate_worker_restarts_total") == 0


@pytest.mark.parametrize(
    "work",
    ['re.match("(a*)*b", "a" * 99)', 'hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)'],
    ids=["holding the interpreter lock", "deaf to signals"],
)
def test_a_second_sigterm_exits_although_a_filter_blocks(backend, tmp_path, work):
    port = free_port()
    (tmp_path / "block.py").write_text(BLOCKING.format(work))
    blocker = configs.extension("block", "xds.type.v3.TypedStruct", type_url="test.Block")
    config = configs.bootstrap(
        [configs.listener(port, [blocker])], [configs.cluster("backend", backend.port)]
    )
    flags = ["--filter", f"test.Block={tmp_path}/block.py", "--drain-time", "600"]
    with run_matchgate(config, *flags) as proxy, RawClient(port) as client:
        client.request(1)
        wait_until(lambda: "blocking" in proxy.log)
        wait_until(lambda: proxy.popen.terminate() or proxy.popen.poll() is not None, "the exit")
        assert proxy.popen.returncode == 0


def test_replacement_workers_get_the_last_good_copy_of_each_file(backend, tmp_path):
    port, admin, pki = free_port(), free_port(), Pki()
    chain, key, body = tmp_path / "chain", tmp_path / "key", tmp_path / "body"
    leaf = pki.issue("127.0.0.1")
    for path, content in ((chain, leaf.chain), (key, leaf.key), (body, b"first")):
        path.write_bytes(content)
    reply = {"match": {"prefix": "/"}, "direct_response": {"status": 403, "body": {"filename": str(body)}}}
    main = configs.listener(port, routes=[reply])
    pair = {"certificate_chain": {"filename": str(chain)}, "private_key": {"filename": str(key)}}
    main["filter_chains"][0]["transport_socket"] = downstream_tls(pair)

    def answers():
        found = set()
        for _ in range(8):
            with channel_to(port, pki.credentials()) as channel:
                found.add(unary(channel).details)
        return found

    with run_matchgate(configs.bootstrap([main], [], admin), "--concurrency", "2") as proxy:
        body.write_text("second")
        wait_until(lambda: answers() == {"second"})
        chain.unlink()
        key.write_text("half a key")
        body.unlink()
        wait_until(lambda: "the last good one stays" in proxy.log)
        for worker in psutil.Process(proxy.popen.pid).children():
            worker.kill()
        wait_until(lambda: metric(admin, "matchgate_worker_restarts_total") == 2)
        wait_until(lambda: metric(admin, "matchgate_workers") == 2)
        assert answers() == {"second"}
        assert metric(admin, "matchgate_worker_restarts_total") == 2
