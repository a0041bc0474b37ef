"""Wrong flags and awkward surroundings get a clear message, and no traceback."""

import os
import signal
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from proxy.cli import run
from proxy.cli.main import main
from tests.support.examples import EXAMPLES

PROGRAM = [sys.executable, "-P", "-m", "proxy.cli"]
EXPLAIN = [*PROGRAM, "explain", "-c", EXAMPLES / "rbac.yaml", "/shop.Orders/Create", "-H", "x-tenant:a→b"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("chek", "the commands are run, envoy, check,"),
        ("run --upstream http://localhost:50051", "without a scheme"),
        ("run --upstream dns:///localhost:50051", "without a scheme"),
        ("run --upstream localhost:1,localhost:2", "expected HOST:PORT"),
        ("run --upstream ::1", "expected HOST:PORT"),
        ("run --upstream localhost:0", "port 0"),
        ("run --upstream 127.0.0.1:10000", "would call itself"),
        ("run --upstream localhost:1 --listen localhost:2", "--listen: 'localhost' is not an IP address"),
        ("run --upstream localhost:1 --admin localhost:2", "--admin: 'localhost' is not an IP address"),
        ("run --upstream localhost:1 --drain-time nan", "not a time"),
    ],
)
def test_a_wrong_flag_is_named(line, message, monkeypatch):
    monkeypatch.setattr(run, "expect_signals", lambda: None)
    monkeypatch.setattr("proxy.process.serve.serve", lambda *_: None)
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, message in result.output) == (2, True), result.output


def test_a_port_in_use_is_blamed_on_its_flag():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        command = [*PROGRAM, "run", "--upstream", "unix:none", "--listen", address]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: --listen: cannot listen on {address}")


def test_the_proxy_stops_cleanly_when_started_with_closed_streams():
    command = [*PROGRAM, "run", "--upstream", "unix:none", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(["sh", "-c", 'exec "$@" <&- >&-', "sh", *command], stderr=subprocess.PIPE) as proxy:
        first_line = proxy.stderr.readline()
        proxy.terminate()
    assert (b"serves on" in first_line, proxy.returncode) == (True, 0)


def test_an_explanation_is_readable_in_a_legacy_encoding():
    printed = subprocess.check_output(EXPLAIN, env={**os.environ, "PYTHONIOENCODING": "latin-1"})
    assert b'|  `- header x-tenant equals "blocked": false (it is "a\\u2192b")' in printed


def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*PROGRAM, "--help"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "error: [Errno 28] No space left on device\n")


def test_ctrl_c_during_the_imports_is_quiet(tmp_path):
    (tmp_path / "click.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    done = subprocess.run(
        PROGRAM,
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        # A test run in the background inherits the signal as ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (-signal.SIGINT, b"")
