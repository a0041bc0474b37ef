import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import psutil

from tests.support.backend import channel_to, unary
from tests.support.processes import MATCHGATE, Process, matchgate
from tests.support.waiting import wait_until

_NO_PROXY = {**os.environ, "no_proxy": "*"}


def test_the_demo_shows_each_verdict_and_a_stream_that_outlives_a_swap(tmp_path):
    (tmp_path / "config.py").write_text("raise SystemExit('the wrong config')")
    result = matchgate("demo", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    verdicts = re.findall(r"Say +tenant (\w+), .* token +([A-Z_]+)", result.stdout)
    assert [status for tenant, status in verdicts if tenant == "acme"] == ["OK", "PERMISSION_DENIED", "OK"]
    assert ("free", "RESOURCE_EXHAUSTED") in verdicts
    for shown in ("x-processed-by: demo-processor", "echoed 'after the swap'", "filter authorization"):
        assert shown in result.stdout


def test_serve_keeps_running_obeys_an_edit_and_leaves_nothing_behind():
    with Process([MATCHGATE, "demo", "--serve"]) as demo:
        try:
            rules = Path(wait_until(lambda: re.search(r"Edit rules: +(\S+)", demo.log), timeout=90)[1])
            wait_until(lambda: "As JSON" in demo.log)
            if shutil.which("curl"):
                commands = re.findall(r"^    (curl .*\n.*)", demo.log, re.M)
                as_web, as_json = (
                    subprocess.check_output(each, shell=True, env=_NO_PROXY) for each in commands
                )
                assert b"\r\n\r\nAAAAAAQKAmhp" in as_web
                assert as_json.endswith(b'{"text":"hi"}')
            children = psutil.Process(demo.popen.pid).children()
            with channel_to(int(re.search(r"Matchgate +port (\d+)", demo.log)[1])) as channel:

                def status():
                    return unary(channel, "/demo.Echo/Say", metadata={"x-tenant": "initech"}).status

                assert status() == "PERMISSION_DENIED"
                rules.write_text(rules.read_text().replace("['free']", "['initech']"))
                wait_until(lambda: status() == "OK")
        finally:
            demo.popen.send_signal(signal.SIGINT)
            status = demo.popen.wait(60)
        assert status == 0
        assert not rules.exists()
        assert not any(child.is_running() for child in children)
