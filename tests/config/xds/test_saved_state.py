"""`--state-dir`."""

import os
import shutil
import stat
from pathlib import Path

import pytest
from envoy.config.core.v3.base_pb2 import Node

from config.xds.state_file import FILE_NAME, read_state, write_state
from filters.core.reading.errors import ConfigError
from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, until, wait_until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import (
    ADS,
    CDS,
    EDS,
    LDS,
    RDS,
    RTDS,
    ScriptedServer,
    ads_bootstrap,
    eds_cluster,
    rds_listener,
    routes_to,
)

SAMPLE = Path(__file__).parent / "samples" / "state-version-1.jsonl"
NODE = Node(id="test", cluster="test")


def config(delta=False):
    layer = {"name": "a", "rtds_layer": {"name": "dynamic", "rtds_config": ADS}}
    return {**ads_bootstrap(1, delta), "layered_runtime": {"layers": [layer]}}


async def fill(rig):
    stream = await rig.stream()
    await stream.push(RTDS, {"name": "dynamic", "layer": {"overload.global_downstream_max_connections": 7}})
    await until(lambda: stream.of_type(LDS))
    stream.send(CDS, eds_cluster("backend"))
    await stream.push(EDS, configs.load_assignment("backend", 9))
    stream.send(LDS, rds_listener(1, source={"self": {}}))
    await stream.push(RDS, routes_to("backend"))


def assert_serves(rig):
    assert rig.manager.ready.is_set()
    assert set(rig.snapshot.listeners) == {"main"}
    assert len(rig.snapshot.clusters["backend"].assignment.endpoints) == 1
    assert rig.snapshot.settings.overload.max_connections == 7
    assert rig.total("matchgate_xds_saved_resources") == 5


@pytest.mark.parametrize("delta", [False, True])
async def test_saved_resources_serve_until_the_server_is_back(tmp_path, delta, caplog):
    folder = tmp_path / "state"
    async with ManagerRig(config(delta), state_dir=folder) as rig:
        await fill(rig)
        assert len(read_state(folder, NODE)) == 5
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    async with ManagerRig(config(delta), state_dir=folder) as rig:
        assert_serves(rig)
        assert "serving 5 saved resources" in caplog.text
        stream = await rig.stream()
        (first,) = stream.of_type(LDS)
        assert set(first.initial_resource_versions) == {"main"} if delta else not first.version_info
        await stream.push(LDS, **({"removed": ["main"]} if delta else {}))
        assert not rig.snapshot.listeners
        assert {each.key.name for each in read_state(folder, NODE)} == {"dynamic", "backend"}


async def test_what_was_missing_then_is_not_waited_for(tmp_path):
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    write_state(
        tmp_path, NODE, [each for each in read_state(tmp_path, NODE) if each.key.name in ("main", "routes")]
    )
    async with ManagerRig(config(), state_dir=tmp_path) as rig:
        assert rig.manager.ready.is_set()
        assert (set(rig.snapshot.listeners), rig.clusters) == ({"main"}, set())


async def test_the_first_format_is_still_read(tmp_path):
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    async with ManagerRig(config(), state_dir=tmp_path) as rig:
        assert_serves(rig)


@pytest.mark.parametrize(
    ("change", "node", "cause"),
    [
        (lambda data: data[: len(data) // 2], "test", "it is damaged"),
        (lambda data: data.replace(b"backend", b"bockend"), "test", "it is damaged"),
        (lambda data: b"", "test", "it is damaged"),
        (lambda data: b"[]\n\xff", "test", "it is damaged"),
        (lambda data: data.replace(b'version": 1', b'version": 2'), "test", "its format is not version 1"),
        (lambda data: data, "other", "it was saved by another node"),
    ],
)
async def test_an_unusable_file_is_ignored_with_a_warning(tmp_path, change, node, cause, caplog):
    (tmp_path / FILE_NAME).write_bytes(change(SAMPLE.read_bytes()))
    async with ManagerRig({**config(), "node": {"id": node, "cluster": "test"}}, state_dir=tmp_path) as rig:
        assert f"is ignored, as {cause}" in caplog.text
        assert not rig.snapshot.listeners
        assert not rig.manager.ready.is_set()


async def test_a_file_that_anyone_can_write_is_ignored(tmp_path, caplog):
    Path(shutil.copy(SAMPLE, tmp_path / FILE_NAME)).chmod(0o666)
    async with ManagerRig(config(), state_dir=tmp_path) as rig:
        assert "is ignored, as another user could have written it" in caplog.text
        assert not rig.snapshot.listeners


async def test_what_cannot_serve_now_stays_saved_until_a_server_speaks(tmp_path, caplog):
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    clash = configs.listener(1, name="squatter")
    squatted = config()
    squatted["static_resources"]["listeners"] = [clash]
    async with ManagerRig(squatted, state_dir=tmp_path) as rig:
        assert set(rig.snapshot.listeners) == {"squatter"}
    async with ManagerRig(config(), state_dir=tmp_path) as rig:
        assert_serves(rig)


async def test_a_server_that_has_nothing_any_more_empties_the_state(tmp_path):
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    write_state(tmp_path, NODE, [each for each in read_state(tmp_path, NODE) if each.key.name == "main"])
    async with ManagerRig(ads_bootstrap(1), state_dir=tmp_path) as rig:
        await (await rig.stream()).push(LDS)
        assert read_state(tmp_path, NODE) == []


async def test_a_folder_that_cannot_be_made_stops_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match="--state-dir: cannot write to"):
        async with ManagerRig(config(), state_dir=tmp_path / "file" / "state"):
            pass


def test_a_proxy_that_is_killed_as_it_writes_starts_from_the_state_before(tmp_path):
    # In the proxy, a write of a large state stops for good once its first part is on the disk.
    (tmp_path / "sitecustomize.py").write_text(
        "import base64, time\n"
        "encode = base64.b64encode\n"
        "base64.b64encode = lambda data: time.sleep(999) if b'stall' in data else encode(data)\n"
    )
    folder, port = tmp_path / "state", free_port()
    draft, flags = folder / f"{FILE_NAME}.draft", ("--state-dir", folder)
    with EchoBackend() as backend:
        good = configs.cluster("backend", backend.port)
        with ScriptedServer() as server:
            bootstrap = ads_bootstrap(server.port)
            with run_matchgate(bootstrap, *flags, env={**os.environ, "PYTHONPATH": str(tmp_path)}) as proxy:
                stream = server.stream()
                stream.push(CDS, good)
                stream.push(LDS, configs.listener(port))
                wait_until((folder / FILE_NAME).exists)
                many = [configs.cluster(f"cluster-{at}", 1) for at in range(100)]
                stream.send(
                    CDS, configs.cluster("backend", 1), *many, configs.cluster("stall", 1), version="2"
                )
                wait_until(lambda: draft.exists() and draft.stat().st_size)
                proxy.popen.kill()
        assert draft.exists()
        with (
            run_matchgate(bootstrap, *flags, "--concurrency", "2", ports=[port]) as proxy,
            channel_to(port) as channel,
        ):
            assert unary(channel).status == "OK"
            assert "serving 2 saved resources" in proxy.log
            assert not draft.exists()
