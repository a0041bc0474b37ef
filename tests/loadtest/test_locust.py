import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from envoy.service.auth.v3.external_auth_pb2 import DESCRIPTOR
from grpc_reflection.v1alpha import reflection

from tests.support.processes import MATCHGATE, ROOT
from tests.support.short_files import SAMPLES, command
from tests.support.waiting import free_port

CHECK = "/envoy.service.auth.v3.Authorization/Check"


def load_test(tmp_path, *flags):
    command = [
        sys.executable,
        "-m",
        "loadtest.run",
        "--report",
        tmp_path / "report.html",
        "--users",
        "8",
        *flags,
    ]
    result = subprocess.run(list(map(str, command)), cwd=ROOT, capture_output=True, text=True, timeout=110)
    return result.returncode, result.stdout + result.stderr


def test_the_demo_stack_passes_under_swaps_with_refusals_counted_apart(tmp_path):
    status, output = load_test(tmp_path, "--seconds", "4")
    assert status == 0, output
    for row in (
        "unary +/demo.Echo/Say acme OK",
        "stream +/demo.Echo/Chat acme OK",
        "refused .* globex PERMISSION",
    ):
        assert re.search(row, output), output
    assert int(re.search(r"swapped (\d+) times", output)[1]) > 0
    assert "acme OK" in (tmp_path / "report.html").read_text()


def test_a_master_and_workers_call_your_own_host_and_method(tmp_path, backend):
    port = free_port()
    flags = [
        "--host",
        f"127.0.0.1:{backend.port}",
        "--grpc-method",
        "/shop.Orders/Get",
        "--grpc-message",
        "0801",
    ]
    flags += ["--processes", "2", "--master-bind-port", port, "--master-port", port, "--tenant", "mine=OK"]
    status, output = load_test(tmp_path, "--seconds", "2", *flags)
    assert status == 0, output
    first = backend.calls[0]
    assert (first.method, first.messages, first.header("x-tenant")) == (
        "/shop.Orders/Get",
        [b"\x08\x01"],
        "mine",
    )


def test_an_unexpected_status_fails_the_run(tmp_path, backend):
    flags = [
        "--host",
        f"127.0.0.1:{backend.port}",
        "--grpc-method",
        "/a.B/C",
        "--grpc-metadata",
        "fail-with:7",
    ]
    status, output = load_test(tmp_path, "--seconds", "2", *flags)
    assert status == 1
    assert "PERMISSION_DENIED as asked" in output


def test_the_installed_command_leads_a_worker_and_takes_json_with_a_schema(tmp_path, backend):
    (tmp_path / "config.py").write_text("raise SystemExit('imported the config.py of the working directory')")
    port, start = str(free_port()), [MATCHGATE, "loadtest"]
    master = ["--master", "--master-bind-host", "127.0.0.1", "--master-bind-port", port, "--seconds", "2"]
    master += ["--host", f"127.0.0.1:{backend.port}", "--grpc-method", "/shop.Orders/Create", "--users", "2"]
    master += ["--schema", SAMPLES / "shop.proto", "--grpc-message", '{"quantity": 3}']
    worker = subprocess.Popen([*start, "--worker", "--master-port", port], cwd=tmp_path)
    try:
        done = subprocess.run([*start, *master], cwd=tmp_path, capture_output=True, text=True, timeout=100)
        assert (done.returncode, worker.wait(30)) == (0, 0), done.stderr
    finally:
        worker.terminate()
    assert [b"\x10\x03"] in [call.messages for call in backend.calls if call.method.endswith("/Create")]


@pytest.mark.parametrize(
    ("method", "message", "outcome"),
    [
        (CHECK, '{"attributes": {"source": {"service": "a"}}}', "--grpc-message=0a050a03120161"),
        (CHECK, '{"atributes": {}}', 'no field named "atributes"'),
        (CHECK, "{", "this is not a envoy.service.auth.v3.CheckRequest"),
        (CHECK + "s", "{}", f"did you mean '{CHECK}'"),
        ("/a.B/C", "{}", "it does not know a.B; give --schema"),
    ],
)
def test_json_is_encoded_by_server_reflection(monkeypatch, method, message, outcome):
    monkeypatch.setattr("proxy.cli.loadtest._run", lambda flags, *_: print(*flags))
    server = grpc.server(ThreadPoolExecutor(1))
    reflection.enable_server_reflection([DESCRIPTOR.services_by_name["Authorization"].full_name], server)
    host = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        result = command("loadtest", "--host", host, "--grpc-method", method, "--grpc-message", message)
    finally:
        server.stop(None)
    assert outcome in result.output
