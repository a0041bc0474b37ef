"""Files that are half written, or cannot be read for a while."""

import errno
import json
from pathlib import Path

import pytest
import yaml

from config.xds import manager, polling, watching
from filters.core.reading import data_source
from tests.support import configs
from tests.support.certificates import Pki, downstream_tls
from tests.support.waiting import until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import CDS, with_type


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(polling, "POLL_INTERVAL", 0.01)
    monkeypatch.setattr(manager, "POLL_INTERVAL", 0.01)
    monkeypatch.setattr(watching, "RETRY_INTERVAL", 0.01)


def serving(*names):
    listeners = [configs.listener(at, name=name) for at, name in enumerate(names, 1)]
    return configs.bootstrap(listeners, [configs.cluster("backend", 1)])


def fail_reads(monkeypatch, holder, real, path, times=3):
    left = [times]

    def flaky(name, *more, **options):
        if str(name) == str(path) and left[0]:
            left[0] -= 1
            raise OSError(errno.EMFILE, "Too many open files")
        return real(name, *more, **options)

    monkeypatch.setattr(holder, "open", flaky, raising=False)
    return left


async def test_a_bootstrap_without_its_listeners_waits_for_sighup(caplog):
    async with ManagerRig(serving("a")) as rig:
        rig.manager.watch()
        rig.write(serving())
        await until(lambda: "may be half written" in caplog.text)
        assert set(rig.snapshot.listeners) == {"a"}
        assert await rig.manager.reload()
        assert not rig.snapshot.listeners


async def test_a_file_is_not_read_while_its_writer_has_it_open(caplog):
    async with ManagerRig(serving("a", "b")) as rig:
        rig.manager.watch()
        with rig.path.open("w") as file:
            json.dump(serving("a"), file)
            file.flush()
            await until(lambda: "still open for writing" in caplog.text)
            assert set(rig.snapshot.listeners) == {"a", "b"}
        await until(lambda: set(rig.snapshot.listeners) == {"a"})


async def test_a_bootstrap_is_read_again_after_a_passing_error(monkeypatch):
    async with ManagerRig(serving("a")) as rig:
        rig.manager.watch()
        rig.write(serving("b"))
        fail_reads(monkeypatch, Path, Path.open, rig.path)
        await until(lambda: set(rig.snapshot.listeners) == {"b"})
        assert rig.total("matchgate_config_reloads_total", outcome="rejected") == 1


async def test_a_resource_file_outlasts_half_a_write_and_a_passing_error(tmp_path, monkeypatch, caplog):
    def text(*names):
        return yaml.safe_dump({"resources": [with_type(CDS, configs.cluster(name, 1)) for name in names]})

    path = tmp_path / "cds.yaml"
    path.write_text(text("a"))
    async with ManagerRig(
        configs.bootstrap([], [], dynamic_resources={"cds_config": {"path": str(path)}})
    ) as rig:
        await rig.manager.ready.wait()
        path.write_text("resources:\n")
        await until(lambda: "may be half written" in caplog.text)
        assert rig.clusters == {"a"}
        path.write_text(text("b"))
        fail_reads(monkeypatch, Path, Path.open, path)
        await until(lambda: rig.clusters == {"b"})
        path.write_text(text())
        await until(lambda: not rig.clusters)


async def test_a_certificate_is_read_again_after_a_passing_error(tmp_path, monkeypatch):
    authority, path = Pki(), tmp_path / "ca.pem"
    path.write_bytes(authority.pem)
    config = serving("a")
    socket = downstream_tls(authority.issue("a"), validation={"trusted_ca": {"filename": str(path)}})
    config["static_resources"]["listeners"][0]["filter_chains"][0]["transport_socket"] = socket
    async with ManagerRig(config) as rig:
        before = rig.snapshot.listeners["a"]
        left = fail_reads(monkeypatch, data_source, open, path)
        path.write_bytes(Pki().pem)
        await until(lambda: rig.snapshot.listeners["a"] is not before)
        assert left == [0]
