import os
import select
import threading

import pytest

from config.build.builder import Builder
from config.loading.kinds import Key, Kind, ResourceErrors
from filters.core.base.metrics import Metrics
from proxy.process.settings import ConfigFlags
from proxy.telemetry.log_files import LogFile, LogFiles
from tests.support import configs
from tests.support.in_process import InProcess, load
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


def checked_into(path):
    check = {"timeout": "1s", "interval": "1s", "unhealthy_threshold": 1, "healthy_threshold": 1}
    check |= {"tcp_health_check": {}, "event_log_path": str(path)}
    bootstrap = load(configs.bootstrap([], [configs.cluster("backend", 1, health_checks=[check])]))
    return bootstrap.build_static(Builder(ConfigFlags().environment()))


@pytest.mark.parametrize("name", ["missing/events", "a\0b", ""])
def test_an_event_log_that_cannot_be_written_rejects_its_cluster(name, tmp_path):
    with pytest.raises(ResourceErrors, match=r"health_checks\[0\].event_log_path: cannot write to") as caught:
        LogFiles(Metrics()).check(checked_into(tmp_path / name))
    assert list(caught.value.by_resource) == [Key(Kind.CLUSTER, "backend")]


def test_an_event_log_is_closed_once_no_cluster_names_it(tmp_path):
    logs, before = LogFiles(Metrics()), set(threading.enumerate())
    logs.write_event(str(tmp_path / "old"), "line")
    (writer,) = set(threading.enumerate()) - before
    logs.keep_event_logs(checked_into(tmp_path / "new"))
    writer.join(30)
    assert not writer.is_alive() and (tmp_path / "old").read_text() == "line"
