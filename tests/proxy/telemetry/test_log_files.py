import os
import select

from filters.core.base.metrics import Metrics
from proxy.telemetry.log_files import LogFile
from tests.support import configs
from tests.support.in_process import InProcess
from tests.support.waiting import wait_until


def next_read(descriptor):
    assert select.select([descriptor], [], [], 30)[0]
    return os.read(descriptor, 100)


def test_a_named_pipe_ends_only_when_the_log_does(tmp_path):
    os.mkfifo(path := str(tmp_path / "pipe"))
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    file = LogFile(path, Metrics())
    for line in ("one\n", "two\n"):
        file.write(line)
        assert next_read(reader) == line.encode()
    file.close()
    assert next_read(reader) == b""
    os.close(reader)


def test_a_pipe_may_get_its_reader_late(tmp_path, backend):
    os.mkfifo(path := str(tmp_path / "pipe"))
    log = configs.extension("log", "envoy.extensions.access_loggers.file.v3.FileAccessLog", path=path)
    with InProcess(configs.cluster("backend", backend.port), access_log=[log]) as proxy:
        proxy.call()
        wait_until(lambda: proxy.errors)
        assert "cannot write the access log" in proxy.errors.pop()
        reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        proxy.call("/a.B/Second")
        assert b"/a.B/Second" in next_read(reader)
        os.close(reader)
