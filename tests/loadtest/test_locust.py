import re
import subprocess
import sys

from tests.support.processes import ROOT
from tests.support.waiting import free_port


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
